"""What a first call compiles: few programs."""

import jax
import numpy as np
import pytest
import reference

import jaxqp
from jaxqp import BoxQP, Status

CONVEX = jaxqp.examples.random_planted(0, 24, condition=10).problem


@pytest.fixture
def compilations(caplog):
    """Calls a function, and counts what that compiles."""

    def count(function):
        caplog.clear()
        with jax.log_compiles():
            function()
        return sum(record.getMessage().startswith("Compiling") for record in caplog.records)

    return count


@pytest.mark.parametrize(
    ("verb", "first", "then"),
    [
        (jaxqp.minimize, jaxqp.ProjectedNewton(), jaxqp.ProjectedNewton(tol=1e-6, max_steps=50)),
        (jaxqp.minimize, jaxqp.ProjectedCG(tol=1e-3), jaxqp.ProjectedCG(max_steps=999)),
        (jaxqp.minimize, jaxqp.GradientProjection(0.5), jaxqp.GradientProjection(0.7, tol=1e-5)),
        (jaxqp.maximize, jaxqp.AlgorithmMax(), jaxqp.AlgorithmMax(max_steps=99)),
        (jaxqp.maximize, jaxqp.GlobalSearch(), jaxqp.GlobalSearch(7)),
    ],
    ids=lambda value: type(value).__name__,
)
def test_new_options_compile_nothing(verb, first, then, compilations):
    assert compilations(lambda: verb(CONVEX, first)) > 0
    assert compilations(lambda: verb(CONVEX, then)) == 0


def test_a_new_effort_of_a_bound_compiles_nothing(compilations):
    small = jaxqp.examples.random_indefinite(0, 3)
    assert compilations(lambda: jaxqp.upper_bound(small, effort=0.1)) > 0
    assert compilations(lambda: jaxqp.upper_bound(small, effort=0.2)) == 0


def test_a_sweep_compiles_once_for_each_bucket(compilations):
    def sweep(shapes):
        for batch, n in shapes:
            problem, _, _, x = jaxqp.examples.random_planted(n, n, batch=batch, condition=10)
            solution = jaxqp.minimize(problem, x0=np.zeros(n))
            assert (np.asarray(solution.status) == Status.OPTIMAL).all() and solution.value.shape == batch
            np.testing.assert_allclose(solution.x, x, atol=1e-13)

    for first, *others in ([((), n) for n in range(33, 49)], [((count,), 3) for count in range(33, 41)]):
        assert compilations(lambda first=first: sweep([first])) > 0
        assert compilations(lambda others=others: sweep(others)) == 0


def test_padding_changes_no_status_and_no_optimum():
    C, d, _, _ = reference.arrays(jaxqp.examples.random_convex(0, 13, rank=5))
    for verb, problem in (
        (jaxqp.minimize, BoxQP(C, d, -1, 1)),
        (jaxqp.minimize, BoxQP(C, d)),
        (jaxqp.minimize, BoxQP(C - 0.1 * np.eye(13), d, -1, 1)),
    ):
        padded, exact = reference.quietly(verb, problem), jax.jit(verb)(problem)
        assert padded.status == exact.status and padded.x.shape == padded.multipliers.shape == (13,)
        assert not padded.success or padded.value == pytest.approx(float(exact.value), rel=1e-13)
    solution = jaxqp.maximize(BoxQP(C, d, -1, 1))
    assert -solution.value == pytest.approx(reference.enumerate_minimum(-C, -d, -np.ones(13), np.ones(13))[0])
