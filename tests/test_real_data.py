"""Real and realistic data: Gram matrices, lost precision, and bounds that hold in exact arithmetic."""

import warnings
from fractions import Fraction

import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import stress_real
from common import exact, real_data
from jax.experimental.sparse import BCOO
from reference import quietly
from sklearn.datasets import load_breast_cancer, load_digits

import jaxqp
from jaxqp import BoxQP, Status


def test_each_digit_as_a_nonnegative_mix_of_the_others():
    images = load_digits().data
    upper = np.where(np.eye(200, len(images)), 0, np.inf)
    solution = jaxqp.minimize(BoxQP.from_least_squares(images.T, images[:200], 0, upper))
    expected = [scipy.optimize.nnls(np.delete(images, i, 0).T, images[i])[1] for i in range(200)]
    assert (solution.status == Status.OPTIMAL).all() and not np.diagonal(solution.x).any()
    np.testing.assert_allclose(
        np.linalg.norm(solution.x @ images - images[:200], axis=1), expected, atol=1e-11
    )
    np.testing.assert_allclose(np.sqrt(solution.value), expected, atol=1e-11)


@pytest.mark.parametrize("kernel", ["linear", "rbf"])
@pytest.mark.parametrize("load", [load_breast_cancer, load_digits])
def test_the_svm_dual_closes_its_duality_gap(load, kernel):
    X, classes = load(return_X_y=True)
    labels, K = np.where(classes % 2, 1, -1), X @ X.T
    if kernel == "rbf":
        K = np.exp((2 * K - np.diag(K) - np.diag(K)[:, None]) / (X.shape[1] * X.var()))
    Q = K * np.outer(labels, labels)
    solution = jaxqp.minimize(BoxQP.from_hessian(Q, -1, 0, 1))
    margins = Q @ np.asarray(solution.x)
    primal = margins @ solution.x / 2 + np.maximum(1 - margins, 0).sum()
    assert solution.status == Status.OPTIMAL and -solution.value == pytest.approx(float(primal), rel=1e-6)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_slice_of_the_stress_run(dtype):
    counts = stress_real.Counts()
    for family in real_data.LEAST_SQUARES:
        counts.update(stress_real.least_squares(family, 1, 40, dtype))
    for family in (real_data.kernel, real_data.control):
        found, error_ratio = stress_real.quadratic(family, 1, 120, dtype)
        counts.update(found)
        assert error_ratio <= 3
    assert (counts["solved"], counts["false successes"], counts["false bounds"]) == (560, 0, 0)


@pytest.mark.parametrize("solver", [jaxqp.ProjectedNewton(), jaxqp.ProjectedCG()], ids=["newton", "cg"])
@pytest.mark.parametrize(("dtype", "real"), [(np.float64, 1e-10), (np.float32, 1e-3)])
def test_rounding_is_not_curvature_but_curvature_is(solver, dtype, real):
    A = np.tile(np.array([1, 0.3], dtype), (5000, 1))
    C, d = A.T @ A, -2 * A.sum(axis=0)
    assert jaxqp.minimize(BoxQP(C, d, 0, 9), solver).value == pytest.approx(-5000, rel=1e-3)
    saddle = BoxQP(np.array([[1, 1 + real], [1 + real, 1]], dtype), np.array([real, -real], dtype), -1, 1)
    assert quietly(jaxqp.minimize, saddle, solver).status == Status.NONCONVEX


def unstable_plant(strength, dtype):
    i = np.arange(30)
    G = np.tril(1.3 ** (i[:, None] - i))
    return BoxQP(
        *(part.astype(dtype) for part in (G.T @ G + 0.1 * np.eye(30), 2 * strength * G.T @ 1.3 ** (i + 1))),
        -1,
        1,
    )


def test_float32_says_when_it_has_lost_x():
    assert -np.inf < jaxqp.minimize(unstable_plant(3, np.float32)).bound <= -151_314_686.47
    wide, narrow = (jaxqp.minimize(unstable_plant(1, dtype)) for dtype in (np.float64, np.float32))
    assert wide.x[0] == -1 and "lost" not in repr(wide)
    assert narrow.condition > 1 / np.finfo(np.float32).eps
    assert "float32 has lost x" in repr(narrow) and "use float64" in repr(narrow)


def test_the_condition_is_that_of_the_scaled_free_block():
    problem = jaxqp.examples.random_planted(0, 30, condition=1e6, active=0.1).problem
    solution = jaxqp.minimize(problem)
    block = np.asarray(problem.quadratic)[np.ix_(*[abs(solution.x) < 1] * 2)]
    root = np.sqrt(np.diag(block))
    assert 1 / 3 < solution.condition / np.linalg.cond(block / root / root[:, None]) < 3
    assert np.isnan(jaxqp.minimize(BoxQP([[2, 1], [1, 2]], 1), jaxqp.GradientProjection()).condition)


def test_a_silent_cast_to_float32_warns_only_when_it_matters():
    hard = jax.tree.leaves(jax.device_get(unstable_plant(1, np.float64)))
    with jax.enable_x64(False):
        with pytest.warns(jaxqp.SolverWarning, match="rounded the float64 data.*lost x.*jax_enable_x64"):
            jaxqp.minimize(BoxQP(*hard))
        with pytest.warns(jaxqp.SolverWarning, match="integers such as 16777217"):
            BoxQP.from_qubo([[2**24 + 1]])
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            assert jaxqp.minimize(BoxQP(np.eye(30) / 3, 0.1, -1, 1)).success
            assert jaxqp.minimize(BoxQP(*map(np.float32, hard))).success


def test_float32_gradients_stop_once_they_can_gain_nothing():
    line = scipy.sparse.diags_array(
        np.exp(-(np.arange(-2, 3) ** 2) / 2) / 2.5, offsets=range(-2, 3), shape=(48, 48)
    )
    blur, t = scipy.sparse.kron(line, line), np.linspace(0, 1, 48)
    seen = blur @ np.outer(np.sin(9 * t), np.cos(7 * t)).clip(0).ravel() + 0.01 * np.sin(
        np.arange(48**2) ** 2
    )
    C, d = blur.T @ blur + 1e-3 * scipy.sparse.eye_array(48**2), -2 * blur.T @ seen
    wide, narrow = (jaxqp.minimize(BoxQP(C.astype(dtype), d.astype(dtype), 0, 1)) for dtype in ("f8", "f4"))
    assert narrow.steps < wide.steps
    np.testing.assert_allclose(narrow.x, wide.x, atol=1e-3)


@pytest.mark.parametrize(
    "solver",
    [jaxqp.ProjectedNewton(), jaxqp.ProjectedCG(), jaxqp.GlobalSearch(), jaxqp.BranchAndBound()],
    ids=lambda solver: type(solver).__name__,
)
def test_a_huge_box_is_as_good_as_none(solver):
    C, d = np.array([[3.0, 1], [1, 2]]), np.array([-1, 0.7])
    huge, none = (jaxqp.minimize(BoxQP(C, d, -size, size), solver) for size in (1e20, np.inf))
    np.testing.assert_allclose(huge.x, [0.27, -0.31], atol=1e-14)
    assert huge.status == Status.OPTIMAL and huge.gap == none.gap < 1e-12
    assert Fraction(float(huge.bound)) <= exact.quadratic_value(C, d, np.longdouble([27, -31]) / 100)


def test_a_huge_box_in_float32_and_one_that_counts():
    solution = jaxqp.maximize(BoxQP(-np.float32([[3, 1], [1, 2]]), [1, -0.7], -1e25, 1e25))
    np.testing.assert_allclose(solution.x, [0.27, -0.31], atol=1e-6)
    assert jaxqp.maximize(BoxQP(np.float32([[1, 0], [0, -1]]), 0, 0, 1e15)).x.tolist() == [
        np.float32(1e15),
        0,
    ]


def test_a_subnormal_entry_counts_in_a_bound():
    entry = jaxqp.Diagonal(np.float32([1e-39]))
    assert 1e-9 <= jaxqp.upper_bound(BoxQP(entry, 0, 0, 1e15)) < 1e-6
    assert jaxqp.upper_bound(BoxQP(entry, 0, 0, np.inf)) == np.inf
    assert jaxqp.maximize(BoxQP(entry, 0, 0, 1e15), jaxqp.ProjectedCG()).bound >= 1e-9


def test_a_negative_sparse_index_counts_from_the_end():
    def value(indices):
        return BoxQP(BCOO((np.array([2.0]), indices), shape=(3, 3))).value([1, 2, 3])

    assert value(np.array([[-1, 1]])) == jax.jit(value)(np.array([[-1, 1]])) == 12


def test_none_is_no_bound():
    for problem in (
        BoxQP(np.eye(2), 0, [None, 1], None),
        BoxQP.from_least_squares(np.eye(2), [1, 1], np.array([None, 1]), (None, None)),
    ):
        assert (problem.lower.tolist(), problem.upper.tolist()) == ([-np.inf, 1], [np.inf, np.inf])


def test_a_mask_is_not_dropped():
    A, y = [[1, 0], [1, 1], [0, 2]], np.ma.masked_equal([1, -999, 2], -999)
    for target in (y, [y, y]):
        with pytest.raises(TypeError, match="target is a masked array"):
            BoxQP.from_least_squares(A, target)
    assert BoxQP.from_least_squares(A, np.ma.array([1, 2, 2])).constant == 9
