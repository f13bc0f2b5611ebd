"""The exact maximum of a narrow graph, by variable elimination (Dechter 1999).

Where all tables fit in memory, the host keeps each step's decisions and follows them back. Otherwise two
sweeps on the device meet in the middle and keep only their last tables. These give the best values of the
variables between them, which leaves two much smaller problems. If even one table is too large, a variable
is given each of its values in turn (conditioning).
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from jaxqp._proof.binary import elimination_tables, ordering
from jaxqp._proof.binary.elimination_tables import Step, Stopped, Table
from jaxqp._proof.binary.graph import Graph, neighbours
from jaxqp._proof.binary.ordering import Sweep
from jaxqp._tools.background import in_background

# About six tables of this size exist at once.
_MOST_TABLE_BYTES = 2**28
_MOST_HOST_WORK = 2**25
# Rough costs in seconds, which only decide between methods.
_A_HOST_ENTRY, _A_DEVICE_BYTE, _A_STEP, _COMPILING = 1e-8, 3e-10, 1e-4, 0.5


class Qubo(NamedTuple):
    """Maximise ½ z·(pairs z) + singles·z on {0, 1}ⁿ. `pairs` is symmetric, and has no diagonal."""

    pairs: "scipy.sparse.csr_array"
    singles: np.ndarray

    def part(self, variables: np.ndarray, z: np.ndarray) -> "Qubo":
        """The problem in these variables, with the others as in z, which is zero on these."""
        rows = self.pairs[variables]
        return Qubo(rows[:, variables], self.singles[variables] + rows @ z)

    def value(self, z: np.ndarray) -> int:
        return int(z @ (self.pairs @ z)) // 2 + int(self.singles @ z)

    @property
    def dtype(self) -> np.dtype:
        """The smallest integers that hold twice what any flip gains, and so each coefficient too."""
        spread, middle = abs(self.pairs).sum(axis=1), 2 * self.singles + self.pairs.sum(axis=1)
        return np.min_scalar_type(-1 - int(np.max(spread + np.abs(middle), initial=0)))

    def steps(self, variables: np.ndarray) -> list[Step]:
        """For eliminating these variables, in this order, before any others."""
        turn, later = {v: number for number, v in enumerate(variables.tolist())}, len(variables)
        adjacency, singles = neighbours(self.pairs), self.singles.tolist()
        return [
            Step(v, singles[v], {u: q for u, q in adjacency[v].items() if turn.get(u, later) > number})
            for v, number in turn.items()
        ]


class Plan(NamedTuple):
    """A graph whose node of highest degree is pinned at +1, an order for the rest, and what that costs."""

    pinned: int
    qubo: Qubo
    order: np.ndarray | Sweep
    seconds: float

    def best_spins(self, should_stop: Callable[[], bool]) -> np.ndarray:
        return np.insert(1 - 2 * _maximiser(self.qubo, self.order, should_stop), self.pinned, 1)


def find(graph: Graph, most_seconds: float, should_stop: Callable[[], bool]) -> Plan | None:
    """None if no order is found that would take at most this long."""
    pinned = int(np.argmax(np.diff(graph.matrix.indptr)))
    others = np.delete(np.arange(graph.size), pinned)
    rows = graph.matrix[others]
    pairs = rows[:, others]
    pairs.data = 4 * pairs.data // graph.spacing
    qubo = Qubo(pairs, -2 * rows.sum(axis=1) // graph.spacing)
    order, seconds = _best_order(qubo, None, most_seconds, should_stop)
    return None if order is None or seconds > most_seconds else Plan(pinned, qubo, order, seconds)


def _best_order(
    qubo: Qubo, known: Sweep | None, most_seconds: float, should_stop: Callable[[], bool]
) -> tuple[np.ndarray | Sweep | None, float]:
    """A plain array is an order whose tables all fit on the host."""
    steps = len(qubo.singles) * _A_STEP
    found = ordering.minimum_degree(qubo.pairs, min(_MOST_HOST_WORK, most_seconds / _A_HOST_ENTRY))
    if found is not None:
        return found[0], steps + found[1] * _A_HOST_ENTRY
    if most_seconds < _COMPILING:
        return None, math.inf
    sweeps = [sweep for sweep in (known, ordering.best_sweep(qubo.pairs, should_stop)) if sweep is not None]
    if not sweeps:
        return None, math.inf
    best = min(sweeps, key=lambda sweep: sweep.work)
    if best.work <= _MOST_HOST_WORK:
        return best.variables, steps + best.work * _A_HOST_ENTRY
    conditioned, widths = _conditioning(best, qubo.dtype)
    # The variables between the two sweeps are eliminated on the host.
    once = np.sum(2.0**widths) * qubo.dtype.itemsize * _A_DEVICE_BYTE + 2.0 ** widths.max() * _A_HOST_ENTRY
    return best, _COMPILING + 2.0 ** min(len(conditioned), 999) * (once + 4 * steps)


def _conditioning(sweep: Sweep, dtype: np.dtype) -> tuple[list[int], np.ndarray]:
    """The variables to fix so that every table fits, chosen greedily, and the widths that are left."""
    widths, entries, fixed = sweep.widths, sweep.entries.copy(), []
    while 2 ** int(widths.max()) * dtype.itemsize > _MOST_TABLE_BYTES:
        work = np.r_[0, np.cumsum(2.0 ** (widths - widths.max()))]
        step = int(np.argmax(work[:-1] - work[entries]))
        widths[entries[step] : step] -= 1
        entries[step] = step
        fixed.append(int(sweep.variables[step]))
    return fixed, widths


def _maximiser(qubo: Qubo, order: np.ndarray | Sweep, should_stop: Callable[[], bool]) -> np.ndarray:
    z = np.zeros(len(qubo.singles), np.int64)
    if not isinstance(order, Sweep):
        return _on_host(qubo.steps(order), [], qubo.dtype, z, should_stop)

    def completed(z: np.ndarray, variables: np.ndarray) -> np.ndarray:
        part, z = qubo.part(variables, z), z.copy()
        inherited = Sweep.along(part.pairs, np.arange(len(variables)))
        own = _best_order(part, inherited, math.inf, should_stop)[0]
        assert own is not None
        z[variables] = _maximiser(part, own, should_stop)
        return z

    if fixed := _conditioning(order, qubo.dtype)[0]:
        rest, one = order.variables[order.variables != fixed[0]], np.arange(len(z)) == fixed[0]
        return max((completed(start, rest) for start in (z, z + one)), key=qubo.value)

    left, middle, right = _halves(order)
    last = _swept(qubo, (left, right), int(order.widths.max()) + 1, should_stop)
    z[middle] = _on_host(_between(qubo, middle, last), last, qubo.dtype, z, should_stop)[middle]
    return completed(completed(z, left), right)


def _halves(sweep: Sweep) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Two unconnected sets of about equal work, each in its order, and the variables between them."""
    work = np.cumsum(2.0**sweep.widths)
    count = 1 + int(np.searchsorted(work, work[-1] / 2))
    variables, entries = sweep.variables[count:], sweep.entries[count:]
    # Going back, variables leave the table in the order in which they would have entered it.
    backward = np.argsort(entries, kind="stable")[::-1]
    return (
        sweep.variables[:count],
        variables[entries < count],
        variables[backward[entries[backward] >= count]],
    )


def _swept(
    qubo: Qubo, halves: tuple[np.ndarray, np.ndarray], width: int, should_stop: Callable[[], bool]
) -> list[Table]:
    first, second = (
        functools.partial(elimination_tables.sweep, qubo.steps(half), width, qubo.dtype, should_stop)
        for half in halves
    )
    other = in_background(second)
    return [first(), other.result()]


def _between(qubo: Qubo, middle: np.ndarray, last: list[Table]) -> list[Step]:
    """The steps for the variables between the sweeps, in the order in which the first table holds them."""
    order = list(dict.fromkeys([*last[0].scope, *middle.tolist()]))
    return [
        step._replace(pairs={u: q for u, q in step.pairs.items() if u in order})
        for step in qubo.steps(np.array(order, int))
    ]


def _on_host(
    steps: list[Step], given: list[Table], dtype: np.dtype, z: np.ndarray, should_stop: Callable[[], bool]
) -> np.ndarray:
    """Bucket elimination. Each table waits in the bucket of the first of its variables to go."""
    turn = {step.variable: number for number, step in enumerate(steps)}
    buckets: list[list[Table]] = [[] for _ in steps]

    def put(table: Table) -> None:
        if table.scope:
            buckets[min(turn[v] for v in table.scope)].append(table)

    while given:
        put(given.pop())
    decisions = []
    for step, bucket in zip(steps, buckets, strict=True):
        if should_stop():
            raise Stopped
        scope = sorted(
            {*step.pairs, *(v for table in bucket for v in table.scope)} - {step.variable},
            key=turn.__getitem__,
        )
        at_zero, gain = np.zeros((2,) * len(scope), dtype), np.empty((2,) * len(scope), dtype)
        gain[...] = elimination_tables.gains(step, scope, dtype).over(scope)
        while bucket:
            values = bucket.pop().over([step.variable, *scope])
            at_zero += values[0]
            gain += values[1]
        gain -= at_zero
        decisions.append((step.variable, Table(scope, gain > 0)))
        at_zero += np.maximum(gain, 0)
        put(Table(scope, at_zero))

    z = z.copy()
    for variable, decision in reversed(decisions):
        z[variable] = decision.values[tuple(z[decision.scope])]
    return z
