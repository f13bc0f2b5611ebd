"""From the forms that a problem stores to the one interface through which solvers see them."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxqp._matrices.base import Matrix
from jaxqp._matrices.dense import DenseMatrix
from jaxqp._matrices.diagonal import Diagonal, DiagonalMatrix
from jaxqp._matrices.gram import Gram, SparseGram
from jaxqp._matrices.operator import Operator, OperatorMatrix
from jaxqp._matrices.sparse import SparseMatrix
from jaxqp._matrices.structure.normal_equations import normal_matrix

Quadratic = Array | Diagonal | SparseMatrix | Operator

_LARGEST_FACTORISED = 4096


def as_matrix(quadratic: Quadratic, dtype: Any) -> Matrix:
    """The solvers' view of a problem's `quadratic` field."""
    if isinstance(quadratic, Diagonal):
        return DiagonalMatrix(quadratic.entries)
    if isinstance(quadratic, Operator):
        return OperatorMatrix(quadratic, dtype, isinstance(quadratic.matvec, Gram))
    return quadratic if isinstance(quadratic, SparseMatrix) else DenseMatrix(quadratic)


def is_factorised(matrix: Matrix) -> bool:
    """Whether a dense factorisation is the way to solve with this matrix, rather than products."""
    return isinstance(matrix, DenseMatrix) and matrix.size <= _LARGEST_FACTORISED


def explicit(matrix: Matrix) -> Matrix:
    """The A′A of a sparse A as a sparse matrix, if that was analysed. Any other matrix stays as it is."""
    if not isinstance(matrix, OperatorMatrix) or not isinstance(matrix.operator.matvec, SparseGram):
        return matrix
    return matrix if matrix.operator.params.symbolic.gram is None else normal_matrix(matrix.operator.params)


@jax.jit
def product(quadratic: Quadratic, x: Array) -> Array:
    """Cx, where the batch axes of both broadcast."""
    matrix = as_matrix(quadratic, x.dtype)
    batch_shape = jnp.broadcast_shapes(matrix.batch_shape, x.shape[:-1])
    own = (1,) * (len(batch_shape) - len(matrix.batch_shape)) + matrix.batch_shape
    kept = tuple(length for length in own if length != 1)
    if matrix.batch_shape:
        rank = len(matrix.batch_shape)
        matrix = jax.tree.map(lambda leaf: leaf.reshape(kept + leaf.shape[rank:]), matrix)
    times = type(matrix).times
    for length in reversed(own):
        times = jax.vmap(times, (None if length == 1 else 0, 0))
    return times(matrix, jnp.broadcast_to(x, (*batch_shape, matrix.size)))
