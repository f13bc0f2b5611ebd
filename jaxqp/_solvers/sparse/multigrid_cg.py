"""Projected conjugate gradients with a multigrid cycle, after a start that places the edge of the active set.

A projected step frees only the variables beside that edge, so the steps would grow with the mesh. The start
therefore puts springs in place of the bounds, and stiffens them at every step (after Hintermüller and
Kunisch's path following). A soft spring is felt many layers away, so the edge moves as far as it needs to.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqp._core.model import Model
from jaxqp._core.solution import Status
from jaxqp._matrices.structure.multigrid import HOLD, Multigrid
from jaxqp._solvers.base import RUNNING, Outcome, first_status
from jaxqp._solvers.curvature import is_descent_ray
from jaxqp._solvers.first_order.conjugate_gradients import conjugate_gradients
from jaxqp._solvers.history import blank, continued
from jaxqp._solvers.options import Options
from jaxqp._tools.loops import fori_loop
from jaxqp._tools.numerics import divide, dot, sums

_STIFFENING = 2.5
# Over n, about the least eigenvalue of a plane mesh with a unit diagonal.
_SOFTEST = 10


class _Soft(NamedTuple):
    """x may lie outside the box. Each `product` is that of C."""

    x: Array
    product: Array
    direction: Array
    direction_product: Array


def multilevel(model: Model, multigrid: Multigrid, start: Array, soften: Array, options: Options) -> Outcome:
    used = model.movable & (model.weights > 0)

    def precondition(held: Array, slope: Array) -> Array:
        return multigrid.solve(jnp.where(held | ~used, HOLD, 0), slope)

    steps = jnp.where(
        soften, jnp.minimum(math.ceil(math.log(model.size / _SOFTEST, _STIFFENING)), options.max_steps), 0
    )
    x = _with_springs(model, multigrid, used, start, steps)
    left = options.with_steps(options.max_steps - steps)
    outcome = conjugate_gradients(model, x, jnp.int32(RUNNING), left, precondition=precondition)
    # The springs may already have run far along a flat direction, where every residual looks small.
    status = first_status(
        (is_descent_ray(model, outcome.x - start), Status.UNBOUNDED), otherwise=outcome.status
    )
    history = continued(blank(model, options), outcome.history, steps)
    return Outcome(outcome.x, outcome.steps + steps, status, history)


def _with_springs(model: Model, multigrid: Multigrid, used: Array, start: Array, steps: Array) -> Array:
    """A point of the box that is no worse than `start`."""

    def step(number: Array, last: _Soft) -> _Soft:
        stiffness = (_SOFTEST / model.size) * _STIFFENING ** number.astype(start.dtype)
        excess = last.x - model.project(last.x)
        springs = jnp.where(used, jnp.where(excess != 0, stiffness, 0), HOLD)
        slope = jnp.where(used, last.product + model.linear / 2 + stiffness * model.weights * excess, 0)
        z = jnp.where(used, multigrid.solve(springs, slope), 0)
        image = last.direction_product + springs * model.weights * last.direction
        direction = divide(*sums(z * image, last.direction * image)) * last.direction - z
        product = model.times(direction)
        descent, curvature = sums(
            -slope * direction, direction * (product + springs * model.weights * direction)
        )
        length = jnp.where(curvature > 0, descent / curvature, 0)
        return _Soft(last.x + length * direction, last.product + length * product, direction, product)

    zero, product = jnp.zeros_like(start), model.times(start)
    x = model.project(fori_loop(steps, step, _Soft(start, product, zero, zero)).x)
    return jnp.where(dot(x - start, model.times(x) + product + model.linear) < 0, x, start)
