"""Polak-Ribière directions on the projected gradient.

On one face these are the conjugate gradients. When bounds come or go the direction is trimmed and kept, not
restarted, so the smooth part of the error goes on shrinking while the active set settles.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqp._core.model import Model
from jaxqp._core.optimality import gradient_scale, projected_gradient
from jaxqp._core.solution import Status
from jaxqp._solvers.base import RUNNING, Outcome, first_status
from jaxqp._solvers.curvature import rounding_in_curvature
from jaxqp._solvers.first_order.iteration import FLAT, Iterate, Iteration
from jaxqp._solvers.options import Options
from jaxqp._tools.loops import update_if
from jaxqp._tools.numerics import divide, epsilon, select, sums

_TRIES = 20

Precondition = Callable[[Array, Array], Array]
"""(held, slope) → roughly C⁻¹ slope on the variables that are not held. It may vary, and it may fail."""


class _Memory(NamedTuple):
    """f falls along `direction` at the rate `descent`, and `length` is the last step that was tried."""

    direction: Array
    slope: Array
    slope_norm: Array
    descent: Array
    length: Array


class _Move(NamedTuple):
    x: Array
    gradient: Array
    taken: Array


def conjugate_gradients(
    model: Model,
    start: Array,
    status: Array,
    options: Options,
    any_curvature: bool = False,
    precondition: Precondition | None = None,
) -> Outcome:
    """With `any_curvature`, negative curvature is followed to a bound, and x is only a stationary point."""
    inverse_weights = divide(jnp.ones_like(start), model.weights)
    if any_curvature:
        # A linear variable may have work left to do. Its width stands in for its curvature.
        reach = divide(model.upper - model.lower, gradient_scale(model, start))
        inverse_weights = jnp.where((model.weights == 0) & jnp.isfinite(reach), reach, inverse_weights)
    method = _Method(
        model, divide(jnp.ones_like(start), inverse_weights), inverse_weights, any_curvature, precondition
    )
    return Iteration(model, method, options, costly_steps=precondition is not None).run(start, status)


@dataclasses.dataclass(frozen=True)
class _Method:
    model: Model
    weights: Array
    inverse_weights: Array
    any_curvature: bool
    precondition: Precondition | None

    def begin(self, x: Array) -> Iterate:
        zeros = jnp.zeros_like(x)
        memory = _Memory(zeros, zeros, zeros[0], zeros[0], zeros[0])
        return Iterate(x, self.model.gradient_at(x), jnp.int32(RUNNING), memory, jnp.int32(0))

    def step(self, current: Iterate, scale: Array) -> Iterate:
        """Go to the minimum along the direction. Past the box, project, and shorten until f falls."""
        memory = self._next_direction(current)
        direction, product = memory.direction, self.model.times(memory.direction)
        curvature, least = sums(direction * product, self.weights * direction * direction)
        least *= 2 * epsilon(least)
        length, safe = divide(memory.descent, 2 * jnp.maximum(curvature, least)), jnp.bool_(False)
        length, safe = update_if(
            current.retries > 0, lambda _: self._shorter(current), (length, safe), cheap=True
        )

        y = current.x + length * direction
        outside = jnp.any((y < self.model.lower) | (y > self.model.upper))
        move = _Move(y, current.gradient + 2 * length * product, jnp.bool_(True))
        move = update_if(outside, lambda move: self._projected(current, move.x, safe), move, cheap=True)
        flat = (curvature <= least) & (current.retries == 0)
        status = update_if(
            flat, lambda _: self._flat_status(direction, curvature), current.status, cheap=True
        )
        retries = jnp.where(move.taken, 0, current.retries + 1)
        return Iterate(move.x, move.gradient, status, memory._replace(length=length), retries)

    def _next_direction(self, current: Iterate) -> _Memory:
        previous, slope = current.memory, projected_gradient(self.model, current.x, current.gradient)
        steepest = -self.inverse_weights * slope
        if self.precondition is not None:
            steepest = self._preconditioned(self.precondition, current, slope, steepest)
        carried = jnp.where(self.model.is_inside(current.x), previous.direction, 0)
        slope_norm, overlap, carried_descent = sums(
            -steepest * slope, steepest * previous.slope, -slope * carried
        )
        beta = jnp.maximum(divide(slope_norm + overlap, previous.slope_norm), 0)
        beta = jnp.where(beta * carried_descent < -slope_norm / 2, 0, beta)
        new = steepest + beta * carried, slope_norm + beta * carried_descent
        direction, descent = select(current.retries > 0, (previous.direction, previous.descent), new)
        return _Memory(direction, slope, slope_norm, descent, previous.length)

    def _preconditioned(
        self, precondition: Precondition, current: Iterate, slope: Array, jacobi: Array
    ) -> Array:
        model, held = self.model, self.model.is_held(current.x, current.gradient)
        direction = -precondition(held, slope)
        direction = jnp.where(held | (self.weights == 0) | model.is_held(current.x, -direction), 0, direction)
        descent, least = sums(-direction * slope, -jacobi * slope)
        return jnp.where((descent > least / 64) & (descent < jnp.inf), direction, jacobi)

    def _flat_status(self, direction: Array, curvature: Array) -> Array:
        concave = curvature < -rounding_in_curvature(self.model, direction, direction)
        return first_status((concave & (not self.any_curvature), Status.NONCONVEX), otherwise=FLAT)

    def _shorter(self, current: Iterate) -> tuple[Array, Array]:
        """The next length to try, and whether f must fall there."""
        direction = current.memory.direction
        room = divide(self.model.downhill_bound(current.x, -direction) - current.x, direction, jnp.inf)
        # Up to the first bound f must fall. A shade more keeps rounding from stopping just short of it.
        safe = jnp.min(room) * (1 + 4 * epsilon(room))
        length = jnp.where(current.retries >= _TRIES, safe, jnp.maximum(current.memory.length / 4, safe))
        return length, ~(length > safe)

    def _projected(self, current: Iterate, y: Array, safe: Array) -> _Move:
        y = self.model.project(y)
        # The product of the move alone has far less rounding than that of y.
        move = y - current.x
        change = self.model.times(move)
        linear, quadratic = sums(move * current.gradient, move * change)
        taken = safe | ((linear < 0) & (quadratic <= -0.9 * linear))
        return _Move(*select(taken, (y, current.gradient + 2 * change), (current.x, current.gradient)), taken)
