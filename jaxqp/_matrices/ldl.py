"""The LDL′ factorisation of the free block of a small symmetric matrix, in plain JAX, with or without lanes.

It takes Crout's order, in which a step is one product with the rows so far, and so writes only its own row.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqp._tools.loops import Order, fori_loop, in_order
from jaxqp._tools.numerics import combination, entry, in_each_lane, with_entry


class _Factor(NamedTuple):
    """`rows` is DL′ without its diagonal, `scale` is D⁻¹, and `sides` are on their way to L⁻¹b.

    The scale is zero for a row that is not free or not yet reached, which still holds the matrix's entries.
    It is NaN from the first pivot that is not positive.
    """

    rows: Array
    scale: Array
    sides: Any


def pivots(array: Array, free: Array, shift: Array) -> Array:
    """The D of the free block with diag(shift) added, and 1 on the other rows."""
    return 1 / jnp.where(free, _factorised(array, free, shift, None, Order(len(array))).scale, 1)


def solve(array: Array, free: Array, shift: Array, sides: Array) -> Array:
    """Solve that block for each of `sides`. The answers are zero on the other rows."""
    order = in_order(free)
    rows, scale, forward = _factorised(array, free, shift, sides, order)

    def substitute(done: Array, y: Array) -> Array:
        k = order.at(order.length - 1 - done)
        return y - entry(rows, k, axis=1) * (scale * entry(y, k, axis=1)[:, None])

    return fori_loop(order.length, substitute, forward * scale)


def _factorised(array: Array, free: Array, shift: Array, sides: Array | None, order: Order) -> _Factor:
    def eliminate(step: Array, last: _Factor) -> _Factor:
        k = order.at(step)
        row = entry(array, k) - combination(entry(last.rows, k, axis=1) * last.scale, last.rows)
        pivot = entry(row, k) + entry(shift, k)
        scale = jnp.where(entry(free, k), jnp.where(pivot > 0, 1 / pivot, jnp.nan), 0)
        row = jnp.where(in_each_lane(jnp.arange(len(row), dtype=jnp.int32), row) > k, row, 0)
        sides = (
            None if last.sides is None else last.sides - row * (scale * entry(last.sides, k, axis=1))[:, None]
        )
        return _Factor(with_entry(last.rows, k, row), with_entry(last.scale, k, scale), sides)

    first = _Factor(jnp.broadcast_to(array, (len(array), *free.shape)), jnp.zeros_like(shift), sides)
    return fori_loop(order.length, eliminate, first)
