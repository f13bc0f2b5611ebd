"""The derivative of x with `smoothing`: that of the centre, which minimises f − μ Σ log(distance to a bound).

At the centre f′ = z_lower − z_upper, where z = μ / distance. With each side's stiffness h = z / distance,

    (2C + diag(Σ h)) dx = Σ h d(bound) − 2 dC x − d(linear).

The centre is found only under differentiation, by Newton steps from the solution.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqp._batching import Routine, Work, map_problems
from jaxqp._core import batch_axes
from jaxqp._core.least_squares_storage import with_squares
from jaxqp._core.problem import BoxQP
from jaxqp._core.solution import Solution
from jaxqp._kinds.box.linear_solves import solve_reduced
from jaxqp._kinds.box.tangents import Linearised, is_usable, or_zeros
from jaxqp._kinds.exact_x import ExactX
from jaxqp._matrices import Matrix, as_matrix
from jaxqp._solvers.newton.barrier import Point, sides, step_in_box
from jaxqp._tools.numerics import epsilon, tiny

_MOST_STEPS = 60


class _Centre(NamedTuple):
    """`stiffness` has a row for the lower bounds and one for the upper. It is zero with no barrier."""

    x: Array
    stiffness: Array


class _Newton(NamedTuple):
    point: Point
    error: Array
    steps: Array


@functools.partial(jax.jit, static_argnums=3)
def smoothed_x(problem: BoxQP, solution: Solution, smoothing: Array, sign: int) -> Array:
    """`solution.x`, with the derivative of the centre."""
    needed = {name: getattr(solution, name) for name in ("x", "multipliers", "status")}
    solution = jax.lax.stop_gradient(jax.tree.map(lambda _: None, solution)._replace(**needed))
    problem = with_squares(problem, None)
    ranks = batch_axes.ranks(problem, (solution.x, solution.multipliers), (solution.status, smoothing))
    return map_problems(ExactX(_FindCentre(sign)), (problem, solution, smoothing), ranks)


@dataclasses.dataclass(frozen=True)
class _FindCentre(Routine):
    """Where there is none, or the steps do not find it, it is the solution, whose exact rule then holds."""

    sign: int

    def __call__(self, problem: BoxQP, solution: Solution, smoothing: Array) -> _Centre:
        x, usable, side = solution.x, is_usable(solution.status) & (smoothing > 0), sides(solution.x)
        matrix, bounds = as_matrix(problem.quadratic, x.dtype), jnp.stack([problem.lower, problem.upper])
        free = usable & (problem.lower < problem.upper)
        bounded = free & jnp.isfinite(bounds)

        def gradient(x: Array) -> Array:
            return self.sign * (2 * matrix.times(x) + problem.linear)

        def step(last: _Newton) -> _Newton:
            point = last.point
            solve = functools.partial(self._solve, matrix, free, point.dual / point.slack)
            move, length = step_in_box(point, bounded, gradient(point.x), smoothing, solve)
            # After a whole step, this is all that is left of slack × dual − μ.
            error = jnp.where(length < 1, 1, jnp.max(jnp.abs(move.slack * move.dual)) / smoothing)
            return _Newton(point.moved(move, length, length), error, last.steps + 1)

        # Each variable starts as far from a bound as it would be if the others stayed.
        push, distance = jnp.maximum(side * gradient(x), 0), side * (x - bounds)
        curvature = jnp.abs(matrix.diagonal_or_estimate())
        least = 2 * smoothing / (push + jnp.hypot(push, jnp.sqrt(8 * curvature) * jnp.sqrt(smoothing)))
        least = jnp.minimum(least, (problem.upper - problem.lower) / 2)
        move = jnp.sum(side * jnp.where(bounded, jnp.maximum(least - distance, 0), 0), 0)
        slack = jnp.where(bounded, distance + side * move, 1)
        first = _Newton(
            Point(x + move, slack, jnp.where(bounded, smoothing / slack, 0)),
            usable.astype(x.dtype),
            jnp.int32(0),
        )
        last = lax.while_loop(lambda s: (s.error > epsilon(x) ** 0.6) & (s.steps < _MOST_STEPS), step, first)
        stiffness = last.point.dual / last.point.slack
        found = usable & (last.error < 0.01) & jnp.all(jnp.isfinite(stiffness + last.point.x))
        # A barrier that is too far away to be felt still has to be told from none.
        stiffness = jnp.where(found & bounded, jnp.maximum(stiffness, tiny(x)), 0)
        return _Centre(jnp.where(found, last.point.x, x), stiffness)

    def describe(self, problem: BoxQP, solution: Solution, smoothing: Any) -> tuple[Any, Work]:
        x = solution.x
        return _Centre(x, jax.ShapeDtypeStruct((2, *x.shape), x.dtype)), Work(16 * x.size)  # type: ignore[arg-type]

    def move(self, arguments: tuple[Any, ...], changes: tuple[Any, ...], centre: _Centre) -> Array:
        return self.tangents(arguments, changes, centre).x

    def tangents(self, arguments: tuple[Any, ...], changes: tuple[Any, ...], results: _Centre) -> _Centre:
        (problem, solution, smoothing), change, (x, stiffness) = arguments, changes[0], results
        at, softened = Linearised.of(problem, change, solution, self.sign), jnp.any(stiffness > 0, 0)
        pull = self.sign * (2 * at.pushed(at.if_usable(x)) + at.if_usable(or_zeros(x, change.linear)))
        bounds = jnp.where(
            stiffness > 0, jnp.stack([or_zeros(x, change.lower), or_zeros(x, change.upper)]), 0
        )
        if at.held_move is not None:
            at, pull = (
                at._replace(held_move=jnp.where(softened, 0, at.held_move)),
                pull - jnp.sum(stiffness * bounds, 0),
            )
        at = at._replace(free=at.free | softened)
        move = at.solved(
            lambda v: self.sign * at.hessian_times(v) + jnp.sum(stiffness, 0) * v,
            functools.partial(self._solve, at.matrix, at.free, stiffness),
            pull,
        )
        nearness = jnp.sqrt(jnp.where(stiffness > 0, stiffness / jax.lax.stop_gradient(smoothing), 1))
        return _Centre(
            move, -2 * stiffness * sides(x) * nearness * (move if at.held_move is None else move - bounds)
        )

    def _solve(self, matrix: Matrix, free: Array, stiffness: Array, b: Array) -> Array:
        """(2 sign C + diag(Σ stiffness))⁻¹b on the free rows."""
        return self.sign * solve_reduced(matrix, free, b / 2, self.sign, jnp.sum(stiffness, 0) / 2)
