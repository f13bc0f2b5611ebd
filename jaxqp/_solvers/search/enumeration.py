"""Exact solutions without a search: tiny problems by enumeration, and variables that are coupled to none."""

import itertools

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqp._core.model import Model
from jaxqp._matrices import OperatorMatrix, ldl
from jaxqp._solvers.search.archive import Archive
from jaxqp._solvers.search.moves.coordinates import best_moves, values
from jaxqp._tools.numerics import gamma, matmul, tiny
from jaxqp._tools.random import uniform

MOST_FOR_FACES = 5
MOST_FOR_VERTICES = 12


def solve_isolated(model: Model, x: Array) -> tuple[Array, Array]:
    """x with each variable that no other one touches at its optimum, and whether that is all of them."""
    if isinstance(model.matrix, OperatorMatrix):
        isolated = jnp.full(model.size, model.size == 1)
    else:
        index = jnp.where(model.movable, jnp.arange(model.size), -1)
        isolated = (
            model.matrix.row_sums(lambda c, i, j: jnp.where((i == j) | (j < 0), 0, jnp.abs(c)), index, index)
            == 0
        )
    gradient = model.gradient(model.times(x))
    target, change = (v[:, 0] for v in best_moves(model, x[:, None], gradient[:, None]))
    return jnp.where(isolated & ((change < 0) | model.is_inside(x)), target, x), jnp.all(
        isolated | ~model.movable
    )


def enumerate_if_tiny(
    model: Model, x: Array, seed: Array, optima: Archive | None
) -> tuple[Array, Array, Archive | None]:
    """A global minimiser, a bound on f without its constant and the best optima, or x, −∞ and `optima`."""
    if model.size > MOST_FOR_VERTICES:
        return x, jnp.full((), -jnp.inf, x.dtype), optima
    complete = jnp.all(jnp.isfinite(model.upper - model.lower))
    if model.size <= MOST_FOR_FACES:
        candidates = _face_minimisers(model)
    else:
        corners = (jnp.arange(2**model.size) >> jnp.arange(model.size)[:, None]) & 1
        candidates = jnp.where(corners == 1, model.upper[:, None], model.lower[:, None])
        complete &= jnp.all(~model.movable | (model.diagonal <= 0))
    found, error = values(model, candidates), _rounding(model, candidates)
    # A face with no minimiser of its own is NaN. The value of a far corner may overflow, or be all rounding.
    present = ~jnp.isnan(candidates).any(axis=0)
    ceiling = jnp.where(present & jnp.isfinite(found + error), found + error, jnp.inf)
    best = jnp.argmin(ceiling)
    # The key chooses among equals.
    ties = (found == found[best]) & (error <= 4 * error[best]) & (ceiling < jnp.inf)
    best = jnp.argmax(jnp.where(ties, uniform(seed, len(found)), -2))
    bound = jnp.min(jnp.where(present, found - error, jnp.inf))
    complete &= found[best] - bound <= 4 * jnp.max(jnp.where(error <= 1e3 * error[best], error, 0))
    if optima is not None:
        optima = optima.with_optima(model, jnp.where(present & complete, candidates, x[:, None]))
    return jnp.where(complete, candidates[:, best], x), jnp.where(complete, bound, -jnp.inf), optima


def _rounding(model: Model, candidates: Array) -> Array:
    """How far the least value on a face can be below the one computed for it.

    A Cholesky solve is exact for a matrix within γ √(C_ii C_jj) in each entry. Where that hides a face's
    minimiser, one on its boundary is as good to within the same rounding.
    """
    length, root = jnp.abs(candidates), jnp.sqrt(jnp.maximum(model.diagonal, 0))
    terms = jnp.sum(
        length * (matmul(jnp.abs(model.dense()), length) + jnp.abs(model.linear)[:, None]), axis=0
    )
    terms += model.size * matmul(root, length) ** 2
    reach = jnp.sum(length, axis=0)
    underflow = jnp.where(reach > 0, 4 * model.size * tiny(length) * (1 + reach), 0) * (model.size + reach)
    return gamma(2 * model.size + 8, length) * terms + underflow


def _face_minimisers(model: Model) -> Array:
    """A column for each face. It is NaN unless f is strictly convex there: else its boundary does as well."""
    array = model.dense()
    places = np.array(list(itertools.product((-1, 1, 0), repeat=model.size)), np.int8).T
    free, lower, upper = jnp.asarray(places == 0), model.lower[:, None], model.upper[:, None]
    held = jnp.where(free, 0, jnp.where(places < 0, lower, upper))
    sides = (-matmul(array, held) - model.linear[:, None] / 2)[None]
    (inside,) = ldl.solve(array[..., None], free, jnp.zeros_like(held), sides)
    return jnp.clip(jnp.where(free, inside, held), lower, upper)
