"""Other convex solvers, each set up as its own users would. They all minimise ½x′Hx + d′x.

Each function takes a batch as NumPy arrays, and returns a function that solves it, or None if the peer is
not installed. Converting the data is never timed. Compiling is timed apart, in `COMPILE_SECONDS`.
"""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.sparse
from common import harness

import jaxqp

Run = Callable[[], Any]
COMPILE_SECONDS: dict[str, float] = {}


class Data(NamedTuple):
    H: Any
    d: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def of(cls, problem: jaxqp.BoxQP) -> "Data":
        """A dense batch, or a sparse problem as a batch of one."""
        d, lower, upper = (
            np.array(v, float, ndmin=2) for v in (problem.linear, problem.lower, problem.upper)
        )
        if isinstance(problem.quadratic, jax.Array):
            return cls(
                np.broadcast_to(2 * np.array(problem.quadratic, float), (*d.shape, d.shape[1])),
                d,
                lower,
                upper,
            )
        rows, columns, values = map(np.asarray, problem.quadratic.triplets())
        hessian = scipy.sparse.csc_matrix((2.0 * values, (rows, columns)), (d.shape[1],) * 2, float)
        hessian.eliminate_zeros()
        return cls([hessian], d, lower, upper)

    def each(self) -> list[tuple[Any, ...]]:
        return [(H.copy(), d, lower, upper) for H, d, lower, upper in zip(*self, strict=True)]


def daqp(data: Data) -> Run | None:
    """Only its time inside C counts."""
    if (module := harness.peer("daqp")) is None:
        return None
    n, problems = data.d.shape[1], data.each()
    rows, sense = np.zeros((0, n)), np.zeros(n, np.int32)

    def run() -> harness.SelfTimed:
        answers = [module.solve(H, d, rows, upper, lower, sense) for H, d, lower, upper in problems]
        seconds = sum(info["setup_time"] + info["solve_time"] for *_, info in answers)
        return harness.SelfTimed(np.array([answer[0] for answer in answers]), seconds)

    return run


def daqp_reusing(data: Data) -> Run | None:
    """One matrix, factorised once. Each solve starts cold, which beats the last problem's active set.

    The whole loop is timed, since DAQP does not time its update.
    """
    if (module := harness.peer("daqp")) is None:
        return None
    n = data.d.shape[1]

    def run() -> np.ndarray:
        model, cold = module.Model(), np.zeros(n, np.int32)
        model.setup(data.H[0].copy(), data.d[0], np.zeros((0, n)), data.upper[0], data.lower[0], cold)
        solutions = []
        for d in data.d:
            model.update(f=d, sense=cold)
            solutions.append(model.solve()[0].copy())
        return np.array(solutions)

    return run


def piqp(data: Data) -> Run | None:
    if (module := harness.peer("piqp")) is None:
        return None
    dense = isinstance(data.H, np.ndarray)
    problems = [(np.asfortranarray(H) if dense else H, *vectors) for H, *vectors in data.each()]

    def solve(H: Any, d: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        solver = module.DenseSolver() if dense else module.SparseSolver()
        solver.setup(H, d, x_l=lower, x_u=upper)
        solver.solve()
        return solver.result.x.copy()

    return lambda: np.array([solve(*problem) for problem in problems])


def osqp(data: Data) -> Run | None:
    if (module := harness.peer("osqp")) is None:
        return None
    identity = scipy.sparse.identity(data.d.shape[1], format="csc")
    problems = [(scipy.sparse.triu(H, format="csc"), *vectors) for H, *vectors in data.each()]

    def solve(H: Any, d: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        solver = module.OSQP()
        solver.setup(
            scipy.sparse.csc_matrix(H),
            d,
            identity,
            lower,
            upper,
            eps_abs=1e-5,
            eps_rel=1e-5,
            polishing=True,
            verbose=False,
        )
        return solver.solve(raise_error=False).x

    return lambda: np.array([solve(*problem) for problem in problems])


def lbfgsb(data: Data) -> Run:
    def solve(H: Any, d: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        def value_and_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
            product = H @ x
            return x @ (product / 2 + d), product + d

        bounds, options = scipy.optimize.Bounds(lower, upper), {"ftol": 0, "gtol": 1e-9}
        return scipy.optimize.minimize(
            value_and_gradient, np.zeros_like(d), jac=True, method="L-BFGS-B", bounds=bounds, options=options
        ).x

    problems = data.each()
    return lambda: np.array([solve(*problem) for problem in problems])


def qpax_solver(differentiable: bool = False) -> Callable[..., jax.Array] | None:
    if (module := harness.peer("qpax")) is None:
        return None

    def solve(H: jax.Array, d: jax.Array, lower: jax.Array, upper: jax.Array) -> jax.Array:
        n, tol = len(d), 1e-8 if d.dtype == jnp.float64 else 1e-4
        rows, sides = jnp.vstack([jnp.eye(n), -jnp.eye(n)]), jnp.concatenate([upper, -lower])
        problem = H, d, jnp.zeros((0, n)), jnp.zeros(0), rows, sides
        if differentiable:
            return module.solve_qp_primal(*problem, solver_tol=tol)
        return module.solve_qp(*problem, solver_tol=tol)[0]

    return solve


def boxcdqp_solver() -> Callable[..., jax.Array] | None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        if (module := harness.peer("jaxopt")) is None:
            return None

    def solve(H: jax.Array, d: jax.Array, lower: jax.Array, upper: jax.Array) -> jax.Array:
        solver = module.BoxCDQP(tol=1e-8 if d.dtype == jnp.float64 else 1e-5, maxiter=5000)
        return solver.run(jnp.zeros_like(d), params_obj=(H, d), params_ineq=(lower, upper)).params

    return solve


def vmapped(name: str, solve: Callable[..., jax.Array] | None, data: Data) -> Run | None:
    if solve is None:
        return None
    arrays = [jnp.asarray(part) for part in data]
    compiled, COMPILE_SECONDS[name] = harness.compile_timed(jax.vmap(solve), *arrays)
    return lambda: compiled(*arrays)
