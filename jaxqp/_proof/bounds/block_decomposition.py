"""A large sparse problem, cut into small dense ones whose maxima add up to a bound. Here f is maximised.

Strongly coupled variables share a block. With K the entries between blocks and x = centre + δ, the term x·Kx
is linear in x but for δ·Kδ, which is at most radius·|K| radius.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqp._core.model import Model
from jaxqp._matrices import SparseMatrix
from jaxqp._tools.loops import fori_loop
from jaxqp._tools.numerics import epsilon

_DOUBLINGS = 6
BLOCK = 2**_DOUBLINGS
_HANDSHAKES = 5


def bound_by_blocks(f: Model, matrix: SparseMatrix, dense_bound: Callable[..., Array]) -> Array:
    """`dense_bound(C, d, constant, lower, upper)` bounds one block."""
    (rows, columns, values), eps, size = matrix.triplets(), epsilon(f.linear), -(-f.size // BLOCK) * BLOCK
    values = f.sign * values
    centre = jnp.where(f.lower == f.upper, f.lower, f.lower / 2 + f.upper / 2)
    radius = jnp.maximum(f.upper - centre, centre - f.lower) * (1 + 2 * eps)
    couplings = jnp.abs(values) * radius[rows] * radius[columns]
    place = _places(rows, columns, couplings, size)
    i, j = place[rows], place[columns]
    inside = i // BLOCK == j // BLOCK

    def between(terms: Array) -> Array:
        return jax.ops.segment_sum(jnp.where(inside, 0, terms), rows, f.size)

    def in_blocks(vector: Array) -> Array:
        return jnp.zeros(size, vector.dtype).at[place[: f.size]].set(vector).reshape(-1, BLOCK)

    pull, spread, reach = between(values * centre[columns]), between(couplings), jnp.abs(centre) + radius
    terms = reach * (3 * between(jnp.abs(values * centre[columns])) + jnp.abs(f.linear)) + spread
    lengths = between((values != 0).astype(values.dtype))
    underflow = 8 * jnp.finfo(values.dtype).tiny * (1 + lengths) * (1 + reach) * (1 + jnp.max(reach))
    constants = spread - centre * pull + ((lengths + BLOCK + 8) * eps * terms + underflow)

    C = jnp.zeros((size, BLOCK), values.dtype).at[i, j % BLOCK].add(jnp.where(inside, values, 0))
    d, constant, lower, upper = map(in_blocks, (f.linear + 2 * pull, constants, f.lower, f.upper))
    blocks = C.reshape(-1, BLOCK, BLOCK), d, jnp.sum(constant, axis=1), lower, upper
    bounds = lax.map(lambda block: dense_bound(*block), blocks)
    rounding = eps * ((len(bounds) + 2) * jnp.sum(jnp.abs(bounds)) + 2 * jnp.abs(f.constant))
    return jnp.sum(bounds) + f.constant + rounding


def _places(rows: Array, columns: Array, couplings: Array, size: int) -> Array:
    """An order of the variables. Groups of 1, 2, 4, … are paired in turn, by heavy-edge matching."""
    index = jnp.arange(size, dtype=jnp.int32)

    def double(number: Array, place: Array) -> Array:
        width = jnp.left_shift(1, number.astype(jnp.int32))
        group = place // width
        partner = _matching(group[rows], group[columns], couplings, index)
        # Those left over pair up among themselves, and numbers that no group has come last.
        leader = jnp.where(partner < 0, size, jnp.minimum(index, partner))
        rank = jnp.zeros_like(index).at[jnp.argsort(leader, stable=True)].set(index)
        return rank[group] * width + place % width

    return fori_loop(_DOUBLINGS, double, index + 0 * couplings[0].astype(jnp.int32))


def _matching(first: Array, second: Array, couplings: Array, index: Array) -> Array:
    """Each group's partner, or −1. In a handshake, free groups that are each other's strongest pair up."""
    first, second, couplings = lax.sort((first, second, couplings), num_keys=2)
    pair = jnp.cumsum((first != jnp.roll(first, 1)) | (second != jnp.roll(second, 1)), dtype=jnp.int32)
    strength = jax.ops.segment_sum(couplings, pair, len(pair) + 1)[pair]
    # Ties are broken alike from both ends, and at random, so that they do not form long chains.
    strength *= 1 + jnp.sin((first + second + 7 * (first ^ second)).astype(strength.dtype)) / 64

    def shake(_: Array, partner: Array) -> Array:
        offered = jnp.where((partner[first] < 0) & (partner[second] < 0) & (first != second), strength, 0)
        best = (offered > 0) & (offered == jax.ops.segment_max(offered, first, len(index))[first])
        choice = jnp.maximum(jax.ops.segment_max(jnp.where(best, second, -1), first, len(index)), -1)
        return jnp.where((choice >= 0) & (choice[choice] == index), choice, partner)

    return fori_loop(_HANDSHAKES, shake, 0 * index - 1 + 0 * first[0])
