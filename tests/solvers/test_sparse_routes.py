"""Multigrid and sparse factorisations: few steps, and answers that SciPy's own solves confirm."""

import jax
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import stress_sparse
from common import meshes
from reference import quietly

import jaxqp
from jaxqp import BoxQP, Status
from jaxqp._matrices.structure.direct import factoriser


def assert_minimises(x, C, d, lower, error=1e-9):
    x = np.asarray(x)
    free = x > lower + 1e-15
    exact = np.where(free, 0, lower)
    exact[free] = scipy.sparse.linalg.spsolve(C[free][:, free].tocsc(), -(d / 2 + C @ exact)[free])
    np.testing.assert_allclose(x, exact, rtol=0, atol=error)
    assert 0 < free.mean() < 1 and (2 * C @ exact + d).min() > -1e-12


def test_a_fine_mesh_takes_few_steps_in_any_units():
    C, d, lower = meshes.grid(200**2)
    for unit in (np.ones(len(d)), 10 ** np.random.default_rng(0).uniform(-0.2, 0.2, len(d))):
        problem = BoxQP(C * unit * unit[:, None], d * unit, lower / unit)
        solution = jax.jit(jaxqp.minimize)(problem)
        assert solution.status == Status.OPTIMAL and solution.steps < 60
        assert_minimises(solution.x * unit, C, d, lower)


def test_aggregates_follow_strong_couplings():
    chain = scipy.sparse.diags_array([-0.5, 1, -0.5], offsets=[-1, 0, 1], shape=(70, 70))
    C, (_, d, lower) = scipy.sparse.kronsum(chain, 1e-4 * chain, format="csr"), meshes.grid(70**2)
    problem = BoxQP(C, d, lower)
    solution = jaxqp.minimize(problem)
    assert solution.steps < 70
    assert_minimises(solution.x, C, d, lower)
    limited = quietly(jaxqp.minimize, problem, jaxqp.ProjectedCG(max_steps=9))
    assert (limited.status, limited.steps) == (Status.LIMIT, 9)


def test_problems_with_one_pattern_stack_whatever_their_values():
    C, d, lower = meshes.triangulation(2500)
    other = C.copy()
    other.data = np.random.default_rng(0).random(C.nnz).round()
    both = jax.tree.map(lambda *leaves: np.stack(leaves), BoxQP(C, d, lower), BoxQP(other, d, lower))
    np.testing.assert_allclose(
        jax.device_put(both).value(lower), [lower @ (M @ lower + d) for M in (C, other)]
    )


@pytest.mark.parametrize("graph", ["strip", "hubs", "cube"])
def test_a_face_is_factorised(graph):
    rng = np.random.default_rng(0)
    C = stress_sparse.generate(rng, stress_sparse.GRAPHS[graph](), "definite", np.float64).C.tocsr()
    free, shift, b = rng.random(C.shape[0]) < 0.8, rng.random(C.shape[0]) * C.diagonal(), C.diagonal() ** 0.5
    solve = jax.jit(lambda matrix, *face: factoriser(matrix, 1).solve_face(*face)[0])
    y, face = (
        np.asarray(solve(BoxQP(C).quadratic, free, shift, (b * free)[None])),
        (C + scipy.sparse.diags_array(shift))[free][:, free],
    )
    np.testing.assert_allclose(y[free], scipy.sparse.linalg.spsolve(face.tocsc(), b[free]), rtol=1e-9)
    assert not y[~free].any()


def test_the_gradient_on_a_mesh_and_on_a_floating_one():
    C, d, lower = meshes.grid(66**2)
    weights = np.random.default_rng(0).normal(size=len(d))

    @jax.jit
    @jax.grad
    def gradient(d, lower, quadratic, x0):
        return (
            weights
            @ jaxqp.minimize(BoxQP(quadratic, d, lower), jaxqp.GradientProjection(max_steps=0), x0=x0).x
        )

    x = np.maximum(lower, 0)
    free, found = x > lower, np.asarray(gradient(d, lower, BoxQP(C).quadratic, x))
    np.testing.assert_allclose(
        found[free], scipy.sparse.linalg.spsolve(C[free][:, free], -weights[free] / 2), atol=1e-9
    )

    floating = C - scipy.sparse.diags_array(C.sum(axis=1))
    found, unit = np.asarray(gradient(d, lower - 9, BoxQP(floating).quadratic, x)), floating.diagonal()
    np.testing.assert_allclose(-2 * floating @ found, weights - unit * weights.sum() / unit.sum(), atol=1e-5)
    assert abs(unit @ found) < 1e-6 * unit @ abs(found)


def test_sparse_least_squares_takes_few_steps():
    side = 70
    step, same = (
        scipy.sparse.eye_array(side - 1, side, k=1) - scipy.sparse.eye_array(side - 1, side),
        scipy.sparse.eye_array(side),
    )
    A = scipy.sparse.vstack(
        [
            scipy.sparse.kron(step, same),
            scipy.sparse.kron(same, step),
            0.01 * scipy.sparse.eye_array(side**2),
        ],
        "csr",
    )
    y = A @ np.sin(np.arange(side**2) / 900)
    solution = jaxqp.minimize(BoxQP.from_least_squares(A, y, lower=0))
    assert solution.status == Status.OPTIMAL and solution.steps < 120
    assert_minimises(solution.x, (A.T @ A).tocsr(), -2 * A.T @ y, np.zeros(side**2))
