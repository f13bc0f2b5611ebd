"""Recombination on a large sparse problem: take the best of two points, region by region.

The variables in which two points differ fall into connected regions that do not interact. So each region can
come from either point, and the best of all those mixtures costs about as much as finding the regions.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqp._core.model import Model
from jaxqp._matrices import SparseMatrix
from jaxqp._tools.loops import fori_loop, step_while
from jaxqp._tools.numerics import take

_MOST_LABELLING_STEPS = 64


class _Labelling(NamedTuple):
    label: Array
    changing: Array
    steps: Array


def merge_all(model: Model, population: Array, values: Array) -> Array:
    """One point, no worse than any member: the best, merged with each of the others in turn."""
    order, is_finite = jnp.argsort(values), jnp.isfinite(model.lower + model.upper)

    def offer(number: Array, x: Array) -> Array:
        other = population[:, order[1 + number // 2]]
        # In a cut or a spin glass a region and its mirror image are equally good, so both are offered.
        return merge(model, x, jnp.where(is_finite & (number % 2 == 1), mirrored(model, other), other))

    return fori_loop(2 * (len(values) - 1), offer, population[:, order[0]])


def mirrored(model: Model, x: Array) -> Array:
    """x with each variable that is on a bound put on its other one."""
    return jnp.where(x == model.lower, model.upper, jnp.where(x == model.upper, model.lower, x))


def merge(model: Model, x: Array, other: Array) -> Array:
    """x with each region that is no worse in the other point."""
    matrix, differs = model.matrix, x != other
    assert isinstance(matrix, SparseMatrix)
    region, complete = regions(
        lambda label: matrix.least_neighbour(jnp.where(differs, label, model.size)), differs
    )
    terms = (other - x) * (model.times(x + other) + model.linear)
    change = jnp.zeros_like(x).at[region].add(terms, mode="promise_in_bounds")
    return jnp.where(complete & (change[region] <= 0), other, x)


def regions(least_neighbour: Callable[[Array], Array], member: Array) -> tuple[Array, Array]:
    """A label for each connected region of the members, by pointer jumping, and whether that finished."""

    def step(state: _Labelling) -> _Labelling:
        label = state.label
        least = jnp.where(member, least_neighbour(label), label)
        hooked = least.at[label].min(least, mode="promise_in_bounds")
        for _ in range(2):
            hooked = take(hooked, hooked)
        return _Labelling(hooked, jnp.any(hooked != label), state.steps + 1)

    first = _Labelling(jnp.arange(len(member), dtype=jnp.int32), jnp.any(member), jnp.int32(0))
    last = step_while(lambda s: s.changing & (s.steps < _MOST_LABELLING_STEPS), step, first)
    return last.label, ~last.changing
