"""Reductions that keep the maximum of a graph: they remove nodes, and cut what is left into blocks.

A node goes if one of its edges outweighs all the others (Lange, Andres and Swoboda 2019). That covers every
node of degree 1 or 2, and every variable that the sign of its gradient fixes. A node of degree 3 becomes a
triangle (Rehfeldt, Koch and Shinano 2023). Blocks that share at most a node are independent, because either
can be flipped as a whole.
"""

import itertools
from typing import NamedTuple

import numpy as np

from jaxqp._proof.binary.graph import Graph, neighbours

Edges = dict[int, int]


class Block(NamedTuple):
    nodes: np.ndarray
    graph: Graph


class Reduced(NamedTuple):
    """The maximum is at most the offset plus those of the blocks, and equal to it but for rounding."""

    size: int
    offset: int
    blocks: list[Block]
    removed: list[tuple[int, Edges]]

    def spins(self, by_block: list[np.ndarray]) -> np.ndarray:
        """Spins for the whole graph."""
        spins = np.zeros(self.size, np.int64)
        for block, own in zip(self.blocks, by_block, strict=True):
            spins[block.nodes] = own * (own @ spins[block.nodes] or 1)
        found = np.where(spins == 0, 1, spins).tolist()
        for node, edges in reversed(self.removed):
            found[node] = 1 if sum(weight * found[other] for other, weight in edges.items()) >= 0 else -1
        return np.array(found)


def reduce(graph: Graph) -> Reduced:
    remover = _Remover(graph)
    remover.run()
    blocks = [Block(np.array(nodes), _induced(remover.edges, nodes)) for nodes in _blocks(remover.edges)]
    return Reduced(graph.size, remover.offset, blocks, remover.removed)


class _Remover:
    def __init__(self, graph: Graph) -> None:
        self.edges, self.offset = neighbours(graph.matrix), graph.offset
        self.removed: list[tuple[int, Edges]] = []

    def run(self) -> None:
        """In sweeps, so that a hub is looked at once for each sweep, and not once for each neighbour."""
        waiting = set(range(len(self.edges)))
        while waiting:
            for node in sorted(waiting, key=lambda node: len(self.edges[node])):
                waiting.remove(node)
                waiting.update(self._remove_if_possible(node))

    def _remove_if_possible(self, node: int) -> Edges:
        """Returns the neighbours whose edges have changed."""
        own = self.edges[node]
        if not own:
            return {}
        leader = max(own, key=lambda other: abs(own[other]))
        dominated = 2 * abs(own[leader]) >= sum(map(abs, own.values()))
        if not dominated and len(own) > 3:
            return {}
        self.edges[node] = {}
        self.removed.append((node, own))
        for other in own:
            del self.edges[other][node]
        if dominated:
            for other, weight in own.items():
                self._add(leader, other, weight if own[leader] > 0 else -weight)
        else:
            self._star_to_triangle(own)
        return own

    def _star_to_triangle(self, star: Edges) -> None:
        sizes = {other: abs(weight) for other, weight in star.items()}
        # Adding 1 to a weight changes no value by more than 1, and makes the halves whole.
        odd = sum(sizes.values()) % 2
        sizes[min(sizes)] += odd
        half = sum(sizes.values()) // 2
        self.offset += half + odd
        for a, b in itertools.combinations(star, 2):
            self._add(a, b, (sizes[a] + sizes[b] - half) * (1 if star[a] * star[b] > 0 else -1))

    def _add(self, a: int, b: int, weight: int) -> None:
        if a == b:
            self.offset += weight
        elif total := self.edges[a].get(b, 0) + weight:
            self.edges[a][b] = self.edges[b][a] = total
        elif weight:
            del self.edges[a][b], self.edges[b][a]


def _blocks(edges: list[Edges]) -> list[list[int]]:
    """The biconnected components (Hopcroft and Tarjan). Each shares at most one node with those before it."""
    depth: dict[int, int] = {}
    low: dict[int, int] = {}
    blocks = []
    for root in range(len(edges)):
        if root in depth or not edges[root]:
            continue
        depth[root] = low[root] = 0
        path, unassigned = [(root, iter(edges[root]), 0)], [root]
        while path:
            node, untried, place = path[-1]
            for other in untried:
                if other not in depth:
                    depth[other] = low[other] = len(path)
                    path.append((other, iter(edges[other]), len(unassigned)))
                    unassigned.append(other)
                    break
                low[node] = min(low[node], depth[other])
            else:
                path.pop()
                if path:
                    parent = path[-1][0]
                    low[parent] = min(low[parent], low[node])
                    if low[node] >= depth[parent]:
                        blocks.append(sorted([parent, *unassigned[place:]]))
                        del unassigned[place:]
    return blocks[::-1]


def _induced(edges: list[Edges], nodes: list[int]) -> Graph:
    place = {node: number for number, node in enumerate(nodes)}
    found = [
        (place[a], place[b], edges[a][b])
        for a in nodes
        for b in (sorted(edges[a]) if len(edges[a]) < len(nodes) else nodes)
        if a < b and b in place and b in edges[a]
    ]
    table = np.array(found, np.int64).T
    return Graph(len(nodes), table[:2], table[2])
