"""Binary problems: their constructors, their vertices, and proofs that an offset cannot fool."""

import dataclasses
import itertools

import jax
import numpy as np
import pytest
import scipy.sparse
from reference import quietly
from test_contract import SOLVERS

import jaxqp
from jaxqp import BoxQP, BranchAndBound, Status

WEIGHTS, PROFITS = 3 + 7 * np.arange(14) % 11, 4 + (5 * np.arange(14) ** 2 + np.arange(14)) % 13


def knapsack(with_constant):
    load = np.r_[WEIGHTS, 2 ** np.arange(6)]
    Q = 1000 * np.outer(load, load) - np.diag(2 * 63 * 1000 * load + np.r_[PROFITS, np.zeros(6)])
    return BoxQP.from_qubo(Q, 1000 * 63**2 * with_constant)


@pytest.mark.parametrize(
    "solver", [*(entry.solver for entry in SOLVERS.values()), BranchAndBound()], ids=[*SOLVERS, "proof"]
)
def test_every_solver_returns_a_vertex(solver):
    free_spin = jaxqp.minimize(BoxQP.from_ising(np.zeros((2, 2)), [1, 0]), solver)
    assert free_spin.x[0] == -1 and abs(free_spin.x[1]) == 1
    coupled = quietly(jaxqp.minimize, BoxQP.from_ising([[0, 1], [0, 0]]), solver)
    assert (abs(coupled.x) == 1).all() and coupled.value == -1


def test_a_vertex_under_jit_however_the_problem_gets_there():
    def solve(problem):
        return jaxqp.minimize(problem, jaxqp.GradientProjection()).value

    def inside(J):
        problem = BoxQP.from_ising(J)
        return solve(problem), solve(dataclasses.replace(problem, constant=0)), jax.jit(solve)(problem)

    assert jax.jit(inside)(np.array([[0.0, 1], [0, 0]])) == (-1, -1, -1)


def test_a_sparse_problem_reaches_a_vertex_too():
    ring = scipy.sparse.eye_array(3000, k=1)
    solution = quietly(jaxqp.minimize, BoxQP.from_ising(ring))
    assert solution.status == Status.NONCONVEX and (abs(solution.x) == 1).all() and solution.value < 0


def test_being_binary_is_read_from_the_data(tmp_path):
    problem = BoxQP.from_ising(np.zeros((2, 2)), [1, 0])
    jaxqp.write(tmp_path / "p.npz", problem)
    for same in (jax.jit(lambda p: p)(problem), jaxqp.read(tmp_path / "p.npz").problem):
        assert abs(jaxqp.minimize(same).x[1]) == 1
    assert abs(jaxqp.minimize(dataclasses.replace(problem, linear=[-1, 0])).x).tolist() == [1, 1]
    assert jaxqp.minimize(dataclasses.replace(problem, upper=2)).x.tolist() == [-1, 0]
    assert jaxqp.minimize(jax.tree.map(lambda leaf: 2 * leaf, problem)).x.tolist() == [-2, 0]


def test_dicts_and_constants():
    spins = np.array(list(itertools.product([-1, 1], repeat=3)))
    a, b, c = spins.T
    by_index = BoxQP.from_ising({(0, 1): 2, (1, 0): 1, (1, 1): 4}, {2: -1}, constant=5)
    by_name = BoxQP.from_ising({("y", "x"): 3}, {"z": -1}, constant=9)
    for problem in (by_index, by_name):
        np.testing.assert_array_equal(problem.value(spins), 3 * a * b - c + 9)
    assert BoxQP.from_qubo({(0, 0): 1, (0, 999): -3}, 7).value(np.ones(1000)) == 5
    assert BoxQP.from_maxcut({(0, 1): 3, (1, 2): 1, (2, 1): 1}).value([1, -1, 1]) == 4
    with pytest.raises(TypeError, match="couplings must have pairs"):
        BoxQP.from_ising({0: 1}, {(0, 1): 2})
    with pytest.raises(TypeError, match="must sort"):
        BoxQP.from_qubo({(0, "a"): 1})


@pytest.mark.parametrize("with_constant", [True, False])
def test_a_knapsack_is_proved(with_constant):
    solution = jaxqp.minimize(knapsack(with_constant), BranchAndBound())
    assert solution.status == Status.OPTIMAL and solution.bound == solution.value
    assert PROFITS @ solution.x[:14] == 84 and WEIGHTS @ solution.x[:14] <= 63


def test_a_partition_is_proved():
    numbers = np.random.default_rng(0).integers(10**7, 10**8, 30)
    halves = [np.array(list(itertools.product([-1, 1], repeat=15))) @ part for part in numbers.reshape(2, 15)]
    sums = np.sort(halves[1])
    nearest = np.searchsorted(sums, -halves[0]).clip(1, len(sums) - 1)
    least = min(abs(halves[0] + sums[nearest - side]).min() for side in (0, 1))
    # The products are exact but their sum on the diagonal is not, which shifts every value alike.
    solution = jaxqp.minimize(BoxQP.from_ising(np.outer(numbers, numbers)), BranchAndBound())
    assert solution.status == Status.OPTIMAL and abs(numbers @ np.asarray(solution.x, int)) == least


def test_a_proof_prints_its_gap_and_takes_an_absolute_one():
    W = np.triu(1 + 0.01 * np.random.default_rng(0).random((41, 41)), 1)
    solution = jaxqp.maximize(BoxQP.from_maxcut(W + W.T), BranchAndBound(gap=0, absolute_gap=2))
    gap = float(solution.bound - solution.value)
    assert solution.status == Status.OPTIMAL and 0 < gap <= 2
    assert f"no point is better by more than {gap:.3g}" in repr(solution)
    with pytest.raises(ValueError, match="absolute_gap"):
        BranchAndBound(absolute_gap=-1)
