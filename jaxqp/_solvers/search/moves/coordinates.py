"""Exact steps along single coordinates."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqp._core.model import Model
from jaxqp._tools.loops import step_while
from jaxqp._tools.numerics import divide, select

_MOST_DESCENT_STEPS = 200
_TOLERANCE = 1e-6


class _Descent(NamedTuple):
    x: Array
    gradient: Array
    share: Array
    steps: Array
    improving: Array


def values(model: Model, x: Array) -> Array:
    """f, without its constant, at each member."""
    return jnp.sum(x * (model.times_each(x) + model.linear[:, None]), axis=0)


def best_moves(model: Model, x: Array, gradient: Array) -> tuple[Array, Array]:
    """Where each coordinate alone would best go, and how f would change.

    That is its minimiser, if f curves inward along it. Otherwise it is a bound, and for a coordinate on a
    bound it is the other one, even uphill.
    """
    lower, upper, diagonal = (v[:, None] for v in (model.lower, model.upper, model.diagonal))
    inward = jnp.clip(x - gradient * divide(jnp.full_like(diagonal, 0.5), diagonal), lower, upper)
    rises = gradient + diagonal * ((lower - x) + (upper - x)) > 0
    outward = jnp.where((x == upper) | ((x != lower) & rises), lower, upper)
    target = jnp.where(diagonal > 0, inward, outward)
    return target, (target - x) * (gradient + diagonal * (target - x))


def change_scale(model: Model, x: Array) -> Array:
    """For each coordinate, the size of the terms by which its moves change f in this population."""
    size = jnp.max(jnp.abs(x), axis=1)
    return size * model.gradient_terms(size / 2)


def descend(model: Model, x: Array) -> Array:
    """Take improving moves until none gains more than a small share of the size of its coordinate's terms.

    A share of them go at once, since a large problem has many. If that does not lower f, the share shrinks
    towards the best move alone.
    """
    noise = _TOLERANCE * change_scale(model, x)[:, None]
    index = jnp.arange(model.size)[:, None]
    order = (index * 0.618034 % 1).astype(jnp.float32)

    def step(state: _Descent) -> _Descent:
        x, gradient, share, steps = state.x, state.gradient, state.share, state.steps
        target, change = best_moves(model, x, gradient)
        improving = change < -noise
        drawn = (
            order * (2 * steps + 1).astype(jnp.float32) + 0.381966 * steps.astype(jnp.float32)
        ) % 1 < share
        best = index == jnp.argmin(jnp.where(improving, change, 0), axis=0)
        y = jnp.where(improving & (drawn | best), target, x)
        y_gradient = 2 * model.times_each(y) + model.linear[:, None]
        better = jnp.sum((y - x) * (gradient + y_gradient), axis=0) < 0
        share = jnp.where(better, jnp.minimum(2 * share, 0.7), share / 8)
        return _Descent(*select(better, (y, y_gradient), (x, gradient)), share, steps + 1, jnp.any(improving))

    gradient = 2 * model.times_each(x) + model.linear[:, None]
    first = _Descent(x, gradient, jnp.full(x.shape[1], 0.7, jnp.float32), jnp.int32(0), jnp.bool_(True))
    return step_while(lambda s: s.improving & (s.steps < _MOST_DESCENT_STEPS), step, first).x
