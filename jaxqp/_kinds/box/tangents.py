"""The derivative rule on a box, for every solver and both verbs. It is written for one problem.

Near a solution, the variables on a bound stay on it and the gradient of the free ones stays zero. So

    dx = d(bound) where x is held,    2 C_ff dx_f = −(2 dC x + d(linear) + 2 C dx_held)_f,

and since f is stationary in the free variables, its value needs no linear solve. Nothing here depends on how
x was found, so memory does not grow with the steps. For least squares the same system is written in A and y,
so that the condition number is not squared.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqp._core.least_squares_storage import squares_of
from jaxqp._core.problem import BoxQP
from jaxqp._core.solution import Solution, Status
from jaxqp._kinds.box.linear_solves import Augmented, solve_augmented, solve_reduced
from jaxqp._matrices import Matrix, Operator, as_matrix
from jaxqp._tools.numerics import dot, matmul


def solution_tangents(problem: BoxQP, change: BoxQP, solution: Solution, sign: int, convex: bool) -> Solution:
    """The fields of a fit follow from its A and y as given, and so do their tangents."""
    at, squares = Linearised.of(problem, change, solution, sign), problem._squares
    as_given = squares is not None and squares.agrees is None and squares.rows is None
    x, value, gradient = _fit_tangents(at) if sign == 1 and as_given else _quadratic_tangents(at, sign)
    zeros = jax.tree.map(lambda _: None, solution)
    return zeros._replace(x=x, value=value, multipliers=jnp.where(at.free, 0, gradient))


class Linearised(NamedTuple):
    """A solution and a change to its problem, in which None is zero. `held_move` is None if no bound moves.

    A problem that is not `usable` may hold NaN. Masks on both sides of a product contain it in both modes.
    """

    problem: BoxQP
    change: BoxQP
    usable: Array
    x: Array
    multipliers: Array
    free: Array
    held_move: Array | None

    @classmethod
    def of(cls, problem: BoxQP, change: BoxQP, solution: Solution, sign: int) -> Self:
        usable = is_usable(solution.status)
        x, multipliers = (jnp.where(usable, vector, 0) for vector in (solution.x, solution.multipliers))
        at_lower, at_upper, move = x <= problem.lower, x >= problem.upper, None
        if change.lower is not None or change.upper is not None:
            # A fixed variable follows the bound that it presses on.
            follows_upper = usable & at_upper & (~at_lower | (sign * multipliers < 0))
            move = jnp.where(
                follows_upper,
                or_zeros(x, change.upper),
                jnp.where(usable & at_lower, or_zeros(x, change.lower), 0),
            )
        return cls(problem, change, usable, x, multipliers, usable & ~at_lower & ~at_upper, move)

    @property
    def quadratic(self) -> Any:
        """Under `vmap`, a NaN in one problem's params would reach the gradient of those that all share."""
        if not isinstance(self.problem.quadratic, Operator):
            return self.problem.quadratic
        return jax.tree.map(
            lambda leaf: (
                jnp.where(jnp.isfinite(leaf) | self.usable, leaf, 0) if leaf.dtype.kind == "f" else leaf
            ),
            self.problem.quadratic,
        )

    @property
    def matrix(self) -> Matrix:
        return as_matrix(self.quadratic, self.x.dtype)

    def if_usable(self, vector: Array) -> Array:
        return jnp.where(self.usable, vector, 0)

    def if_free(self, vector: Array) -> Array:
        return jnp.where(self.free, vector, 0)

    def hessian_times(self, vector: Array) -> Array:
        return 2 * self.if_usable(self.matrix.times(self.if_usable(vector)))

    def pushed(self, x: Array) -> Array:
        """dC x. A dense dC means its symmetric part, so that a gradient in C is symmetric."""
        change = self.change.quadratic
        if isinstance(change, Array):
            return self.if_usable(matmul(change, x) + matmul(x, change)) / 2
        return self.if_usable(
            jvp_or_zeros(lambda C: as_matrix(C, x.dtype).times(x), self.quadratic, change, x)
        )

    def solved(self, times: Callable[[Array], Array], solve: Callable[[Array], Array], pull: Array) -> Array:
        """dx, which balances `pull` on the free variables. `solve` inverts the symmetric `times` there."""
        b = -pull if self.held_move is None else -pull - times(self.held_move)
        move = lax.custom_linear_solve(
            lambda v: self.if_free(times(self.if_free(v))),
            self.if_free(b),
            lambda _, b: solve(b),
            symmetric=True,
        )
        return move if self.held_move is None else jnp.where(self.free, move, self.held_move)

    def value_by_bounds(self) -> Array | float:
        return 0.0 if self.held_move is None else dot(self.multipliers, self.held_move)


def is_usable(status: Array) -> Array:
    return (status <= Status.CONVERGED) | (status == Status.LIMIT) | (status == Status.STALLED)


def _quadratic_tangents(at: Linearised, sign: int) -> tuple[Array, Array, Array]:
    """How x, the value and the gradient follow a change to the five fields."""
    squares = squares_of(at.problem) if sign == 1 else None

    def solve(b: Array) -> Array:
        if squares is None:
            return solve_reduced(at.matrix, at.free, b / 2, sign)
        fitted = at.free if squares.agrees is None else at.free & squares.agrees
        y = solve_augmented(at.matrix, squares, fitted, Augmented(0 * squares.target, -b / 2)).columns
        return y if squares.agrees is None else y + solve_reduced(at.matrix, at.free & ~fitted, b / 2, sign)

    pushed, linear = at.pushed(at.x), at.if_usable(or_zeros(at.x, at.change.linear))
    constant = at.if_usable(or_zeros(at.problem.constant, at.change.constant))
    move = at.solved(at.hessian_times, solve, 2 * pushed + linear)
    value = dot(at.x, pushed + linear) + at.value_by_bounds() + constant
    return move, value, 2 * pushed + linear + at.hessian_times(move)


def _fit_tangents(at: Linearised) -> tuple[Array, Array, Array]:
    """With r = y − Ax: dr + A_f dx_f = dy − dA x − A dx_held, and A_f′dr = −dA_f′r."""
    squares, moved, if_usable = squares_of(at.problem), squares_of(at.change), at.if_usable
    assert squares is not None and moved is not None
    r = if_usable(squares.target - squares.times(at.x))

    def products(matrix: Any) -> Augmented:
        varied = dataclasses.replace(squares, matrix=matrix)
        return Augmented(if_usable(varied.times(at.x)), if_usable(varied.transposed_times(r)))

    pushed, pulled = jvp_or_zeros(products, squares.matrix, moved.matrix, Augmented(r, at.x))
    rows = if_usable(or_zeros(r, moved.target)) - pushed
    value = 2 * dot(r, rows) + at.value_by_bounds()
    rows = rows if at.held_move is None else rows - if_usable(squares.times(at.held_move))

    # JAX transposes a linear solve only if all of its right side is linear, so the two parts are one vector.
    def parted(v: Array) -> Augmented:
        return Augmented(*jnp.split(v, [len(r)]))

    def times(v: Augmented) -> Augmented:
        image = if_usable(squares.times(at.if_free(v.columns)))
        return Augmented(v.rows + image, at.if_free(squares.transposed_times(if_usable(v.rows))))

    answer = lax.custom_linear_solve(
        lambda v: jnp.concatenate(times(parted(v))),
        jnp.concatenate([rows, at.if_free(-pulled)]),
        lambda _, b: jnp.concatenate(solve_augmented(at.matrix, squares, at.free, parted(b))),
        symmetric=True,
    )
    rows, move = parted(answer)
    gradient = -2 * if_usable(pulled + squares.transposed_times(if_usable(rows)))
    return move if at.held_move is None else jnp.where(at.free, move, at.held_move), value, gradient


def jvp_or_zeros(function: Callable[[Any], Any], point: Any, change: Any, like: Any) -> Any:
    """The change in the function, whose result is `like` this."""
    if not jax.tree.leaves(change):
        return jax.tree.map(jnp.zeros_like, like)
    return jax.jvp(function, (point,), (jax.tree.map(or_zeros, point, change),))[1]


def or_zeros(like: Array, tangent: Array | None) -> Array:
    return jax.custom_derivatives.zero_from_primal(like) if tangent is None else tangent
