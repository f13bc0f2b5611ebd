"""A least-squares problem with rows is as accurate as QR."""

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from planted import assert_close

import jaxqp
from jaxqp import BoxQP, Status

SIZE, HEIGHT = 5, 40


def data(kind, dtype):
    """A′A is singular to rounding, and the fit is close, so QR keeps about half the digits."""
    rng, small = np.random.default_rng(0), np.finfo(dtype).eps ** 0.5
    A = rng.normal(size=(HEIGHT, SIZE))
    if kind == "collinear":
        A[:, 1] = A[:, 0] + small * A[:, 1]
    else:
        A[:, 0], A[:, 1:3] = 1, A[:, 1:3] + 1 / small
    y = A @ np.array([0.1, 0.2, 0.3, 0.15, 0.25]) + small**2 * rng.normal(size=HEIGHT)
    return A.astype(dtype), y.astype(dtype)


def by_qr(A, y):
    """The fit whose last three entries sum to 0.7, in the null space of that row."""
    row, A = np.array([[0, 0, 1, 1, 1.0]]), A.astype(float)
    basis, point = scipy.linalg.null_space(row), row[0] * 0.7 / 3
    Q, R = np.linalg.qr(A @ basis)
    return point + basis @ np.linalg.solve(R, Q.T @ (y - A @ point))


def fit(A, y, row=(0, 0, 1, 1, 1)):
    return BoxQP.from_least_squares(A, y, -9).subject_to(row, 0.7, 0.7)


@pytest.mark.parametrize(
    ("dtype", "verb"),
    [(np.float64, jaxqp.minimize), (np.float32, jaxqp.minimize), (np.float32, jax.jit(jaxqp.minimize))],
    ids=["float64", "float32", "argument"],
)
@pytest.mark.parametrize("kind", ["collinear", "offset"])
def test_a_fit_with_rows_does_not_square_the_condition_number(kind, dtype, verb):
    A, y = data(kind, dtype)
    solution = verb(fit(A, y))
    assert solution.status == Status.OPTIMAL and solution.x.dtype == dtype
    lengths = np.linalg.norm(A, axis=0) / np.linalg.norm(A)
    assert_close(lengths * solution.x, lengths * by_qr(A, y), 2 * np.finfo(dtype).eps ** 0.5)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array], ids=["dense", "sparse"])
def test_rows_in_float64_give_a_fit_in_float32_the_accuracy_of_float64(form):
    A, y = data("collinear", np.float32)
    assert_close(jaxqp.minimize(fit(form(A), y, np.array([0, 0, 1, 1, 1.0]))).x, by_qr(A, y), 1e-11)


def test_a_batch_of_targets_has_the_gradient_of_qr():
    rng = np.random.default_rng(0)
    A, y, dA, dy = (rng.normal(size=shape) for shape in [(HEIGHT, SIZE), (3, HEIGHT)] * 2)
    slopes = jax.jit(jax.grad(lambda A, y: jaxqp.minimize(fit(A, y)).x[:, 0].sum(), (0, 1)))(A, y)
    above, below = (sum(by_qr(A + t * dA, own)[0] for own in y + t * dy) for t in (1e-5, -1e-5))
    assert_close(np.vdot(slopes[0], dA) + np.vdot(slopes[1], dy), (above - below) / 2e-5)
