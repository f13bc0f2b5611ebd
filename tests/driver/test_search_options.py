"""A search's pool, its time limit and its use of cores."""

import _thread
import itertools

import jax
import numpy as np
import pytest
import scipy.sparse

import jaxqp
from jaxqp import BoxQP, GlobalSearch, Status
from jaxqp._driver import cpu_threads, timed_search
from jaxqp._tools import platform


def glass(n):
    J = np.triu(np.random.default_rng(n).normal(size=(n, n + 1)))
    return np.triu(J[:, 1:], 1), J.diagonal()


def local_minima(J, h):
    """Their values, least first, from all vertices."""
    spins = np.array(list(itertools.product([-1.0, 1], repeat=len(h))))
    stuck = spins[(spins * (spins @ (J + J.T) + h) <= 0).all(axis=1)]
    return np.sort(np.sum(stuck @ J * stuck, axis=1) + stuck @ h)


def torus(side):
    ring, rng = scipy.sparse.csr_array(np.roll(np.eye(side), 1, axis=1)), np.random.default_rng(0)
    W = scipy.sparse.kronsum(ring, ring).tocsr()
    W.data = rng.choice([-1.0, 1], W.nnz) * rng.uniform(0.1, 1, W.nnz)
    return BoxQP.from_maxcut(W + W.T)


@pytest.mark.parametrize(("n", "wrap"), [(6, lambda f: f), (18, lambda f: f), (18, jax.jit)])
def test_the_pool_has_the_best_local_optima(n, wrap, tmp_path):
    J, h = glass(n)
    problem, expected = BoxQP.from_ising(J, h), np.r_[local_minima(J, h), np.full(8, np.nan)][:8]
    solution = wrap(lambda problem: jaxqp.minimize(problem, GlobalSearch(3, keep=8)))(problem)
    np.testing.assert_allclose(solution.pool.value, expected, rtol=1e-12)
    np.testing.assert_allclose(problem.value(solution.pool.x), expected, rtol=1e-12)
    np.testing.assert_array_equal(solution.pool.x[0], solution.x)
    assert np.isnan(expected[-1]) == (n == 6)
    jaxqp.write(tmp_path / "s.npz", solution)
    np.testing.assert_array_equal(jaxqp.read_solution(tmp_path / "s.npz").pool.x, solution.pool.x)


def test_a_pool_of_continuous_maxima():
    problem = jaxqp.examples.random_indefinite(0, 18)
    x, value = jaxqp.maximize(problem, GlobalSearch(3, keep=5)).pool
    assert (np.diff(value) < 0).all() and (abs(x) < 1).any()
    np.testing.assert_allclose(np.clip(x + problem.gradient(x), -1, 1), x, atol=1e-9)
    assert jaxqp.maximize(BoxQP([[1]], 0, -1, 2)).pool is None


def test_the_answer_does_not_depend_on_the_cores(monkeypatch):
    problem, points = torus(24), []
    for count in (1, 2, 3):
        monkeypatch.setattr(cpu_threads, "count", lambda count=count: count)
        points.append(jaxqp.maximize(problem, GlobalSearch(30)).x.tolist())
    assert points[0] == points[1] == points[2]


def test_a_plain_call_gives_the_answer_of_jit():
    """The cut is padded, has tied optima, and is shared out among four islands."""
    W = np.triu(np.random.default_rng(0).choice([-1.0, 1], (30, 30)), 1)
    problem = BoxQP.from_maxcut(W + W.T)

    def solve(problem, key):
        solution = jaxqp.maximize(problem, GlobalSearch(40, keep=3), key=key)
        return solution.x, solution.value, solution.status, solution.steps, solution.pool

    jitted = jax.jit(solve)
    for key in map(jax.random.key, range(4)):
        jax.tree.map(np.testing.assert_array_equal, solve(problem, key), jitted(problem, key))


def test_a_time_limit_goes_on_past_the_effort_and_ctrl_c_keeps_the_best():
    problem, seen = torus(24), []
    brief = jaxqp.maximize(problem, GlobalSearch(0.01))

    def interrupt_once_better(seconds, best):
        if best is not None and best.steps > 10_000:
            seen.append(float(best.value))
            _thread.interrupt_main()

    with timed_search.watched_by(interrupt_once_better):
        solution = jaxqp.maximize(problem, GlobalSearch(0.01, time_limit=1000))
    assert solution.success and solution.value >= seen[0] > brief.value
    assert problem.value(solution.x) == pytest.approx(float(solution.value))


def test_a_time_limit_on_a_batch_and_on_an_exact_problem():
    J, h = glass(18)
    solution = jaxqp.minimize(BoxQP.from_ising(J, [h, 2 * h]), GlobalSearch(time_limit=0.5))
    np.testing.assert_allclose(solution.value, [local_minima(J, h)[0], local_minima(J, 2 * h)[0]])
    assert jaxqp.maximize(BoxQP([[1]], 0, -1, 2), GlobalSearch(time_limit=1e6)).status == Status.OPTIMAL


def test_a_first_call_under_jit_does_not_make_later_ones_look_traced():
    platform._untraced.cache_clear()
    assert jax.jit(lambda: platform.is_under_transform())() and not platform.is_under_transform()


def test_misuse_is_named():
    problem, solver = BoxQP([[1]], 0, -1, 2), GlobalSearch(time_limit=1)
    with pytest.raises(TypeError, match="time_limit"):
        jax.jit(lambda problem: jaxqp.maximize(problem, solver))(problem)
    with pytest.raises(ValueError, match="history"):
        jaxqp.maximize(problem, solver, history=True)
    for name, value in (("time_limit", 0), ("keep", 0), ("keep", 1.5)):
        with pytest.raises((ValueError, TypeError), match=name):
            GlobalSearch(**{name: value})
