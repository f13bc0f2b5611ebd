"""A matrix known only through its products."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqp._matrices.base import EntryFunction, Matrix
from jaxqp._matrices.jaxprs import exchanges, trace
from jaxqp._tools import checks
from jaxqp._tools.loops import fori_loop
from jaxqp._tools.numerics import divide, varying_axes
from jaxqp._tools.random import uniform

_ROWS_AT_ONCE = 16
_PROBES = 32
_ROUNDS = 4


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False)
class Operator:
    """A symmetric matrix C, given by `matvec(params, x)` = Cx for x of shape (size,).

    Args:
        matvec: a JAX function, linear in x. A problem takes a snapshot of it, and
            tests that it is linear and symmetric. New numbers compile anew unless they are in `params`.
        size: the number of variables.
        params: any pytree of arrays. Derivatives flow through it, and `jax.vmap` can batch it.
        diagonal: the entries C_ii, which scale and precondition the solve. Without them they are measured,
            or estimated if the size is over 128.

    >>> import jax.numpy as jnp, jaxqp
    >>> shifted_ones = jaxqp.Operator(lambda shift, x: shift * x + jnp.sum(x), size=3, params=2.0)
    >>> jaxqp.minimize(jaxqp.BoxQP(shifted_ones, -10)).x.round(6).tolist()
    [1.0, 1.0, 1.0]
    """

    matvec: Callable[[Any, Array], Array]
    size: int
    params: Any = None
    diagonal: Any = None

    def __post_init__(self) -> None:
        if not callable(self.matvec):
            raise TypeError(f"matvec must be a function of (params, x), not {type(self.matvec).__name__}")
        object.__setattr__(self, "size", checks.count("size", self.size, least=1))

    def tree_flatten(self) -> tuple[tuple[Any, Any], tuple[Any, int]]:
        return (self.params, self.diagonal), (self.matvec, self.size)

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, int], children: Any) -> "Operator":
        return cls(*static, *children)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class OperatorMatrix(Matrix):
    operator: Operator
    dtype: Any = dataclasses.field(metadata={"static": True})
    semidefinite: bool = dataclasses.field(metadata={"static": True})

    @property
    def size(self) -> int:
        return self.operator.size

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return ()

    @property
    def knows_diagonal(self) -> bool:
        return self.operator.diagonal is not None or self.size <= _PROBES * _ROUNDS

    def times(self, x: Array) -> Array:
        """For a real x, the imaginary part of a product adds nothing to the real x·Cx."""
        matvec, params = self.operator.matvec, self.operator.params
        with jax.default_matmul_precision("highest"):
            product = matvec(params, x).real.astype(self.dtype)
        # JAX marks what `all_gather` gives as varying, which no loop could carry. One device's copy is not.
        if marked := varying_axes(product) - varying_axes((params, x)):
            steps = exchanges(trace(matvec, params, x)[0].jaxpr)
            for axis in sorted(marked & {axis for name, axis in steps if name == "all_gather"}):
                product = lax.psum(jnp.where(lax.axis_index(axis) == 0, product, 0), axis)
        return product

    def _row(self, index: Array) -> Array:
        return self.times((jnp.arange(self.size) == index).astype(self.dtype))

    def dense(self) -> Array:
        return self._map_rows(lambda row, _: row, ())

    def diagonal(self) -> Array:
        if self.operator.diagonal is not None:
            return self.operator.diagonal
        return self._map_rows(lambda row, i: row[i], jnp.arange(self.size))

    def diagonal_or_estimate(self) -> Array:
        """Weights that give the rows equal norms, by random probes (Bradley and Murray's equilibration)."""
        if self.knows_diagonal:
            return self.diagonal()

        def rebalance(round_: Array, root: Array) -> Array:
            def add_probe(i: Array, total: Array) -> Array:
                return jnp.hypot(total, self.times(divide(self._signs(round_ * _PROBES + i), root, 1)))

            norm = fori_loop(_PROBES, add_probe, 0 * root) / _PROBES**0.5
            return jnp.sqrt(root) * jnp.sqrt(norm)

        return fori_loop(_ROUNDS, rebalance, 1 + 0 * self.times(jnp.zeros(self.size, self.dtype))) ** 2

    def row_sums(self, function: EntryFunction, by_row: Any, by_column: Any) -> Array:
        return self._map_rows(lambda row, at_row: jnp.sum(function(row, at_row, by_column)), by_row)

    def magnitude_times(self, x: Array) -> Array:
        """An estimate from below: with random signs, the terms of a row are unlikely to cancel twice."""
        return jnp.maximum(*(jnp.abs(self.times(self._signs(seed) * x)) for seed in (0, 1)))

    def off_diagonal_norms(self, x: Array) -> tuple[Array, Array]:
        """The length is an estimate from random probes, and stands for the sum too."""
        probes = jax.vmap(self._signs, out_axes=1)(jnp.arange(_PROBES)) * x[:, None]
        terms = jnp.abs(self.times_each(probes) - self.diagonal()[:, None] * probes)
        return (jnp.mean(terms, axis=1) * (jnp.pi / 2) ** 0.5,) * 2

    def _signs(self, seed: Array | int) -> Array:
        return jnp.sign(uniform(seed, self.size)).astype(self.dtype)

    def _map_rows(self, function: Callable[[Array, Any], Array], by_row: Any) -> Array:
        pairs = jnp.arange(self.size), by_row
        return lax.map(lambda pair: function(self._row(pair[0]), pair[1]), pairs, batch_size=_ROWS_AT_ONCE)
