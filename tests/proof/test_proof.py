"""Bounds, and branch and bound."""

import _thread
import threading

import jax
import numpy as np
import pytest
import reference
import stress_bounds
from common import exact, harness
from reference import quietly
from test_contract import assert_lowers

import jaxqp
from jaxqp import BoxQP, BranchAndBound, Status
from jaxqp._proof import tree
from jaxqp._proof.bounds.certificate import lift
from jaxqp._proof.bounds.semidefinite import begin
from jaxqp._proof.quadratic import Box, Quadratic
from jaxqp._proof.spatial_branching import split

inf = np.inf
SADDLE = BoxQP([[2, 1], [1, -1]], [-3, -1], 0, 1)


def complete_graph(n, seed=0):
    """With nearly equal weights, so many cuts are nearly the best that the root cannot close."""
    W = np.triu(1 + 0.01 * np.random.default_rng(seed).random((n, n)), 1)
    return W + W.T


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_no_bound_cuts_off_the_truth(dtype):
    counts = stress_bounds.run(1, 60, 7, dtype, efforts=(1e-4, 0.2))
    assert counts["cut off the truth"] == counts["not finite"] == 0
    assert counts["proved"] == 60


@pytest.mark.parametrize("memory", [2**29, 0])
def test_a_tree_matches_enumeration_with_or_without_room_for_open_nodes(memory, monkeypatch):
    monkeypatch.setattr(tree, "_MOST_BYTES", memory)
    C, d, lower, upper = reference.arrays(BoxQP.from_maxcut(complete_graph(7)))
    # One variable that curves inward makes it a problem for the tree of boxes.
    C = C - np.diag(np.eye(7)[0] / 100)
    problem = BoxQP(C, d, lower, upper, 10)
    best = float(problem.constant) - exact.enumerate_minimum(-C, -d, lower, upper)[0]
    solution = jaxqp.maximize(problem, BranchAndBound(gap=1e-7))
    assert solution.status == Status.OPTIMAL and solution.steps > 1
    assert solution.value == pytest.approx(best, rel=1e-13) and best <= solution.bound <= best * (1 + 1e-7)

    limited = quietly(jaxqp.maximize, problem, BranchAndBound(max_nodes=1))
    assert (limited.status, limited.steps) == (
        Status.LIMIT,
        1,
    ) and limited.value <= best + 1e-12 < limited.bound
    assert limited.gap == pytest.approx(float(limited.bound / limited.value) - 1)


def test_a_split_keeps_the_maximiser_even_inside_the_box():
    """The whole tree would hide a loss, since it mostly has the best point before it splits."""
    rng, box, inside = np.random.default_rng(0), Box(-np.ones(4), np.ones(4)), 0
    for G, d in zip(rng.normal(size=(40, 4, 4)), rng.normal(size=(40, 4)), strict=True):
        C = np.where(np.eye(4), rng.choice([2, 2, -1], 4), G + G.T)
        x, lifted = exact.enumerate_minimum(C, d, *box)[1], lift(np, -C, -d, 0.0, *box)
        k, *halves = split(Quadratic(-C, -d, box), box, lifted, begin(5))
        assert any(((lower <= x) & (x <= upper)).all() for lower, upper in halves)
        assert all(upper[k] - lower[k] < 2 for lower, upper in halves)
        inside += abs(x[k]) < 1
    assert inside > 3


def test_integer_values_close_what_the_relaxation_leaves_open():
    clique = BoxQP.from_maxcut(1 - np.eye(7))
    with stress_bounds.forced("semidefinite"):
        solution = jaxqp.maximize(clique, BranchAndBound(gap=0))
    assert (solution.value, solution.bound, solution.gap, solution.steps) == (12, 12, 0, 1)
    assert jaxqp.upper_bound(clique) == pytest.approx(12.25, rel=1e-4)


def test_convex_and_separable_problems_need_no_node():
    example = jaxqp.examples.random_planted(0, 7)
    solution = jaxqp.minimize(example.problem, BranchAndBound())
    assert (solution.status, solution.steps) == (Status.OPTIMAL, 0) and solution.gap < 1e-10
    np.testing.assert_allclose(solution.x, example.x, atol=1e-10)
    entries, d = np.tile([1.0, -1, 0], 2000), np.tile([-1.0, 0, 2], 2000)
    for matrix, count in ((jaxqp.Diagonal(entries), 6000), (np.diag(entries[:6]), 6)):
        problem, best = BoxQP(matrix, d[:count], -1, 2), -6.25 * count / 3
        solution = jaxqp.minimize(problem, BranchAndBound())
        assert (solution.status, solution.value) == (Status.OPTIMAL, best)
        assert best * (1 + 1e-9) < solution.bound <= best
    assert -12500.001 < jaxqp.lower_bound(BoxQP(jaxqp.Diagonal(entries), d, -1, 2)) <= -12500


def test_infinite_bounds_are_confined_or_refused_by_name():
    confined = jaxqp.minimize(BoxQP(SADDLE.quadratic, SADDLE.linear, [-inf, 0], [inf, 1]), BranchAndBound())
    assert (confined.status, confined.x.tolist()) == (Status.OPTIMAL, [0.25, 1])
    assert quietly(jaxqp.minimize, BoxQP(SADDLE.quadratic), BranchAndBound()).status == Status.UNBOUNDED
    with pytest.raises(ValueError, match=r"upper\[0\] is infinite"):
        jaxqp.minimize(BoxQP([[1, -2], [-2, 1]], 1, 0, inf), BranchAndBound())
    assert jaxqp.lower_bound(BoxQP(SADDLE.quadratic, SADDLE.linear, 0, inf)) == -inf


def test_the_time_limit_and_ctrl_c_return_the_best_so_far(capsys):
    problem = BoxQP.from_maxcut(complete_graph(41))
    timed = quietly(jaxqp.maximize, problem, BranchAndBound(time_limit=1, progress=True))
    assert "nodes" in capsys.readouterr().err
    threading.Timer(1, _thread.interrupt_main).start()
    for solution in (timed, quietly(jaxqp.maximize, problem, BranchAndBound(time_limit=100))):
        assert solution.status == Status.LIMIT and 420 < solution.value < solution.bound < inf
        assert solution.value == pytest.approx(float(problem.value(solution.x)))


def test_under_a_transform_the_error_points_to_the_bound():
    for solve in (
        lambda p: jaxqp.maximize(p, BranchAndBound()),
        lambda _: jaxqp.maximize(SADDLE, BranchAndBound()),
    ):
        with pytest.raises(TypeError, match="upper_bound"):
            jax.jit(solve)(SADDLE)


def test_bounds_under_vmap_with_bad_data_and_on_accelerators():
    linear = np.array([[-3.0, -1], [np.nan, 0]])
    bounds = jax.jit(jax.vmap(lambda d: jaxqp.lower_bound(BoxQP(SADDLE.quadratic, d, 0, 1))))(linear)
    assert -2.1251 < bounds[0] <= -2.125 and bounds[1] == -inf
    problem = jaxqp.examples.random_indefinite(0, 6, dtype=np.float32)
    assert_lowers(lambda *data: jaxqp.upper_bound(BoxQP(*data)), *jax.tree.leaves(problem))


def test_bad_options_and_sizes_are_named():
    for options in ({"gap": -1}, {"time_limit": 0}, {"max_nodes": 1.5}):
        with pytest.raises((ValueError, TypeError), match=next(iter(options))):
            BranchAndBound(**options)
    with pytest.raises(ValueError, match="at most 5000"):
        jaxqp.upper_bound(BoxQP(jaxqp.Operator(lambda _, x: x, 5001), 0, 0, 1))


def test_public_instances(listed):
    for instance in listed("spar/spar060-020-*", "biqmac/g05_60.[12]"):
        solution = jaxqp.maximize(harness.read(instance), BranchAndBound())
        assert solution.status == Status.OPTIMAL and solution.value == pytest.approx(instance.value, rel=1e-6)


def test_the_bound_stays_tight_where_every_variable_curves_inward():
    rough = jaxqp.examples.random_indefinite(0, 30, batch=4)
    problems = BoxQP(rough.quadratic - 0.6 * np.eye(30), 0.2 * rough.linear, -1, 1)
    ratio = jaxqp.upper_bound(problems) / jaxqp.maximize(problems).value
    assert (ratio >= 1).all() and (ratio < 1.05).all()
