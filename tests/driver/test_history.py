"""The record of a solve, and the pictures."""

import dataclasses

import jax
import matplotlib.figure
import numpy as np
import pytest
from reference import quietly

import jaxqp
from jaxqp import BoxQP

PROBLEM = jaxqp.examples.random_convex(3, 6)


@pytest.mark.parametrize(
    ("verb", "solver"),
    [(jaxqp.minimize, jaxqp.GradientProjection()), (jaxqp.maximize, jaxqp.AlgorithmMax())],
)
def test_entry_k_is_the_solve_stopped_after_k_steps(verb, solver):
    solution = jax.jit(lambda problem: verb(problem, solver, history=True))(PROBLEM)
    value, residual = solution.history
    stopped = quietly(verb, PROBLEM, dataclasses.replace(solver, max_steps=1))
    assert stopped.history is None and value.shape == (1001,) and solution.steps >= 1
    np.testing.assert_allclose([value[0], value[1], residual[1]], [0, stopped.value, stopped.residual])
    np.testing.assert_allclose(value[solution.steps], solution.value)
    np.testing.assert_array_equal(np.isnan(value), np.arange(1001) > solution.steps)


def test_a_batch_has_a_curve_for_each_problem():
    solution = jaxqp.minimize(jaxqp.examples.random_convex(0, 6, batch=3), history=20)
    axes = matplotlib.figure.Figure().subplots(1, 2)
    jaxqp.plot.convergence({"Newton": solution}, axes=axes)
    np.testing.assert_allclose([line.get_ydata()[-1] for line in axes[0].lines], solution.value)
    with pytest.raises(ValueError, match="history"):
        jaxqp.plot.convergence(dataclasses.replace(solution, history=None))


def test_the_drawn_points_lie_on_the_level_sets():
    problem, axes = BoxQP([[2, -1], [-1, 3]], [1, 0], -1, 1), matplotlib.figure.Figure().subplots()
    jaxqp.plot.algorithm_max(problem, [-1, 1], axes=axes)
    lines = {line.get_label(): line.get_xydata() for line in axes.lines}
    assert lines["path"].tolist() == [[-1, 1], [1, -1]]
    np.testing.assert_allclose(problem.value(lines["points y"]), [6, 6, 6])
    tangents = [line.get_xydata() for line in axes.lines if line.get_linestyle() == "--"][:3]
    np.testing.assert_allclose([ends.mean(axis=0) for ends in tangents], lines["points y"], atol=1e-12)
    # A quadratic is the same at both ends of a segment only if it is level in the middle.
    for ends in tangents:
        first, second = problem.value(ends)
        assert first == pytest.approx(second) and first > 6


def test_a_polygon_is_drawn_with_its_corners_and_its_level_set():
    box, axes = BoxQP([[2, -1], [-1, 3]], [1, 0], lower=-1), matplotlib.figure.Figure().subplots()
    jaxqp.plot.algorithm_max(box.subject_to([[1, 1], [1, -1]], upper=[1, 2]), [0, 0.5], axes=axes)
    corners = {tuple(corner) for corner in axes.patches[0].get_xy().round(9)}
    assert corners == {(-1, -1), (1, -1), (1.5, -0.5), (-1, 2)}
    lines = {line.get_label(): line.get_xydata() for line in axes.lines}
    np.testing.assert_allclose(lines["path"][-1], [-1, 2], atol=1e-12)
    np.testing.assert_allclose(box.value(lines["points y"]), [17, 17, 17])
    with pytest.raises(ValueError, match="bounded polygon"):
        jaxqp.plot.algorithm_max(box.subject_to([1, -1], upper=2))


def test_convergence_draws_again_on_axes_that_hold_a_long_run():
    problem = jaxqp.examples.random_planted(0, 8).problem
    solution = jaxqp.minimize(problem, jaxqp.GradientProjection(), history=200)
    axes = matplotlib.figure.Figure().subplots(1, 2)
    for _ in range(2):
        jaxqp.plot.convergence(solution, axes=axes)
    assert [(side.get_xscale(), len(side.lines)) for side in axes] == [("symlog", 2), ("linear", 2)]
