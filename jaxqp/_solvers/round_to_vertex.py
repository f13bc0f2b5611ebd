"""From any point of a problem that has its minimum on a vertex, to a vertex that is no worse."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqp._core.model import Model
from jaxqp._matrices import DenseMatrix
from jaxqp._tools.loops import fori_loop, step_while
from jaxqp._tools.numerics import entry, epsilon, inner, place_of_largest, with_entry


class _Walk(NamedTuple):
    x: Array
    gradient: Array
    steps: Array


def to_vertex(x: Array, model: Model, descend: Array | bool) -> Array:
    """f curves inward along no variable, so each can go to its downhill bound in turn. The box is finite.

    With `descend` it goes on while a slope points into the box, so that x ends stationary.
    """
    noise = 4 * epsilon(x) * model.gradient_terms(jnp.maximum(-model.lower, model.upper))
    # The order is random, and the same however many fixed variables pad the problem.
    rank = np.random.default_rng(0).random(model.size).argsort().argsort().astype(np.int32)

    def targets(walk: _Walk) -> Array:
        slope = descend & (jnp.abs(walk.gradient) > noise) & (walk.steps < 64 * model.size)
        due = model.is_inside(walk.x) | slope
        return jnp.where(due, jnp.where(walk.gradient > 0, model.lower, model.upper), walk.x)

    def step(walk: _Walk) -> _Walk:
        target = targets(walk)
        turn = jnp.where(target != walk.x, rank, -1)
        if isinstance(model.matrix, DenseMatrix):
            k = place_of_largest(turn)
            change = 2 * model.sign * entry(target - walk.x, k) * entry(model.matrix.array, k)
            return _Walk(with_entry(walk.x, k, entry(target, k)), walk.gradient + change, walk.steps + 1)
        # Variables that do not touch each other move at once.
        waits = model.matrix.row_sums(lambda c, own, other: jnp.abs(c) * (other > own), turn, turn) > 0
        x = jnp.where(waits, walk.x, target)
        return _Walk(x, model.gradient(model.times(x)), walk.steps + 1)

    def unfinished(walk: _Walk) -> Array:
        return jnp.any(targets(walk) != walk.x) & (walk.steps < 128 * model.size)

    return step_while(unfinished, step, _Walk(x, model.gradient(model.times(x)), jnp.int32(0))).x


def round_in_turn(x: Array, model: Model, array: Array) -> Array:
    """One pass of `to_vertex` in a fixed order, which suits lanes. `array` is C."""

    def round_one(k: Array, x: Array) -> Array:
        slope = 2 * inner(entry(array, k), x) + entry(model.linear, k)
        return with_entry(x, k, jnp.where(slope > 0, entry(model.lower, k), entry(model.upper, k)))

    return fori_loop(model.size, round_one, x)
