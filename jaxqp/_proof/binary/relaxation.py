"""What a relaxation of a graph is given, and what it gives back."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxqp._proof.binary.graph import Contraction, Graph
from jaxqp._proof.tree import Tree, Visit

_MOST_ROUNDS = 1000
_LAST_FEW = 2


class Progress(NamedTuple):
    """The relaxation's link to the tree. Bounds here are on the sum over the edges, without the offset."""

    tree: Tree
    visit: Visit
    graph: Graph
    offer: Callable[[np.ndarray], None]

    @property
    def level(self) -> float:
        """A bound below this closes the node."""
        beyond = self.graph.at_most(int(self.tree.cutoff) - self.graph.offset) + self.graph.spacing
        return math.nextafter(beyond, -math.inf)

    def report(self, bound: float) -> bool:
        """Record a proven bound, and say whether the work on this node is over."""
        self.visit.bound = min(self.visit.bound, self.graph.round_down(bound))
        return self.visit.bound <= self.tree.cutoff or self.visit.should_stop()


class Relaxed(NamedTuple):
    """A node that is still open.

    Attributes:
        ends: pairs of nodes, of shape (2, pairs).
        bounds: for each pair, a bound where its spins differ, and one where they agree, of shape (2, pairs).
        branch: the place of the pair to branch on.
        start_for: a warm start for the graph after a contraction.
    """

    ends: np.ndarray
    bounds: np.ndarray
    branch: int
    start_for: Callable[[Contraction], Any]


Relax = Callable[[Graph, Any, Progress], Relaxed | None]


def has_stalled(bounds: list[float], level: float, patience: int) -> bool:
    """Whether to branch: so many more rounds, at the rate of the last few, would not reach the level."""
    if len(bounds) <= _LAST_FEW:
        return False
    rate = (bounds[-1 - _LAST_FEW] - bounds[-1]) / _LAST_FEW
    promising = patience * rate >= bounds[-1] - level
    return not promising or len(bounds) >= _MOST_ROUNDS
