"""GlobalSearch on penalties and spin glasses, against optima from other methods."""

import jax
import numpy as np
import pytest
from common import harness, penalties
from core.test_binary import PROFITS, WEIGHTS, knapsack

import jaxqp
from jaxqp import BoxQP, GlobalSearch


@pytest.mark.parametrize("family", penalties.FAMILIES.values(), ids=penalties.FAMILIES)
def test_penalties_of_any_stiffness(family):
    for case in map(family, range(4)):
        assert case.judge(jaxqp.minimize(case.problem(), GlobalSearch()).x)[0]
        assert case.judge(jaxqp.minimize(case.problem(), GlobalSearch(10)).x)[1]


@pytest.mark.parametrize("with_constant", [True, False])
def test_a_knapsack_is_found(with_constant):
    x = jaxqp.minimize(knapsack(with_constant), GlobalSearch()).x[:14]
    assert PROFITS @ x == 84 and WEIGHTS @ x <= 63


def test_keys_find_different_optima():
    ring = np.roll(np.eye(15), 1, axis=1)
    problem = BoxQP.from_maxcut(ring + ring.T)
    solutions = [jaxqp.maximize(problem, key=jax.random.key(seed)) for seed in range(32)]
    assert {float(solution.value) for solution in solutions} == {14}
    assert len({tuple(solution.x.tolist()) for solution in solutions}) >= 12


def test_spin_glasses_reach_their_proven_optima(listed):
    instances = listed("spin/ising*-100_*")
    assert instances
    for instance in instances:
        assert jaxqp.maximize(harness.read(instance), GlobalSearch(10)).value == instance.value
