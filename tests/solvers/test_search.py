"""GlobalSearch, and the binary problems that it serves."""

import itertools

import jax
import numpy as np
import pytest
import reference
import scipy.sparse
from reference import quietly

import jaxqp
from jaxqp import BoxQP, GlobalSearch, Status

inf = np.inf


def search(problem, effort=1, **options):
    return quietly(jaxqp.minimize, problem, GlobalSearch(effort), **options)


def vertices(n, low, high):
    return np.array(list(itertools.product([low, high], repeat=n)), float)


@pytest.mark.parametrize("n", [4, 8])
def test_it_matches_enumeration(n):
    rng = np.random.default_rng(n)
    convex = reference.arrays(jaxqp.examples.random_convex(0, n, batch=20))[0]
    indefinite = reference.arrays(jaxqp.examples.random_indefinite(0, n, batch=40))[0]
    C = np.concatenate([-convex, indefinite + rng.choice([0, 0.5], (40, 1, 1)) * np.eye(n)])
    d, lower, upper = rng.normal(size=(60, n)), -rng.uniform(0, 2, (60, n)), rng.uniform(0, 2, (60, n))
    solution = search(BoxQP(C, d, lower, upper))
    values, points = zip(*map(reference.enumerate_minimum, C, d, lower, upper), strict=True)
    np.testing.assert_allclose(solution.value, values, rtol=1e-12)
    np.testing.assert_allclose(solution.x, points, atol=1e-9)
    assert ((lower < solution.x) & (solution.x < upper)).any()
    assert (solution.status[:20] == Status.OPTIMAL).all() and solution.success.all()
    assert (solution.status[20:] == Status.OPTIMAL).all() == (n == 4)


@pytest.mark.parametrize(
    ("data", "x", "value"),
    [
        (([[0, 1], [1, 0]], 0, -1, [2, 3]), [-1, 3], -6),
        (([[2, 1], [1, -1]], [-3, -1], 0, 1), [0.25, 1], -2.125),
        (([[2, 1], [1, -1]], [-3, -1], [-inf, 0], [inf, 1]), [0.25, 1], -2.125),
        (([[0, 1], [1, -1]], [1, 0], 0, [inf, 2]), [0, 2], -4),
        (([[1, 2], [2, 1]], [-2, -4], 0, inf), [0, 2], -4),
    ],
)
def test_saddles_and_infinite_bounds(data, x, value):
    solution = search(BoxQP(*data))
    assert solution.success and solution.value == pytest.approx(value, abs=1e-13)
    np.testing.assert_allclose(solution.x, x, atol=1e-12)


@pytest.mark.parametrize(
    "data",
    [
        ([[1, 0], [0, -1]],),
        ([[0, -1], [-1, 0]], [1, 1], 0, [inf, 1]),
        ([[1, -2], [-2, 1]], [1e6, 1e6], 0, inf),
        ([[1, -1], [-1, 1]], [-1, -2], 0, inf),
    ],
)
def test_unbounded(data):
    assert search(BoxQP(*data)).status == Status.UNBOUNDED


@pytest.mark.parametrize("effort", [0.01, 1, 10])
def test_a_small_penalty_problem_at_every_effort(effort):
    C = [[3, -20, 0, 0], [0, 4, -20, 0], [0, 0, 3, -20], [0, 0, 0, 1]]
    solution = jaxqp.maximize(BoxQP(C, 0, 0, 1), GlobalSearch(effort))
    assert (solution.x.tolist(), solution.value) == ([1, 0, 1, 0], 6)


def test_one_infinite_bound_in_a_larger_problem():
    C, d, lower, _ = reference.arrays(jaxqp.examples.random_indefinite(0, 16))
    C = C + np.diag(9 * (np.arange(16) == 0))
    endless, finite = (search(BoxQP(C, d, lower, np.r_[top, np.ones(15)])) for top in (inf, 5))
    assert endless.success and endless.value == pytest.approx(float(finite.value))


@pytest.mark.parametrize("upper", [3, 1e12, inf])
def test_an_idle_variable_does_not_cost_the_bound_on_the_value(upper):
    solution = search(BoxQP(np.diag([1, 0]), 0, [1, 0], [1, upper]))
    assert solution.status == Status.OPTIMAL and 1 - 1e-12 < solution.bound <= 1


def test_a_huge_bound_that_does_not_bind_leaves_a_tight_bound_on_the_value():
    solution = search(BoxQP([[-1, 5e-13], [5e-13, 0]], 0, 0, [1, 1e12]))
    assert solution.status == Status.OPTIMAL and -1 - 1e-12 < solution.bound <= -1


def test_separable_problems_are_exact_at_any_size():
    rng = np.random.default_rng(0)
    entries, d = rng.integers(-2, 3, 500), rng.integers(-4, 5, 500)
    grid = np.linspace(-1, 2, 13)[:, None]
    best = (entries * grid**2 + d * grid).min(axis=0).sum()
    for matrix in (jaxqp.Diagonal(entries), scipy.sparse.diags_array(entries * 1.0)):
        solution = search(BoxQP(matrix, d, -1, 2))
        assert solution.status == Status.OPTIMAL and solution.value == pytest.approx(best, abs=1e-10)


def test_it_is_never_worse_than_algorithm_max():
    problems = jaxqp.examples.random_convex(0, 60, batch=30)
    x0 = np.random.default_rng(0).uniform(-1, 1, (30, 60))
    paper = jaxqp.maximize(problems, jaxqp.AlgorithmMax(), x0=x0).value
    assert (jaxqp.maximize(problems, GlobalSearch(0.01), x0=x0).value >= paper).all()
    assert (jaxqp.maximize(problems, x0=x0).value > paper).mean() > 0.5


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_binary_constructors_agree_on_every_vertex(form):
    rng = np.random.default_rng(0)
    Q, h = rng.integers(-5, 6, (6, 6)).astype(float), rng.normal(size=6)
    bits, spins, W = vertices(6, 0, 1), vertices(6, -1, 1), Q + Q.T
    cuts = [W[np.ix_(s > 0, s < 0)].sum() for s in spins]
    np.testing.assert_allclose(BoxQP.from_qubo(form(Q)).value(bits), reference.value(Q, 0, bits))
    np.testing.assert_allclose(BoxQP.from_ising(form(Q), h).value(spins), reference.value(Q, h, spins))
    np.testing.assert_allclose(BoxQP.from_maxcut(form(W)).value(spins), cuts)


@pytest.mark.parametrize("form", ["dense", "sparse", "operator"])
def test_a_planted_cut_is_found_and_is_binary(form):
    rng, n = np.random.default_rng(0), 150
    side = rng.choice([-1, 1], n)
    W = np.triu((rng.random((n, n)) < 0.04) * 10 ** rng.uniform(0, 5, (n, n)), 1) * (side[:, None] != side)
    W[7] = W[:, 7] = 0
    problem = BoxQP.from_maxcut(scipy.sparse.csr_array(W + W.T) if form == "sparse" else W + W.T)
    if form == "operator":
        problem = BoxQP(jaxqp.Operator(jax.numpy.matmul, n, problem.quadratic), 0, -1, 1, problem.constant)
    solution = jaxqp.maximize(problem, GlobalSearch(3))
    assert (abs(solution.x) == 1).all() and solution.value == pytest.approx(W.sum(), rel=1e-13)


def test_keys_give_different_searches_and_can_be_a_batch():
    problem, keys = jaxqp.examples.random_indefinite(0, 400), jax.random.split(jax.random.key(0), 4)
    batch = search(problem, 0.05, key=keys)
    assert len(set(batch.value.round(6).tolist())) > 1
    assert search(problem, 0.05, key=keys[2]).value == pytest.approx(float(batch.value[2]))


def test_bad_effort_is_named():
    with pytest.raises(ValueError, match="effort"):
        GlobalSearch(0)
