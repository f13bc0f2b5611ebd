"""Checked arrays become the fields of a problem: broadcast, and placed on its devices."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqp._matrices import Quadratic, as_matrix
from jaxqp._tools import checks
from jaxqp._tools.sharding import is_unplaced, partitioned, to_device


def placed(quadratic: Any, others: list[Any], shape: tuple[int, ...]) -> Sequence[Any]:
    """The five fields. All but the first get every batch axis, so that `vmap` and meshes treat all alike."""
    on_host = all(isinstance(array, np.ndarray) for array in others)
    if on_host and is_unplaced(quadratic) and math.prod(shape) <= checks.LARGEST_ON_HOST:
        others = [np.full(own, array) for own, array in zip((*[shape] * 3, shape[:-1]), others, strict=True)]
        return (
            to_device(quadratic, *others)
            if isinstance(quadratic, np.ndarray)
            else [quadratic, *to_device(*others)]
        )
    quadratic = jax.device_put(quadratic) if isinstance(quadratic, np.ndarray) else quadratic
    return quadratic, *_broadcast(quadratic, *others, batch_shape=shape[:-1])


# The matrix is not read, but its devices are the ones on which the results must lie.
@functools.partial(jax.jit, static_argnames="batch_shape", keep_unused=True)
def _broadcast(quadratic: Quadratic, *others: Array, batch_shape: tuple[int, ...]) -> tuple[Array, ...]:
    matrix = as_matrix(quadratic, others[0].dtype)
    shapes = [(*batch_shape, matrix.size)] * 3 + [batch_shape]
    ranks = [len(matrix.batch_shape)] * len(jax.tree.leaves(quadratic))
    ranks += [*(max(vector.ndim - 1, 0) for vector in others[:3]), others[3].ndim]
    return partitioned(
        lambda _, *fields: tuple(map(jnp.broadcast_to, fields, shapes)), (quadratic, *others), ranks
    )


@jax.jit
def broadcast_target(target: Array, constant: Array) -> Array:
    def broadcast(constant: Array, target: Array) -> Array:
        return jnp.broadcast_to(target, (*constant.shape, target.shape[-1]))

    return partitioned(broadcast, (constant, target), [constant.ndim, target.ndim - 1])
