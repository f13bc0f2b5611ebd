"""Off-diagonal rows of a matrix, one for each member of a population, at the cost of their nonzeros.

A population's vectors are the rows of an array of shape (members, n).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqp._matrices.base import Matrix
from jaxqp._matrices.sparse import SparseMatrix
from jaxqp._tools.loops import fori_loop
from jaxqp._tools.numerics import take

_CHUNK = 16


class AnyRows(NamedTuple):
    """Every variable counts as a neighbour of every other."""

    matrix: Matrix

    def add(self, total: Array, rows: Array, weights: Array) -> Array:
        """For each member, total + weight × C[row], but for the diagonal."""
        entries = self.matrix.columns(rows, total.dtype).T
        return total + jnp.where(jnp.arange(total.shape[1]) == rows[:, None], 0, weights[:, None]) * entries

    def undo(
        self, total: Array, before: Array, wanted: Array, rows: Array, weights: Array, count: Array
    ) -> Array:
        """Take back the first `count` additions of the `wanted` members. The others have no weights."""
        return jnp.where(wanted[:, None], before, total)

    def neighbours(self, rows: Array) -> None:
        return None


class SparseRows(NamedTuple):
    """Rows padded to one length, and what is left of the long ones in compressed form."""

    columns: Array
    values: Array
    starts: Array
    long_columns: Array
    long_values: Array

    @classmethod
    def of(cls, matrix: SparseMatrix) -> "SparseRows":
        (_, columns, values), rest, size = matrix.triplets(), matrix.rest, matrix.size
        even = slice(size, len(values) - len(rest.values))
        order = jnp.argsort(rest.rows)
        starts = jnp.cumsum(jnp.zeros(size + 1, jnp.int32).at[rest.rows + 1].add(1), dtype=jnp.int32)
        columns, values = (part[even].reshape(-1, size).T for part in (columns, values))
        return cls(columns, values, starts, rest.columns[order], rest.values[order])

    def add(self, total: Array, rows: Array, weights: Array) -> Array:
        def scattered(total: Array, columns: Array, values: Array) -> Array:
            return added(total, columns, weights[:, None] * values)

        if self.columns.size:
            total = scattered(total, take(self.columns, rows), take(self.values, rows))
        if not self.long_values.size:
            return total
        longest = jnp.max(take(self.starts, rows + 1) - take(self.starts, rows))
        return fori_loop(-(-longest // _CHUNK), lambda i, t: scattered(t, *self._chunk(rows, i)), total)

    def undo(
        self, total: Array, before: Array, wanted: Array, rows: Array, weights: Array, count: Array
    ) -> Array:
        return lax.fori_loop(
            jnp.int32(0), count, lambda i, t: self.add(t, take(rows, i), -take(weights, i)), total
        )

    def neighbours(self, rows: Array) -> Array:
        """For each member, the neighbours of some rows. Of a long row it gives only the first ones."""
        found = take(self.columns, rows) if self.columns.size else self._chunk(rows, jnp.int32(0))[0]
        return found.reshape(len(rows), -1)

    def _chunk(self, rows: Array, number: Array) -> tuple[Array, Array]:
        places = take(self.starts, rows)[..., None] + number * _CHUNK + jnp.arange(_CHUNK, dtype=jnp.int32)
        inside = places < take(self.starts, rows + 1)[..., None]
        places = jnp.where(inside, places, 0)
        return take(self.long_columns, places), jnp.where(inside, take(self.long_values, places), 0)


MatrixRows = AnyRows | SparseRows


def sparse_rows(matrix: Matrix) -> SparseRows | None:
    return SparseRows.of(matrix) if isinstance(matrix, SparseMatrix) and matrix.longest_row > 1 else None


def pick(population: Array, columns: Array | None) -> Array:
    """Each member's entries in its own columns. None stands for all."""
    return population if columns is None else take(population.ravel(), _places(population, columns))


def added(population: Array, columns: Array, changes: Array) -> Array:
    """With changes to each member's entries in its own columns."""
    entries = population.ravel().at[_places(population, columns).ravel()]
    flat = entries.add(changes.ravel(), mode="promise_in_bounds", wrap_negative_indices=False)
    return flat.reshape(population.shape)


def _places(population: Array, columns: Array) -> Array:
    first = population.shape[1] * jnp.arange(len(population), dtype=jnp.int32)
    return columns + first.reshape(-1, *[1] * (columns.ndim - 1))
