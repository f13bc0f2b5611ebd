"""Constrained problems as penalty QUBOs (after Lucas, 2014), each with an optimum found by another method.

From seed to seed, the penalty goes from twice what is needed to a thousand times that.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import scipy.sparse

import jaxqp

STIFFNESS = 2, 10, 100, 1000


class Penalised(NamedTuple):
    """Minimise x·Qx + constant over bits. `violation` is zero where x is feasible."""

    Q: Any
    constant: float
    optimum: float
    violation: Callable[[np.ndarray], float]

    def problem(self) -> jaxqp.BoxQP:
        return jaxqp.BoxQP.from_qubo(self.Q, self.constant)

    def judge(self, x: np.ndarray) -> tuple[bool, bool]:
        """Whether x is feasible, and whether it is optimal."""
        x = np.asarray(x, float)
        feasible = self.violation(x) == 0
        return feasible, feasible and x @ self.Q @ x + self.constant <= self.optimum + 1e-6


def with_equations(cost: Any, A: Any, b: np.ndarray, weight: float, best: float) -> Penalised:
    """It is sparse if the cost is."""
    A = scipy.sparse.csr_array(A, dtype=float)
    Q = cost + weight * (A.T @ A - 2 * scipy.sparse.diags_array(b @ A))
    return Penalised(Q, weight * float(b @ b), best, lambda x: np.abs(A @ x - b).sum())


def permutation(size: int) -> tuple[np.ndarray, np.ndarray]:
    eye, ones = np.eye(size), np.ones(size)
    return np.vstack([np.kron(eye, ones), np.kron(ones, eye)]), np.ones(2 * size)


def tour(seed: int, cities: int = 10) -> Penalised:
    points = np.random.default_rng(seed).random((cities, 2))
    distance = np.linalg.norm(points[:, None] - points, axis=-1)
    orders = np.array([(0, *order) for order in itertools.permutations(range(1, cities))])
    shortest = distance[orders, np.roll(orders, 1, axis=1)].sum(axis=1).min()
    cost = np.kron(distance, np.roll(np.eye(cities), 1, axis=1))
    return with_equations(cost, *permutation(cities), STIFFNESS[seed % 4] * distance.max(), shortest)


def assignment(seed: int, size: int = 10) -> Penalised:
    cost = np.random.default_rng(seed).random((size, size))
    least = cost[scipy.optimize.linear_sum_assignment(cost)].sum()
    return with_equations(np.diag(cost.ravel()), *permutation(size), STIFFNESS[seed % 4], least)


def colouring(seed: int, nodes: int = 50) -> Penalised:
    """Three colours are planted. The mean degree is 4.6, where such graphs are hardest."""
    rng = np.random.default_rng(seed)
    planted = rng.permutation(nodes) % 3
    pairs = np.argwhere(np.triu(planted[:, None] != planted))
    edges = np.zeros((nodes, nodes))
    edges[tuple(rng.permutation(pairs)[: round(2.3 * nodes)].T)] = 1
    clashes, one_each = np.kron(edges, np.eye(3)), np.kron(np.eye(nodes), np.ones(3))
    found = with_equations(clashes, one_each, np.ones(nodes), STIFFNESS[seed % 4] / 2, 0)
    return found._replace(violation=lambda x: found.violation(x) + x @ clashes @ x)


def knapsack(seed: int, items: int = 20) -> Penalised:
    """Slack bits turn the capacity into an equation."""
    weights, profits = np.random.default_rng(seed).integers(1, 21, (2, items))
    capacity = int(weights.sum()) // 2
    best = np.zeros(capacity + 1)
    for weight, profit in zip(weights, profits, strict=True):
        best[weight:] = np.maximum(best[weight:], best[:-weight] + profit)
    slack = 2 ** np.arange(capacity.bit_length())
    cost, load = -np.diag(np.r_[profits, 0 * slack]), np.r_[weights, slack][None]
    return with_equations(cost, load, np.array([capacity]), STIFFNESS[seed % 4] * profits.max(), -best[-1])


def independent_set(seed: int, nodes: int = 100) -> Penalised:
    rng = np.random.default_rng(seed)
    edges, weights = np.triu(rng.random((nodes, nodes)) < 0.08, 1), rng.uniform(0.5, 1.5, nodes)
    apart = scipy.optimize.LinearConstraint(np.eye(nodes)[np.argwhere(edges)].sum(axis=1), ub=1)
    best = scipy.optimize.milp(
        -weights, constraints=apart, integrality=1, bounds=(0, 1), options={"mip_rel_gap": 0}
    )
    Q = 1.5 * STIFFNESS[seed % 4] * edges - np.diag(weights)
    return Penalised(Q, 0, -weights @ best.x.round(), lambda x: x @ edges @ x)


FAMILIES = {family.__name__: family for family in (tour, colouring, knapsack, assignment, independent_set)}
