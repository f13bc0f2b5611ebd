"""The two verbs, and the one road of every problem: check, batch, run, attach derivatives, report."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqp._core import precision_warning
from jaxqp._core.evaluation import as_point
from jaxqp._core.leaves import is_known_binary
from jaxqp._core.problem import QP, BoxQP, require_problem
from jaxqp._core.rows import prepared
from jaxqp._core.solution import Solution, SolverWarning, Status, describe_statuses
from jaxqp._driver.eager_call import Call, solve_batch
from jaxqp._driver.host_search import HostLoop
from jaxqp._driver.program import Warm
from jaxqp._driver.timed_search import solve_in_time
from jaxqp._kinds import kind_of
from jaxqp._solvers.base import Needs, Solver
from jaxqp._tools import checks
from jaxqp._tools.numerics import is_traced
from jaxqp._tools.platform import is_under_transform
from jaxqp._tools.settings import with_usual_settings
from jaxqp._tools.sharding import to_host

_HISTORY_STEPS = 1000


def minimize(
    problem: BoxQP | QP,
    solver: Solver | None = None,
    *,
    x0: Any = None,
    key: Array | None = None,
    history: bool | int = False,
    smoothing: float | Array = 0.0,
) -> Solution:
    """Minimise a problem, or each problem of a batch.

    Args:
        problem: a `BoxQP` or a `QP`.
        solver: the method and its options. The default is for convex problems. On a box it is
            `ProjectedNewton` if the matrix is dense and n ≤ 4096, and else `ProjectedCG`. With rows it is
            `ActiveSet` if the problem is small, and else `InteriorPoint`.
        x0: the start, a scalar or of shape (..., n), which is projected on the box. The default is 0.
            An earlier `Solution` is a warm start, with its active constraints. One that failed counts as
            none.
        key: a `jax.random` key, for solvers that draw numbers. The default is a fixed one.
        history: record value and residual in `solution.history`, for the start and up to this many steps.
            True means 1000. It slows each step, and the record has that length however the solve ends.
        smoothing: a weight in the units of f. x stays exact, but its derivative is that of the minimiser of
            f − smoothing × Σ log(distance to each finite limit), so a variable on a bound has one too.

    >>> import jaxqp
    >>> float(jaxqp.minimize(jaxqp.BoxQP([[2, 1], [1, 2]], [-10, 2], lower=0)).value)
    -12.5
    """
    return _solve(problem, solver, x0, key, history, smoothing, 1)


def maximize(
    problem: BoxQP | QP,
    solver: Solver | None = None,
    *,
    x0: Any = None,
    key: Array | None = None,
    history: bool | int = False,
    smoothing: float | Array = 0.0,
) -> Solution:
    """Maximise a problem, or each problem of a batch. The arguments are those of `minimize`.

    The default solver is `GlobalSearch`, which takes any curvature. A `QP` with over 1024 variables must be
    concave, and gets `InteriorPoint`.

    >>> import jaxqp
    >>> float(jaxqp.maximize(jaxqp.BoxQP([[2, -1], [-1, 3]], [1, 0], -1, 1)).value)
    8.0
    """
    return _solve(problem, solver, x0, key, history, smoothing, -1)


@with_usual_settings
def _solve(
    problem: BoxQP | QP, solver: Solver | None, x0: Any, key: Any, history: Any, smoothing: Any, sign: int
) -> Solution:
    require_problem(problem)
    kind = kind_of(problem)
    solver = kind.default_solver(problem, sign) if solver is None else solver
    if not isinstance(solver, Solver):
        hint = f": write {solver.__name__}()" if isinstance(solver, type) else f", not {solver!r}"
        raise TypeError(f"solver must be a solver object such as jaxqp.GradientProjection(){hint}")
    box = problem._box
    needs = solver._needs(box.linear.shape[-1])
    if problem._rows is not None and not needs.rows:
        raise TypeError(
            f"{type(solver).__name__} takes no rows: use jaxqp.ActiveSet() for a convex problem, or else "
            "jaxqp.GlobalSearch()"
        )
    if isinstance(x0, Solution):
        x0 = _warm_start(x0, problem, needs)
    elif x0 is not None:
        x0 = as_point("x0", x0, problem)
        if not is_under_transform():
            checks.require_finite("x0", checks.real_array("x0", x0))
    key = None if key is None else _as_key(key)
    steps = _HISTORY_STEPS * history if isinstance(history, bool) else checks.count("history", history)
    smooths = _smooths(smoothing)
    problem = prepared(problem)
    solution = _run(problem, solver, needs, sign, x0, key, steps and steps + 1)
    if smooths and is_traced(solution.x):
        x = kind.smoothed_x(problem, solution, jnp.asarray(smoothing, solution.x.dtype), sign)
        solution = solution._replace(x=x)
    if not is_traced(solution.status):
        _warn_on_failure(solution.status, needs.alternative)
        if box._downcast and not is_traced(solution):
            offset = box.constant if problem._rows is None and is_known_binary(box) else 0
            precision_warning.warn_if_it_mattered(solution, offset)
    return solution


def _warm_start(earlier: Solution, problem: BoxQP | QP, needs: Needs) -> Any:
    x, rows, y = as_point("x0.x", earlier.x, problem), problem._rows, earlier.row_multipliers
    if rows is not None and y is not None and y.shape[-1] != rows.lower.shape[-1]:
        raise ValueError(
            f"x0 solves a problem with {y.shape[-1]} rows, but this one has {rows.lower.shape[-1]}: pass x0.x"
        )
    if needs.host is not None:
        return x
    duals = (
        (earlier.multipliers, rows and y) if needs.warm and (rows is None or y is not None) else (None, None)
    )
    duals = jax.tree.map(lambda vector: jnp.asarray(vector, x.dtype), duals)
    return Warm(x, duals[0], duals[1], jnp.asarray(earlier.status)[..., None])


def _run(
    problem: Any, solver: Solver, needs: Needs, sign: int, x0: Any, key: Array | None, history: int
) -> Solution:
    """A solve is one program, unless the solver needs the host, or its rounds can use more cores."""
    name, traced = type(solver).__name__, is_under_transform()
    if needs.host is not None:
        if history:
            raise ValueError(f"{name} keeps no history: its option progress=True shows its course")
        return needs.host(problem, x0, key, sign)
    if needs.time_limit is not None and traced:
        raise TypeError(
            f"{name}(time_limit=…) steers from Python, so it cannot run under jit, vmap or grad: there, "
            "set its effort"
        )
    if needs.time_limit is not None and history:
        raise ValueError(f"{name} keeps no history with a time_limit: set its effort")
    # A fit's minimum is convex, so it takes no rounds.
    if not needs.in_rounds or traced or history or (problem._box._squares and sign == 1):
        return solve_batch(problem, solver, sign, x0, key, history)
    if needs.time_limit is not None:
        return solve_in_time(problem, solver, sign, x0, key, needs.time_limit)
    call = Call.of(problem, solver, sign, x0, key)
    return call.cut(call.run()) if call.shape or call.cpu is None else HostLoop(call).run()


def _smooths(smoothing: Any) -> bool:
    if not is_traced(smoothing):
        return checks.nonnegative_number("smoothing", smoothing) > 0
    if jnp.shape(smoothing):
        raise ValueError(f"smoothing must be one number, not an array of shape {jnp.shape(smoothing)}")
    return True


def _as_key(key: Any) -> Array:
    if isinstance(key, Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        return key
    if isinstance(key, Array | np.ndarray) and key.dtype == np.uint32 and key.ndim:
        return jax.random.wrap_key_data(jnp.asarray(key))
    raise TypeError(f"key must be a JAX random key such as jax.random.key(0), not {key!r}")


def _warn_on_failure(status: Array, alternative: str | None) -> None:
    codes = to_host(status)
    if (codes > Status.CONVERGED.value).any():
        lines = describe_statuses(codes)
        if alternative and np.isin(codes, (Status.LIMIT, Status.STALLED)).any():
            lines.append(f"solver=jaxqp.{alternative}() may do better")
        warnings.warn("; ".join(lines), SolverWarning, stacklevel=5)
