"""The value and the gradient of a problem at a user's point."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqp._core import batch_axes
from jaxqp._core.labels import Axes
from jaxqp._core.least_squares_storage import squares_of
from jaxqp._core.leaves import BoxData, ProblemData, QPData, Rows, in_working_dtype
from jaxqp._matrices import product
from jaxqp._matrices.rectangular import SparseRectangle
from jaxqp._tools import checks
from jaxqp._tools.numerics import dot, matmul
from jaxqp._tools.sharding import partitioned


def as_point(name: str, x: Any, problem: ProblemData) -> Array:
    """A user's point, with shape (..., n) and the problem's dtype, in the order of the problem's labels."""
    box, rows = problem._box, problem._rows
    x = x if isinstance(x, Array | np.ndarray) else Axes(box._labels).vector(name, x)
    linear = in_working_dtype(box).linear
    size = linear.shape[-1]
    array = checks.cast(checks.real_array(name, x), np.dtype(linear.dtype))
    batch_shape = checks.vector_batch_shape(name, array, size)
    checks.common_batch_shape(
        problem=(linear if rows is None else rows.lower).shape[:-1], **{name: batch_shape}
    )
    if isinstance(array, np.ndarray):
        return jax.device_put(np.full(array.shape or size, array))
    return array if array.ndim else jnp.full(size, array)


@jax.jit
def value_at(problem: BoxData, x: Array) -> Array:
    def value(problem: BoxData, x: Array) -> Array:
        plain = dot(x, product(problem.quadratic, x) + problem.linear) + problem.constant
        if (squares := squares_of(problem)) is None:
            return plain
        misfit = squares.misfit(x)
        sharp = dot(misfit, misfit)
        return sharp if squares.agrees is None else _sharpened(plain, sharp, squares.agrees)

    return _on_mesh(value, problem, x)


@jax.jit
def gradient_at(problem: BoxData, x: Array) -> Array:
    def gradient(problem: BoxData, x: Array) -> Array:
        plain = 2 * product(problem.quadratic, x) + problem.linear
        if (squares := squares_of(problem)) is None:
            return plain
        sharp = 2 * squares.transposed_times(squares.misfit(x))
        return sharp if squares.agrees is None else _sharpened(plain, sharp, squares.agrees[..., None])

    return _on_mesh(gradient, problem, x)


@jax.jit
def penalised_value_at(problem: QPData, x: Array) -> Array:
    def cost(problem: QPData, x: Array) -> Array:
        rows = problem._rows
        return jnp.sum(_distances(rows, x) * jnp.where(jnp.isinf(problem.penalty), 0, rows.penalty), axis=-1)  # type: ignore[arg-type]

    def none(problem: QPData, x: Array) -> Array:
        return jnp.zeros(batch_axes.batch_shape(problem, x, None), x.dtype)

    return value_at(problem.box, x) + _on_mesh(none if problem.penalty is None else cost, problem, x)


@jax.jit
def violation_at(problem: QPData, x: Array) -> Array:
    def violation(problem: QPData, x: Array) -> Array:
        rows, box = _distances(problem._rows, x), jnp.maximum(problem.box.lower - x, x - problem.box.upper)
        rows = rows if problem.penalty is None else jnp.where(jnp.isinf(problem.penalty), rows, 0)
        return jnp.maximum(jnp.max(rows, axis=-1, initial=0), jnp.max(box, axis=-1))

    return _on_mesh(violation, problem, x)


def _distances(rows: Rows, x: Array) -> Array:
    """How far each row is from its limits."""
    if isinstance(matrix := rows.matrix, SparseRectangle):

        def times(i: Array, j: Array, entries: Array, x: Array) -> Array:
            return SparseRectangle(i, j, entries, matrix.height, matrix.width).times(x)

        values = jnp.vectorize(times, signature="(k),(k),(k),(n)->(m)")(
            matrix.rows, matrix.columns, matrix.values, x
        )
    else:
        values = matmul(matrix, x[..., None])[..., 0]
    return jnp.maximum(jnp.maximum(rows.lower - values, values - rows.upper), 0)


def _sharpened(plain: Array, sharp: Array, agrees: Array) -> Array:
    """The number from A and y where they agree, with the derivative of the one from the five fields."""
    return jnp.where(agrees, lax.stop_gradient(sharp) + (plain - lax.stop_gradient(plain)), plain)


def _on_mesh(function: Callable[[Any, Array], Array], problem: ProblemData, x: Array) -> Array:
    return partitioned(function, (problem, x), batch_axes.ranks(problem, x))
