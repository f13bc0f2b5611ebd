"""Branch and bound on one block of a graph, and the choice among the methods that bound or solve it.

A node is a contraction of the block: it branches on whether two spins agree, so each child has a node less.
"""

import contextlib
import math
import time
from collections.abc import Callable
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from jaxqp._driver import cpu_threads
from jaxqp._proof.binary import elimination, odd_cycle_bound, semidefinite_bound
from jaxqp._proof.binary.elimination import Plan
from jaxqp._proof.binary.elimination_tables import Stopped
from jaxqp._proof.binary.graph import Contraction, Graph
from jaxqp._proof.binary.relaxation import Progress, Relax, Relaxed
from jaxqp._proof.quadratic import MOST_VARIABLES
from jaxqp._proof.tree import Child, Tree, Visit

# Elimination goes first if it is as quick as this, which is what a relaxation takes to compile or to start.
_ROOT_SECONDS = 3.0
_NODE_SECONDS = 0.02
# Otherwise the tree, whose cost nobody can foretell, gets this share of the time that elimination would take.
_TREE_SHARE = 0.25
# The odd cycles' bound is tight where the weight at a node lies on about this many edges, or fewer.
_MOST_SPARSE_DEGREE = 7.5
_MOST_SEMIDEFINITE_NODES = MOST_VARIABLES + 1
# The semidefinite bound takes over from the linear one if it leaves less than this share of its gap.
_BETTER_SHARE = 0.7
_UNAIDED_SECONDS = 15.0


class GraphNode(NamedTuple):
    """With a `fallback`, its relaxation is on trial, and those children are taken unless it does better."""

    contraction: Contraction
    relax: Relax | None = None
    start: Any = None
    fallback: list[Child] | None = None


def is_sparse(matrix: Any) -> bool:
    """Whether the weight of a typical row lies on a few entries."""
    sizes = abs(matrix) / abs(matrix.data).max()
    return bool(np.median(sizes.sum(axis=1) ** 2 / sizes.power(2).sum(axis=1)) <= _MOST_SPARSE_DEGREE)


class GraphPiece:
    """Its share of f is `unit` times the values in its tree."""

    def __init__(self, graph: Graph, unit: Fraction, spins: np.ndarray) -> None:
        self.graph, self.unit, spins = graph, unit, graph.climb(spins)
        root = Child(graph.trivial_bound, GraphNode(Contraction.none(graph.size)))
        self.tree = Tree(spins, graph.value(spins), root)
        self._plan: Plan | None = None
        dense = not is_sparse(graph.matrix)
        self._first_relaxation: Relax = odd_cycle_bound.relax
        if dense and graph.size <= _MOST_SEMIDEFINITE_NODES:
            self._first_relaxation = semidefinite_bound.relax
        # How long the tree runs before a search is compiled. Rounding a semidefinite solution nearly always
        # finds the optimum.
        self.unaided_seconds = _UNAIDED_SECONDS if dense else 0.0

    def offer(self, spins: np.ndarray) -> None:
        spins = self.graph.climb(spins)
        self.tree.offer(spins, self.graph.value(spins))

    def tolerate(self, tolerance: Callable[[float, float], float]) -> None:
        most = float(self.graph.trivial_bound * self.unit)
        self.tree.tolerate(
            lambda _, value: int(Fraction(min(tolerance(float(self.unit * value), 0), most)) / self.unit)
        )

    def advance(self, should_stop: Callable[[], bool], most_nodes: float, seconds: float) -> None:
        """Elimination has a known cost, but gives nothing until it ends. The tree has a bound all along."""
        if not self.tree.nodes:
            self._plan = elimination.find(self.graph, seconds, should_stop)
        exact = math.inf if self._plan is None else self._plan.seconds
        end = time.monotonic() + (_TREE_SHARE * exact if 2 * exact < seconds else math.inf)
        at_once = exact <= min(_ROOT_SECONDS, seconds)
        if not at_once:
            threads = 1 if most_nodes == 1 else cpu_threads.count()
            self.tree.grow(self._expand, lambda: should_stop() or time.monotonic() > end, most_nodes, threads)
        if self._plan is not None and not self.tree.is_finished and (at_once or time.monotonic() > end):
            with contextlib.suppress(Stopped):
                spins = self._plan.best_spins(should_stop)
                self.tree.settle(spins, self.graph.value(spins))

    def _expand(self, visit: Visit) -> list[Child]:
        contraction, relax, start, fallback = visit.node
        relax, before = relax or self._first_relaxation, visit.bound
        graph = self.graph.contracted(contraction)
        progress = Progress(self.tree, visit, graph, lambda spins: self.offer(contraction.expand(spins)))
        if not graph.weights.any():
            progress.offer(np.ones(graph.size, np.int64))
            return []
        if (exact := elimination.find(graph, _NODE_SECONDS, visit.should_stop)) is not None:
            progress.offer(exact.best_spins(lambda: False))
            return []
        if (relaxed := relax(graph, start, progress)) is None:
            return [Child(visit.bound, visit.node)]
        children, value = _children(relax, relaxed, progress), self.tree.value
        if fallback is not None and visit.bound - value > _BETTER_SHARE * (before - value):
            return fallback
        if relax is odd_cycle_bound.relax and start is None and graph.size <= _MOST_SEMIDEFINITE_NODES:
            return [Child(visit.bound, GraphNode(contraction, semidefinite_bound.relax, None, children))]
        return children


def _children(relax: Relax, relaxed: Relaxed, progress: Progress) -> list[Child]:
    """Pairs whose one state is ruled out are contracted in the other, in both children."""
    graph, (ends, bounds, branch, start_for) = progress.graph, relaxed
    fixed = bounds.min(axis=0) < progress.level
    fixed[branch] = False
    products = np.where(bounds[0] < bounds[1], 1, -1)[fixed]
    children = [Child(graph.round_down(bounds.min(axis=0)[fixed].max()))] if fixed.any() else []
    for product, bound in zip((-1, 1), bounds[:, branch], strict=True):
        step = Contraction.of(graph.size, np.c_[ends[:, fixed], ends[:, branch]], np.r_[products, product])
        if step is not None:
            node = GraphNode(progress.visit.node.contraction.then(step), relax, start_for(step))
            children.append(Child(graph.round_down(bound), node))
    return children
