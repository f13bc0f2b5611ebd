"""A sparse symmetric matrix, laid out for fast products."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqp._matrices.base import EntryFunction, Matrix
from jaxqp._tools import jax_internals
from jaxqp._tools.loops import fori_loop
from jaxqp._tools.numerics import sums, take, vary_like
from jaxqp._tools.sharding import to_host

# A sum written out fuses into one pass, but each term takes time to compile.
_SLOT_GROUP = 8


class Triplets(NamedTuple):
    """Entries as three vectors of one length."""

    rows: Any
    columns: Any
    values: Any


class Symbolic(NamedTuple):
    """What the host has worked out from the pattern, in `structure/`. Each is None where it would not pay."""

    elimination: Any = None
    hierarchy: Any = None
    gram: Any = None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SparseMatrix(Matrix):
    """Each nonzero lies in the fastest of four parts that suits it. Unused places hold zero.

    Attributes:
        main: the diagonal.
        stripes: well-filled diagonals, stripes[k, i] = C[i, i + offsets[k]], which need no index.
        slot_values, slot_columns: rows padded to one length, of shape (slots, n), which need no scatter.
        rest: what is left of the long rows.
    """

    main: Array
    stripes: Array
    slot_values: Array
    slot_columns: Array
    rest: Triplets
    offsets: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    symbolic: Symbolic = dataclasses.field(default_factory=Symbolic)

    @property
    def size(self) -> int:
        return self.main.shape[-1]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.main.shape[:-1]

    @property
    def longest_row(self) -> int:
        return min(1 + len(self.offsets) + self.slot_values.shape[-2] + self.rest.values.shape[-1], self.size)

    def __repr__(self) -> str:
        return f"SparseMatrix(shape={(*self.batch_shape, self.size, self.size)}, dtype={self.main.dtype})"

    def times(self, x: Array) -> Array:
        return self._reduce_rows(lambda entry, _, x_j: entry * x_j, (), x, self.main * x, "add")

    @property
    def reach(self) -> int:
        """How far a stripe reads past each end of a vector."""
        return max(self.offsets, default=0)

    def times_padded(self, padded: Array) -> Array:
        """Cx, for an x that has `reach` zeros before and after it. That spares a loop a copy in each step."""
        x = padded[self.reach : self.reach + self.size]
        return self._reduce_rows(lambda entry, _, x_j: entry * x_j, (), x, self.main * x, "add", padded)

    def diagonal(self) -> Array:
        return self.main

    def dense(self) -> Array:
        rows, columns, values = self.triplets()
        return jnp.zeros((self.size, self.size), values.dtype).at[rows, columns].add(values)

    def row_sums(self, function: EntryFunction, by_row: Any, by_column: Any) -> Array:
        """Unlike a product, it is in no inner loop. So its slots are a reduction, which compiles sooner."""
        total, done = function(self.main, by_row, by_column), len(self.slot_values) // 2 * 2
        if done:
            # XLA fuses the terms into a reduction only if that takes two arrays.
            halves = ((self.slot_values[first:done:2], self.slot_columns[first:done:2]) for first in (0, 1))
            total += sum(sums(*(function(v, by_row, _take_each(by_column, j)) for v, j in halves)))
        values, columns = self.slot_values[done:], self.slot_columns[done:]
        left = dataclasses.replace(self, slot_values=values, slot_columns=columns)
        return left._reduce_rows(function, by_row, by_column, total, "add")

    def times_each(self, x: Array) -> Array:
        return self.main[:, None] * x + self._off_diagonal_times(x)

    def off_diagonal(self, left: Array, right: Array) -> "SparseMatrix":
        return dataclasses.replace(self, symbolic=Symbolic()).scaled(left, right).astype(jnp.float32)

    def off_diagonal_times(self, entries: "SparseMatrix", x: Array) -> Array:
        return entries._off_diagonal_times(x)

    def scaled(self, left: Array, right: Array) -> "SparseMatrix":
        """diag(left) C diag(right)."""

        def scale(values: Array, rows: Any, columns: Array) -> Array:
            return left[rows] * values * _take_each(right, columns)

        return dataclasses.replace(
            self,
            main=left * self.main * right,
            stripes=scale(self.stripes, ..., self._stripe_columns()),
            slot_values=scale(self.slot_values, ..., self.slot_columns),
            rest=self.rest._replace(values=scale(self.rest.values, self.rest.rows, self.rest.columns)),
        )

    def astype(self, dtype: Any) -> "SparseMatrix":
        return jax.tree.map(lambda v: v.astype(dtype) if jnp.issubdtype(v.dtype, jnp.floating) else v, self)

    def renumbered(self, order: Array) -> "SparseMatrix":
        """C[order][:, order], for a matrix without stripes."""
        place, rest = jnp.zeros_like(order).at[order].set(jnp.arange(self.size, dtype=order.dtype)), self.rest
        return SparseMatrix(
            take(self.main, order),
            self.stripes,
            take(self.slot_values, ..., order),
            take(place, take(self.slot_columns, ..., order)),
            Triplets(place[rest.rows], place[rest.columns], rest.values),
            (),
        )

    def least_neighbour(self, labels: Array) -> Array:
        """For each i, the least of labels[i] and of labels[j] where C_ij is not zero."""
        return self._reduce_rows(
            lambda entry, own, other: jnp.where(entry != 0, other, own), labels, labels, labels, "min"
        )

    def _off_diagonal_times(self, x: Array) -> Array:
        return self._reduce_rows(lambda entry, _, x_j: entry[:, None] * x_j, (), x, jnp.zeros_like(x), "add")

    def _reduce_rows(
        self, function: EntryFunction, by_row: Any, by_column: Any, total: Array, how: str, padded: Any = None
    ) -> Array:
        """Fold the off-diagonal entries into `total`, by "add" or by "min"."""
        combine = jnp.add if how == "add" else jnp.minimum
        if self.offsets:
            reach = self.reach
            if padded is None:
                padded = jax.tree.map(
                    lambda v: jnp.pad(v, [(reach, reach)] + [(0, 0)] * (v.ndim - 1)), by_column
                )
            for stripe, offset in zip(self.stripes, self.offsets, strict=True):
                window = slice(reach + offset, reach + offset + self.size)
                total = combine(total, function(stripe, by_row, _take_each(padded, window)))

        def fold_slots(total: Array, values: Array, columns: Array) -> Array:
            for slot in range(len(values)):
                total = combine(total, function(values[slot], by_row, _take_each(by_column, columns[slot])))
            return total

        slots = self.slot_values, self.slot_columns
        groups = len(self.slot_values) // _SLOT_GROUP if len(self.slot_values) > 2 * _SLOT_GROUP else 0
        if groups:
            total = fori_loop(
                groups,
                lambda i, t: fold_slots(
                    t, *(lax.dynamic_slice_in_dim(s, i * _SLOT_GROUP, _SLOT_GROUP) for s in slots)
                ),
                vary_like(total, (self, by_row, by_column)),
            )
        total = fold_slots(total, *(s[groups * _SLOT_GROUP :] for s in slots))
        rows, columns, values = self.rest
        if len(values):
            extra = function(values, _take_each(by_row, rows), _take_each(by_column, columns))
            total = getattr(total.at[rows], how)(extra, mode="promise_in_bounds")
        return total

    def _stripe_columns(self) -> Array:
        shifted = jnp.arange(self.size, dtype=jnp.int32) + jnp.array(self.offsets, jnp.int32)[:, None]
        return jnp.clip(shifted, 0, self.size - 1)

    def values(self) -> Array:
        """All that are stored, padding included."""
        return jnp.concatenate([self.main, self.stripes.ravel(), self.slot_values.ravel(), self.rest.values])

    def triplets(self) -> Triplets:
        """The `values` with their places."""
        index = jnp.arange(self.size, dtype=jnp.int32)
        columns = jnp.concatenate([index[None], self._stripe_columns(), self.slot_columns])
        rows = jnp.concatenate([jnp.tile(index, len(columns)), self.rest.rows])
        return Triplets(rows, jnp.concatenate([columns.ravel(), self.rest.columns]), self.values())


def entries_on_host(matrix: SparseMatrix, also_zeros: Any = False) -> Triplets:
    """Those that some problem has. A batch with one pattern has one vector of rows and one of columns."""
    with jax_internals.eval_context():
        rows, columns, values = map(to_host, _triplets(matrix))
    kept = ((values != 0) | (also_zeros & (rows != columns))).any(tuple(range(values.ndim - 1)))
    rows, columns, values = rows[..., kept], columns[..., kept], values[..., kept]
    first = (0,) * (values.ndim - 1)
    if math.prod(matrix.batch_shape) and np.all(rows == rows[first]) and np.all(columns == columns[first]):
        rows, columns = rows[first], columns[first]
    return Triplets(rows, columns, values)


@jax.jit
def _triplets(matrix: SparseMatrix) -> Triplets:
    return jax.vmap(_triplets)(matrix) if matrix.batch_shape else matrix.triplets()


def _take_each(vectors: Any, index: Any) -> Any:
    if isinstance(index, slice):
        return jax.tree.map(lambda v: v[index], vectors)
    return jax.tree.map(lambda v: take(v, index), vectors)
