"""A matrix with every entry stored."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxqp._matrices.base import EntryFunction, Matrix
from jaxqp._tools.numerics import diagonal_of, matmul, take

# A product with a copy of |C| is faster than a fused reduction, as long as the copy stays in cache.
_LARGEST_COPIED = 256


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class DenseMatrix(Matrix):
    array: Array

    @property
    def size(self) -> int:
        return self.array.shape[-1]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.array.shape[:-2]

    def times(self, x: Array) -> Array:
        return matmul(self.array, x)

    def diagonal(self) -> Array:
        return diagonal_of(self.array)

    def dense(self) -> Array:
        return self.array

    def columns(self, indices: Array, dtype: Any) -> Array:
        return take(self.array, indices).T

    def magnitude_times(self, x: Array) -> Array:
        return (_by_copy if self.size <= _LARGEST_COPIED else _in_one_pass)(self.array, x)

    def row_sums(self, function: EntryFunction, by_row: Any, by_column: Any) -> Array:
        return jax.vmap(lambda row, at_row: jnp.sum(function(row, at_row, by_column)))(self.array, by_row)

    def times_each(self, x: Array) -> Array:
        return matmul(self.array, x)

    def off_diagonal(self, left: Array, right: Array) -> Array:
        scaled = left[:, None] * self.array * right
        return jnp.where(jnp.eye(self.size, dtype=bool), 0, scaled).astype(jnp.float32)

    def off_diagonal_times(self, entries: Array, x: Array) -> Array:
        return matmul(entries, x)


def _by_copy(array: Array, x: Array) -> Array:
    return matmul(jnp.abs(array), jnp.abs(x))


@jax.custom_batching.custom_vmap
def _in_one_pass(array: Array, x: Array) -> Array:
    return jnp.sum(jnp.abs(array * x), axis=1)


@_in_one_pass.def_vmap
def _(size: int, batched: list[bool], array: Array, x: Array) -> tuple[Array, bool]:
    """For a shared matrix, XLA would store the terms of every problem."""
    axes = [0 if own else None for own in batched]
    return jax.vmap(_in_one_pass.fun if batched[0] else _by_copy, axes)(array, x), True
