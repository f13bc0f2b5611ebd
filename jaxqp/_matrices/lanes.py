"""Small dense matrices side by side, for vectors that have lanes (see `loops`)."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxqp._matrices.base import Matrix
from jaxqp._tools.numerics import combination, diagonal_of


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Interleaved:
    """Of shape (n, n, lanes). It has the part of `Matrix` that Newton's method and its report use."""

    array: Array

    knows_diagonal = True

    @property
    def size(self) -> int:
        return len(self.array)

    @property
    def longest_row(self) -> int:
        return self.size

    def dense(self) -> Array:
        return self.array

    def diagonal_or_estimate(self) -> Array:
        return diagonal_of(self.array)

    def times(self, x: Array) -> Array:
        return combination(x, self.array)

    def magnitude_times(self, x: Array) -> Array:
        return combination(jnp.abs(x), jnp.abs(self.array))


def with_lanes_of(vector: Array, matrix: Matrix) -> Any:
    """The matrix, for products with this vector. If that has lanes, so has the dense array."""
    return Interleaved(matrix.dense()) if vector.ndim > 1 else matrix
