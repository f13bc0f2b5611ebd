"""What a solver may ask of a symmetric matrix."""

import abc
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

EntryFunction = Callable[[Array, Any, Any], Array]


class Matrix(abc.ABC):
    """A symmetric matrix C, as a pytree. Its methods are for one problem: batches go through `vmap`."""

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The number of rows, n."""

    @property
    @abc.abstractmethod
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes of every leaf that count problems."""

    @property
    def knows_diagonal(self) -> bool:
        """Whether the diagonal is cheap. If not, `diagonal_or_estimate` gives only its rough size."""
        return True

    @property
    def longest_row(self) -> int:
        """The most terms that add up to one entry of a product."""
        return self.size

    def diagonal_or_estimate(self) -> Array:
        return self.diagonal()

    @abc.abstractmethod
    def times(self, x: Array) -> Array:
        """Cx, for x of shape (n,)."""

    @abc.abstractmethod
    def diagonal(self) -> Array:
        """The entries C_ii."""

    @abc.abstractmethod
    def row_sums(self, function: EntryFunction, by_row: Any, by_column: Any) -> Array:
        """Σ_j function(C_ij, by_row[i], by_column[j]) for each i, in one pass and with no copy of C.

        `by_row` and `by_column` are pytrees of vectors. `function` works elementwise and gives zero for a
        zero entry, so that entries which are not stored can be left out.
        """

    @abc.abstractmethod
    def dense(self) -> Array:
        """C as an array, for the methods that need all n² entries."""

    def columns(self, indices: Array, dtype: Any) -> Array:
        """C[:, indices], as a dense array."""
        return self.times_each((jnp.arange(self.size)[:, None] == indices).astype(dtype))

    def magnitude_times(self, x: Array) -> Array:
        """|C||x|: the size of the terms that add up to Cx, and so the scale of its rounding error."""
        return self.row_sums(lambda entry, _, x_j: jnp.abs(entry * x_j), (), x)

    def times_each(self, x: Array) -> Array:
        """CX, for X of shape (n, k)."""
        return jax.vmap(self.times, 1, 1)(x)

    def off_diagonal_norms(self, x: Array) -> tuple[Array, Array]:
        """The sum of the sizes of (C_ij x_j for j ≠ i), and their length, for each i."""
        index = jnp.arange(self.size)

        def term(entry: Array, i: Array, column: tuple[Array, Array]) -> Array:
            return jnp.where(i == column[0], 0, jnp.abs(entry * column[1]))

        # Squares could overflow or vanish, so they are taken relative to the row's sum.
        total = self.row_sums(term, index, (index, x))
        safe = jnp.where(total > 0, total, 1)
        squares = self.row_sums(
            lambda e, row, column: (term(e, row[0], column) / row[1]) ** 2, (index, safe), (index, x)
        )
        return total, total * jnp.sqrt(squares)

    def off_diagonal(self, left: Array, right: Array) -> Any:
        """What `off_diagonal_times` needs for diag(left) C diag(right) without the diagonal of C."""
        return left[:, None], right[:, None], self.diagonal()[:, None]

    def off_diagonal_times(self, entries: Any, x: Array) -> Array:
        """That matrix times X, in float32, for a heuristic."""
        left, right, diagonal = entries
        return (left * (self.times_each(right * x) - diagonal * right * x)).astype(jnp.float32)
