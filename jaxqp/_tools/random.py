"""Random numbers from a hash of their index. `jax.random` takes seconds to compile on a CPU."""

import math

import jax
import jax.numpy as jnp
from jax import Array

_SEED_OF_ZERO = 0xC5DDB695


def seed_of(key: Array | None) -> Array:
    """A seed for each key of an array. None stands for `jax.random.key(0)`."""
    if key is None:
        return jnp.uint32(_SEED_OF_ZERO)
    seed = jnp.uint32(0)
    for word in jnp.moveaxis(jax.random.key_data(key), -1, 0):
        seed = fold_in(seed, word)
    return seed


def fold_in(seed: Array | int, data: Array | int) -> Array:
    """A new seed for each value of `data`, by the finaliser of MurmurHash3."""
    bits = jnp.asarray(seed).astype(jnp.uint32) + (jnp.asarray(data).astype(jnp.uint32) + 1) * jnp.uint32(
        0x9E3779B1
    )
    for multiplier in (0x85EBCA6B, 0xC2B2AE35):
        bits = (bits ^ (bits >> 15)) * jnp.uint32(multiplier)
    return bits ^ (bits >> 16)


def uniform(seed: Array | int, *shape: int) -> Array:
    """float32 numbers between −1 and 1, none of them zero."""
    bits = fold_in(fold_in(seed, 0), jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape))
    return ((bits >> 9).astype(jnp.float32) + 0.5) / 2**22 - 1
