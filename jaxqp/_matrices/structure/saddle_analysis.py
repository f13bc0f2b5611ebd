"""The order in which a sparse quasi-definite matrix is eliminated, chosen by its cost.

Rounds of minimum degree come first, and then a core that is banded or dense. Hubs, such as a budget row,
would widen any band, so they may come last of all, as a dense border. All costs are about the nanoseconds
that one core takes for a factorisation and four solves.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy

from jaxqp._matrices.pattern import places_in
from jaxqp._matrices.structure.direct import Elimination
from jaxqp._matrices.structure.minimum_degree import Links, Pivots, scheduled

LARGEST_FACTOR = 2**27
"""The most numbers in the core or in the border."""
MOST_UPDATES = 2 * 10**7
"""The most products in the rounds, each of which has four indices."""
# The host sorts all links in each round, and gives up on further rounds after so many and ten passes.
_MOST_SORTED = 3 * 10**7
_LEAST_BLOCK = 16


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SaddleAnalysis:
    """It holds only the `checksum` of the pattern if no sparse factor fits in memory and beats a dense one.

    Attributes:
        target: for each place on the diagonal and then each entry, where it adds to the vector of
            `LeadingColumns`. That is 1, which holds zero, for an entry of the border.
        border: the positive and the negative variables that come last.
    """

    checksum: Any
    elimination: Elimination | None = None
    target: Any = None
    border: tuple[Any, Any] | None = None


class _Plan(NamedTuple):
    cost: float
    rounds: list[Pivots]
    core: Elimination
    hubs: np.ndarray


def analyse_saddle(pattern: np.ndarray, positive: int, size: int, budget: float) -> tuple[Any, ...]:
    """The last fields of a `SaddleAnalysis`, if they cost less than the budget.

    The variables from `positive` on have negative pivots. Each entry stands for its mirror image too.
    """
    rows, columns = pattern
    off = rows != columns
    places = np.concatenate([rows[off] * size + columns[off], columns[off] * size + rows[off]])
    graph, best = Links.of(places, np.ones(size, bool)), None
    hubs = graph.degree > 3 * math.sqrt(size)
    for border in [hubs] * bool(0 < hubs.sum() < min(size, LARGEST_FACTOR / size)) + [np.zeros_like(hubs)]:
        best = _cheapest(graph, border, positive, budget if best is None else best.cost) or best
    if best is None:
        return ()
    chunks = (_chunk_for([getattr(each, name) for each in best.rounds]) for name in ("row", "left"))
    leading, target = scheduled(best.rounds, best.core, size, *chunks)
    i, j = (np.concatenate([np.arange(size), index]) for index in (rows, columns))
    inner = (i == j) | ~(best.hubs[i] | best.hubs[j])
    places, last = np.ones(len(i), np.int32), np.flatnonzero(best.hubs).astype(np.int32)
    places[inner] = target(i[inner], j[inner])
    leading = leading._replace(updates=tuple(leading.updates.swapaxes(0, 1)))
    elimination = dataclasses.replace(best.core, leading=leading if leading.row.size else None)
    return elimination, places, (last[last < positive], last[last >= positive])


def _chunk_for(rounds: list[np.ndarray]) -> int:
    """It balances the cost of starting each chunk against that of filling up each round's last one."""
    return 24 * min(math.isqrt(sum(map(len, rounds)) // max(len(rounds), 1)) + 1, 80)


def cost_of(core: Elimination, size: int, entries: int, updates: int, border: int) -> float:
    """For so many entries and updates in the rounds, and so many variables in the border."""
    count, block, stride = core.shape
    if max(count * block * stride, border * size) > LARGEST_FACTOR or updates > MOST_UPDATES:
        return math.inf
    factor = count * (5000 + 6 * block * stride + block**3 / (8 if count > 1 else 60)) + 4 * updates
    half_solve = count * (1500 + block * stride * 0.6) + 2.5 * entries + size
    return factor + (8 + border) * half_solve + border * size * (5 + border / 15) + border**3 / 60


def _cheapest(graph: Links, hubs: np.ndarray, positive: int, budget: float) -> _Plan | None:
    """The best number of rounds with this border, if it costs less than the budget."""
    inner, size, border = ~(hubs[graph.rows] | hubs[graph.columns]), len(hubs), int(hubs.sum())
    graph, best = Links(graph.rows[inner], graph.columns[inner], ~hubs), None
    rounds: list[Pivots] = []
    entries, updates, links = 0, 0, _MOST_SORTED + 10 * len(graph.rows)
    # Ties go to the positive variables, which tends to leave a regular core of one sign.
    draw = (np.random.default_rng(0).random(size) + (np.arange(size) >= positive)) / 2
    while True:
        for core in _cores(graph, positive):
            if (cost := cost_of(core, size, entries, updates, border)) < budget:
                best, budget = _Plan(cost, [*rounds], core, hubs), cost
        chosen, count = graph.independent(graph.low_degree(50), draw), int(graph.left_over.sum())
        chosen[np.flatnonzero(chosen)[count - 1 :]] = False
        degree = graph.degree[chosen]
        # A round also pays for filling up its last chunks.
        more = int(degree @ (degree + 1)) // 2 + 256
        entries, updates, links = (
            entries + int(degree.sum()) + 128,
            updates + more,
            links - len(graph.rows),
        )
        # No core is spared more than a dense one.
        pays = len(degree) * (count**2 / 20 + 22 * count) > 4 * more + 20 * degree.sum()
        least = cost_of(Elimination(np.zeros(1), None, 1), size, entries, updates, border)
        if not pays or least >= budget or links < 0:
            return best
        taken, graph = graph.eliminated(chosen)
        rounds.append(taken)


def _cores(graph: Links, positive: int) -> list[Elimination]:
    """What is left as one block, and as a band, in its own order or in Cuthill and McKee's."""
    size, members = len(graph.left_over), np.flatnonzero(graph.left_over)
    number = np.cumsum(graph.left_over, dtype=np.int32) - 1
    rows, columns, own = number[graph.rows], number[graph.columns], np.arange(len(members))
    links = scipy.sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), (len(own), len(own)))
    cores = [_in_blocks(members, len(members), positive, size)]
    for order in (own, scipy.sparse.csgraph.reverse_cuthill_mckee(links, symmetric_mode=True)):
        place = places_in(order)
        width = int(np.max(place[columns] - place[rows], initial=_LEAST_BLOCK))
        cores.append(_in_blocks(members[order], width, positive, size))
    return cores


def _in_blocks(order: np.ndarray, width: int, positive: int, size: int) -> Elimination:
    """Each run of `width` variables is a block. All get room for as many of each sign as any has."""
    runs = np.pad(order, (0, -len(order) % width), constant_values=size).reshape(-1, width)
    parts = [np.sort(np.where(own, runs, size)) for own in (runs < positive, runs >= positive)]
    first, last = (part[:, (part < size).any(axis=0)] for part in parts)
    blocks = np.hstack([first, last], dtype=np.int32)
    return Elimination(blocks.ravel(), None, blocks.shape[1], last.shape[1])
