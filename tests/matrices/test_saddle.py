"""The sparse form of the system with rows, against SciPy, and the analysis that a QP carries for it."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg
from jax.experimental.sparse import BCOO

import jaxqp
from jaxqp import BoxQP
from jaxqp._matrices import as_matrix, saddle, saddle_pattern
from jaxqp._matrices.rectangular import as_rectangle
from jaxqp._matrices.structure import saddle_analysis


def chain(size):
    return sp.diags_array([-1.0, 3, -1], offsets=[-1, 0, 1], shape=(size, size)).tocsr()


def control(horizon, states):
    """Dense dynamics with two inputs. The cost is diagonal."""
    rng, width = np.random.default_rng(0), states + 2
    now, then = sp.eye_array(states, width), rng.normal(size=(states, width)) / width
    A = sp.kron(sp.eye_array(horizon), now) + sp.kron(sp.eye_array(horizon, k=-1), then)
    return sp.eye_array(horizon * width).tocsr(), A.tocsr()


def staircase():
    """Dense blocks in both matrices, so that the core is a band with both signs."""
    H, A = control(12, 40)
    return (H + sp.kron(sp.eye_array(12), np.ones((42, 42)))).tocsr(), A


def with_hubs():
    """A budget row, and a variable that is in every row and is linked to all others."""
    A = sp.block_array([[chain(999)[::2], np.ones((500, 1))], [np.ones((1, 999)), None]])
    link = np.full((999, 1), 0.01)
    return sp.block_array([[chain(999), link], [link.T, np.ones((1, 1))]]).tocsr(), A.tocsr()


def repeated_entries():
    A = sp.random_array((300, 600), density=0.005, rng=0)
    return chain(600), sp.coo_array((np.tile(A.data, 2), np.tile(A.coords, 2)), A.shape)


SYSTEMS = {
    "band": staircase,
    "border": with_hubs,
    "repeated entries": repeated_entries,
    "dense quadratic": lambda: (chain(200).toarray(), sp.random_array((2000, 200), density=0.01, rng=0)),
    "diagonal and dense rows": lambda: (
        jaxqp.Diagonal(np.arange(600.0)),
        np.random.default_rng(0).random((3, 600)),
    ),
    "chain and dense rows": lambda: (chain(600), np.random.default_rng(0).random((3, 600))),
}


def form_of(problem, sign=1):
    return saddle.saddle_of(
        as_matrix(problem.box.quadratic, problem.row_lower.dtype), sign, as_rectangle(problem.matrix)
    )


@jax.jit
def solved(problem, shift, compliance, b):
    form = form_of(problem)
    assert isinstance(form, saddle.SparseSaddle)
    return jnp.concatenate(form.solve(form.factorise(shift, compliance), b[: len(shift)], b[len(shift) :]))


def system(C, A, shift, compliance):
    C = sp.diags_array(C.entries) if isinstance(C, jaxqp.Diagonal) else sp.csr_array(C)
    return sp.block_array([[2 * C + sp.diags_array(shift), A.T], [A, sp.diags_array(-compliance)]]).tocsc()


def assert_solves(problem, C, A, error=1e-9):
    rng, (height, size) = np.random.default_rng(1), A.shape
    shift, compliance, b = (
        rng.uniform(0.1, 1, k).astype(problem.row_lower.dtype) for k in (size, height, size + height)
    )
    exact = scipy.sparse.linalg.spsolve(system(C, A, shift, compliance).astype(float), b)
    np.testing.assert_allclose(
        solved(problem, shift, compliance, b), exact, rtol=0, atol=error * abs(exact).max()
    )


@pytest.mark.parametrize("name", SYSTEMS)
def test_a_system_is_solved_however_stiff(name):
    C, A = SYSTEMS[name]()
    problem, rng = BoxQP(C).subject_to(A, 0), np.random.default_rng(0)
    if name == "band":
        core = problem.matrix.analysis.elimination
        assert core.shape[0] > 1 and 0 < core.negative < core.width
    if name == "border":
        assert [*map(len, problem.matrix.analysis.border)] == [1, 1]
    assert_solves(problem, C, A)

    compliance, shift = (10.0 ** rng.choice([-10, 0, 30], length) for length in A.shape)
    K = system(C, A, shift, compliance)
    unit = np.maximum(abs(K.diagonal()), 1) ** -0.5
    b, x = K @ (unit * rng.normal(size=len(unit))), np.zeros(len(unit))
    for _ in range(2):
        x = x + np.asarray(solved(problem, shift, compliance, b - K @ x))
    assert abs(unit * (b - K @ x)).max() < 1e-9 * abs(unit * b).max()


def test_tiny_pivots_of_both_signs_do_not_cancel():
    """An LP whose rows repeat, with coefficients of 1, has many terms that are equal but for their sign."""
    A = sp.vstack([sp.random_array((200, 600), density=0.01, rng=0).tocsr().sign()] * 2).tocsr()
    C, tiny = sp.csr_array((600, 600)), (np.full(600, 1e-8), np.full(400, 1e-8))
    K = system(C, A, *tiny)
    b = K @ np.random.default_rng(0).normal(size=1000)
    assert abs(b - K @ np.asarray(solved(BoxQP(C).subject_to(A, 0), *tiny, b))).max() < 1e-4


def test_float32():
    C, A = (matrix.astype(np.float32) for matrix in with_hubs())
    problem = BoxQP(C).subject_to(A, 0)
    assert problem.row_lower.dtype == np.float32
    assert_solves(problem, C, A, 1e-3)


def test_the_analysis_travels_with_the_problem(monkeypatch):
    C, A = repeated_entries()
    problem = BoxQP(C).subject_to(A, 0)
    other = chain(600) + sp.diags_array([0.1, 0.1], offsets=[-7, 7], shape=(600, 600))
    changed = dataclasses.replace(problem, box=BoxQP(other))
    assert_solves(changed, other, A)

    monkeypatch.delattr(saddle_pattern, "analyse_saddle")
    for same in (
        pickle.loads(pickle.dumps(problem)),
        dataclasses.replace(problem, row_lower=1),
        jax.jit(lambda own: dataclasses.replace(own, row_lower=1))(problem),
        jax.export.deserialize(jax.export.export(jax.jit(lambda own: own))(problem).serialize()).call(
            problem
        ),
    ):
        assert same.matrix.analysis.elimination is not None
        assert_solves(same, C, A)


def test_traced_values_and_batches_share_a_known_pattern():
    C, A = repeated_entries()
    patterns = [(BCOO.from_scipy_sparse(matrix), matrix.shape) for matrix in (C, A)]

    def built(scale):
        quadratic, rows = (BCOO((scale * own.data, own.indices), shape=shape) for own, shape in patterns)
        problem = BoxQP(quadratic).subject_to(rows, 0)
        assert problem.matrix.analysis.elimination is not None
        return problem

    assert_solves(jax.jit(built)(2.0), 2 * C, 2 * A)
    batch = jax.vmap(built)(np.array([2.0, 3.0]))
    assert_solves(jax.tree.map(lambda leaf: leaf[1], batch), 3 * C, 3 * A)


def test_the_factor_of_a_control_problem_grows_with_its_horizon():
    def numbers(horizon):
        C, A = control(horizon, 12)
        problem = BoxQP(C).subject_to(A, 0, 0)
        factor = jax.eval_shape(lambda own: form_of(own).factorise(own.box.linear, own.row_lower), problem)
        return sum(leaf.size for leaf in jax.tree.leaves((problem, factor)))

    assert numbers(200) < 15 * numbers(20)


def test_too_large_a_problem_is_refused(monkeypatch):
    A = sp.random_array((3000, 9000), density=0.001, rng=0)
    monkeypatch.setattr(saddle_analysis, "LARGEST_FACTOR", 10**5)
    problem = BoxQP(chain(9000)).subject_to(A, 0)
    with pytest.raises(ValueError, match=r"9,000 variables and 3,000 rows is too large.*sparse factor would"):
        form_of(problem)
    with pytest.raises(ValueError, match="not traced when the QP is built"):
        jax.eval_shape(lambda rows: form_of(problem.box.subject_to(rows, 0)), BCOO.from_scipy_sparse(A))
