"""The bound for a diagonal matrix, which is the exact maximum plus its rounding. Here f is maximised."""

import jax.numpy as jnp
from jax import Array

from jaxqp._tools.numerics import divide, epsilon, is_subnormal


def separable_bound(entries: Array, d: Array, constant: Array, lower: Array, upper: Array) -> Array:
    """Each variable is best on a bound, or where its slope is zero."""
    peak = jnp.clip(divide(-d, 2 * entries), lower, upper)
    points = jnp.stack([peak, *(jnp.where(jnp.isinf(side), peak, side) for side in (lower, upper))])
    terms = jnp.abs(points) * (jnp.abs(entries * points) + jnp.abs(d))
    underflow = 4 * jnp.finfo(d.dtype).tiny * (1 + jnp.abs(points)) * (1 + jnp.abs(points))
    best = jnp.max(points * (entries * points + d) + 4 * epsilon(d) * terms + underflow, axis=0)
    rises = (jnp.isinf(upper) & (d > 0)) | (jnp.isinf(lower) & (d < 0))
    infinite = jnp.where(entries == 0, rises, (entries > 0) & jnp.isinf(upper - lower))
    # XLA reads a subnormal coefficient as zero, though it moves the peak far, or takes it away.
    infinite |= jnp.isinf(upper - lower) & (is_subnormal(entries) | ((entries == 0) & is_subnormal(d)))
    rounding = epsilon(d) * ((len(d) + 2) * jnp.sum(jnp.abs(best)) + 2 * jnp.abs(constant))
    return jnp.where(jnp.any(infinite), jnp.inf, jnp.sum(best) + constant + rounding)
