"""What the tests with rows share. Most solve a batch of one shape, so that they share its program too."""

import numpy as np
import pytest
from common import random_rows

import jaxqp

SOLVERS = {"active set": jaxqp.ActiveSet(), "interior point": jaxqp.InteriorPoint()}
N, M, BATCH = 5, 7, 8

every_solver = pytest.mark.parametrize("solver", SOLVERS.values(), ids=SOLVERS)


def batch(kind="elastic", seed=2):
    return random_rows.generate(kind, seed, BATCH, N, M)


def problem(case, dtype=np.float64):
    """Hard rows get a penalty too, of infinity, so that every kind has the same leaves."""
    H, d, lower, upper, A, row_lower, row_upper, penalty = (part.astype(dtype) for part in case[:8])
    box = jaxqp.BoxQP.from_hessian(H, d, lower, upper)
    return box.subject_to(A, row_lower, row_upper, penalty=penalty)


def assert_close(found, expected, error=1e-8):
    np.testing.assert_allclose(found, np.broadcast_to(expected, np.shape(found)), rtol=error, atol=error)
