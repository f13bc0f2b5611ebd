"""OptaxSolver, against the loop that a user would write."""

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from reference import quietly

import jaxqp
from jaxqp import OptaxSolver, Status

EXAMPLE = jaxqp.examples.random_planted(0, 6, condition=10)


def test_it_takes_the_steps_of_a_loop_with_projection():
    optimizer, problem, x = optax.adam(0.01), EXAMPLE.problem, EXAMPLE.x0
    state = optimizer.init(x)
    for _ in range(10):
        move, state = optimizer.update(problem.gradient(x), state)
        x = optax.projections.projection_box(x + move, problem.lower, problem.upper)
    solution = quietly(jaxqp.minimize, problem, OptaxSolver(optimizer, max_steps=10))
    assert solution.status == Status.LIMIT
    np.testing.assert_allclose(solution.x, x, atol=1e-13)


@pytest.mark.parametrize("optimizer", [optax.adam(0.05), optax.linear_schedule(0.8, 0.4, 100)])
def test_optimisers_and_schedules_reach_the_planted_solution(optimizer):
    solution = jaxqp.minimize(EXAMPLE.problem, OptaxSolver(optimizer))
    np.testing.assert_allclose(solution.x, EXAMPLE.x, atol=1e-9)


def test_a_rate_that_diverges_is_no_success():
    problem = jaxqp.BoxQP([[2, 1], [1, 2]], [-10, 2])
    solution = quietly(jaxqp.minimize, problem, OptaxSolver(optax.sgd(5.0)))
    assert not solution.success and solution.value <= 0


@pytest.mark.parametrize("optimizer", [optax.lbfgs(), optax.adam, 0.1])
def test_what_is_not_a_first_order_optimiser_is_refused(optimizer):
    with pytest.raises(TypeError, match="first-order optax"):
        OptaxSolver(optimizer)


def test_it_returns_the_best_point_and_not_the_last():
    rates = np.array([0.25, 0.25, 1.5])
    problem = jaxqp.BoxQP([[1.0]], 0, -10, 10)
    solver = OptaxSolver(lambda step: jnp.asarray(rates)[step], max_steps=3)
    # The steps lead from 8 to 4, 2 and −4.
    assert quietly(jaxqp.minimize, problem, solver, x0=8).x == 2
