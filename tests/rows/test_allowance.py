"""How much of a violation the check excuses, where real data writes rounding for zero."""

import numpy as np
import pytest

import jaxqp
from jaxqp._core.constraints import Constraints
from jaxqp._core.model import Model


@pytest.mark.parametrize("limit", [-1e-17, 3e-17])
def test_a_limit_that_stands_for_zero_is_met(limit):
    box = jaxqp.BoxQP(np.eye(3), [1, 1, -2], lower=0)
    solution = jaxqp.minimize(box.subject_to([[1, 1, 0], [0, 0, 1]], [limit, 0], [limit, 5]))
    np.testing.assert_allclose(solution.x, [0, 0, 1], atol=1e-15)


def test_a_huge_coefficient_of_a_tiny_variable_excuses_no_more_than_rounding():
    problem = jaxqp.BoxQP(np.diag([1e-12, 1, 1])).subject_to([[5e6, 1, 0]], 80, 80)
    allowance = Constraints.of(Model.of(problem)).allowance_at(np.array([1e-10, 80, 1e5]), 1e-10)
    assert 80e-10 <= allowance[-1] < 1e-7
