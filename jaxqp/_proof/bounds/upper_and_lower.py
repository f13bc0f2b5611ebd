"""`upper_bound` and `lower_bound`, which choose among the bounds of this folder by the form of the matrix."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqp._batching import Routine, Work, map_problems
from jaxqp._core import batch_axes
from jaxqp._core.least_squares_storage import with_checked_fit
from jaxqp._core.model import Model
from jaxqp._core.problem import BoxQP, require_problem
from jaxqp._matrices import Diagonal, DiagonalMatrix, SparseMatrix
from jaxqp._proof.bounds import block_decomposition, semidefinite
from jaxqp._proof.bounds.certificate import certify, entrywise_bound, lift
from jaxqp._proof.bounds.separable import separable_bound
from jaxqp._tools import checks
from jaxqp._tools.settings import with_usual_settings

_MOST_VARIABLES = 5000


def upper_bound(problem: BoxQP, *, effort: float = 1) -> Array:
    """A number that f never exceeds on the box, for each problem of a batch. Rounding is allowed for.

    It is valid at any effort, and tighter with more. It is +inf for bad data, and if a variable has an
    infinite bound, unless the matrix is a `Diagonal`. It works under `jit` and `vmap`, and counts as a
    constant under `grad`. Above n = 5000 the matrix must be sparse or a `Diagonal`.

    Args:
        problem: a `BoxQP`.
        effort: a positive number, to which the work is proportional.

    >>> import jaxqp
    >>> round(float(jaxqp.upper_bound(jaxqp.BoxQP([[2, -1], [-1, 3]], [1, 0], -1, 1))), 3)
    8.0
    """
    return _bound(problem, effort, 1)


def lower_bound(problem: BoxQP, *, effort: float = 1) -> Array:
    """A number that f never falls below on the box: `upper_bound` for −f, negated."""
    return _bound(problem, effort, -1)


@with_usual_settings
def _bound(problem: BoxQP, effort: float, sign: int) -> Array:
    require_problem(problem, "a bound")
    size = problem.linear.shape[-1]
    if size > _MOST_VARIABLES and not isinstance(problem.quadratic, Diagonal | SparseMatrix):
        raise ValueError(
            f"a bound needs an n × n factorisation, so n may be at most {_MOST_VARIABLES}, not {size}, "
            "unless the matrix is sparse"
        )
    steps = math.ceil(checks.effort("effort", effort) * semidefinite.usual_steps(size + 1))
    return _bound_batch(with_checked_fit(problem), np.int32(min(steps, 2**31 - 1)), sign)


@functools.partial(jax.jit, static_argnames="sign")
def _bound_batch(problem: BoxQP, steps: Array, sign: int) -> Array:
    ranks = batch_axes.ranks(problem, numbers=steps)
    return sign * map_problems(_Bound(sign), (lax.stop_gradient(problem), steps), ranks)


@dataclasses.dataclass(frozen=True)
class _Bound(Routine):
    """A bound on the maximum of sign × f."""

    sign: int

    def __call__(self, problem: BoxQP, steps: Array) -> Array:
        model = Model.of(problem)
        bound = _bound_maximum(model if self.sign == 1 else model.negated(), steps)
        if model.squares is None:
            return bound
        bound = jnp.nextafter(bound + model.gram_error(), jnp.inf)
        nonnegative = model.is_fit & jnp.all(model.lower <= model.upper) & (self.sign == -1)
        return jnp.where(nonnegative, jnp.fmin(bound, 0), bound)

    def describe(self, problem: BoxQP, steps: Any) -> tuple[Any, Work]:
        return problem.constant, Work(problem.linear.size * (problem.linear.size + 512))


def _bound_maximum(f: Model, steps: Array) -> Array:
    terms = f.linear, f.constant, f.lower, f.upper
    if isinstance(f.matrix, DiagonalMatrix):
        bound = separable_bound(f.diagonal, *terms)
    elif isinstance(f.matrix, SparseMatrix) and f.size > _MOST_VARIABLES:
        bound = block_decomposition.bound_by_blocks(f, f.matrix, functools.partial(_dense_bound, steps))
    else:
        bound = _dense_bound(steps, f.dense(), *terms)
    return jnp.where(jnp.all(f.lower <= f.upper) & (bound > -jnp.inf), bound, jnp.inf)


def _dense_bound(steps: Array, C: Array, *terms: Array) -> Array:
    lifted = lift(jnp, C, *terms)
    state, diagonal = semidefinite.advance(lifted.matrix, semidefinite.begin(len(C) + 1), steps)
    return jnp.fmin(certify(jnp, lifted, state.cuts, diagonal).bound, entrywise_bound(jnp, lifted))
