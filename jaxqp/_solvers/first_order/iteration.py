"""The loop that drives an iterative method, and decides when it has ended."""

import dataclasses
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array, lax

from jaxqp._core.model import Model
from jaxqp._core.optimality import free_extent, gradient_scale, projected_gradient, residual, tolerance
from jaxqp._core.solution import Status
from jaxqp._solvers.base import RUNNING, Outcome, first_status
from jaxqp._solvers.curvature import is_descent_ray
from jaxqp._solvers.history import blank, note
from jaxqp._solvers.options import Options
from jaxqp._tools.loops import step_while, update_if
from jaxqp._tools.numerics import epsilon

# The scale of the gradient costs a pass over the matrix, so it serves for a block of steps.
_BLOCK = 32
# Even the test against that scale costs a good part of a sparse step.
_LOOK_EVERY = 8
_NEAR_ROUNDING = 1000

FLAT = -2
"""The status after a step along `memory.direction`, which has no curvature and may have no end."""


class Iterate(NamedTuple):
    """A method's state: its point, the gradient there, a status once it must stop, and its own memory.

    A step that was too long leaves x where it was and adds to `retries`. So no step holds a loop or a branch
    that a GPU would have to ask the host about.
    """

    x: Array
    gradient: Array
    status: Array
    memory: Any
    retries: Array


class _Progress(NamedTuple):
    iterate: Iterate
    steps: Array
    scale: Array
    best_residual: Array
    best_step: Array
    collapse_below: Array
    history: Array | None


class Steps(NamedTuple):
    iterate: Iterate
    steps: Array
    history: Array | None


class Method(Protocol):
    def begin(self, x: Array) -> Iterate: ...

    def step(self, current: Iterate, scale: Array) -> Iterate:
        """`scale` is a recent `gradient_scale`."""


@dataclasses.dataclass(frozen=True)
class Iteration:
    """Takes the method's steps until the residual is small or stops falling."""

    model: Model
    method: Method
    options: Options
    costly_steps: bool = False

    def run(self, start: Array, status: Array) -> Outcome:
        """Nothing is done unless `status` is `RUNNING`."""
        progress = _Progress(
            self.method.begin(start)._replace(status=status),
            jnp.int32(0),
            gradient_scale(self.model, start),
            jnp.full((), jnp.inf, start.dtype),
            jnp.int32(-1),
            epsilon(start) * free_extent(self.model, start),
            blank(self.model, self.options),
        )
        progress = lax.while_loop(lambda p: p.iterate.status == RUNNING, self._advance, progress)
        return Outcome(progress.iterate.x, progress.steps, progress.iterate.status, progress.history)

    def _advance(self, progress: _Progress) -> _Progress:
        model, (current, steps, history) = self.model, self._run_block(progress)
        (aim, accept), noise = tolerance(self.options.tol, current.x), tolerance(None, current.x).accept
        # A method may update its gradient by recurrence, which drifts.
        carried, current = current.gradient, current._replace(gradient=model.gradient_at(current.x))
        current, collapsed, collapse_below = self._try_zero(current, progress)

        scale = gradient_scale(model, current.x)
        now, believed = (
            residual(model, current.x, gradient, scale) for gradient in (current.gradient, carried)
        )
        # Near the end a new gradient brings more rounding than it removes, and the method would chase that.
        carry_on = (now <= _NEAR_ROUNDING * epsilon(now)) & (believed > aim) & ~collapsed
        current = current._replace(gradient=jnp.where(carry_on, carried, current.gradient))

        arrived = (now <= aim) | ((believed <= aim) & (now <= jnp.minimum(accept, 16 * aim)) & ~collapsed)
        best_step = jnp.where(now >= progress.best_residual, progress.best_step, steps)
        stalled = jnp.isnan(now) | ((now <= noise) & (steps - best_step > 2 * _BLOCK + steps // 4))
        exhausted = steps >= self.options.max_steps
        ray = current.x - progress.iterate.x
        if hasattr(current.memory, "direction"):
            ray = jnp.where(current.status == FLAT, current.memory.direction, ray)
        status = first_status(
            (is_descent_ray(model, ray), Status.UNBOUNDED),
            (current.status > RUNNING, current.status),
            (arrived | ((stalled | exhausted) & (now <= accept)), Status.CONVERGED),
            (stalled, Status.STALLED),
            (exhausted, Status.LIMIT),
            otherwise=RUNNING,
        )
        best = jnp.minimum(now, progress.best_residual)
        return _Progress(
            current._replace(status=status), steps, scale, best, best_step, collapse_below, history
        )

    def _run_block(self, progress: _Progress) -> Steps:
        model, aim = self.model, tolerance(self.options.tol, progress.scale).aim
        last = progress.steps + jnp.minimum(_BLOCK, self.options.max_steps - progress.steps)

        def is_far(current: Iterate) -> Array:
            return jnp.any(
                jnp.abs(projected_gradient(model, current.x, current.gradient)) > aim * progress.scale
            )

        def unfinished(block: Steps) -> Array:
            # Every block but the first takes a step whatever rounding says, so that max_steps caps them.
            due = (block.steps == progress.steps) & (progress.best_step >= 0)
            look = (block.steps < _LOOK_EVERY) | (block.steps % _LOOK_EVERY == 0) | self.costly_steps
            far = update_if(look, lambda _: is_far(block.iterate), jnp.bool_(True), cheap=True)
            return (block.steps < last) & (block.iterate.status == RUNNING) & (far | due)

        def take_step(block: Steps) -> Steps:
            current = self.method.step(block.iterate, progress.scale)
            steps = block.steps + (current.retries == 0)
            return Steps(current, steps, note(model, block.history, steps, current.x))

        return step_while(unfinished, take_step, Steps(progress.iterate, progress.steps, progress.history))

    def _try_zero(self, current: Iterate, before: _Progress) -> tuple[Iterate, Array, Array]:
        """If the free variables tend to zero, their relative error never falls: try zero itself, once.

        Returns the iterate, whether it was restarted, and the next value of `collapse_below`.
        """
        model, extent, below = self.model, free_extent(self.model, current.x), before.collapse_below
        # One block may take x all the way from its bounds to underflow, where every direction looks flat.
        move = jnp.max(jnp.sqrt(model.weights) * jnp.abs(current.x - before.iterate.x))
        below = jnp.where(below < 0, below, jnp.fmax(below, epsilon(move) * move))

        def restart(current: Iterate) -> Iterate:
            zero = model.project(jnp.zeros_like(current.x))
            return self.method.begin(jnp.where(model.is_inside(current.x), zero, current.x))

        collapsed = (current.status <= RUNNING) & (extent > 0) & (extent < below)
        below = jnp.where(collapsed | (below < 0), -1, jnp.maximum(below, epsilon(extent) * extent))
        return update_if(collapsed, restart, current, cheap=True), collapsed, below
