"""Gradient projection on a polytope."""

import jax
import numpy as np
import planted
import pytest
from planted import assert_close
from reference import quietly

import jaxqp
from jaxqp import GradientProjection, Status


def solve(case, solver=None, dtype=np.float64):
    solver = solver or GradientProjection(accelerate=True)
    return jax.device_get(quietly(jaxqp.minimize, planted.problem(case, dtype), solver))


@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-9), (np.float32, 1e-4)])
@pytest.mark.parametrize("kind", ["plain", "degenerate", "badly scaled", "semidefinite", "linear", "elastic"])
def test_planted_solutions_are_found(kind, dtype, error):
    case = planted.batch(kind)
    solution = solve(case, dtype=dtype)
    assert solution.success.all() and case.errors(solution.x, case.value(case.x)).max() < error


def test_a_given_step_size_is_the_papers_iteration():
    case, step_size = planted.batch("plain"), 0.1
    x, eye = np.clip(0, case.lower, case.upper), np.eye(planted.N) + 0 * case.H
    for _ in range(3):
        nearest = case._replace(H=eye, d=step_size * (np.matvec(case.H, x) + case.d) - x)
        x = solve(nearest, jaxqp.ActiveSet()).x
    solution = solve(case, GradientProjection(step_size, max_steps=3))
    assert_close(solution.x, x)
    assert (solution.steps == 3).all() and (solution.status == Status.LIMIT).any()


@pytest.mark.parametrize("kind", ["infeasible", "unbounded"])
def test_problems_with_no_optimum(kind):
    assert (solve(planted.batch(kind)).status == Status[kind.upper()]).all()


def test_negative_curvature():
    case = planted.batch("plain")
    assert (solve(case._replace(H=-case.H)).status == Status.NONCONVEX).all()
