"""An old sparse matrix. Every release has stored its entries alike, but they are analysed anew."""

from typing import Any

import jax
import numpy as np

from jaxqp._matrices.gram import SparseGram
from jaxqp._matrices.layout import symmetric_sparse
from jaxqp._matrices.sparse import SparseMatrix, Triplets, entries_on_host
from jaxqp._tools.numerics import is_traced


def upgraded(state: dict[str, Any], _: int) -> dict[str, Any]:
    arrays = {name: state[name] for name in ("main", "stripes", "slot_values", "slot_columns")}
    matrix = SparseMatrix(**arrays, rest=Triplets(*state["rest"]), offsets=tuple(state["offsets"]))
    return vars(symmetric_sparse(_entries(matrix), matrix.size) if _holds_data(matrix) else matrix)


def analysed_for_fit(both: SparseMatrix, form: SparseGram) -> SparseMatrix:
    """[[0, A′], [A, 0]] as a new fit stores it."""
    if not _holds_data(both) or (entries := _entries(both)).rows.ndim > 1:
        return both
    rows, columns, values = (part[..., entries.rows >= form.width] for part in entries)
    return form.store(Triplets(rows - form.width, columns, values))


def _holds_data(matrix: SparseMatrix) -> bool:
    """Whether the leaves are the known entries of a matrix or of a batch. A map can make them anything."""
    slots, (rows, columns, values) = matrix.slot_columns, matrix.rest
    leaves = matrix.main, matrix.stripes, matrix.slot_values, slots, *matrix.rest
    if is_traced(leaves) or not all(isinstance(a, jax.Array | np.ndarray) and a.ndim for a in leaves):
        return False
    batch, size = matrix.batch_shape, matrix.size
    return (
        matrix.stripes.shape == (*batch, len(matrix.offsets), size)
        and matrix.slot_values.shape == slots.shape == (*batch, *slots.shape[-2:-1], size)
        and rows.shape == columns.shape == values.shape == (*batch, values.shape[-1])
        and matrix.main.dtype.kind == "f"
        and all(
            index.dtype.kind == "i" and np.all((index >= 0) & (index < size))
            for index in map(np.asarray, (slots, rows, columns))
        )
    )


def _entries(matrix: SparseMatrix) -> Triplets:
    """The entries without the padding."""
    # A zero with an index of its own belongs to the pattern. One on a diagonal is taken for padding.
    indexed = matrix.slot_values.shape[-2] * matrix.size + matrix.rest.values.shape[-1]
    return entries_on_host(
        matrix, np.repeat([False, True], [(1 + len(matrix.offsets)) * matrix.size, indexed])
    )
