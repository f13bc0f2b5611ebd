"""Penalty QUBOs with a thousand variables or more, shuffled, each with an optimum from another method.

From seed to seed, the penalty goes from twice what is needed to a thousand times that.
"""

import numpy as np
import scipy.optimize
import scipy.sparse
from common.penalties import STIFFNESS, Penalised, permutation, with_equations
from scipy.optimize import LinearConstraint
from scipy.sparse import diags_array, eye_array, kron


def shuffled(case: Penalised, seed: int) -> Penalised:
    """Well-filled matrices are dense, and so is every other one of the rest, up to 2,000 variables."""
    size = case.Q.shape[0]
    order = np.random.default_rng(seed).permutation(size)
    Q = scipy.sparse.csr_array(case.Q)[order][:, order]
    Q = Q.toarray() if Q.nnz > 0.1 * size**2 or (seed % 2 and size <= 2000) else Q
    return case._replace(Q=Q, violation=lambda x: case.violation(x[np.argsort(order)]))


def _stiffness(seed: int) -> float:
    return STIFFNESS[seed % 4]


def _integer_minimum(cost: np.ndarray, *constraints: LinearConstraint) -> scipy.optimize.OptimizeResult:
    options = {"mip_rel_gap": 0}
    return scipy.optimize.milp(cost, constraints=constraints, integrality=1, bounds=(0, 1), options=options)


def assignment(seed: int, size: int = 40) -> Penalised:
    cost = np.random.default_rng(seed).integers(1, 101, (size, size)).astype(float)
    least = cost[scipy.optimize.linear_sum_assignment(cost)].sum()
    return with_equations(diags_array(cost.ravel()), *permutation(size), 100 * _stiffness(seed), least)


def tour(seed: int, cities: int = 30) -> Penalised:
    """The optimum is from an integer programme, to which subtours are added as they appear."""
    points = 100 * np.random.default_rng(seed).random((cities, 2))
    distance, ends = np.linalg.norm(points[:, None] - points, axis=-1).round(), np.triu_indices(cities, 1)
    constraints = [LinearConstraint((np.arange(cities)[:, None, None] == ends).any(axis=1), 2, 2)]
    while True:
        best = _integer_minimum(distance[ends], *constraints)
        edges = scipy.sparse.coo_array((best.x.round(), ends), (cities, cities)) != 0
        count, labels = scipy.sparse.csgraph.connected_components(edges, directed=False)
        if count == 1:
            break
        constraints += [
            LinearConstraint((labels[ends[0]] == k) != (labels[ends[1]] == k), 2) for k in range(count)
        ]
    cost = kron(distance, np.roll(np.eye(cities), 1, axis=1))
    return with_equations(cost, *permutation(cities), _stiffness(seed) * distance.max(), round(best.fun))


def colouring(seed: int, nodes: int = 400) -> Penalised:
    """Four colours are planted, and the mean degree is 7.5."""
    rng = np.random.default_rng(seed)
    pairs = np.unique(np.sort(rng.integers(nodes, size=(12 * nodes, 2))), axis=0)
    pairs = rng.permutation(pairs[pairs[:, 0] % 4 != pairs[:, 1] % 4])[: round(3.75 * nodes)]
    clashes = kron(scipy.sparse.coo_array((np.ones(len(pairs)), pairs.T), (nodes, nodes)), eye_array(4))
    one_each = kron(eye_array(nodes), np.ones((1, 4)))
    return with_equations(clashes, one_each, np.ones(nodes), _stiffness(seed) / 2, 0)


def independent_set(seed: int, nodes: int = 2000) -> Penalised:
    """The graph is bipartite, so König's theorem gives the optimum from a matching."""
    half = nodes // 2
    ends = np.random.default_rng(seed).integers(half, size=(2, 2 * nodes))
    across = scipy.sparse.csr_array((np.ones(2 * nodes), ends), (half, half)).sign()
    matched = np.sum(scipy.sparse.csgraph.maximum_bipartite_matching(across) >= 0)
    edges = kron([[0, 1], [0, 0]], across)
    return Penalised(
        10 * _stiffness(seed) * edges - eye_array(nodes), 0, matched - nodes, lambda x: x @ edges @ x
    )


def selection(seed: int, items: int = 800, chosen: int = 60) -> Penalised:
    """Items have costs, and some pairs gain together. The pairs are disjoint, so `milp` is quick."""
    rng = np.random.default_rng(seed)
    costs, gains = -rng.integers(1, 201, items), -rng.integers(0, 101, items // 2)
    both = np.kron(np.eye(items // 2), np.ones((2, 1)))
    constraints = (
        LinearConstraint(np.r_[np.ones(items), 0 * gains], chosen, chosen),
        LinearConstraint(np.c_[np.eye(items), -both], 0),
    )
    best = round(_integer_minimum(np.r_[costs, gains], *constraints).fun)
    cost = np.diag(costs) + np.kron(np.diag(gains), [[0, 1], [0, 0]])
    return with_equations(cost, np.ones((1, items)), np.array([chosen]), 300 * _stiffness(seed), best)


def generalised_assignment(seed: int, jobs: int = 100, machines: int = 6) -> Penalised:
    """Type C of Martello and Toth. Slack bits turn each capacity into an equation."""
    rng = np.random.default_rng(seed)
    loads, costs = rng.integers(5, 26, (machines, jobs)), rng.integers(10, 51, machines * jobs)
    capacities = (0.8 * loads.sum(axis=1) / machines).astype(int)
    once, filled = np.tile(np.eye(jobs), machines), scipy.linalg.block_diag(*loads)
    best = _integer_minimum(costs, LinearConstraint(once, 1, 1), LinearConstraint(filled, ub=capacities))
    slack = np.kron(np.eye(machines), 2 ** np.arange(int(capacities.max()).bit_length()))
    A = np.block([[once, np.zeros((jobs, slack.shape[1]))], [filled, slack]])
    cost = np.diag(np.r_[costs, np.zeros(slack.shape[1])])
    return with_equations(cost, A, np.r_[np.ones(jobs), capacities], 100 * _stiffness(seed), round(best.fun))


FAMILIES = {
    family.__name__: family
    for family in (assignment, colouring, independent_set, selection, tour, generalised_assignment)
}
