"""A solver's options as a program takes them. They are data, so new values compile nothing."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Options:
    """A `tol` of zero and a negative `max_steps` stand for the defaults.

    `own` holds the options that only one kind of solver has, and `warm` the multipliers of a warm start.
    `history` is the number of points to record, and `pool` the number of optima to keep.
    """

    tol: Any = 0
    max_steps: Any = -1
    own: Any = None
    warm: Any = None
    history: int = dataclasses.field(default=0, metadata={"static": True})
    pool: int = dataclasses.field(default=1, metadata={"static": True})

    def with_steps(self, max_steps: int | Array) -> Self:
        return dataclasses.replace(self, max_steps=max_steps)

    def with_default_steps(self, default: int | Array) -> Self:
        return self.with_steps(jnp.where(self.max_steps < 0, default, self.max_steps).astype(jnp.int32))
