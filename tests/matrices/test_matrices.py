"""Every form of the quadratic term means the same as the dense array."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR
from test_contract import assert_lowers

import jaxqp
from jaxqp import BoxQP, Operator, Status

N = 40


def mixed_pattern(n=N):
    """Stripes, scattered entries and one full row, so that every part of the sparse layout is used."""
    rng = np.random.default_rng(0)
    C = rng.normal(size=(n, n)) * (rng.random((n, n)) < 2 / n) + np.diag(rng.normal(size=n - 1), 1)
    C[3] = rng.normal(size=n) / 3
    return C + np.diag(abs(C + C.T).sum(axis=1) / 2 + 0.1 - np.diag(C)), 3 * rng.normal(size=n)


def product(matrix, x):
    return matrix @ x


def with_duplicates(C):
    rows, columns = np.nonzero(C)
    values = np.concatenate([3 * C[rows, columns], -2 * C[rows, columns]])
    return scipy.sparse.coo_array((values, (np.tile(rows, 2), np.tile(columns, 2))), C.shape)


FORMS = {
    "scipy": with_duplicates,
    "traced": lambda C: jax.jit(BoxQP)(BCOO.from_scipy_sparse(with_duplicates(C))).quadratic,
    "operator": lambda C: Operator(product, len(C), (C + C.T) / 2),
}
MORE_FORMS = {
    "csc": scipy.sparse.csc_matrix,
    "padded bcoo": lambda C: BCOO.fromdense(C, nse=np.count_nonzero(C) + 5),
    "bcsr": BCSR.fromdense,
    "with diagonal": lambda C: Operator(product, len(C), (C + C.T) / 2, np.diag(C)),
}


@pytest.mark.parametrize("form", (FORMS | MORE_FORMS).values(), ids=FORMS | MORE_FORMS)
def test_value_and_gradient(form):
    (C, d), x = mixed_pattern(), np.random.default_rng(1).normal(size=(2, N))
    np.testing.assert_allclose(BoxQP(form(C), d).value(x), reference.value(C, d, x))
    np.testing.assert_allclose(BoxQP.from_hessian(form(C), d).gradient(x), x @ (C + C.T) / 2 + d)


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
@pytest.mark.parametrize("solver", [None, jaxqp.GradientProjection(accelerate=True)])
def test_minimize(form, solver):
    C, d = mixed_pattern()
    x = np.asarray(jaxqp.minimize(BoxQP(form(C), d, -1, 1), solver).x)
    assert reference.stationarity((C + C.T) / 2, d, -1, 1, x) < 1e-12


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_algorithm_max(form):
    C, d = mixed_pattern()
    x0 = np.random.default_rng(2).normal(size=(20, N))
    dense, other = (jaxqp.maximize(BoxQP(m, d, -1, 2), jaxqp.AlgorithmMax(), x0=x0) for m in (C, form(C)))
    np.testing.assert_array_equal(other.x, dense.x)
    np.testing.assert_array_equal(other.steps, dense.steps)


def test_a_large_operator_scales_itself_without_its_diagonal():
    C, d = mixed_pattern(300)
    unit = 10 ** np.random.default_rng(3).uniform(-2, 2, 300)
    C, d = np.outer(unit, unit) * (C + C.T) / 2, unit * d
    solution = jaxqp.minimize(BoxQP(Operator(product, 300, C), d, -1 / unit, 1 / unit))
    assert solution.status == Status.CONVERGED and solution.steps < 200
    assert reference.stationarity(C, d, -1 / unit, 1 / unit, np.asarray(solution.x)) < 1e-11


def test_sparse_entries_and_operator_params_can_be_batched():
    C, d = mixed_pattern(8)
    stack = np.array([1, 2, 3])[:, None, None] * (C + C.T)
    expected, pattern = jaxqp.minimize(BoxQP(stack, d, -1, 1)).x, BCOO.fromdense(stack[0])

    def solve(matrix):
        return jaxqp.minimize(BoxQP(matrix, d, -1, 1)).x

    answers = (
        solve(BCOO.fromdense(stack, n_batch=1)),
        jax.vmap(lambda k: solve(BCOO((k * pattern.data, pattern.indices), shape=C.shape)))(
            jnp.arange(1.0, 4)
        ),
        jax.vmap(lambda matrix: solve(Operator(product, 8, matrix)))(stack),
        jax.vmap(lambda matrix: solve(Operator(lambda _, x: matrix @ x, 8)))(stack),
    )
    np.testing.assert_allclose(answers, [expected] * 4, atol=1e-11)


def test_a_matrix_with_no_entries():
    assert jaxqp.minimize(BoxQP(scipy.sparse.csr_array((3, 3)), [3, 0, -2], -2, 4)).value == -14


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_lowers_for_accelerators(form):
    C, d = (part.astype(np.float32) for part in mixed_pattern())
    assert_lowers(lambda d: jaxqp.minimize(BoxQP(form(C), d, -1, 1)).x, d)


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (
            lambda: BoxQP(scipy.sparse.csr_array([[1, np.nan], [0, 1]])),
            ValueError,
            r"quadratic\[0, 1\] holds nan",
        ),
        (lambda: BoxQP(scipy.sparse.csr_array((2, 3))), ValueError, "quadratic has shape"),
        (lambda: BoxQP(Operator(lambda _, x: x[1:], 3)), ValueError, r"matvec .* shape \(3,\)"),
        (lambda: BoxQP(Operator(product, 3, np.eye(3), [1, 1])), ValueError, "diagonal has shape"),
        (lambda: Operator(np.eye(3), 3), TypeError, "matvec"),
        (lambda: BoxQP.from_least_squares(np.eye(3), [1, 2]), ValueError, "target has shape"),
    ],
)
def test_bad_input_is_named(build, error, message):
    with pytest.raises(error, match=message):
        build()
