"""Every way to make a `QP`, and every way to get it wrong."""

import dataclasses
import pickle
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import planted
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR
from planted import BATCH, M, N, assert_close
from reference import member

import jaxqp
from jaxqp import QP, BoxQP, Status

CASES = planted.batch()
ONE, X = CASES.member(4), np.random.default_rng(0).normal(size=(BATCH, N))
BOX = BoxQP.from_hessian(*ONE[:4])
SMALL = BoxQP(np.eye(2))


def assert_means(problem, case):
    """Its value and violation are those that NumPy finds."""
    hard = np.where(np.isinf(case.penalty), case.distances(X), 0).max(-1, initial=0)
    assert_close(problem.value(X), case.value(X), 1e-12)
    assert_close(problem.violation(X), np.maximum(hard, np.maximum(case.lower - X, X - case.upper).max(-1)))


def assert_same(problem, other):
    jax.tree.map(np.testing.assert_array_equal, problem, other)


def with_rows(box, case, rows=slice(None), form=np.asarray):
    A, lower, upper, penalty = case[4:8]
    return box.subject_to(
        form(A[..., rows, :]), lower[..., rows], upper[..., rows], penalty=penalty[..., rows]
    )


def test_one_row_is_a_vector_with_scalar_limits():
    assert_same(SMALL.subject_to([1, 2], 3, 4), SMALL.subject_to([[1, 2]], [3], [4]))
    assert SMALL.subject_to(scipy.sparse.coo_array(np.array([1.0, 2])), 3).violation([1, 0]) == 2
    problem = SMALL.subject_to(np.eye(2), [None, 1], penalty=[None, 2])
    assert problem.row_lower.tolist() == [-np.inf, 1] and problem.penalty.tolist() == [np.inf, 2]
    assert repr(problem) == "QP(BoxQP(n=2, dense, float64), m=2, dense, elastic)"


def test_a_chain_stacks_its_rows_and_keeps_the_hard_ones_hard():
    assert_same(with_rows(with_rows(BOX, ONE, slice(3)), ONE, slice(3, M)), planted.problem(ONE))
    chain = SMALL.subject_to([1, 0], 1).subject_to([0, 1], 1, penalty=3).subject_to([1, 1], upper=5)
    assert chain.penalty.tolist() == [np.inf, 3, np.inf] and chain.value([0, 0]) == 3
    assert SMALL.subject_to([1, 0], 1).subject_to([0, 1], 1).penalty is None


def test_batch_axes_broadcast_and_a_shared_matrix_is_stored_once():
    lower = ONE.row_lower - np.arange(2)[:, None, None]
    box = BoxQP.from_hessian(ONE.H, CASES.d, ONE.lower, ONE.upper)
    problem = box.subject_to(ONE.A, lower, ONE.row_upper, penalty=ONE.penalty)
    assert problem.matrix.shape == (M, N) and problem.box.quadratic.shape == (N, N)
    assert_means(problem, ONE._replace(d=CASES.d, row_lower=lower))
    solution = jaxqp.minimize(problem)
    assert solution.row_multipliers.shape == (2, BATCH, M)
    for i, j in (0, 0), (1, 5):
        alone = jaxqp.minimize(planted.problem(ONE._replace(d=CASES.d[j], row_lower=lower[i, 0])))
        assert_close(solution.x[i, j], alone.x)


SPARSE = {"csr": scipy.sparse.csr_array, "lil": scipy.sparse.lil_matrix, "bcoo": BCOO.fromdense}
SPARSE["bcsr"] = BCSR.fromdense


@pytest.mark.parametrize("form", SPARSE.values(), ids=SPARSE)
def test_sparse_rows_mean_what_dense_ones_do(form):
    assert_means(with_rows(BOX, ONE, form=form), ONE)
    assert_means(with_rows(with_rows(BOX, ONE, slice(3)), ONE, slice(3, M), form), ONE)
    assert_means(with_rows(with_rows(BOX, ONE, slice(3), form), ONE, slice(3, M)), ONE)


def test_a_batch_of_sparse_rows():
    box = BoxQP.from_hessian(*CASES[:4])
    problem = with_rows(box, CASES, slice(3), lambda A: BCOO.fromdense(A, n_batch=1))
    assert_means(with_rows(problem, CASES, slice(3, M)), CASES)


@planted.every_solver
@pytest.mark.parametrize("form", ["diagonal", "sparse", "operator"])
def test_each_form_of_quadratic_takes_rows(solver, form):
    """The nearest point of the simplex to (1, 0.5, −1), by sparse rows where the quadratic is sparse."""
    quadratic, row = {
        "diagonal": (jaxqp.Diagonal(np.ones(3)), np.ones(3)),
        "sparse": (scipy.sparse.eye_array(3), scipy.sparse.csr_array(np.ones((1, 3)))),
        "operator": (jaxqp.Operator(jnp.multiply, 3, 1.0), np.ones(3)),
    }[form]
    solution = jaxqp.minimize(BoxQP(quadratic, [-2, -1, 2], 0).subject_to(row, 1, 1), solver)
    assert solution.status == Status.OPTIMAL
    assert_close(solution.x, [0.75, 0.25, 0])
    assert_close(np.append(solution.multipliers, solution.row_multipliers), [0, 0, 2.5, -0.5])


@planted.every_solver
def test_no_rows_at_all(solver):
    box = BoxQP([[2, 1], [1, 2]], [-10, 2], lower=0)
    problem = box.subject_to(np.zeros((0, 2)), upper=np.zeros(0))
    assert_same(problem, box.subject_to([]))
    assert_same(problem, QP.from_standard_form([[4, 2], [2, 4]], [-10, 2], lb=0))
    solution = jaxqp.minimize(problem, solver)
    assert solution.row_multipliers.shape == (0,) and problem.violation(solution.x) == 0
    assert_close(solution.x, [2.5, 0])


def test_the_widest_array_decides_the_dtype():
    def dtypes(problem):
        return {leaf.dtype for leaf in jax.tree.leaves(problem)}

    single = BoxQP(np.eye(2, dtype=np.float32))
    assert dtypes(single.subject_to([1, 0.1], 0.1, penalty=2)) == {np.dtype("float32")}
    assert dtypes(single.subject_to(np.ones(2, int), 1)) == {np.dtype("float32")}
    for problem in (
        single.subject_to(np.ones(2), 1),
        single.subject_to([1, 1], 1, penalty=2).subject_to([1, 0], np.ones(1)),
        SMALL.subject_to(np.ones(2, np.float32), 1),
    ):
        assert dtypes(problem) == {np.dtype("float64")}


def test_a_problem_does_not_change_with_the_users_arrays():
    A, upper = np.ones((2, 2)), np.ones(2)
    problem = SMALL.subject_to(A, upper=upper)
    A[:], upper[:] = 7, 7
    assert problem.violation([1, 1]) == 1


def test_labels_match_variables_and_rows():
    names = ["a", "b", "c"]
    box = BoxQP(pd.DataFrame(np.eye(3), names, names))
    table = pd.DataFrame([[3, 1, 2], [6, 4, 5]], ["r", "s"], ["c", "a", "b"])
    problem = box.subject_to(table, upper=pd.Series({"s": 9, "r": 8}), penalty=pd.Series({"s": 2, "r": 1}))
    problem = problem.subject_to(pd.Series({"b": 8, "c": 9, "a": 7}), 1)
    assert problem.matrix.tolist() == [[1, 2, 3], [4, 5, 6], [7, 8, 9]]
    assert problem.row_upper.tolist() == [8, 9, np.inf] and problem.penalty.tolist() == [1, 2, np.inf]
    assert problem.violation(pd.Series({"c": -1, "b": 0, "a": 0})) == 10
    with pytest.raises(ValueError, match="labels of the columns of matrix"):
        problem.subject_to(table.rename(columns={"a": "z"}))
    with pytest.raises(ValueError, match="labels of upper"):
        box.subject_to(table, upper=pd.Series({"r": 1, "t": 2}))


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array], ids=["dense", "sparse"])
def test_replace_and_pickle(form):
    problem = with_rows(BOX, ONE, form=form)
    assert_means(pickle.loads(pickle.dumps(problem)), ONE)
    changed = dataclasses.replace(problem, row_upper=None, box=dataclasses.replace(BOX, linear=0))
    assert_means(changed, ONE._replace(row_upper=np.inf, d=0))
    assert_means(dataclasses.replace(problem, penalty=None), ONE._replace(penalty=np.inf))
    with pytest.raises(ValueError, match=r"row_lower\[0\] is nan"):
        dataclasses.replace(problem, row_lower=np.nan)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array], ids=["dense", "sparse"])
def test_problems_stack_into_a_batch(form):
    singles = [
        with_rows(BoxQP.from_hessian(*own[:4]), own, form=form) for own in map(CASES.member, range(BATCH))
    ]
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *singles)
    assert_means(stacked, CASES)
    assert_same(member(stacked, 3), singles[3])
    assert_close(jaxqp.minimize(stacked).x, CASES.x)


def test_the_standard_form_is_that_of_qpsolvers():
    """The example of its README, where A is a vector."""
    root = np.array([[1.0, 2, 0], [-8, 3, 2], [0, 1, 1]])
    P, q = root.T @ root, np.array([3.0, 2, 3]) @ root
    G, h, A, b = (
        np.array([[1.0, 2, 1], [2, 0, 1], [-1, 2, -1]]),
        np.array([3.0, 2, -2]),
        np.ones(3),
        np.ones(1),
    )
    problem = QP.from_standard_form(P, q, G, h, A, b)
    assert problem.row_lower.tolist() == [-np.inf] * 3 + [1] and problem.row_upper.tolist() == [*h, 1]
    assert_close(jaxqp.minimize(problem).x, np.array([4, -9, 18]) / 13)
    sparse = QP.from_standard_form(*(scipy.sparse.csc_matrix(P), q, scipy.sparse.csc_matrix(G)), h, ub=h)
    assert sparse.violation([1, 0, 0]) == 2 and sparse.value([1, 0, 0]) == P[0, 0] / 2 + q[0]
    with pytest.raises(ValueError, match="G and h go together"):
        QP.from_standard_form(P, q, G)
    with pytest.raises(ValueError, match=r"b has shape \(3,\), but the matrix has 1 row"):
        QP.from_standard_form(P, q, A=A, b=h)
    with pytest.raises(ValueError, match=r"h\[1\] is nan"):
        QP.from_standard_form(P, q, G, [0, np.nan, 0])


EYE = np.eye(2)
BAD_ROWS = [
    ({"matrix": np.ones((2, 3))}, r"matrix has shape \(2, 3\), but the problem has 2 variables"),
    ({"matrix": scipy.sparse.eye_array(3)}, r"matrix has shape \(3, 3\)"),
    ({"matrix": 1}, r"matrix has shape \(\)"),
    ({"matrix": [[1, 2], [3]]}, "matrix is not a rectangular array"),
    ({"matrix": [[1, 0], [np.nan, 1]]}, r"matrix\[1, 0\] is nan"),
    ({"matrix": [1, np.inf]}, r"matrix\[1\] is inf"),
    ({"matrix": scipy.sparse.csr_array([[0, np.nan]])}, r"matrix\[0, 1\] holds nan"),
    ({"lower": np.ones(3)}, r"lower has shape \(3,\), but the matrix has 2 rows"),
    ({"penalty": np.ones((2, 1))}, r"penalty has shape \(2, 1\)"),
    ({"lower": np.ones((3, 2)), "upper": np.ones((4, 2))}, r"lower has \(3,\), upper has \(4,\)"),
    ({"upper": [0, np.nan]}, r"upper\[1\] is nan"),
    ({"lower": [np.inf, 0]}, r"lower\[0\] is inf"),
    ({"lower": [0, 2], "upper": 1}, r"lower\[1\] = 2.0 is above upper\[1\] = 1.0"),
    ({"penalty": [1, -1]}, r"penalty\[1\] is -1.0: it must be at least 0"),
    ({"penalty": [np.nan, 1]}, r"penalty\[0\] is nan"),
]


@pytest.mark.parametrize(("arguments", "message"), BAD_ROWS)
def test_bad_rows_are_named(arguments, message):
    def build(problem):
        with pytest.raises(ValueError, match=message):
            problem.subject_to(**{"matrix": EYE} | arguments)

    build(SMALL)
    build(SMALL.subject_to([1, 1]))
    jax.eval_shape(lambda d: build(BoxQP(EYE, d)), np.ones(2))


def test_other_misuse_is_named():
    for matrix in jaxqp.Diagonal(np.ones(2)), jaxqp.Operator(jnp.multiply, 2, 1.0), 1j * EYE, None:
        with pytest.raises(TypeError, match="matrix must"):
            SMALL.subject_to(matrix)
    with pytest.raises(TypeError, match=r"box must be a jaxqp\.BoxQP"):
        QP(EYE, EYE)
    with pytest.raises(ValueError, match=r"do not broadcast.*\(3,\) and \(4,\)"):
        SMALL.subject_to(EYE, np.ones((3, 2))).subject_to(EYE, np.ones((4, 2)))
    with pytest.raises(ValueError, match=r"do not broadcast: problem has \(3,\), x has \(4,\)"):
        SMALL.subject_to(EYE, np.ones((3, 2))).value(np.ones((4, 2)))
    with pytest.raises(ValueError, match="vmap has split a shared matrix of rows"):
        jax.vmap(jaxqp.minimize)(BoxQP([EYE, EYE]).subject_to(EYE))


BINARY = {
    "qubo": lambda: BoxQP.from_qubo(EYE),
    "ising": lambda: BoxQP.from_ising(1 - EYE),
    "maxcut": lambda: BoxQP.from_maxcut(1 - EYE),
    "replaced": lambda: dataclasses.replace(BoxQP.from_qubo(EYE), constant=1),
    "pickled": lambda: pickle.loads(pickle.dumps(BoxQP.from_qubo(EYE))),
}


@pytest.mark.parametrize("build", BINARY.values(), ids=BINARY)
def test_a_binary_problem_is_never_relaxed_in_silence(build):
    with pytest.raises(ValueError, match="would relax this binary problem") as error:
        build().subject_to([1, 1], 1, 1)
    recipe = re.search('recipe "(.*)"', str(error.value))[1]
    assert f"\n## {recipe}\n" in (Path(__file__).parents[2] / "docs" / "recipes.md").read_text()


def test_what_takes_no_rows_says_so():
    problem = SMALL.subject_to([1, 1], 1)
    solvers = jaxqp.ProjectedNewton(), jaxqp.ProjectedCG(), jaxqp.BranchAndBound()
    for solver in (*solvers, jaxqp.OptaxSolver(optax.sgd(1))):
        with pytest.raises(TypeError, match=rf"{type(solver).__name__} takes no rows: use jaxqp\.ActiveSet"):
            jaxqp.minimize(problem, solver)
    for bound in jaxqp.lower_bound, jaxqp.upper_bound:
        with pytest.raises(TypeError, match="this problem has rows"):
            bound(problem)
