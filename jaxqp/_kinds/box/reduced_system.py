"""The reduced system: the free block of a matrix, scaled to a unit diagonal, and how to solve it."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxqp._core.optimality import tolerance
from jaxqp._matrices import DiagonalMatrix, Matrix, SparseMatrix, is_factorised
from jaxqp._matrices.condition import condition, with_least_eigenvalue
from jaxqp._matrices.faces import DenseFaces
from jaxqp._matrices.lanes import Interleaved
from jaxqp._matrices.structure.direct import factoriser
from jaxqp._matrices.structure.multigrid import HOLD, Krylov, Multigrid, smooth_basis
from jaxqp._solvers.sparse.routes import Routes
from jaxqp._tools.loops import fori_loop, step_while, update_if
from jaxqp._tools.numerics import divide, dot, epsilon, select, sums

_MOST_STEPS, _MOST_CYCLES = 100_000, 300

Product = Callable[[Array], Array]


class Answer(NamedTuple):
    y: Array
    solved: Array


class ReducedSystem(NamedTuple):
    """(sign × C + diag(shift))_ff, divided by `root` on both sides."""

    matrix: Matrix
    free: Array
    root: Array
    sign: int
    shift: Array

    @classmethod
    def of(cls, matrix: Matrix, free: Array, sign: int, shift: Array | None = None) -> Self:
        diagonal = matrix.diagonal_or_estimate()
        shift = jnp.zeros_like(diagonal) if shift is None else shift
        diagonal = (sign * diagonal if matrix.knows_diagonal else diagonal) + shift
        return cls(
            matrix, free, jnp.sqrt(jnp.abs(jnp.where(free & (diagonal != 0), diagonal, 1))), sign, shift
        )

    def times(self, v: Array) -> Array:
        v /= self.root
        return jnp.where(self.free, (self.sign * self.matrix.times(v) + self.shift * v) / self.root, 0)

    def dense(self) -> Array:
        scaled = (self.sign * self.matrix.dense() + jnp.diag(self.shift)) / self.root[:, None] / self.root
        return jnp.where(self.free[:, None] & self.free, scaled, 0)

    def solve(self, b: Array) -> tuple[Array, Array]:
        """Solve the system without its scaling. The second result is its condition number, or a stand-in."""
        b = jnp.where(self.free, b, 0)
        if isinstance(self.matrix, Interleaved) or is_factorised(self.matrix):
            return self._factorised(DenseFaces.of(self.matrix, self.sign), b)
        # Squares of a tiny cotangent would vanish, so the right side is scaled too.
        size = jnp.max(jnp.abs(b / self.root))
        y, solved = self._by_products(divide(b / self.root, size))
        return y / self.root * size, jnp.where(solved, 1, jnp.inf)

    def _factorised(self, faces: Any, b: Array) -> tuple[Array, Array]:
        solve = functools.partial(faces.solve_face, self.free, self.shift)
        y, least = with_least_eigenvalue(self.root, self.free, solve, b)
        return y, condition(self.matrix, self.root, self.free, least)

    def _by_products(self, b: Array) -> Answer:
        """y with times(y) = b, by the routes of the matrix in turn. The last also takes a singular face."""
        matrix, most = self.matrix, min(100 + 20 * len(b), _MOST_STEPS)
        if isinstance(matrix, DiagonalMatrix):
            return Answer(self.times(b), jnp.bool_(True))

        def direct() -> Answer:
            y, estimate = self._factorised(factoriser(matrix, self.sign), self.root * b)  # type: ignore[arg-type]
            return Answer(self.root * y, estimate < 0.5 / epsilon(b))

        routes, methods = Routes.of(matrix), []
        if routes.multigrid and not routes.narrow:
            methods.append(lambda: self._by_cycles(matrix, b))  # type: ignore[arg-type]
        if routes.factorisation and not routes.narrow:
            methods.append(lambda: _conjugate_residuals(self.times, b, routes.factorisation_cost))
        if routes.factorisation:
            methods.append(direct)
        methods.append(lambda: _conjugate_residuals(self.times, b, most))
        answer = methods[0]()
        for method in methods[1:]:
            answer = update_if(~answer.solved, lambda _, method=method: method(), answer)  # type: ignore[misc]
        return answer

    def _by_cycles(self, matrix: SparseMatrix, b: Array) -> Answer:
        (order, levels), face = matrix.symbolic.hierarchy, self
        if order is not None:
            matrix, b = matrix.renumbered(order), b[order]
            face = ReducedSystem(matrix, self.free[order], self.root[order], self.sign, self.shift[order])
        basis, smooth = smooth_basis(matrix, self.sign, face.free)

        def solve(_: Answer) -> Answer:
            multigrid, springs = (
                Multigrid.of(matrix, self.sign, basis, levels),
                jnp.where(face.free, divide(face.shift, jnp.abs(matrix.main)), HOLD),
            )

            def precondition(r: Array) -> Array:
                return jnp.where(face.free, face.root * multigrid.solve(springs, face.root * r), 0)

            # A singular face needs the shortest solution, which this is not. It shows by failing to balance
            # a load in the direction of the basis, so that is tried first, and roughly.
            load, fine = jnp.where(face.free, face.root * basis, 0), tolerance(None, b).accept / 10

            def attempt(number: Array, last: Answer) -> Answer:
                side, enough = select(number == 0, (load, load / 2), (b, fine * jnp.max(jnp.abs(b))))
                most = jnp.where(last.solved, _MOST_CYCLES, 0)
                y, solved = _conjugate_gradients(face.times, precondition, side, enough, most)
                return Answer(y, solved & last.solved)

            return fori_loop(2, attempt, Answer(b, smooth))

        y, solved = update_if(smooth, solve, Answer(0 * b, jnp.bool_(False)))
        return Answer(y if order is None else y.at[order].set(y), solved)


def _conjugate_gradients(
    times: Product, precondition: Product, b: Array, enough: Array, most_steps: Array
) -> Answer:
    """Until no entry of the residual is more than `enough`."""

    def unfinished(state: Krylov) -> Array:
        return jnp.any(jnp.abs(state.residual) > enough) & (state.curvature > 0) & (state.steps < most_steps)

    y = lax.while_loop(unfinished, lambda s: s.step(times, precondition(s.residual)), Krylov.start(b)).x
    # The residual by recurrence can vanish where the true one does not.
    rounding = 16 * epsilon(b) * jnp.max(jnp.abs(y))
    balanced = jnp.all(jnp.abs(b - times(y)) <= 1.5 * enough + rounding) & (
        rounding <= jnp.max(jnp.abs(b)) / 4
    )
    return Answer(y, balanced)


class _Residuals(NamedTuple):
    y: Array
    r: Array
    r_product: Array
    p: Array
    p_product: Array
    steps: Array


def _conjugate_residuals(times: Product, b: Array, most_steps: int) -> Answer:
    """Minimise ‖b − Ay‖, and say if that is zero. If not, it spans the part of y in the null space of A."""
    eps, enough = epsilon(b), epsilon(b) ** 2 * dot(b, b)

    def is_null(state: _Residuals) -> Array:
        # Once r·Ar is rounding, further steps would diverge.
        image, curvature, size = sums(state.r_product**2, state.r * state.r_product, state.r**2)
        return image <= jnp.where(jnp.abs(curvature) <= eps * size, 64 * eps, eps ** (4 / 3)) * size

    def unfinished(state: _Residuals) -> Array:
        return (dot(state.r, state.r) > enough) & ~is_null(state) & (state.steps < most_steps)

    def step(state: _Residuals) -> _Residuals:
        before = dot(state.r, state.r_product)
        length = divide(before, dot(state.p_product, state.p_product))
        r = state.r - length * state.p_product
        r_product = times(r)
        beta = divide(dot(r, r_product), before)
        p, p_product = r + beta * state.p, r_product + beta * state.p_product
        return _Residuals(state.y + length * state.p, r, r_product, p, p_product, state.steps + 1)

    first = times(b)
    state = step_while(unfinished, step, _Residuals(0 * b, b, first, b, first, jnp.int32(0)))
    y, r = state.y, state.r
    return Answer(y - jnp.where(is_null(state), divide(dot(r, y), dot(r, r)), 0) * r, dot(r, r) <= enough)
