"""Orders in which to eliminate variables, found from the graph alone.

Eliminating a variable leaves a table over its neighbours, so the work is Σ 2^width. Minimum degree suits
graphs that branch like a tree. On a mesh it is better to sweep: grow one set, always by the variable that
adds least to its boundary, with ties broken by a position from distances or from the Fiedler vectors.
"""

import heapq
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy

from jaxqp._proof.binary.graph import neighbours

Adjacency = list[dict[int, int]]

# A wider table is never kept on the host, and a wider sweep could never be finished.
WIDEST_IN_MEMORY = 24
_WIDEST = 64
# A sweep's trial costs as much for each edge as this many table entries do.
_ENTRIES_AN_EDGE = 4000
# The share of the best order's work that is spent on looking for a better one.
_SHARE = 0.03
_MOST_TRIALS = 200


class Sweep(NamedTuple):
    """`variables[t]` enters the table in step `entries[t]`, and is eliminated in step t."""

    variables: np.ndarray
    entries: np.ndarray

    @classmethod
    def along(cls, matrix: "scipy.sparse.csr_array", variables: np.ndarray) -> "Sweep":
        step = np.argsort(variables)
        entries = step.copy()
        np.minimum.at(entries, matrix.indices, np.repeat(step, np.diff(matrix.indptr)))
        return cls(variables, entries[variables])

    @property
    def widths(self) -> np.ndarray:
        """The number of variables in the table after each step."""
        return np.cumsum(np.bincount(self.entries, minlength=len(self.entries)) - 1)

    @property
    def work(self) -> float:
        return float(np.sum(2.0 ** np.minimum(self.widths, 2 * _WIDEST)))


def minimum_degree(matrix: "scipy.sparse.csr_array", most_work: float) -> tuple[np.ndarray, float] | None:
    """The order and its work, or None if that is too much."""
    if 2.0 ** min(np.diff(matrix.indptr).min(initial=_WIDEST), _WIDEST) > most_work and matrix.shape[0]:
        return None
    linked = [set(own) for own in neighbours(matrix)]
    heap, work = sorted((len(own), v) for v, own in enumerate(linked)), 0
    order: dict[int, None] = {}
    while heap:
        degree, v = heapq.heappop(heap)
        if v in order or degree != len(linked[v]):
            continue
        order[v], work = None, work + 2**degree
        if degree > WIDEST_IN_MEMORY or work > most_work:
            return None
        for u in linked[v]:
            linked[u] = (linked[u] | linked[v]) - {u, v}
            heapq.heappush(heap, (len(linked[u]), u))
    return np.array(list(order), int), work


def best_sweep(matrix: "scipy.sparse.csr_array", should_stop: Callable[[], bool]) -> Sweep | None:
    """The sweep of least work among those tried, or None if all are far too wide."""
    if np.diff(matrix.indptr).min() > _WIDEST:
        return None
    adjacency, best, least = neighbours(matrix), None, math.inf
    positions = _Positions(matrix)
    for trial, position in enumerate(positions):
        for variables in (_grow(adjacency, position, reach) for reach in (False, True)):
            if variables is not None and (sweep := Sweep.along(matrix, variables)).work < least:
                best, least = sweep, sweep.work
                positions.favour_last()
        spent = (trial + 1) * (matrix.nnz + 200) * _ENTRIES_AN_EDGE
        # The further a sweep is beyond reach, the less a few more trials can change that.
        if spent > _SHARE * least or trial >= _MOST_TRIALS * 2.0 ** (min(44 - math.log2(least), 0) / 4):
            break
        if should_stop():
            break
    return best


class _Positions:
    """Positions along which to sweep: from end to end, then in directions that the Fiedler vectors span."""

    def __init__(self, matrix: "scipy.sparse.csr_array") -> None:
        self.pattern, self.random = (matrix != 0).astype(float), np.random.default_rng(0)
        self.last = self.best = self.random.normal(size=3)

    def favour_last(self) -> None:
        self.best = self.last

    def __iter__(self) -> Iterator[np.ndarray]:
        far = self._distances(np.argmax(self._distances(0)))
        yield far - self._distances(np.argmax(far))
        vectors = self._fiedler_vectors()
        while vectors is not None:
            fresh, near = self.random.normal(size=3) * [1, 1, self.random.integers(2)], self.random.random()
            self.last = fresh if near < 0.5 else self.best + 0.3 * (near - 0.5) * fresh
            yield vectors @ self.last

    def _distances(self, start: int | np.intp) -> np.ndarray:
        found = scipy.sparse.csgraph.shortest_path(self.pattern, "D", unweighted=True, indices=start)
        return np.where(np.isinf(found), -1, found)

    def _fiedler_vectors(self) -> np.ndarray | None:
        size = self.pattern.shape[0]
        laplacian = scipy.sparse.csgraph.laplacian(self.pattern).tocsc()
        try:
            values, vectors = scipy.sparse.linalg.eigsh(laplacian, 4, sigma=-1e-8, v0=np.cos(np.arange(size)))
        except scipy.sparse.linalg.ArpackError:
            return None
        lowest = np.argsort(values)[1:]
        return vectors[:, lowest] / np.maximum(values[lowest], 1e-8)


def _grow(adjacency: Adjacency, position: np.ndarray, reach: bool) -> np.ndarray | None:
    """Begins at the least position. None if the boundary gets too wide.

    With `reach`, a variable just beyond the boundary may go next too.
    """
    # For each variable, how many would enter the table with its turn, itself included.
    entering, place = [len(own) + 1 for own in adjacency], position.tolist()
    seen: set[int] = set()
    order: dict[int, None] = {}
    candidates: list[tuple[int, float, int]] = []

    def see(v: int) -> None:
        seen.add(v)
        for u in (v, *adjacency[v]):
            entering[u] -= 1
            if (reach or u in seen) and u not in order:
                heapq.heappush(candidates, (entering[u], place[u], u))

    for start in np.argsort(position).tolist():
        if start not in seen:
            see(start)
        while candidates:
            if (v := heapq.heappop(candidates)[2]) not in order:
                order[v] = None
                for u in {v, *adjacency[v]} - seen:
                    see(u)
                if len(seen) - len(order) > _WIDEST:
                    return None
    return np.array(list(order))
