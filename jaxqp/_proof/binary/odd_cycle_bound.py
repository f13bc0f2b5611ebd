"""The linear relaxation of a sparse graph, with odd-cycle inequalities (Barahona and Mahjoub 1986).

With x_uv for s_u s_v, the product of x round a cycle is 1. So for signs a whose product is −1, at least one
a x on the cycle is −1, and Σ a x ≤ length − 2. Shortest paths find the violated ones. For any multipliers
λ ≥ 0 of such rows Ax ≤ b, the value w·x is at most λ·b + Σ |w − A′λ|, and that sum is the bound.
"""

import functools
import math

import numpy as np
import scipy

from jaxqp._proof.binary.graph import Contraction, Graph, distinct_edges
from jaxqp._proof.binary.linear_program import Inequalities, LinearProgram
from jaxqp._proof.binary.relaxation import Progress, Relaxed, has_stalled
from jaxqp._proof.quadratic import EPS

_PATIENCE, _ROOT_PATIENCE = 10, 150
# Each edge of a path costs a little extra, so that short cycles come first. That falls as those run out.
_SURCHARGES = (0.1, 0.02, 1e-5)
_LEAST_VIOLATION = 1e-3
_CUTS_A_NODE = 4
_MOST_DISTANCES = 2**22
# HiGHS's tolerances are absolute.
_LARGEST_COST = 2.0**10


def relax(graph: Graph, start: Inequalities | None, progress: Progress) -> Relaxed | None:
    scale = 2.0 ** math.frexp(np.abs(graph.weights).max())[1] / _LARGEST_COST
    program, cycles = LinearProgram(graph.weights / scale), _Cycles(graph)
    if start is not None:
        program.add(start)
    bounds: list[float] = []
    while True:
        x, multipliers = program.solve(progress.visit.should_stop)
        bound, reduced_costs = certify(graph, program.rows, scale * multipliers)
        if bound >= progress.level:
            progress.offer(_rounded(graph, x))
        if progress.report(bound):
            return None
        bounds.append(bound)
        slack = program.rows.limits - program.rows.matrix @ x
        program.keep((slack < 0.1) | (multipliers > 0))
        stalled = has_stalled(bounds, progress.level, _ROOT_PATIENCE if start is None else _PATIENCE)
        if stalled or not len((rows := cycles.violated(x, progress)).limits):
            break
        program.add(rows)

    # Setting x against the sign of its reduced cost takes twice that cost off the bound.
    sides = bound - 2 * np.stack([reduced_costs, -reduced_costs]).clip(0)
    strength = abs(graph.matrix).sum(axis=1).astype(float)
    branch = int(np.argmax((1.001 - np.abs(x)) * strength[graph.ends].min(axis=0)))
    return Relaxed(graph.ends, sides, branch, functools.partial(_contracted, graph, program.rows))


def certify(graph: Graph, rows: Inequalities, multipliers: np.ndarray) -> tuple[float, np.ndarray]:
    """A bound on w·x from any multipliers, and w − A′λ. The bound allows for the rounding of both."""
    multipliers, weights = np.nan_to_num(multipliers, posinf=0).clip(0), graph.weights.astype(float)
    reduced_costs = weights - multipliers @ rows.matrix
    terms = np.abs(weights).sum() + multipliers @ (np.abs(rows.limits) + abs(rows.matrix).sum(axis=1))
    bound = math.fsum(multipliers * rows.limits) + math.fsum(np.abs(reduced_costs))
    longest_sum = np.bincount(rows.matrix.indices, minlength=1).max()
    return bound + 4 * (longest_sum + 8) * EPS * terms, reduced_costs


def _rounded(graph: Graph, x: np.ndarray) -> np.ndarray:
    """The spins that follow x on a spanning tree of the edges about which it is surest."""
    lengths = 2 - np.abs(x) - 1e-3 * np.abs(graph.weights) / np.abs(graph.weights).max()
    ends = graph.ends.astype(np.int32)
    tree = scipy.sparse.csgraph.minimum_spanning_tree(
        scipy.sparse.csr_array((lengths, ends), shape=(graph.size,) * 2)
    )
    edges = graph.places(np.stack(tree.nonzero()))
    contraction = Contraction.of(graph.size, graph.ends[:, edges], x[edges])
    assert contraction is not None
    return contraction.sign


def _contracted(graph: Graph, rows: Inequalities, contraction: Contraction) -> Inequalities:
    """The rows in the edges of the contracted graph, without those that no longer cut anything off."""
    ends, signs = contraction.label[graph.ends], contraction.sign[graph.ends].prod(axis=0)
    kept = ends[0] != ends[1]
    edges, places = distinct_edges(contraction.size, ends[:, kept])
    shape = len(kept), edges.shape[1]
    matrix = rows.matrix @ scipy.sparse.csr_array((signs[kept], (np.flatnonzero(kept), places)), shape=shape)
    limits = rows.limits - rows.matrix @ np.where(kept, 0, signs)
    return _distinct(Inequalities(matrix, limits).only(abs(matrix).sum(axis=1) > limits))


def _distinct(rows: Inequalities) -> Inequalities:
    marks = rows.matrix @ np.random.default_rng(0).integers(2**40, size=rows.matrix.shape[1]) + rows.limits
    return rows.only(np.sort(np.unique(marks, return_index=True)[1]))


class _Cycles:
    """Separation, in a graph with two copies of each node, of which an edge joins the same or the opposite.

    Staying costs (1 − x) / 2 and crossing costs (1 + x) / 2. A cycle with an odd number of crossings that
    costs less than 1 is violated.
    """

    def __init__(self, graph: Graph) -> None:
        self.graph, self.surcharges, self.random = graph, list(_SURCHARGES), np.random.default_rng(0)

    def violated(self, x: np.ndarray, progress: Progress) -> Inequalities:
        while (
            len((rows := self._search(x, progress)).limits) < self.graph.size / 8 and len(self.surcharges) > 1
        ):
            self.surcharges.pop(0)
        return rows

    def _search(self, x: np.ndarray, progress: Progress) -> Inequalities:
        size, (u, v) = self.graph.size, self.graph.ends.astype(np.int32)
        costs = np.stack([1 - x, 1 + x]).clip(0) / 2
        arcs = np.r_[u, u + size, u, u + size], np.r_[v, v + size, v + size, v]
        lengths = np.repeat(costs, 2, axis=0).ravel() + self.surcharges[0]
        short = lengths < 1
        doubled = scipy.sparse.csr_array(
            (lengths[short], (arcs[0][short], arcs[1][short])), shape=(2 * size,) * 2
        )
        doubled += doubled.T
        found, count = [Inequalities.none(len(x))], max(_MOST_DISTANCES // (2 * size), 1)
        for first in range(0, size, count):
            if not progress.visit.should_stop():
                found.append(self._from_sources(doubled, costs, np.arange(first, min(first + count, size))))
        rows = _distinct(Inequalities.stacked(found))
        return rows.only(rows.matrix @ x > rows.limits + _LEAST_VIOLATION)

    def _from_sources(
        self, doubled: "scipy.sparse.csr_array", costs: np.ndarray, sources: np.ndarray
    ) -> Inequalities:
        """For the edges that begin at these nodes, the cheapest cycle through each, where it matters most."""
        graph, size = self.graph, self.graph.size
        distances, parents = scipy.sparse.csgraph.dijkstra(
            doubled, indices=sources, return_predecessors=True, limit=1
        )
        edges = np.arange(*np.searchsorted(graph.ends[0], [sources[0], sources[-1] + 1]))
        source, target = graph.ends[0, edges] - sources[0], graph.ends[1, edges]
        # The edge stays and the path crosses, or the other way round.
        totals = costs[:, edges] + [distances[source, target + size], distances[source, target]]
        crosses, violation = np.argmin(totals, axis=0), 1 - totals.min(axis=0)
        worth = np.where(
            violation > _LEAST_VIOLATION / 2, violation.clip(0) * (1 + np.abs(graph.weights[edges])), 0
        )
        chosen = np.argsort(-worth)[: min(np.count_nonzero(worth), _CUTS_A_NODE * len(sources))]

        row, source, node = np.arange(len(chosen)), source[chosen], (target + size * (1 - crosses))[chosen]
        entries = [(row, edges[chosen], 1.0 - 2 * crosses[chosen])]
        while len(row):
            parent = parents[source, node]
            signs = np.where((parent < size) == (node < size), 1.0, -1.0)
            entries.append((row, graph.places(np.stack([parent, node]) % size), signs))
            going = parent != sources[source]
            row, source, node = row[going], source[going], parent[going]
        rows, columns, signs = map(np.concatenate, zip(*entries, strict=True))
        matrix = scipy.sparse.csr_array((signs, (rows, columns)), shape=(len(chosen), costs.shape[1]))
        return Inequalities(matrix, np.bincount(rows, minlength=len(chosen)) - 2.0)
