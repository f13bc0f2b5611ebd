"""Singular, unbounded and degenerate problems in wild units, where rows do not join all variables."""

import jax
import numpy as np
import planted
import pytest
import reference
import scipy.optimize
import scipy.sparse
from planted import every_solver
from reference import quietly

import jaxqp
from jaxqp import BoxQP, Status

N, BATCH = 4, 128


def awkward(rng, reach):
    def integers(shape, low, high):
        return rng.integers(low, high + 1, shape).astype(float)

    factor, d = integers((N, rng.integers(0, N + 1)), -3, 3), integers(N, -9, 9) * (rng.random(N) < 0.7)
    lower = integers(N, -3, 3) * (rng.random(N) < 0.6)
    upper, kind = lower + integers(N, 0, 4), integers(N, 0, 9) * rng.integers(2)
    lower, upper = np.where(kind >= 8, -np.inf, lower), np.where((kind == 7) | (kind == 8), np.inf, upper)
    x0, unit = np.clip(integers(N, -5, 5), lower, upper), 2 ** integers(N, -reach, reach)
    return factor @ factor.T, d, lower, upper, x0, unit, 2.0 ** rng.integers(-reach, reach + 1, 1)


@every_solver
@pytest.mark.parametrize("reach", [25, 60])
def test_each_status_is_true(solver, reach):
    rng = np.random.default_rng(reach)
    cases = [awkward(rng, reach) for _ in range(BATCH)]
    C, d, lower, upper, x0, unit, worth = map(np.array, zip(*cases, strict=True))
    near, far = (
        np.array([*map(reference.enumerate_minimum, C, d, lower.clip(-r), upper.clip(None, r))], object)[:, 0]
        for r in (1e5, 1e6)
    )
    scaled = (worth * unit)[..., None] * C * unit[:, None], worth * unit * d
    box = BoxQP(*scaled, lower / unit, (2 * upper - lower) / unit)
    problem = box.subject_to(np.eye(N), upper=upper / unit)
    solution = jax.device_get(quietly(jaxqp.minimize, problem, solver, x0=x0 / unit))
    unbounded, solved = far < near - 100, solution.success
    np.testing.assert_array_equal(solution.status, np.where(unbounded, Status.UNBOUNDED, Status.OPTIMAL))
    np.testing.assert_allclose((solution.value / worth[:, 0])[solved], near[solved].astype(float), atol=1e-3)
    assert (solution.x * unit <= upper + 1e-9)[solved].all()


@every_solver
@pytest.mark.parametrize(("dtype", "ratio", "error"), [(np.float64, 1e30, 1e-8), (np.float32, 1e10, 1e-3)])
def test_separate_linear_programs_in_their_own_units(solver, dtype, ratio, error):
    """The first rows are active at x, one for each variable."""
    rng, (batch, m, n) = np.random.default_rng(0), (planted.BATCH, planted.M, planted.N)
    first, x = np.arange(n) < 2, rng.uniform(0.5, 1, (batch, n))
    A = (rng.uniform(-1, 1, (batch, m, n)) + 3 * np.eye(m, n)) * (np.resize(first, m)[:, None] == first)
    y = rng.uniform(0.5, 1, (batch, m)) * (np.arange(m) < n)
    unit, inf = np.where(first, ratio**0.5, ratio**-0.5), np.full((batch, m), np.inf)
    box = np.zeros((batch, n, n)), np.vecmat(y, A) * unit, 0 * x, inf[:, :n]
    problem = planted.problem((*box, A * unit, np.matvec(A, x) - (y == 0), inf, inf), dtype)
    solution = jaxqp.minimize(problem, solver)
    assert (solution.status == Status.OPTIMAL).all()
    planted.assert_close(np.asarray(solution.x) * unit, x, error)


@every_solver
@pytest.mark.parametrize("kind", ["a column of rounding", "entries that decay"])
def test_tiny_entries_are_not_taken_for_units(solver, kind):
    rng, (batch, m, n) = np.random.default_rng(0), (planted.BATCH, planted.M, planted.N)
    lag = np.arange(m)[:, None] - np.arange(n)
    scale = np.where(lag < 0, 0, 1e-5 ** abs(lag)) if "decay" in kind else np.where(np.arange(n), 1, 1e-17)
    A, d = rng.normal(size=(batch, m, n)) * scale, rng.normal(size=(batch, n))
    limit, ones = rng.uniform(0.1, 1, (batch, m)), np.ones_like(d)
    data = np.zeros((batch, n, n)), d, -ones, ones, A, -limit, limit, np.inf * limit
    solution = jaxqp.minimize(planted.problem(data), solver)
    sides = np.concatenate([A, -A], axis=1), np.tile(limit, 2)
    expected = [scipy.optimize.linprog(*one, bounds=(-1, 1)).fun for one in zip(d, *sides, strict=True)]
    assert (solution.status == Status.OPTIMAL).all()
    planted.assert_close(solution.value, expected)


@pytest.mark.parametrize("decay", [0.01, 0.9, 2])
def test_a_long_linear_control_problem_in_any_units(decay):
    """x_next = decay × x + u, where the limits that mean zero are rounding, as in public data."""
    rng, eye, n = np.random.default_rng(0), scipy.sparse.eye_array(100), 200
    A = scipy.sparse.hstack([eye - decay * scipy.sparse.eye_array(100, k=-1), -eye], "csr")
    b, d, reach = np.r_[0.1, 1e-17 * rng.normal(size=99)], rng.normal(size=n), np.repeat([5.0, 1], 100)
    expected = scipy.optimize.linprog(d, A_eq=A, b_eq=b, bounds=np.c_[-reach, reach]).fun
    for exponents in np.zeros(n), rng.uniform(-5, 5, n), np.tile(np.linspace(-5, 5, 100), 2):
        unit = 10**exponents
        box = BoxQP(jaxqp.Diagonal(0 * d), d * unit, -reach / unit, reach / unit)
        solution = jaxqp.minimize(box.subject_to(A @ scipy.sparse.diags_array(unit), b, b))
        assert solution.status == Status.OPTIMAL and solution.steps < 20
        assert solution.value == pytest.approx(expected, rel=1e-8)


def test_a_minimiser_at_zero_is_reached_exactly_at_any_scale():
    width = 2.0 ** -np.maximum(np.arange(-8, 72) // 2, 0)[:, None]
    box = BoxQP(2.0 ** np.arange(-8, 72)[:, None, None], 0, 0, 2 * width)
    solution = jaxqp.minimize(box.subject_to([1], upper=width), x0=width)
    assert solution.success.all() and not solution.x.any()
