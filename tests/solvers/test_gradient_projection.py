import numpy as np
import pytest
import reference
from reference import quietly

import jaxqp
from jaxqp import BoxQP, GradientProjection, Status


def test_a_given_step_size_is_the_papers_iteration():
    problem = jaxqp.examples.random_convex(0, 6)
    C, d, lower, upper = reference.arrays(problem)
    step_size, x = 0.9 / np.linalg.norm(C, 2), np.zeros(6)
    for _ in range(7):
        x = np.clip(x - step_size * (2 * C @ x + d), lower, upper)
    solution = quietly(jaxqp.minimize, problem, GradientProjection(step_size, max_steps=7))
    np.testing.assert_allclose(solution.x, x, atol=1e-14)
    assert (solution.steps, solution.status) == (7, Status.LIMIT)


def test_a_step_size_that_would_diverge_is_shortened():
    example = jaxqp.examples.random_planted(0, 6, condition=10)
    np.testing.assert_allclose(
        jaxqp.minimize(example.problem, GradientProjection(1e6)).x, example.x, atol=1e-10
    )


def test_momentum_saves_steps():
    example = jaxqp.examples.random_planted(0, 40, active=0.1)
    plain, fast = (jaxqp.minimize(example.problem, GradientProjection(accelerate=a)) for a in (False, True))
    np.testing.assert_allclose([plain.x, fast.x], [example.x] * 2, atol=1e-8)
    assert 4 * fast.steps < plain.steps


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"step_size": 0}, ValueError),
        ({"step_size": "big"}, TypeError),
        ({"accelerate": "yes"}, TypeError),
        ({"tol": float("nan")}, ValueError),
        ({"max_steps": -1}, ValueError),
        ({"max_steps": 2.5}, TypeError),
    ],
)
def test_bad_options_are_named(options, error):
    with pytest.raises(error, match=next(iter(options))):
        GradientProjection(**options)


def test_a_tolerance_below_the_precision_stalls():
    C, d, _, _ = reference.arrays(jaxqp.examples.random_planted(0, 6, condition=10, active=0).problem)
    problem = BoxQP(C.astype(np.float32), d.astype(np.float32))
    solution = quietly(jaxqp.minimize, problem, GradientProjection(tol=1e-12))
    assert solution.status == Status.STALLED and solution.steps < 2000
