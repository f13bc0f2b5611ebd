"""Cuts: for an odd number k of values in [−1, 1], the products of all pairs add up to at least (1 − k) / 2.

The values are entries of y = (1, s), each with a sign. For k = 3, 5 and 7 these are the triangle, pentagonal
and heptagonal inequalities. Triangles with y₀ among the three are McCormick's.
"""

import functools
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np


class Cuts(NamedTuple):
    """Cuts of one order k, and their multipliers. `nodes` and `signs` have shape (k, cuts).

    Nodes ascend and the first sign is 1. An unused cut has equal nodes.
    """

    nodes: Any
    signs: Any
    weights: Any

    @classmethod
    def none(cls, order: int) -> "Cuts":
        return cls.of(np.zeros((order, 0)), np.zeros((order, 0)), np.zeros(0))

    @classmethod
    def of(cls, nodes: np.ndarray, signs: np.ndarray, weights: np.ndarray) -> "Cuts":
        """From nodes in any order. A cut that has a node twice is left out."""
        order = np.argsort(nodes, axis=0)
        nodes, signs = (np.take_along_axis(part, order, axis=0) for part in (nodes, signs))
        cuts = cls(nodes.astype(np.int32), (signs * signs[0]).astype(np.int8), weights.astype(np.float32))
        return cuts.only((np.diff(nodes, axis=0) > 0).all(axis=0))

    def contracted(self, label: np.ndarray, sign: np.ndarray) -> "Cuts":
        """With sign[i] times node label[i] in place of each node i."""
        return Cuts.of(label[self.nodes], sign[self.nodes] * self.signs, self.weights)

    def only(self, kept: Any) -> "Cuts":
        return Cuts(*(part[..., kept] for part in self))

    def joined(self, xp: ModuleType, other: "Cuts") -> "Cuts":
        return Cuts(*(xp.concatenate(parts, axis=-1) for parts in zip(self, other, strict=True)))

    def padded(self, count: int) -> "Cuts":
        shape = len(self.nodes), count - len(self.weights)
        unused = Cuts(np.zeros(shape, np.int32), np.ones(shape, np.int8), np.zeros(shape[1], np.float32))
        return self.joined(np, unused)

    @property
    def constant(self) -> int:
        return len(self.nodes) // 2

    @property
    def is_used(self) -> Any:
        return self.nodes[0] < self.nodes[1]

    @property
    def hashes(self) -> Any:
        """Numbers that differ for different cuts, almost surely."""
        return functools.reduce(lambda total, row: 1_000_003 * total + row, (self.nodes + 1) * self.signs)

    def edges(self, size: int) -> tuple[Any, Any]:
        """Where the pairs of each cut lie in a flattened matrix, and their signs."""
        first, second = np.triu_indices(len(self.nodes), 1)
        signs = (self.signs[first] * self.signs[second]).astype(self.weights.dtype)
        return self.nodes[first] * size + self.nodes[second], signs

    def matrix(self, xp: ModuleType, size: int) -> Any:
        """The symmetric T for which Σ weights × slacks = constant × Σ weights + y′Ty."""
        places, signs = self.edges(size)
        return edge_sums(xp, places, signs * (self.weights / 2), size)

    def slacks(self, Y: Any) -> Any:
        """By how much each cut holds, with Y in place of yy′."""
        places, signs = self.edges(len(Y))
        return sum(signs * Y.ravel().take(places, mode="clip"), self.constant)

    def least(self, by_node: Any) -> Any:
        return by_node.take(self.nodes, mode="clip").min(axis=0)

    def worth(self, xp: ModuleType, Y: Any, norms: Any) -> Any:
        """Cuts rank by their weights, beside the norms of their rows, and then by their violation."""
        violation, weight = -self.slacks(Y), 1e3 * self.weights / self.least(norms)
        return xp.where(self.weights > 0, weight + xp.maximum(violation, 0), violation)


def edge_sums(xp: ModuleType, places: Any, values: Any, size: int) -> Any:
    upper = sums_at(xp, places, values, size * size).reshape(size, size)
    return upper + upper.T


def sums_at(xp: ModuleType, places: Any, values: Any, length: int) -> Any:
    if xp is np:
        return np.bincount(places.ravel(), values.ravel(), length)
    at_places = xp.zeros(length, values.dtype).at[places.ravel()]
    return at_places.add(values.ravel(), mode="promise_in_bounds", wrap_negative_indices=False)
