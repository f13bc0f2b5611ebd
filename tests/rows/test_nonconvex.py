"""Algorithm MAX and the search with rows, against the paper in NumPy and the enumeration of faces."""

import functools

import jax
import numpy as np
import planted
import pytest
from common import exact, public_rows, random_rows
from common.paper_numpy import PaperMaxOnPolytope
from planted import BATCH, M, N, assert_close
from reference import member, quietly

import jaxqp
from jaxqp import AlgorithmMax, BoxQP, GlobalSearch, Status

both_solvers = pytest.mark.parametrize("solver", [AlgorithmMax(), GlobalSearch()], ids=["max", "search"])


def solve(case, solver, dtype=np.float64):
    return jax.device_get(quietly(jaxqp.minimize, planted.problem(case, dtype), solver))


@functools.cache
def with_minima(kind, concave):
    """Only the first row may be elastic. It lies below, within or above its limits, and each is one QP."""
    case = random_rows.nonconvex(planted.batch(kind), concave)
    if kind == "elastic":
        within = np.matvec(case.A, case.x)
        case.row_lower[:, 1:], case.row_upper[:, 1:] = within[:, 1:] - 1, within[:, 1:] + 1
        case.penalty[:, 0], case.penalty[:, 1:] = 2, np.inf

    def minimum(one):
        H, d, A = one.unit[:, None] * one.H * one.unit, one.unit * one.d, one.A * one.unit
        worth, lengths = np.abs(H).max() + np.abs(d).max() or 1, np.maximum(np.abs(A).max(axis=1), 1e-300)
        lengths = np.where(A.any(axis=1), lengths, 1)
        rows = np.vstack([np.eye(N), A / lengths[:, None]])
        lower, upper = (
            np.r_[one.lower / one.unit, one.row_lower / lengths],
            np.r_[one.upper / one.unit, one.row_upper / lengths],
        )
        pieces, cost = [(lower[N], upper[N], 0, 0)], one.penalty[0] * lengths[0]
        if kind == "elastic":
            pieces += [(-np.inf, lower[N], -cost, lower[N]), (upper[N], np.inf, cost, upper[N])]
        values = []
        for lower[N], upper[N], rate, limit in (piece for piece in pieces if np.isfinite(piece[3])):
            least = exact.enumerate_polytope(H / worth, (d + rate * rows[N]) / worth, rows, lower, upper)
            values.append(worth * least - rate * limit)
        return min(values)

    return case, np.array([minimum(case.member(i)) for i in range(BATCH)])


@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-9), (np.float32, 1e-4)])
@pytest.mark.parametrize("concave", [True, False], ids=["concave", "indefinite"])
@pytest.mark.parametrize("kind", ["plain", "degenerate", "badly scaled", "semidefinite", "elastic"])
def test_the_search_finds_the_global_minimum(kind, concave, dtype, error):
    case, best = with_minima(kind, concave)
    solution = solve(case, GlobalSearch(), dtype)
    assert solution.success.all() and case.errors(solution.x, best).max() < error
    assert case.errors(solution.x, solution.value).max() < error
    is_convex = np.linalg.eigvalsh(case.unit[..., None] * case.H * case.unit[:, None]).min(axis=1) >= 0
    np.testing.assert_array_equal(solution.status == Status.OPTIMAL, is_convex)
    assert (solution.bound[~is_convex] == -np.inf).all()


@both_solvers
@pytest.mark.parametrize("kind", ["plain", "degenerate", "semidefinite", "elastic"])
def test_the_end_is_a_kkt_point(solver, kind):
    case, best = with_minima(kind, True)
    solution = solve(case, solver)
    assert solution.success.all() and (solution.value >= best - 1e-9).all()
    y, z = solution.row_multipliers, solution.multipliers
    assert_close(np.vecmat(y, case.A) + z, np.matvec(case.H, solution.x) + case.d)
    limits = np.where(y > 0, case.row_lower, np.where(y < 0, case.row_upper, 0))
    cost = np.where(np.isinf(case.penalty), 0, case.penalty) * case.distances(solution.x)
    assert_close(y * (limits - np.matvec(case.A, solution.x)), cost)


def test_algorithm_max_is_the_papers_on_200_polytopes():
    rng, escapes = np.random.default_rng(0), 0
    for seed in range(200 // BATCH):
        case = planted.batch("plain", seed)
        A, zeros = rng.normal(size=case.A.shape), np.zeros((BATCH, M))
        case = case._replace(H=-case.H, d=rng.normal(size=(BATCH, N)) / 2, A=A, row_lower=zeros - np.inf)
        case = case._replace(
            row_upper=rng.uniform(0.5, 2, (BATCH, M)), lower=0 * case.d - 2, upper=0 * case.d + 2
        )
        solution = solve(case, AlgorithmMax())
        assert (solution.status == Status.CONVERGED).all()
        for x, one in zip(solution.x, map(case.member, range(BATCH)), strict=True):
            paper = PaperMaxOnPolytope(-one.H / 2, -one.d, *one[2:7])
            assert_close(x, paper.solve(np.zeros(N)), 1e-7)
            escapes += not np.allclose(x, paper.local_maximiser(np.zeros(N)))
    assert escapes > 30


def test_with_rows_that_never_bind_algorithm_max_is_that_of_the_box():
    case = random_rows.nonconvex(planted.batch("plain"), concave=True)
    case = case._replace(row_lower=np.full((BATCH, M), -1e3), row_upper=np.full((BATCH, M), 1e3))
    on_box = jaxqp.minimize(planted.problem(case).box, AlgorithmMax())
    assert_close(solve(case, AlgorithmMax()).x, on_box.x)


@both_solvers
def test_an_empty_polytope_has_a_certificate(solver):
    case = planted.batch("infeasible")
    solution = solve(case._replace(H=-case.H), solver)
    assert (solution.status == Status.INFEASIBLE).all() and np.isfinite(solution.x).all()
    assert_close(np.vecmat(solution.row_multipliers, case.A) + solution.multipliers, 0)


@both_solvers
def test_a_ray_is_unbounded(solver):
    case = planted.batch("unbounded")
    solution = solve(case._replace(H=-np.eye(N) + 0 * case.H), solver)
    assert (solution.status == Status.UNBOUNDED).all()
    assert (case.distances(solution.x) <= 1e-12 * (1 + np.matvec(np.abs(case.A), np.abs(solution.x)))).all()


def test_a_start_with_no_slope_is_left():
    case = planted.batch("plain")
    limit = np.ones((BATCH, M))
    case = case._replace(H=-case.H, d=0 * case.d, row_lower=-limit, row_upper=limit)
    case = case._replace(lower=np.full((BATCH, N), -np.inf), upper=np.full((BATCH, N), np.inf))
    solution = solve(case, AlgorithmMax())
    assert solution.success.all() and (solution.value < -0.1).all()


def test_the_wrong_curvature_is_named():
    case = with_minima("plain", False)[0]
    with pytest.warns(jaxqp.SolverWarning, match="NONCONVEX.*GlobalSearch"):
        jaxqp.minimize(planted.problem(case))
    for H in planted.batch("plain").H, 0 * case.H + 1 - np.eye(N):
        assert (solve(case._replace(H=H), AlgorithmMax()).status == Status.NONCONVEX).all()


def test_a_search_of_a_convex_problem_is_the_convex_solve():
    case = planted.batch()
    solution = solve(case, GlobalSearch())
    assert (solution.status == Status.OPTIMAL).all() and (solution.gap < 1e-9).all()
    assert_close(solution.x, case.x)


# The maxima of x² + y² on this pentagon are at its corners.
PENTAGON = BoxQP(np.eye(2), 0, [-1, -2], [3, 2.5]).subject_to([1, 1], upper=4)
CORNERS = [[3, -2], [3, 1], [1.5, 2.5], [-1, 2.5], [-1, -2]]


def test_a_plain_call_gives_the_pool_that_jit_does():
    def search(problem, key):
        return jaxqp.maximize(problem, GlobalSearch(4, keep=6), key=key)

    plain, jitted = (f(PENTAGON, jax.random.key(1)) for f in (search, jax.jit(search)))
    assert_close(plain.pool.x, [*CORNERS, [np.nan] * 2])
    assert_close(plain.pool.value[:5], np.square(CORNERS).sum(axis=1))
    jax.tree.map(assert_close, plain, jitted)
    timed = jaxqp.maximize(PENTAGON, GlobalSearch(time_limit=0.3, keep=6))
    assert timed.status == Status.CONVERGED and timed.value == pytest.approx(13)


@both_solvers
def test_derivatives_match_finite_differences(solver):
    case = with_minima("plain", isinstance(solver, AlgorithmMax))[0]
    problem, rng = planted.problem(case), np.random.default_rng(0)
    change = jax.tree.map(lambda leaf: np.where(np.isfinite(leaf), rng.normal(size=leaf.shape), 0), problem)
    # Equal limits move together, and the matrix stays symmetric.
    leaves = jax.tree.leaves(change)
    leaves[0], leaves[3], leaves[7] = leaves[0] + leaves[0].mT, leaves[2], leaves[6]
    change = jax.tree.unflatten(jax.tree.structure(problem), leaves)

    def fields(problem):
        solution = jaxqp.minimize(problem, solver)
        return solution.x, solution.value

    ahead, behind = (
        fields(jax.tree.map(lambda a, b, h=h: a + h * b, problem, change)) for h in (1e-6, -1e-6)
    )
    for found, a, b in zip(jax.jvp(fields, (problem,), (change,))[1], ahead, behind, strict=True):
        assert_close(found, (a - b) / 2e-6, 1e-5)


def test_public_problems(listed):
    """They are padded to one shape."""
    cases = [one for one in public_rows.listed("nonconvex/*") if one.arrays().A.shape[1] == 20]
    problems = [one.arrays().dense().padded(20, 20).problem() for one in cases]
    solutions = jaxqp.minimize(jax.tree.map(lambda *leaves: np.stack(leaves), *problems), GlobalSearch())
    assert len(cases) > 10 and (solutions.status == Status.CONVERGED).all()
    for i, one in enumerate(cases):
        assert max(one.arrays().errors(member(solutions, i).x, one.value)) < 1e-7
