"""A QR factorisation of some columns of A, to which columns can be added and from which they can be taken.

Shapes are fixed at the most columns that can be independent. Past `rank`, Q holds zeros and R the identity.
A is given as A′, with columns scaled to a length near one.
"""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxqp._matrices.condition import probe
from jaxqp._matrices.faces import LARGEST_SMALL
from jaxqp._tools.loops import fori_loop
from jaxqp._tools.numerics import divide, entry, matmul, norm, take, with_entry


def unit_columns(columns: Array) -> tuple[Array, Array]:
    """A′ with each row divided by a power of two near its length, which rounds nothing, and those powers."""
    ones = jnp.ones_like(columns[0])
    total = matmul(jnp.abs(columns), ones)
    length = total * jnp.sqrt(matmul(divide(columns, total[:, None]) ** 2, ones))
    unit = jnp.where(length > 0, lax.reduce_precision(length, jnp.finfo(length.dtype).nexp, 0), 1)
    return columns / unit[:, None], unit


class ColumnBasis(NamedTuple):
    """Column j of A is column slots[j] of Q′R, or no member if that is −1. The rows of Q are orthonormal."""

    slots: Array
    rank: Array
    Q: Array
    R: Array

    @classmethod
    def empty(cls, columns: Array) -> Self:
        most = min(columns.shape)
        slots, Q = jnp.full(len(columns), -1, jnp.int32), jnp.zeros_like(columns[:most])
        return cls(slots, jnp.int32(0), Q, jnp.eye(most, dtype=columns.dtype))

    @property
    def index(self) -> Array:  # type: ignore[override]
        return jnp.arange(len(self.R), dtype=jnp.int32)

    def spread(self, by_slot: Array) -> Array:
        """A number for each column of A, which is zero unless it is a member."""
        return jnp.where(self.slots < 0, 0, take(by_slot, jnp.maximum(self.slots, 0)))

    def split(self, vector: Array) -> tuple[Array, Array]:
        """Its coordinates in Q, and the rest. The second pass makes the rest orthogonal, however short."""
        first = matmul(self.Q, vector)
        rest = vector - matmul(first, self.Q)
        second = matmul(self.Q, rest)
        return first + second, rest - matmul(second, self.Q)

    def solve(self, b: Array, transposed: bool = False) -> Array:
        """R⁻¹b."""
        if len(b) > LARGEST_SMALL:
            return solve_triangular(self.R, b, trans=int(transposed))

        def substitute(done: Array, y: Array) -> Array:
            k = done if transposed else self.rank - 1 - done
            line = entry(self.R, k, axis=0 if transposed else 1)
            unknown = entry(y, k) / entry(line, k)
            return jnp.where(self.index == k, unknown, y - unknown * line)

        return fori_loop(self.rank, substitute, b)

    def condition(self) -> Array:
        """An estimate, from a step of power iteration and one of inverse iteration."""
        start = probe(self.index < self.rank, self.R)
        grown, shrunk = (
            matmul(matmul(self.R, matmul(start, self.R)), self.R),
            self.solve(start, transposed=True),
        )
        greatest = divide(norm(matmul(self.R, grown)), norm(grown))
        return jnp.fmax(greatest * norm(self.solve(shrunk / norm(shrunk))), 1)

    def with_column(self, wanted: Array, column: Array, coordinates: Array, rest: Array) -> Self:
        """If `wanted`, the basis with one more column, which has been `split`."""
        slot, distance = jnp.minimum(self.rank, len(self.R) - 1), norm(rest)
        line = jnp.where(self.index == slot, distance, coordinates)
        return type(self)(
            jnp.where(wanted & (jnp.arange(len(self.slots)) == column), slot, self.slots),
            self.rank + wanted,
            with_entry(self.Q, slot, jnp.where(wanted, divide(rest, distance), entry(self.Q, slot))),
            with_entry(self.R, slot, jnp.where(wanted, line, entry(self.R, slot, 1)), 1),
        )

    def without(self, column: Array, coordinates: Array) -> tuple[Self, Array, Array]:
        """The basis less one member, and a vector of the old span, as new coordinates and the rest.

        The later columns of R move up, and Givens rotations make it triangular again.
        """
        slot, rank = entry(self.slots, column), self.rank - 1

        def rotate(done: Array, arrays: Any) -> Any:
            pairs = [
                lax.dynamic_slice_in_dim(array, slot + done, 2, allow_negative_indices=False)
                for array in arrays
            ]
            a, b = entry(pairs[0], slot + done, axis=1)
            cosine, sine = a / jnp.hypot(a, b), b / jnp.hypot(a, b)
            turned = [jnp.stack([cosine * u + sine * v, cosine * v - sine * u]) for u, v in pairs]
            return tuple(
                with_entry(array, slot + done, pair) for array, pair in zip(arrays, turned, strict=True)
            )

        R, Q = jnp.where(self.index < slot, self.R, jnp.roll(self.R, -1, axis=1)), self.Q
        if len(R) > 1:
            R, Q, coordinates = fori_loop(rank - slot, rotate, (R, Q, coordinates))
        slots = jnp.where(self.slots == slot, -1, self.slots - (self.slots > slot))
        used, rows = self.index < rank, self.index[:, None]
        R = jnp.where(used & (rows <= self.index), R, rows == self.index)
        smaller = type(self)(slots, rank, jnp.where(used[:, None], Q, 0), R)
        return smaller, jnp.where(used, coordinates, 0), entry(coordinates, rank) * entry(Q, rank)
