"""The terms of a quadratic from its values alone, for a function whose derivatives are missing or wrong."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqp._tools.numerics import epsilon, tiny

_LONGEST_STEP = 2.0**20


def terms_from_values(f: Callable[[Array], Array], size: int, dtype: Any) -> tuple[Array, Array, Array]:
    """C, d and q by finite differences, which for a quadratic have no error but rounding."""
    index = np.arange(size, dtype=np.int32)
    rows, columns = (side.astype(np.int32) for side in np.triu_indices(size, 1))

    def values(steps: Array, first: np.ndarray, second: np.ndarray, signs: np.ndarray) -> Array:
        """f at sign × (step_i e_i + step_j e_j), where an index of −1 adds nothing."""

        def value(point: tuple[Array, ...]) -> Array:
            i, j, sign = point
            return f(jnp.where((index == i) | (index == j), sign * steps, 0))

        return lax.map(value, (first, second, signs.astype(dtype)))

    def along_axes(steps: Array) -> tuple[Array, Array, Array, Array]:
        first = np.concatenate([index, index, np.array([-1], np.int32)])
        found = values(steps, first, first, np.repeat([1, -1, 0], [size, size, 1]))
        ahead, behind, constant = found[:size], found[size:-1], found[-1]
        return ((ahead + behind) / 2 - constant) / steps**2, (ahead - behind) / (2 * steps), constant, ahead

    # Each step is long enough that the square term is not lost beside the other two.
    diagonal, linear, constant, _ = map(jnp.abs, lax.stop_gradient(along_axes(jnp.ones(size, dtype))))
    diagonal = jnp.maximum(diagonal, epsilon(linear) * (constant + linear) + tiny(linear))
    wanted = jnp.clip(jnp.maximum(jnp.sqrt(constant / diagonal), linear / diagonal), 1, _LONGEST_STEP)
    steps = jnp.ldexp(jnp.ones(size, dtype), jnp.frexp(wanted)[1] - 1)

    diagonal, linear, constant, ahead = along_axes(steps)
    both = values(steps, rows, columns, np.ones(len(rows)))
    mixed = ((both - ahead[rows]) - (ahead[columns] - constant)) / (2 * steps[rows] * steps[columns])
    above = jnp.zeros((size, size), dtype).at[rows, columns].set(mixed)
    return above + above.T + jnp.diag(diagonal), linear, constant


def is_parabola(f: Callable[[Array], Array], start: Array, end: Array, tolerance: float) -> Array:
    """Whether f has no third difference between two points: a cheap test before the n²/2 values."""
    shares = np.linspace(0, 1, 4, dtype=start.dtype)
    found = lax.map(lambda share: f(start + share * (end - start)), shares)
    return jnp.abs(jnp.diff(found, 3)[0]) <= tolerance * jnp.sum(jnp.abs(found))
