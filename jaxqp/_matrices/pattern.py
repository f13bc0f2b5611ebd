"""Where each entry of a known symmetric pattern is stored."""

from typing import Any, NamedTuple

import jax
import numpy as np
import scipy
from jax import Array

from jaxqp._matrices.sparse import SparseMatrix, Triplets

_MOST_STRIPES = 32
_LEAST_STRIPE_FILL = 0.3
_SCATTER_COST = 4


@jax.tree_util.register_static
class Offsets(tuple[int, ...]):
    pass


class Skeleton(NamedTuple):
    """The indices of a `SparseMatrix`, without its values."""

    offsets: tuple[int, ...]
    slot_columns: Any
    rest_rows: Any
    rest_columns: Any

    @property
    def length(self) -> int:
        """The number of stored values."""
        slots, size = self.slot_columns.shape
        return (1 + len(self.offsets) + slots) * size + len(self.rest_rows)

    def filled(self, values: Array) -> SparseMatrix:
        """The matrix of these values, in the order of `SparseMatrix.triplets`."""
        regular, first_slot = self.length - len(self.rest_rows), 1 + len(self.offsets)
        lines = values[:regular].reshape(-1, self.slot_columns.shape[1])
        rest = Triplets(self.rest_rows, self.rest_columns, values[regular:])
        return SparseMatrix(
            lines[0], lines[1:first_slot], lines[first_slot:], self.slot_columns, rest, tuple(self.offsets)
        )


class Pattern(NamedTuple):
    """The entries off the diagonal, row after row, and the `position` of each among the stored values."""

    rows: np.ndarray
    columns: np.ndarray
    position: np.ndarray
    skeleton: Skeleton

    @property
    def size(self) -> int:
        return self.skeleton.slot_columns.shape[1]

    def graph(self) -> Any:
        """A SciPy matrix that holds each entry's position."""
        starts = np.searchsorted(self.rows, np.arange(self.size + 1, dtype=np.int32)).astype(np.int32)
        return scipy.sparse.csr_array((self.position, self.columns, starts), (self.size, self.size))

    def renumbered(self, order: np.ndarray) -> "Pattern":
        """That of `SparseMatrix.renumbered`, but for the indices in the skeleton."""
        graph, size = self.graph()[order], self.size
        rows = np.repeat(np.arange(size, dtype=np.int32), np.diff(graph.indptr))
        in_slots = graph.data < self.skeleton.length - len(self.skeleton.rest_rows)
        position = np.where(in_slots, graph.data - order[rows] + rows, graph.data)
        return Pattern(rows, places_in(order)[graph.indices], position, self.skeleton)


def places_in(order: np.ndarray) -> np.ndarray:
    place = np.empty(len(order), np.int32)
    place[order] = np.arange(len(order), dtype=np.int32)
    return place


def arranged(rows: np.ndarray, columns: np.ndarray, size: int, striped: bool = True) -> Pattern:
    """Each entry in the fastest part that suits it. They are distinct, off the diagonal, and in row order."""
    rows, columns = rows.astype(np.int32, copy=False), columns.astype(np.int32, copy=False)
    offsets, line = np.zeros(0, int), np.zeros(len(rows), np.int32)
    if striped:
        distance = columns - rows
        fill = np.bincount(distance[distance > 0], minlength=1)
        upper = np.flatnonzero(fill >= _LEAST_STRIPE_FILL * size)
        upper = np.sort(upper[np.argsort(-fill[upper], kind="stable")[: _MOST_STRIPES // 2]])
        offsets = np.concatenate([upper, -upper])
    if len(offsets):
        line_of_offset = np.zeros(2 * size, np.int32)
        line_of_offset[offsets] = 1 + np.arange(len(offsets))
        line = line_of_offset[distance]

    # One more slot costs n gathers, and saves a scatter for each row that is long enough to use it.
    loose = np.flatnonzero(line == 0) if len(offsets) else slice(None)
    own_rows, own_columns = rows[loose], columns[loose]
    lengths = np.bincount(own_rows, minlength=size).astype(np.int32)
    slots = int(np.sort(lengths)[-max(size // _SCATTER_COST, 1)])
    slot = np.arange(len(own_rows), dtype=np.int32) - np.repeat(np.cumsum(lengths) - lengths, lengths).astype(
        np.int32
    )
    rest = np.flatnonzero(slot >= slots)
    wide = (1 + len(offsets) + slots) * size + len(rest) >= 2**31
    place = slot.astype(np.int64 if wide else np.int32) * size + own_rows
    place[rest] = slots * size + np.arange(len(rest))
    indices = np.concatenate([np.tile(np.arange(size, dtype=np.int32), slots), own_columns[rest]])
    indices[place] = own_columns

    position = line.astype(place.dtype) * size + rows
    position[loose] = (1 + len(offsets)) * size + place
    slot_columns = indices[: slots * size].reshape(slots, size)
    return Pattern(
        rows,
        columns,
        position,
        Skeleton(Offsets(offsets.tolist()), slot_columns, own_rows[rest], own_columns[rest]),
    )


def pairs_within(lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For items in consecutive groups of these lengths, every ordered pair of items in one group."""
    partners, first = np.repeat(lengths, lengths), np.repeat(np.cumsum(lengths) - lengths, lengths)
    left = np.repeat(np.arange(len(partners), dtype=np.int32), partners)
    begin = (first - (np.cumsum(partners) - partners)).astype(np.int32)
    return left, np.arange(len(left), dtype=np.int32) + np.repeat(begin, partners)
