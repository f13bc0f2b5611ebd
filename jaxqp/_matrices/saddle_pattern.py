"""The pattern of the system in `saddle`, which the host analyses when a QP is built."""

import dataclasses
import zlib
from typing import Any

import jax
import numpy as np

from jaxqp._matrices.base import Matrix
from jaxqp._matrices.diagonal import DiagonalMatrix
from jaxqp._matrices.rectangular import SparseRectangle
from jaxqp._matrices.saddle import LEAST_COST, bordered_cost, dense_cost, own_elimination
from jaxqp._matrices.sparse import SparseMatrix, Symbolic, entries_on_host
from jaxqp._matrices.structure.saddle_analysis import MOST_UPDATES, SaddleAnalysis, analyse_saddle
from jaxqp._tools.numerics import is_traced
from jaxqp._tools.sharding import to_host

_LEAST_COST_AN_ENTRY = 20


def analysed(matrix: Matrix, rows: Any) -> Any:
    """The stored rows with the analysis of the system's pattern, where the host can see it and it may pay.

    Dense rows stay as they are, unless they are beside a sparse matrix that has no elimination of its own.
    """
    if isinstance(rows, SparseRectangle):
        return dataclasses.replace(rows, analysis=_analysis(matrix, rows))
    height, size = rows.shape[-2:]
    if not isinstance(matrix, SparseMatrix) or own_elimination(matrix) or height * size > MOST_UPDATES:
        return rows
    sparse = analysed(matrix, SparseRectangle.of_dense(rows))
    return sparse if sparse.analysis and sparse.analysis.elimination else rows


def _analysis(matrix: Matrix, rows: SparseRectangle) -> SaddleAnalysis | None:
    size, height, earlier = rows.width, rows.height, rows.analysis
    count = _stored(matrix) + rows.values.shape[-1]
    budget = min(dense_cost(size, height), bordered_cost(matrix, height))
    if budget < LEAST_COST + _LEAST_COST_AN_ENTRY * count:
        return None
    if count > MOST_UPDATES:
        return SaddleAnalysis(np.zeros((), np.uint32))
    pattern = _known_pattern(matrix, rows)
    if pattern is None:
        # A QP that is an argument of `jit` keeps its analysis when its other fields are replaced.
        fits = earlier and (earlier.target is None or earlier.target.shape[-1] == size + height + count)
        return earlier if fits else None
    checksum = np.array(zlib.crc32(pattern.data), np.uint32)
    if earlier and not is_traced(earlier) and np.all(to_host(earlier.checksum) == checksum):
        return earlier
    return SaddleAnalysis(checksum, *analyse_saddle(pattern, size, size + height, budget))


def _stored(matrix: Matrix) -> int:
    """The number of its entries in the system."""
    if isinstance(matrix, SparseMatrix):
        lines = 1 + len(matrix.offsets) + matrix.slot_values.shape[-2]
        return lines * matrix.size + matrix.rest.rows.shape[-1]
    return matrix.size if isinstance(matrix, DiagonalMatrix) else matrix.size**2


def _known_pattern(matrix: Matrix, rows: SparseRectangle) -> np.ndarray | None:
    """The places of the entries of H and then of A, unless they are traced or differ within a batch."""
    size = matrix.size
    if is_traced((rows.rows, rows.columns)) or 0 in rows.rows.shape[:-1]:
        return None
    if isinstance(matrix, SparseMatrix):
        # Every stored place counts, so that the analysis depends on no value.
        bare = dataclasses.replace(matrix, symbolic=Symbolic())
        ones = jax.tree.map(lambda a: np.ones(a.shape, np.float32) if a.dtype.kind == "f" else a, bare)
        if is_traced(ones):
            return None
        own = np.stack(entries_on_host(ones)[:2])
    elif isinstance(matrix, DiagonalMatrix):
        own = np.tile(np.arange(size), (2, 1))
    else:
        own = np.indices((size, size)).reshape(2, -1)
    places = np.stack(np.broadcast_arrays(size + to_host(rows.rows), to_host(rows.columns)), axis=-2)
    first = places[(0,) * (places.ndim - 2)]
    return np.hstack([own, first], dtype=np.int64) if own.ndim == 2 and np.all(places == first) else None
