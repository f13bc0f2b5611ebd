"""A binary problem as an Ising model: maximise offset + Σ w s_u s_v over the edges uv, with each spin s = ±1.

Linear terms are edges to one more node, so flipping all spins changes nothing. The weights are 64-bit
integers. Rounding therefore happens once, upward, when a graph is made, and all that follows is exact.
"""

import dataclasses
import functools
import itertools
import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import scipy

# The coefficients add up to at most this power of two, which leaves room for the sums that are made of them.
_BITS = 57


@dataclasses.dataclass(frozen=True, eq=False)
class Graph:
    """`ends` has shape (2, edges), with the smaller node first. The edges are distinct and in order."""

    size: int
    ends: np.ndarray
    weights: np.ndarray
    offset: int = 0

    @classmethod
    def of(cls, size: int, ends: np.ndarray, weights: np.ndarray, offset: int = 0) -> "Graph":
        """From edges in any form: repeated ones add up, and loops join the offset."""
        loop = ends[0] == ends[1]
        ends, places = distinct_edges(size, ends[:, ~loop])
        sums = integer_sums(places, weights[~loop], ends.shape[1])
        return cls(size, ends, sums, offset + int(weights[loop].sum()))

    @functools.cached_property
    def matrix(self) -> "scipy.sparse.csr_array":
        """The symmetric matrix of weights."""
        places = self.ends.ravel(), self.ends[::-1].ravel()
        matrix = scipy.sparse.csr_array((np.tile(self.weights, 2), places), shape=(self.size, self.size))
        matrix.eliminate_zeros()
        return matrix

    @functools.cached_property
    def spacing(self) -> int:
        """Any two values differ by a multiple of this."""
        flips = 2 * integer_sums(self.ends.ravel(), np.tile(self.weights, 2), self.size)
        return int(np.gcd.reduce(np.concatenate([4 * self.weights, flips]))) or 1

    @property
    def trivial_bound(self) -> int:
        return self.offset + int(np.abs(self.weights).sum())

    def value(self, spins: np.ndarray) -> int:
        return self.offset + int(self.weights @ (spins[self.ends[0]] * spins[self.ends[1]]))

    def at_most(self, total: int) -> int:
        """The largest number up to `total` that is a whole number of spacings from a sum over the edges."""
        return total - (total - int(self.weights.sum())) % self.spacing

    def round_down(self, bound: float) -> int:
        """The largest possible value, if the sum over the edges is at most `bound`."""
        most = self.trivial_bound - self.offset
        return self.offset + self.at_most(math.floor(max(bound, -most)) if bound < most else most)

    def places(self, ends: np.ndarray) -> np.ndarray:
        """Where these edges are listed."""
        return np.searchsorted(self._keys, ends.min(axis=0).astype(np.int64) * self.size + ends.max(axis=0))

    @functools.cached_property
    def _keys(self) -> np.ndarray:
        return self.ends[0] * self.size + self.ends[1]

    def climb(self, spins: np.ndarray) -> np.ndarray:
        """Flip the spin that gains most, until none gains."""
        spins, matrix, field = spins.copy(), self.matrix, self.matrix @ spins
        for _ in range(4 * self.size):
            node = np.argmin(field * spins)
            if field[node] * spins[node] >= 0:
                break
            row = slice(matrix.indptr[node], matrix.indptr[node + 1])
            spins[node] *= -1
            field[matrix.indices[row]] += 2 * spins[node] * matrix.data[row]
        return spins

    def contracted(self, contraction: "Contraction") -> "Graph":
        label, sign = contraction
        weights = self.weights * sign[self.ends[0]] * sign[self.ends[1]]
        return Graph.of(contraction.size, label[self.ends], weights, self.offset)


class Contraction(NamedTuple):
    """Spins that move together: node i has sign[i] times the spin of node label[i] of a smaller graph."""

    label: np.ndarray
    sign: np.ndarray

    @classmethod
    def none(cls, size: int) -> "Contraction":
        return cls(np.arange(size), np.ones(size, np.int64))

    @classmethod
    def of(cls, size: int, ends: np.ndarray, products: np.ndarray) -> "Contraction | None":
        """The one that gives each pair of spins its product. None if the products contradict each other."""
        # Node i + size stands for the opposite of spin i.
        first, second = ends[0], ends[1] + size * (products < 0)
        pairs = np.r_[first, first + size], np.r_[second, (second + size) % (2 * size)]
        links = scipy.sparse.coo_array((np.ones(len(pairs[0])), pairs), shape=(2 * size, 2 * size))
        own, opposite = scipy.sparse.csgraph.connected_components(links, directed=False)[1].reshape(2, size)
        if np.any(own == opposite):
            return None
        return cls(
            np.unique(np.minimum(own, opposite), return_inverse=True)[1], np.where(own < opposite, 1, -1)
        )

    @property
    def size(self) -> int:
        return int(self.label.max()) + 1

    def then(self, other: "Contraction") -> "Contraction":
        return Contraction(other.label[self.label], self.sign * other.sign[self.label])

    def expand(self, spins: np.ndarray) -> np.ndarray:
        return self.sign * spins[self.label]


def from_qubo(pairs: "scipy.sparse.coo_array", singles: np.ndarray) -> tuple[Graph, Fraction]:
    """A graph and a unit, whose product is nowhere below Σ pairs_ij z_i z_j + Σ singles_i z_i on {0, 1}ⁿ.

    `pairs` is strictly upper triangular, and z_i is 1 where spin i + 1 equals spin 0.
    """
    size, ends = len(singles), np.stack(pairs.coords).astype(np.int64)

    def by_variable(values: np.ndarray) -> np.ndarray:
        return np.bincount(ends.ravel(), np.tile(values, 2), size)

    # No maximiser pays a penalty that outweighs all else at a variable, so its size need not cost precision.
    # All penalties share one cap, far above the other coefficients, so that rounding cannot hide one.
    others = np.max(np.abs(singles) + by_variable(pairs.data.clip(0)), initial=0)
    products = np.maximum(pairs.data, -np.ldexp(1024.0, np.frexp(others)[1]) if others else -np.inf)
    exponent = int(np.frexp(np.abs(products).sum() + np.abs(singles).sum())[1]) - _BITS
    products, singles = _rounded_up(products, exponent), _rounded_up(singles, exponent)

    # A max-cut problem has no fields but for rounding, and they would tie every node to node 0.
    fields = 2 * singles + integer_sums(ends.ravel(), np.tile(products, 2), size)
    degrees = by_variable(np.ones(len(products)))
    negligible = np.abs(fields) <= 2 * degrees + (degrees + 8) * 2.0**-48 * by_variable(np.abs(products))
    offset = int(products.sum() + 2 * singles.sum() + np.abs(fields[negligible]).sum())
    to_first = np.stack([np.zeros(size, np.int64), 1 + np.arange(size)])[:, ~negligible]
    graph = Graph.of(size + 1, np.c_[1 + ends, to_first], np.r_[products, fields[~negligible]], offset)
    return graph, Fraction(2) ** (exponent - 2)


def _rounded_up(numbers: np.ndarray, exponent: int) -> np.ndarray:
    return np.maximum(np.ceil(np.ldexp(numbers, -exponent)), np.where(numbers > 0, 1, -np.inf)).astype(
        np.int64
    )


def distinct_edges(size: int, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each edge once, and the place of every given edge among those."""
    keys, places = np.unique(ends.min(axis=0) * size + ends.max(axis=0), return_inverse=True)
    return np.stack(np.divmod(keys, size)), places


def integer_sums(places: np.ndarray, values: np.ndarray, length: int) -> np.ndarray:
    """`np.bincount`, without its rounding to floats."""
    sums = np.zeros(length, np.int64)
    np.add.at(sums, places, values)
    return sums


def neighbours(matrix: "scipy.sparse.csr_array") -> list[dict[int, int]]:
    """For each node, the weight of the edge to each neighbour."""
    starts, others, weights = matrix.indptr.tolist(), matrix.indices.tolist(), matrix.data.tolist()
    return [dict(zip(others[a:b], weights[a:b], strict=True)) for a, b in itertools.pairwise(starts)]
