"""A problem as a sum of independent pieces. Here f is maximised.

The signs of the gradient fix some variables, and the rest fall into connected components. A component with
a variable that curves inward is a piece. The others have their optimum at a vertex: together they make one
graph, which is reduced and cut into blocks, and each block is a piece. Rounding on the way only ever raises
the sum of the pieces.
"""

import math
from fractions import Fraction

import numpy as np
import scipy

from jaxqp._proof.binary import reductions
from jaxqp._proof.binary.graph import Graph, from_qubo
from jaxqp._proof.binary.graph_branching import GraphPiece, is_sparse
from jaxqp._proof.quadratic import EPS, MOST_VARIABLES, Box, Quadratic
from jaxqp._proof.spatial_branching import BoxPiece
from jaxqp._tools.padding import bucket

# A larger piece must be binary, and have few heavy edges at a variable, or on average at most this many.
_MOST_DEGREE = 100
_TINY = 1e-300


# A piece's share of f is its `unit` times the values in its `tree`.
Piece = GraphPiece | BoxPiece


class Pieces:
    """The maximum of f is at most `offset` plus the maxima of `all`. The box of f is finite."""

    def __init__(self, f: Quadratic, x: np.ndarray) -> None:
        self._box, self._dtype = f.box, x.dtype
        self._binary, self._components = components(f, f.box)
        # Each piece sees the others' variables at this point, where no edge joins them.
        base = f.box.lower.copy()
        for component in self._components:
            base[component] = 0
        slopes = 2 * (f.C @ base) + f.d
        errors = _rounding(f, base)
        self.offset = Fraction(f.value(base)) + Fraction(float(np.abs(base) @ errors))

        graph, unit = _graph(f, self._binary, slopes, errors)
        self._reduced = reductions.reduce(graph)
        self.offset += unit * self._reduced.offset
        spins = self._spins(x)
        self._blocks = [GraphPiece(block.graph, unit, spins[block.nodes]) for block in self._reduced.blocks]

        self._boxes = []
        for component in self._components:
            # Without a fixed neighbour, a slope is the linear term itself.
            rounded = f.magnitudes[component] @ np.abs(base) > 0
            self.offset += Fraction(float(f.box.reach[component] @ (rounded * errors[component])))
            self._boxes.append(_box_piece(f, component, slopes, x))
        self.all: list[Piece] = sorted([*self._blocks, *self._boxes], key=lambda piece: len(piece.tree.x))

    @property
    def x(self) -> np.ndarray:
        """The best point so far."""
        x, spins = self._box.lower.copy(), self._reduced.spins([piece.tree.x for piece in self._blocks])
        high = self._binary[spins[1:] == spins[0]]
        x[high] = self._box.upper[high]
        for component, piece in zip(self._components, self._boxes, strict=True):
            x[component] = piece.tree.x[: len(component)]
        return x.astype(self._dtype)

    @property
    def bound(self) -> Fraction | float:
        bounds = [(piece.unit, piece.tree.bound) for piece in self.all]
        if any(bound == math.inf for _, bound in bounds):
            return math.inf
        return self.offset + sum(unit * Fraction(bound) for unit, bound in bounds)

    @property
    def nodes(self) -> int:
        return sum(piece.tree.nodes for piece in self.all)

    def offer(self, x: np.ndarray) -> None:
        spins = self._spins(x)
        for block, graph_piece in zip(self._reduced.blocks, self._blocks, strict=True):
            graph_piece.offer(spins[block.nodes])
        for component, piece in zip(self._components, self._boxes, strict=True):
            piece.offer(np.pad(x[component], (0, len(piece.tree.x) - len(component))))

    def _spins(self, x: np.ndarray) -> np.ndarray:
        middle = self._box.lower / 2 + self._box.upper / 2
        return np.r_[1, np.where(x > middle, 1, -1)[self._binary]]


def components(f: Quadratic, box: Box) -> tuple[np.ndarray, list[np.ndarray]]:
    """The free variables of all binary components, and those of each other one. It refuses one too large."""
    free = np.flatnonzero(box.lower < box.upper)
    edges = scipy.sparse.csr_array(f.magnitudes)[free][:, free]
    edges.eliminate_zeros()
    # The matrix is symmetric, so its strong components are the usual ones, and need no transpose.
    labels = scipy.sparse.csgraph.connected_components(edges, connection="strong")[1]
    mixed = np.isin(labels, labels[f.inward[free]])
    for label in np.flatnonzero(np.bincount(labels) > MOST_VARIABLES):
        members = labels == label
        rows = edges[members]
        if mixed[members].any() or (rows.nnz > _MOST_DEGREE * rows.shape[0] and not is_sparse(rows)):
            raise ValueError(
                f"BranchAndBound takes at most {MOST_VARIABLES} variables in one connected piece, not "
                f"{members.sum()}, unless the problem is proved convex, or binary and sparse: "
                "use jaxqp.GlobalSearch()"
            )
    order = np.argsort(labels[mixed], kind="stable")
    starts = np.flatnonzero(np.diff(labels[mixed][order], prepend=-1))
    return free[~mixed], np.split(free[mixed][order], starts)[1:]


def _rounding(f: Quadratic, base: np.ndarray) -> np.ndarray:
    """For each variable, a bound on the error of its slope at `base`, and of its share of a sum over all."""
    if f.is_exact and not f.inward.any():
        return np.zeros(len(base))
    size = 2 * (f.magnitudes @ np.abs(base)) + np.abs(f.d)
    return (np.diff(f.C.indptr) + np.count_nonzero(base) + 8) * (EPS * size + _TINY * (size > 0))


def _graph(
    f: Quadratic, binary: np.ndarray, slopes: np.ndarray, errors: np.ndarray
) -> tuple[Graph, Fraction]:
    """With x = lower + width × z for the binary variables."""
    width, margin = (f.box.upper - f.box.lower)[binary], 0 if f.is_exact else 8 * EPS
    pairs = scipy.sparse.triu(f.C[binary][:, binary], 1, format="coo")
    pairs.data = 2 * pairs.data * width[pairs.row] * width[pairs.col]
    pairs.data += margin * (np.abs(pairs.data) + _TINY)
    slopes, curved = slopes[binary], f.diagonal[binary] * width
    singles = width * (slopes + curved + (errors[binary] + margin * (np.abs(slopes) + curved)))
    return from_qubo(pairs, singles + margin * _TINY)


def _box_piece(f: Quadratic, component: np.ndarray, slopes: np.ndarray, x: np.ndarray) -> BoxPiece:
    """Pieces are padded to a few sizes, each of which compiles once."""
    padding = 0, min(len(x), bucket(len(component), 1, least=16)) - len(component)
    d, lower, upper, x = (np.pad(vector[component], padding) for vector in (slopes, *f.box, x))
    C = np.pad(f.C[component][:, component].toarray(), padding)
    return BoxPiece(Quadratic(C, d, Box(lower, upper)), x)
