"""Labels, column types, precisions and byte orders of the data that a problem is built from."""

import dataclasses
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse

import jaxqp
from jaxqp import BoxQP, Diagonal, Operator

C, D = np.array([[2.0, 1], [1, 2]]), np.array([-10.0, 2])
AB, BA = ["a", "b"], ["b", "a"]
FRAME, LINEAR = pd.DataFrame(C, AB, AB), pd.Series({"b": 2, "a": -10})
A, Y = np.array([[1.0, 0], [2, 1], [3, 5]]), np.array([1.0, 2, 4])
DESIGN, TARGET = pd.DataFrame(A, list("pqr"), AB), pd.Series(Y, list("pqr"))


def assert_same(problem, expected):
    jax.tree.map(lambda a, b: np.testing.assert_array_equal(a, b, strict=True), problem, expected)


def test_labels_in_another_order_are_matched():
    np.testing.assert_allclose(jaxqp.minimize(BoxQP(FRAME, LINEAR, 0, 5), x0=LINEAR).x, [2.5, 0])
    batch = pd.DataFrame([LINEAR, 2 * LINEAR], ["s", "t"])
    for problem, expected in [
        (BoxQP(FRAME, 0, LINEAR, LINEAR + 1), BoxQP(C, 0, D, D + 1)),
        (BoxQP(FRAME, batch, constant=pd.Series({"s": 1, "t": 2})), BoxQP(C, [D, 2 * D], constant=[1, 2])),
        (BoxQP(FRAME, [LINEAR, LINEAR[AB]]), BoxQP(C, [D, D])),
        (BoxQP(Diagonal(pd.Series({"a": 1, "b": 3})), LINEAR), BoxQP(Diagonal([1, 3]), D)),
        (BoxQP.from_hessian(FRAME, LINEAR), BoxQP.from_hessian(C, D)),
        (BoxQP.from_least_squares(DESIGN, TARGET[::-1], LINEAR), BoxQP.from_least_squares(A, Y, D)),
        (BoxQP.from_ising(FRAME, LINEAR), BoxQP.from_ising(C, D)),
        (BoxQP.from_ising(FRAME, dict(LINEAR)), BoxQP.from_ising(C, D)),
        (BoxQP.from_ising({("b", "a"): 2}, LINEAR), BoxQP.from_ising([[0, 2], [0, 0]], D)),
        (
            BoxQP.from_ising({(0, 1): 2}, pd.Series({1: 2, 0: -10})[[0, 1]]),
            BoxQP.from_ising([[0, 2], [0, 0]], D),
        ),
        (dataclasses.replace(BoxQP(FRAME), linear=LINEAR), BoxQP(C, D)),
    ]:
        assert_same(problem, expected)


@pytest.mark.parametrize(
    "problem",
    [
        lambda: dataclasses.replace(BoxQP(FRAME, D), upper=1),
        lambda: BoxQP.from_hessian(FRAME, D),
        lambda: BoxQP.from_least_squares(DESIGN, Y),
        lambda: BoxQP.from_qubo({("b", "a"): 1, ("a", "a"): 3}),
        lambda: BoxQP.from_maxcut(FRAME),
    ],
)
def test_a_point_is_matched_too(problem):
    problem = problem()
    for method in (problem.value, problem.gradient, problem.project):
        np.testing.assert_array_equal(method(LINEAR), method(D))
    with pytest.raises(ValueError, match=r"labels of x, \['b', 'c'\]"):
        problem.value(LINEAR.rename({"a": "c"}))


@pytest.mark.parametrize(
    "build",
    [
        lambda: BoxQP(FRAME.loc[BA]),
        lambda: BoxQP(FRAME, LINEAR.rename({"a": "c"})),
        lambda: BoxQP(FRAME, LINEAR.set_axis(["b", "b"])),
        lambda: BoxQP(C, LINEAR, upper=LINEAR[AB]),
        lambda: BoxQP(C, FRAME, upper=FRAME.loc[BA]),
        lambda: BoxQP(pd.DataFrame(C), pd.Series(D, [1, 0])),
        lambda: BoxQP(Operator(jnp.matmul, 2, C, pd.Series(2, AB)), LINEAR.rename({"a": "c"})),
        lambda: BoxQP.from_least_squares(DESIGN, TARGET.rename({"p": "s"})),
        lambda: BoxQP.from_least_squares(pd.DataFrame(A, [2, 0, 1]), pd.Series(Y)),
        lambda: BoxQP.from_function(jnp.sum, 2, LINEAR, LINEAR[AB]),
        lambda: BoxQP.from_qubo(FRAME[BA]),
        lambda: BoxQP.from_maxcut(FRAME[BA]),
        lambda: BoxQP.from_ising({("a", "c"): 1}, LINEAR),
    ],
)
def test_labels_that_cannot_be_matched_are_named(build):
    with pytest.raises(ValueError, match=r"the labels of .* do not match"):
        build()


def test_row_numbers_pair_by_position():
    for matrix in (pd.DataFrame(C), pd.DataFrame(C, columns=AB), FRAME):
        for linear in (pd.Series(D), LINEAR[AB]):
            assert_same(BoxQP(matrix, linear), BoxQP(C, D))


def test_columns_of_mixed_types_are_numbers():
    mixed = pd.DataFrame({"t": [1.0, 2, 3], "flag": [True, False, True]})
    np.testing.assert_allclose(jaxqp.minimize(BoxQP.from_least_squares(mixed, [2, 2, 4])).x, [1, 1])
    for kind in ("Float64", "Int64", object, {"a": "Int8", "b": object}):
        assert_same(BoxQP(FRAME.astype(kind), LINEAR.astype("Int64")), BoxQP(C, D))
    assert_same(BoxQP(C.astype(object), pd.array(D, "Float64")), BoxQP(C, D))
    with pytest.raises(TypeError, match="quadratic must hold real numbers"):
        BoxQP(FRAME.astype(str))


@pytest.mark.parametrize("kind", [float, "Float64", object])
def test_a_missing_value_is_named(kind):
    design = DESIGN.astype(kind)
    design.loc["q", "b"] = None
    with pytest.raises(ValueError, match=r"matrix has a missing value at \['q', 'b'\]"):
        BoxQP.from_least_squares(design, Y)


def test_float64_data_beside_float32_stays_float64():
    wide, y = np.array([[1, 1e8], [1, 1e8 + 1], [1, 1e8 + 2]]), np.float32([1, 2, 3])
    slope = jaxqp.minimize(BoxQP.from_least_squares(pd.DataFrame(wide), y)).x[1]
    assert slope == pytest.approx(1, rel=1e-6)
    for matrix in (list(wide), wide.astype(int), pd.DataFrame(wide, dtype="Int64"), wide.astype(object)):
        assert BoxQP.from_least_squares(matrix, y).linear.dtype == np.float64
    for matrix in (
        scipy.sparse.csr_array(C),
        Diagonal(pd.Series(D, dtype="Float64")),
        Operator(jnp.matmul, 2, FRAME),
        Operator(lambda _, x: C @ x, 2),
    ):
        assert BoxQP(matrix, y[:2]).linear.dtype == np.float64
    assert BoxQP.from_qubo({(0, 1): np.float64(0.1)}, y[0]).linear.dtype == np.float64
    assert BoxQP(FRAME.astype("float32"), LINEAR).linear.dtype == np.float32


def test_labels_without_an_order_are_refused():
    for u, v in [(frozenset("a"), frozenset("b")), ((1, frozenset("a")), (1, frozenset("b"))), (0.5, np.nan)]:
        with pytest.raises(TypeError, match="must sort"):
            BoxQP.from_qubo({(u, u): 1, (v, v): -1})
    items = [((1, 3), 1), ((1.0, 1.0), 2)]
    assert_same(BoxQP.from_qubo(dict(items)), BoxQP.from_qubo(dict(items[::-1])))


@pytest.mark.parametrize(
    ("change", "dtype"),
    [
        (lambda leaf: leaf.astype(jnp.bfloat16), np.float32),
        (lambda leaf: leaf.astype(np.float16), np.float32),
        (lambda leaf: leaf.astype(np.int32), np.float64),
        (lambda leaf: leaf.astype(np.float32) if leaf.ndim == 1 else leaf, np.float64),
        (lambda leaf: np.asarray(leaf).astype(">f8"), np.float64),
    ],
)
def test_leaves_of_any_dtype_are_solved(change, dtype):
    problem = jax.tree.map(change, BoxQP(C, D, 0, 5))
    x = jaxqp.minimize(problem, x0=[1, 1]).x
    assert x.dtype == dtype and problem.value(x) == pytest.approx(-12.5)
    np.testing.assert_allclose(x, [2.5, 0], rtol=1e-6)


def test_half_precision_in_other_forms():
    def halved(leaf):
        return leaf.astype(jnp.bfloat16) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf

    sparse = scipy.sparse.csr_array(C)
    for problem in (
        BoxQP(sparse, D),
        BoxQP(Operator(jnp.matmul, 2, C), D),
        BoxQP.from_least_squares(C, D),
        BoxQP.from_least_squares(sparse, D),
    ):
        value = jax.tree.map(halved, problem).value([1, 2])
        assert value.dtype == np.float32 and value == problem.value([1, 2])
    with pytest.raises(TypeError, match="bfloat16 indices"):
        jaxqp.minimize(jax.tree.map(lambda leaf: leaf.astype(jnp.bfloat16), BoxQP(sparse)))


def test_any_byte_order():
    big, linear, sparse = C.astype(">f8"), D.astype(">f8"), scipy.sparse.csr_array(C)
    sparse.data = sparse.data.astype(">f8")
    for matrix in (big, big.astype(">i4"), pd.DataFrame(big), sparse, Operator(jnp.matmul, 2, big)):
        assert BoxQP(matrix, linear, linear).value(linear) == D @ C @ D + D @ D
        assert BoxQP.from_least_squares(matrix, linear).value([0, 1]) == 121
    assert BoxQP(Diagonal(linear)).value([1, 1]) == -8


def test_the_core_does_not_import_pandas():
    code = "import sys, jaxqp; jaxqp.BoxQP([[1]]); assert 'pandas' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(
    "pairs",
    [[(0, None)] * 2, ((0, 1), (0, 1)), np.array([[0, 1], [0, 1]]), (0, None), (np.zeros(2), np.ones(2))],
)
def test_scipys_pairs_of_bounds_draw_one_warning(pairs):
    with pytest.warns(UserWarning, match="Pass the upper bounds as upper") as caught:
        BoxQP.from_least_squares(A, Y, pairs)
    assert len(caught) == 1
    assert np.isposinf(BoxQP.from_least_squares(A, Y, pairs, None).upper).all()


def test_scipys_other_bounds():
    bounds = scipy.optimize.Bounds(0, 1)
    assert_same(BoxQP(C, D, bounds.lb, bounds.ub), BoxQP(C, D, 0, 1))
    assert BoxQP(C, D, [[0, 0], [1, 1]]).lower.tolist() == [[0, 0], [1, 1]]
    with pytest.raises(TypeError, match=r"upper=bounds\.ub"):
        BoxQP(C, D, bounds)
    with pytest.raises(ValueError, match="as lower and upper"):
        BoxQP(np.eye(3), 0, [(0, 1)] * 3)


@pytest.mark.parametrize("names", [["a", "columns"], ["dims", "indexes"], ["weak_type", "dtypes"]])
def test_a_label_may_be_an_attribute(names):
    linear = pd.Series(D, names)
    assert_same(BoxQP(pd.DataFrame(C, names, names), linear[::-1]), BoxQP(C, D))
    assert_same(
        BoxQP.from_ising({tuple(names): 2}, linear), BoxQP.from_ising({tuple(names): 2}, dict(linear))
    )


class DataArray:
    """As much of xarray's as jaxqp reads."""

    def __init__(self, values, *dims, **indexes):
        self.values, self.dims, self.indexes = np.asarray(values), dims, indexes

    def __array__(self, dtype=None, copy=None):
        return self.values


def test_a_named_dimension_stands_for_one_axis():
    matrix, targets = DataArray(C, "band", "part"), np.array([[1.0, 2], [4, 7]])
    problem = BoxQP.from_least_squares(matrix, DataArray(targets, "pixel", "band"))
    assert_same(problem, BoxQP.from_least_squares(C, targets))
    assert_same(BoxQP(DataArray(C, "dim_0", "dim_1"), DataArray(C, "dim_0", "dim_1")), BoxQP(C, C))
    for misuse in (
        lambda: BoxQP.from_least_squares(matrix, DataArray(targets, "band", "pixel")),
        lambda: BoxQP.from_least_squares(matrix, DataArray(D, "part")),
        lambda: BoxQP(C, DataArray([C, C], "x", "y", "i"), DataArray([C, C], "y", "x", "i")),
        lambda: problem.value(DataArray(C, "part", "pixel")),
    ):
        with pytest.raises(ValueError, match=r"by its name, but over .* by its position"):
            misuse()
    with pytest.raises(ValueError, match="do not match those of the batch of quadratic"):
        BoxQP(DataArray([C, C], "case", "i", "j", case=AB), DataArray(C, "case", "i", case=BA))


@pytest.mark.parametrize(
    "times",
    [
        np.array(["NaT", 1], "m8[s]"),
        np.array([1, 2], "M8[D]"),
        [0.5, np.timedelta64(1, "us")],
        pd.Series(pd.to_timedelta([1, 2], "s")),
    ],
)
def test_durations_and_dates_are_refused(times):
    with pytest.raises(TypeError, match="target must hold real numbers"):
        BoxQP.from_least_squares(C, times)
    with pytest.raises(TypeError, match="upper must hold real numbers"):
        BoxQP(C, upper=times)


def test_a_duration_is_no_option_and_no_index():
    one, five = np.timedelta64(1, "ns"), np.timedelta64(5, "ns")
    for limit in (five, np.array(five)):
        with pytest.raises(TypeError, match="time_limit must be"):
            jaxqp.BranchAndBound(time_limit=limit)
    assert BoxQP.from_qubo({(one, five): 1}).linear.shape == (2,)


@pytest.mark.parametrize("missing", [np.nan, pd.NA, pd.NaT, None])
def test_a_missing_label_is_matched(missing):
    names = pd.Index(["a", missing], dtype=object)
    frame, linear = pd.DataFrame(C, names, names), pd.Series(D, names).iloc[::-1]
    assert_same(BoxQP(frame, linear), BoxQP(C, D))
    assert_same(BoxQP.from_ising(frame, {"a": -10, float("nan"): 2}), BoxQP.from_ising(C, D))
    with pytest.raises(TypeError, match="none may be missing"):
        BoxQP.from_qubo({("a", missing): 1})


@pytest.mark.parametrize("kind", [scipy.sparse.dok_array, scipy.sparse.dok_matrix])
def test_a_sparse_matrix_that_is_a_dict(kind):
    matrix = np.array([[-1.0, 3, 0], [0, 0, 0], [0, 0, 0]])
    for build in (BoxQP, BoxQP.from_qubo, BoxQP.from_maxcut, lambda J: BoxQP.from_ising(J, {2: 1})):
        assert_same(build(kind(matrix)), build(scipy.sparse.csr_array(matrix)))
