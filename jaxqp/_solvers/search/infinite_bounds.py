"""Where to search when bounds are infinite, or far wider than any minimiser."""

import jax.numpy as jnp
from jax import Array

from jaxqp._core.model import Model
from jaxqp._tools.loops import fori_loop, update_if
from jaxqp._tools.numerics import divide, gamma, matmul, tiny

_WIDENINGS = 3
HUGE = 1e10


def without_huge_bounds(model: Model) -> tuple[Array, Array]:
    lower = jnp.where(model.movable & (model.lower <= -HUGE), -jnp.inf, model.lower)
    return lower, jnp.where(model.movable & (model.upper >= HUGE), jnp.inf, model.upper)


def settle_infinite(model: Model, start: Array) -> tuple[Model, Array]:
    """Fix each variable that has an infinite bound and does not curve inward, and say if f is unbounded.

    If such a variable curves outward, or if its slope can point to the infinite bound anywhere in the box,
    f falls for ever. Otherwise it never gains by leaving its finite bound.
    """
    down, up = jnp.isinf(model.lower), jnp.isinf(model.upper)
    infinite = (down | up) & (model.diagonal <= 0)
    way = jnp.where(up, 1, -1).astype(start.dtype)

    def can_fall(_: Array) -> Array:
        def least_term(entry: Array, way: Array, bounds: tuple[Array, Array]) -> Array:
            entry = 2 * model.sign * way * entry
            return entry * jnp.where(entry > 0, bounds[0], jnp.where(entry < 0, bounds[1], 0))

        def falls(way: Array) -> Array:
            return model.matrix.row_sums(least_term, way, (model.lower, model.upper)) + way * model.linear < 0

        return jnp.any(infinite & ((model.diagonal < 0) | falls(way) | (down & up & falls(-way))))

    rest = jnp.where(down & up, start, jnp.where(up, model.lower, model.upper))
    settled = model.on_box(jnp.where(infinite, rest, model.lower), jnp.where(infinite, rest, model.upper))
    return settled, update_if(jnp.any(infinite), can_fall, jnp.any(infinite))


def loss_from_settling(given: Model, settled: Model) -> Array:
    """How far f can fall below its least value on the settled box, since those slopes' signs were rounded."""
    reach = jnp.nan_to_num(jnp.maximum(-given.lower, given.upper), posinf=0)
    terms = jnp.abs(given.linear) + 2 * matmul(jnp.abs(given.dense()), reach)
    error = gamma(2 * given.size + 8, terms) * terms + 4 * tiny(terms) * jnp.sum(1 + reach)
    return jnp.sum(jnp.where(given.movable & ~settled.movable, error * (given.upper - given.lower), 0))


def search_box(model: Model) -> tuple[Array, Array]:
    """A finite box for the search. An inward variable goes no further than the others can pull it."""
    anchor, inward = model.project(jnp.zeros_like(model.linear)), model.diagonal > 0
    width, pull = model.upper - model.lower, jnp.abs(model.gradient(model.times(anchor))) / 2

    def widen(_: Array, reach: Array) -> Array:
        pulled = divide(pull + model.matrix.magnitude_times(reach), model.weights)
        return jnp.where(inward, jnp.minimum(2 * pulled, width), width)

    reach = fori_loop(_WIDENINGS, widen, jnp.where(jnp.isinf(width), 0, width))
    reach = jnp.where(inward, reach, jnp.inf)
    return model.project(anchor - reach), model.project(anchor + reach)


def recession_box(model: Model) -> tuple[Array, Array]:
    """The directions in which the box is infinite, cut off at a length that has no units."""
    length = divide(jnp.ones_like(model.linear), jnp.sqrt(model.weights))
    return jnp.where(jnp.isinf(model.lower), -length, 0), jnp.where(jnp.isinf(model.upper), length, 0)
