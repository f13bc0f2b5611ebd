"""Active-set steps, with an interior-point method to find the face where a few of them do not.

They move the edge of the active set by one neighbour a step, which on a long chain takes thousands, and on an
ill-conditioned matrix they need damping. The interior point takes a few dozen steps on either. Each predicts
with the affine direction and corrects towards the central path, on one factorisation.

Reference: Mehrotra (1992).
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqp._core.model import Model
from jaxqp._core.solution import Status
from jaxqp._solvers.base import RUNNING, Outcome
from jaxqp._solvers.history import blank
from jaxqp._solvers.newton.active_set import PrimalDualActiveSet
from jaxqp._solvers.newton.barrier import Barrier, Point, both, sides, step_in_box
from jaxqp._solvers.options import Options
from jaxqp._tools.loops import update_if
from jaxqp._tools.numerics import divide, dot, epsilon, select

_MOST_INTERIOR_STEPS = 80


class _Phase(NamedTuple):
    outcome: Outcome
    first: Array
    due: Array


def with_interior_point(
    model: Model,
    factors: Any,
    floor: Array,
    start: Outcome,
    options: Options,
    definite: Array,
    tries: Any,
    least_free: float = 0,
) -> Outcome:
    """After so many `tries`, the interior point places x anew, unless too small a share of it is free."""
    max_steps = options.max_steps

    def find_face(last: Outcome) -> Outcome:
        most = jnp.minimum(max_steps - last.steps, _MOST_INTERIOR_STEPS)
        x, steps = _interior_point(model, factors, floor, last.x, most)
        # Rounding the interior point to a face may cost a little value, but an unbounded problem overflows.
        return last._replace(x=jnp.where(jnp.all(jnp.isfinite(x)), x, last.x), steps=last.steps + steps)

    def phase(last: _Phase) -> _Phase:
        solved = last.outcome.status == Status.OPTIMAL
        pays = ~solved & (jnp.sum(model.is_inside(last.outcome.x)) >= least_free * model.size)
        outcome = update_if(~last.first & pays, find_face, last.outcome)
        most = jnp.where(last.first, jnp.minimum(outcome.steps + tries, max_steps), max_steps)
        method = PrimalDualActiveSet(model, factors.solve_face, floor, options.with_steps(most))
        outcome = method.run(outcome._replace(status=jnp.int32(RUNNING)), definite)
        cut_short = (outcome.steps >= most) & (most < max_steps) & (outcome.status != Status.UNBOUNDED)
        return _Phase(outcome, jnp.bool_(False), cut_short)

    history = blank(model, options) if start.history is None else start.history
    start = start._replace(history=history, condition=jnp.nan * floor)
    first = _Phase(start, jnp.asarray(tries > 0), start.status == RUNNING)
    return lax.while_loop(lambda last: last.due, phase, first).outcome


class _State(NamedTuple):
    """The face is `clear` once a step has cut the complementarity sharply, and left the face as it was."""

    point: Point
    damping: Array
    steps: Array
    clear: Array


def _interior_point(
    model: Model, factors: Any, damping: Array, start: Array, max_steps: Array
) -> tuple[Array, Array]:
    """A point near the minimiser, with the variables that seem active put on their bounds, and the steps."""
    free = model.movable & (model.weights > 0)
    bounded = free & jnp.isfinite(jnp.stack([model.lower, model.upper]))
    method = _Method(model, factors, damping, free, bounded)

    def unfinished(state: _State) -> Array:
        terms = dot(model.weights * state.point.x, state.point.x) / model.size
        apart = Barrier(bounded).complementarity(state.point) > epsilon(start) ** 1.25 * terms
        return (state.steps < max_steps) & apart & ~state.clear

    first = _State(method.begin(start), damping, jnp.int32(0), jnp.bool_(False))
    point, _, steps, _ = lax.while_loop(unfinished, method.step, first)
    at_lower, at_upper = method.active(point)
    return model.project(select(at_lower, model.lower, select(at_upper, model.upper, point.x))), steps


@dataclasses.dataclass(frozen=True)
class _Method:
    model: Model
    factors: Any
    floor: Array
    free: Array
    bounded: Array

    def begin(self, start: Array) -> Point:
        """The start is near the answer, so it is moved inside only by a share of its own size."""
        model, free, gradient = self.model, self.free, self.model.gradient_at(start)
        root = jnp.where(free, jnp.sqrt(model.weights), 1)
        size, slope = (jnp.mean(jnp.where(free, jnp.abs(v), 0)) for v in (root * start, gradient / root))
        reach = size / 10 + slope
        margin = jnp.where(free, jnp.minimum(reach / root, (model.upper - model.lower) / 4), 0)
        x = jnp.clip(start, model.lower + margin, model.upper - margin)
        slack = jnp.where(self.bounded, sides(x) * (x - jnp.stack([model.lower, model.upper])), 1)
        least = (slope + epsilon(x) * size) * jnp.minimum(10 * reach / slack, root)
        return Point(x, slack, jnp.where(self.bounded, jnp.maximum(sides(x) * gradient, 0) + least, 0))

    def active(self, point: Point) -> Array:
        return self.bounded & (point.slack * self.model.weights < point.dual)

    def step(self, state: _State) -> _State:
        point, gradient = state.point, self.model.gradient(self.model.times(state.point.x))
        barrier = both(point.dual / point.slack) / 2
        factor = self.factors.factorise(self.free, barrier + state.damping * self.model.weights)
        affine, length = self._towards(point, gradient, factor, jnp.zeros_like(point.slack))
        now = Barrier(self.bounded).complementarity(point)
        centring = (
            divide(Barrier(self.bounded).complementarity(point.moved(affine, length, length)), now) ** 3
        )
        target = centring * now - length * affine.slack * affine.dual
        move, length = self._towards(point, gradient, factor, target)
        moved = point.moved(move, length, length)
        # Where the barrier does not outweigh negative curvature, the factorisation fails, and damping must.
        failed = ~jnp.all(jnp.isfinite(moved.x))
        damping = jnp.where(
            failed, jnp.maximum(8 * state.damping, 1e-4), jnp.maximum(state.damping / 2, self.floor)
        )
        sharp = ~failed & (Barrier(self.bounded).complementarity(moved) < now / 30)
        clear = sharp & jnp.all(self.active(moved) == self.active(point))
        return _State(select(failed, point, moved), damping, state.steps + 1, clear)

    def _towards(self, point: Point, gradient: Array, factor: Any, target: Array) -> tuple[Point, Array]:
        def solve(pull: Array) -> Array:
            return self.factors.solve(factor, jnp.where(self.free, pull, 0) / 2)

        return step_in_box(point, self.bounded, gradient, target, solve)
