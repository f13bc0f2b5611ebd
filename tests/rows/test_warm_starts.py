"""`x0=solution` saves steps, and a bad one does no harm."""

import dataclasses

import jax
import numpy as np
import planted
import pytest
from planted import BATCH, assert_close, every_solver
from reference import quietly
from test_contract import SOLVERS

import jaxqp
from jaxqp import BoxQP, Status


def solve(case, solver=None, x0=None):
    return quietly(jaxqp.minimize, planted.problem(case), solver, x0=x0)


@pytest.mark.parametrize("kind", ["plain", "elastic", "linear"])
def test_the_active_set_of_the_answer_leaves_no_step_to_take(kind):
    case = planted.batch(kind)
    cold = solve(case)
    warm = solve(case, x0=cold)
    # A linear program can have a whole face of minimisers, which its multipliers do not describe.
    assert cold.steps.sum() > BATCH and warm.steps.sum() <= (kind == "linear") * cold.steps.sum() / 4
    assert_close(warm.value, case.value(case.x))


@every_solver
def test_a_stale_failed_or_spoilt_start_does_no_harm(solver):
    good = solve(planted.batch(), solver)
    starts = [solve(planted.batch(kind, 1), solver) for kind in ("elastic", "infeasible", "unbounded")]
    for bad in np.nan, np.inf, 1e300, -1e30:
        for names in ["x"], ["multipliers", "row_multipliers"]:
            starts.append(
                dataclasses.replace(good, **{name: bad + 0 * getattr(good, name) for name in names})
            )
    for case in map(planted.batch, ("elastic", "degenerate", "semidefinite", "linear")):
        for start in starts:
            solution = solve(case, solver, start)
            assert solution.success.all() and case.errors(solution.x, case.value(case.x)).max() < 1e-9
    assert (solve(planted.batch("infeasible"), solver, good).status == Status.INFEASIBLE).all()


def test_a_solution_is_the_carry_of_a_scan_and_a_bad_step_spoils_itself_alone():
    plain, infeasible = planted.batch("plain"), planted.batch("infeasible")
    steps = [plain.member(0), infeasible.member(0), plain.member(1), plain.member(1), plain.member(1)]
    problems = jax.tree.map(lambda *leaves: np.stack(leaves), *map(planted.problem, steps))
    problems.row_upper[3, 0] = np.nan

    def step(last, problem):
        return (jaxqp.minimize(problem, x0=last),) * 2

    first = jax.tree.map(lambda leaf: leaf[0], solve(plain))
    solutions = jax.lax.scan(step, first, problems)[1]
    assert solutions.status.tolist() == [0, Status.INFEASIBLE, 0, Status.INVALID, 0]
    assert_close(solutions.x[::2], plain.x[[0, 1, 1]])


@pytest.mark.parametrize("name", [*SOLVERS, "proof"])
def test_every_solver_of_a_box_takes_a_solution(name):
    verb, expected = (
        (jaxqp.maximize, [0, 5]) if name in ("max", "search", "proof") else (jaxqp.minimize, [5, 0])
    )
    solver = jaxqp.BranchAndBound() if name == "proof" else SOLVERS[name].solver
    problem, good = BoxQP([[2, 1], [1, 2]], [-30, 2], 0, 5), jaxqp.minimize(BoxQP(np.eye(2), [0, -2], 0, 5))
    nans = np.full(2, np.nan)
    for start in good, dataclasses.replace(good, x=nans, multipliers=nans, status=np.int32(Status.INVALID)):
        solution = verb(problem, solver, x0=start)
        assert solution.success
        assert_close(solution.x, expected)


def test_a_solution_of_another_shape_is_refused():
    case = planted.batch()
    start = solve(case)
    with pytest.raises(ValueError, match=r"7 rows, but this one has 8: pass x0\.x"):
        jaxqp.minimize(planted.problem(case).subject_to(np.ones(5)), x0=start)
    with pytest.raises(ValueError, match=r"x0\.x has shape \(8, 5\), but the problem has 2 variables"):
        jaxqp.minimize(BoxQP(np.eye(2)).subject_to([1, 1]), x0=start)
