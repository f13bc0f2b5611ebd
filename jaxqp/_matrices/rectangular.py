"""The matrix of a problem's rows, dense or sparse, behind one interface."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqp._matrices.sparse import Triplets
from jaxqp._tools.numerics import is_traced, matvec, take


class DenseRectangle(NamedTuple):
    """The methods are for one problem."""

    array: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape

    def times(self, x: Array) -> Array:
        return matvec(self.array, x)

    def transposed_times(self, y: Array) -> Array:
        return matvec(y, self.array)

    def mapped(self, function: Callable[[Array], Array]) -> Self:
        """With the function of each entry. It leaves zero as it is."""
        return type(self)(function(self.array))

    def dense(self) -> Array:
        return self.array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SparseRectangle:
    """Entries in one place add up. The problems of a batch may share one pattern, which is stored once.

    In a `QP`, the `analysis` is that of the rows together with its quadratic (see `saddle_pattern`).
    """

    rows: Any
    columns: Any
    values: Array
    height: int = dataclasses.field(metadata={"static": True})
    width: int = dataclasses.field(metadata={"static": True})
    analysis: Any = None

    @classmethod
    def of_dense(cls, array: Any) -> Self:
        """With all of its entries, zeros too."""
        *batch, height, width = array.shape
        rows, columns = np.indices((height, width), np.int32).reshape(2, -1)
        return cls(rows, columns, array.reshape(*batch, height * width), height, width)

    @property
    def shape(self) -> tuple[int, ...]:
        return *self.values.shape[:-1], self.height, self.width

    def __repr__(self) -> str:
        return f"SparseRectangle(shape={self.shape}, dtype={self.values.dtype})"

    def times(self, x: Array) -> Array:
        return _sums(self.rows, self.values * take(x, self.columns), self.height)

    def transposed_times(self, y: Array) -> Array:
        return _sums(self.columns, self.values * take(y, self.rows), self.width)

    def mapped(self, function: Callable[[Array], Array]) -> Self:
        return dataclasses.replace(self, values=function(self.values))

    def dense(self) -> Array:
        return (
            jnp.zeros((self.height, self.width), self.values.dtype)
            .at[self.rows, self.columns]
            .add(self.values)
        )


Rectangle = DenseRectangle | SparseRectangle


def as_rectangle(stored: Any) -> Rectangle:
    return stored if isinstance(stored, SparseRectangle) else DenseRectangle(stored)


def leaf_batch_shapes(stored: Any) -> list[tuple[int, ...]]:
    if not isinstance(stored, SparseRectangle):
        return [stored.shape[:-2]]
    own = [stored.analysis.checksum.shape for _ in jax.tree.leaves(stored.analysis)]
    return [stored.rows.shape[:-1], stored.columns.shape[:-1], stored.values.shape[:-1], *own]


def stacked(matrices: Sequence[Any]) -> Any:
    """One below the other. It is sparse if any of them is."""
    if not any(isinstance(matrix, SparseRectangle) for matrix in matrices):
        return joined(matrices, axes=2)
    firsts = np.cumsum([0, *(matrix.shape[-2] for matrix in matrices)]).tolist()
    parts = [*map(_entries, matrices)]
    parts = [
        part._replace(rows=_known(part.rows) + first) for part, first in zip(parts, firsts[:-1], strict=True)
    ]
    rows, columns, values = map(joined, zip(*parts, strict=True))
    return SparseRectangle(rows, columns, values, firsts[-1], matrices[0].shape[-1])


def joined(arrays: Sequence[Any], axes: int = 1) -> Any:
    """One after the other along the first of their last `axes`. The axes before those broadcast."""
    xp: Any = jnp if is_traced(arrays) or any(getattr(a, "committed", False) for a in arrays) else np
    batch = jnp.broadcast_shapes(*(array.shape[:-axes] for array in arrays))
    return xp.concatenate([xp.broadcast_to(array, batch + array.shape[-axes:]) for array in arrays], -axes)


def _known(index: Any) -> Any:
    """Under `jit`, a sum with a JAX array would hide a pattern that is known."""
    return index if is_traced(index) else np.asarray(index)


def _entries(matrix: Any) -> Triplets:
    if isinstance(matrix, SparseRectangle):
        return Triplets(matrix.rows, matrix.columns, matrix.values)
    matrix = _known(matrix)
    stored = np.ones(matrix.shape[-2:]) if is_traced(matrix) else matrix.any(tuple(range(matrix.ndim - 2)))
    rows, columns = (index.astype(np.int32) for index in np.nonzero(stored))
    return Triplets(rows, columns, matrix[..., rows, columns])


def _sums(places: Array, terms: Array, length: int) -> Array:
    return (
        jnp.zeros(length, terms.dtype)
        .at[places]
        .add(terms, mode="promise_in_bounds", wrap_negative_indices=False)
    )
