"""A diagonal matrix."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxqp._matrices.base import EntryFunction, Matrix


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Diagonal:
    """The quadratic term Σ entries_i x_i², in O(n) storage. `entries` has shape (..., n).

    >>> import jaxqp
    >>> float(jaxqp.BoxQP(jaxqp.Diagonal([1, 2])).value([3, 1]))
    11.0
    """

    entries: Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class DiagonalMatrix(Matrix):
    entries: Array

    @property
    def size(self) -> int:
        return self.entries.shape[-1]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.entries.shape[:-1]

    @property
    def longest_row(self) -> int:
        return 1

    def times(self, x: Array) -> Array:
        return self.entries * x

    def diagonal(self) -> Array:
        return self.entries

    def dense(self) -> Array:
        return jnp.diag(self.entries)

    def row_sums(self, function: EntryFunction, by_row: Any, by_column: Any) -> Array:
        return function(self.entries, by_row, by_column)
