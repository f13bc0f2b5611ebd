"""The condition number of a face, for the price of one more solve with its factor."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqp._matrices import Matrix
from jaxqp._tools.numerics import divide, in_each_lane, sums


def probe(free: Array, like: Array) -> Array:
    """A fixed vector on the free rows, with a good share of almost any direction in it."""
    draw = in_each_lane(
        jnp.asarray(2 * (np.arange(1, len(free) + 1) ** 2 * 0.6180339887 % 1) - 1, like.dtype), free
    )
    return jnp.where(free, draw + jnp.sign(draw), 0).astype(like.dtype)


def scaled_norm(matrix: Matrix, root: Array, free: Array) -> Array:
    """The largest row sum of the free block scaled by `root` to a unit diagonal. No eigenvalue is larger."""
    unit = jnp.where(free, divide(jnp.ones_like(root), root), 0)
    return jnp.max(unit * matrix.magnitude_times(unit), axis=0)


def with_least_eigenvalue(
    root: Array, free: Array, solve: Callable[[Array], Array], b: Array
) -> tuple[Array, Array]:
    """solve(b), and the least eigenvalue of the free block scaled by `root` to a unit diagonal.

    `solve` inverts that block for a stack of vectors. The estimate is a Rayleigh quotient after a step of
    inverse iteration, and is 1 for an empty block.
    """
    start = probe(free, b)
    solved, image = solve(jnp.stack([b, root * start]))
    image = jnp.where(free, root * image, 0)
    along, size = sums(image * start, image * image)
    return solved, divide(along, size, 1)


def condition(matrix: Matrix, root: Array, free: Array, least: Array) -> Array:
    """That of the block with this `least` eigenvalue. The `scaled_norm` stands for the greatest."""
    return jnp.where(least <= 0, jnp.inf, jnp.maximum(scaled_norm(matrix, root, free) / least, 1))
