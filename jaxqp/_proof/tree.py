"""The search tree, best bound first, for any kind of node. Here f is maximised.

A maximiser lies in an open node or in one that was closed by its bound. So the largest of all those bounds
is a bound on the maximum at every moment.
"""

import dataclasses
import heapq
import itertools
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxqp._tools.background import in_background

_MOST_BYTES = 2**29


class Child(NamedTuple):
    """Part of a node, and a bound on it. Without a `node`, it is closed whatever its bound."""

    bound: float
    node: Any = None


@dataclasses.dataclass(eq=False)
class Visit:
    """A node that is being worked on. Its bound falls as the work goes on, and other threads read it."""

    node: Any
    bound: float
    is_root: bool
    should_stop: Callable[[], bool]


class _Open(NamedTuple):
    rank: tuple[float, int]
    child: Child


class Tree:
    """The best point so far, and the nodes that may hold a better one. Values are floats, or all integers."""

    def __init__(self, x: np.ndarray, value: float, root: Child) -> None:
        self.x, self.value, self.nodes = x, value, 0
        self._tolerance: Callable[[np.ndarray, float], float] = lambda x, value: 0
        self.cutoff = self._closed = value
        self._order, self._changed = itertools.count(), threading.Condition()
        self._visits: list[Visit] = []
        self._heap: list[_Open] = []
        # Once memory is full, new nodes go here and are taken depth first, so the tree stops growing.
        self._stack: list[_Open] = []
        self._add(root)

    @property
    def bound(self) -> float:
        with self._changed:
            waiting = (entry.child.bound for entry in (*self._heap[:1], *self._stack))
            return max(self.value, self._closed, *waiting, *(visit.bound for visit in self._visits))

    @property
    def is_finished(self) -> bool:
        with self._changed:
            return not (
                self._visits or self._stack or (self._heap and self._heap[0].child.bound > self.cutoff)
            )

    def tolerate(self, tolerance: Callable[[np.ndarray, float], float]) -> None:
        """Close nodes that can beat the best point by at most `tolerance(x, value)`."""
        self._tolerance = tolerance
        self.offer(self.x, self.value)

    def offer(self, x: np.ndarray, value: float) -> None:
        with self._changed:
            if value >= self.value:
                self.x, self.value = x, value
            if self.x is x:
                self.cutoff = value + self._tolerance(x, value)

    def settle(self, x: np.ndarray, value: float) -> None:
        """End the search with a point that is known to be a maximiser."""
        with self._changed:
            self.offer(x, value)
            self._closed, self._heap, self._stack, self.nodes = value, [], [], max(self.nodes, 1)

    def grow(
        self,
        expand: Callable[[Visit], list[Child]],
        should_stop: Callable[[], bool],
        most_nodes: float,
        threads: int = 1,
    ) -> None:
        """Expand nodes until none is open, or `most_nodes` have been expanded in all."""
        failed = threading.Event()

        def stops() -> bool:
            return failed.is_set() or should_stop()

        def work() -> None:
            try:
                while visit := self._take(stops, most_nodes):
                    self._replace(visit, expand(visit))
            except BaseException:
                failed.set()
                raise

        others = [in_background(work) for _ in range(threads - 1)]
        work()
        for other in others:
            other.result()

    def _take(self, should_stop: Callable[[], bool], most_nodes: float) -> Visit | None:
        with self._changed:
            while not (self.is_finished or should_stop() or self.nodes >= most_nodes):
                if not (self._stack or self._heap):
                    self._changed.wait(0.05)
                    continue
                child = (self._stack.pop() if self._stack else heapq.heappop(self._heap)).child
                if child.bound <= self.cutoff:
                    self._add(child)
                    continue
                self.nodes += 1
                self._visits.append(Visit(child.node, child.bound, self.nodes == 1, should_stop))
                return self._visits[-1]
        return None

    def _replace(self, visit: Visit, children: list[Child]) -> None:
        with self._changed:
            for child in children:
                self._add(child._replace(bound=min(child.bound, visit.bound)))
            self._visits.remove(visit)
            self._changed.notify_all()

    def _add(self, child: Child) -> None:
        if child.node is None or child.bound <= self.cutoff:
            self._closed = max(self._closed, child.bound)
            return
        entry = _Open((-child.bound, next(self._order)), child)
        size = 1000 + sum(getattr(leaf, "nbytes", 0) for leaf in jax.tree.leaves(child.node))
        if len(self._heap) * size < _MOST_BYTES:
            heapq.heappush(self._heap, entry)
        else:
            self._stack.append(entry)
