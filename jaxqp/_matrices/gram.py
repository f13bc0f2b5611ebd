"""A′A as the `matvec` of an `Operator`, for each form of a rectangular A. Its `params` hold A."""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxqp._matrices.layout import symmetric_sparse
from jaxqp._matrices.sparse import SparseMatrix, Triplets
from jaxqp._matrices.structure.normal_equations import analyse_normal_equations
from jaxqp._tools.numerics import matmul, vary_like
from jaxqp._tools.random import uniform


@dataclasses.dataclass(frozen=True)
class Gram(abc.ABC):
    """Products with an A of this shape. Unlike closures, equal ones share compiled code."""

    height: int
    width: int

    @abc.abstractmethod
    def times(self, params: Any, x: Array) -> Array:
        """Ax."""

    @abc.abstractmethod
    def transposed_times(self, params: Any, r: Array) -> Array:
        """A′r."""

    def columns(self, params: Any, dtype: Any) -> Array:
        """A′ as an array, from the fewest products."""
        if self.width <= self.height:
            return jax.vmap(self.times, (None, 0))(params, jnp.eye(self.width, dtype=dtype))
        return jax.vmap(self.transposed_times, (None, 0), 1)(params, jnp.eye(self.height, dtype=dtype))

    def __call__(self, params: Any, x: Array) -> Array:
        return self.transposed_times(params, self.times(params, x))


class DenseGram(Gram):
    """`params` is the array A."""

    def times(self, params: Array, x: Array) -> Array:
        return matmul(params, x)

    def transposed_times(self, params: Array, r: Array) -> Array:
        return matmul(r, params)

    def columns(self, params: Array, dtype: Any) -> Array:
        return params.T


class SparseGram(Gram):
    """`params` is the symmetric [[0, A′], [A, 0]], which serves both products."""

    def store(self, entries: Triplets) -> SparseMatrix:
        below = Triplets(entries.rows + self.width, entries.columns, 2 * entries.values)
        return symmetric_sparse(
            below, self.width + self.height, functools.partial(analyse_normal_equations, self.width)
        )

    def times(self, params: SparseMatrix, x: Array) -> Array:
        return params.times(jnp.pad(x, (0, self.height)))[self.width :]

    def transposed_times(self, params: SparseMatrix, r: Array) -> Array:
        return params.times(jnp.pad(r, (self.width, 0)))[: self.width]

    def columns(self, params: SparseMatrix, dtype: Any) -> Array:
        rows, columns, values = params.triplets()
        below = jnp.where(rows >= self.width, rows - self.width, self.height)
        return jnp.zeros((self.width, self.height), dtype).at[columns, below].add(values, mode="drop")


@dataclasses.dataclass(frozen=True)
class FunctionGram(Gram):
    """A is a user's `matvec(params, x)`, and its transpose comes from JAX.

    The imaginary parts of a complex product are further rows. A fit that 0.3 pickled has no such rows.
    """

    matvec: Callable[[Any, Array], Array]

    def times(self, params: Any, x: Array) -> Array:
        with jax.default_matmul_precision("highest"):
            product = self.matvec(params, x)
        rows = [product.real, product.imag] if len(product) < self.height else [product.real]
        return jnp.concatenate(rows).astype(x.dtype)

    def transposed_times(self, params: Any, r: Array) -> Array:
        # A linear function has one derivative everywhere, but JAX can get it wrong at a point such as zero.
        point, r = vary_like((uniform(0, self.width).astype(r.dtype), r), (params, r))
        return jax.vjp(lambda x: self.times(params, x), point)[1](r)[0]
