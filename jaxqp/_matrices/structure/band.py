"""The LDL′ factorisation of a narrow band, in O(n × bandwidth²)."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqp._matrices.sparse import SparseMatrix
from jaxqp._tools.numerics import dot


class Band(NamedTuple):
    """entries[i, k] = C[order[i], order[i + k]], for k from 0 to the bandwidth."""

    entries: Array
    order: Array
    place: Array

    @classmethod
    def of(cls, matrix: SparseMatrix, sign: int, order: Array, width: int) -> Self:
        rows, columns, values = matrix.triplets()
        place = jnp.zeros_like(order).at[order].set(jnp.arange(matrix.size, dtype=jnp.int32))
        distance = place[columns] - place[rows]
        entries = jnp.zeros((matrix.size, max(width, 1) + 1), values.dtype)
        entries = entries.at[place[rows], distance].add(
            jnp.where(distance >= 0, sign * values, 0), mode="drop"
        )
        return cls(entries, order, place)

    @property
    def terms(self) -> int:
        """The most entries in a row."""
        return 2 * self.entries.shape[1] - 1

    def pivots(self, free: Array, shift: Array) -> Array:
        return self.factorise(free, shift)[self.place, 0]

    def solve_face(self, free: Array, shift: Array, sides: Array) -> Array:
        return jax.vmap(self.solve, (None, 0))(self.factorise(free, shift), sides)

    def factorise(self, free: Array, shift: Array) -> Array:
        """The rows of DL′ for C + diag(shift), with the identity in place of the rows that are not free.

        The first column is D: the matrix is positive definite exactly when it is all positive.
        """
        size, width = self.entries.shape
        free, shift = free[self.order], shift[self.order]
        neighbour_free = jnp.pad(free, (0, width))[jnp.arange(size)[:, None] + jnp.arange(width)]
        face = jnp.where(free[:, None] & neighbour_free, self.entries, 0)
        face += jnp.where(jnp.arange(width) == 0, jnp.where(free, shift, 1)[:, None], 0)

        def eliminate(pending: Array, row: Array) -> tuple[Array, Array]:
            row += pending[0]
            return jnp.pad(pending[1:, 1:] - (row[1:] / row[0])[:, None] * row[1:], (0, 1)), row

        return lax.scan(eliminate, jnp.zeros((width, width), face.dtype), face)[1]

    def solve(self, factor: Array, b: Array) -> Array:
        return self.backward(factor, self.forward(factor, b) / self.divisors(factor))

    def divisors(self, factor: Array) -> Array:
        return factor[:, 0]

    def forward(self, factor: Array, b: Array) -> Array:
        def substitute(pending: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            multiplier, entry = row
            y = entry + pending[0]
            return jnp.pad(pending[1:], (0, 1)) - multiplier * y, y

        multipliers = factor[:, 1:] / factor[:, :1]
        return lax.scan(substitute, jnp.zeros_like(multipliers[0]), (multipliers, b[self.order]))[1]

    def backward(self, factor: Array, y: Array) -> Array:
        def substitute(later: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            multiplier, entry = row
            x = entry - dot(multiplier, later)
            return jnp.concatenate([x[None], later[:-1]]), x

        multipliers = factor[:, 1:] / factor[:, :1]
        return lax.scan(substitute, jnp.zeros_like(multipliers[0]), (multipliers, y), reverse=True)[1][
            self.place
        ]
