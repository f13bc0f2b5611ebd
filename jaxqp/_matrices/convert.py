"""From what users pass as a matrix to what a problem stores."""

import copy
import dataclasses
import math
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from jaxqp._matrices import Diagonal, Operator, Quadratic, SparseMatrix
from jaxqp._matrices.gram import Gram
from jaxqp._matrices.jaxprs import trace
from jaxqp._matrices.layout import Analyser, is_best_dense, symmetric_sparse
from jaxqp._matrices.snapshot import Snapshot, snapshot
from jaxqp._matrices.sparse import Triplets
from jaxqp._matrices.structure.analysis import analyse
from jaxqp._tools import checks
from jaxqp._tools.numerics import is_traced, tiny
from jaxqp._tools.sharding import keeping_sharding


def is_sparse(matrix: Any) -> bool:
    """Whether this is a SciPy or JAX sparse matrix."""
    # Whoever holds one has imported its module, which is slow to import.
    module = sys.modules.get("jax.experimental.sparse")
    return is_scipy_sparse(matrix) or (module is not None and isinstance(matrix, module.BCOO | module.BCSR))


def is_scipy_sparse(matrix: Any) -> bool:
    return "scipy.sparse" in sys.modules and scipy.sparse.issparse(matrix)


def problem_dtype(matrix: Any, *others: Any) -> np.dtype:
    """The working dtype for a user's matrix, in any form, and the other arguments."""
    dtype = checks.working_dtype([*_coefficients(matrix), *others])
    if dtype != checks.working_dtype([]) and isinstance(matrix, Operator) and not _is_settled(matrix.matvec):
        # The arrays that the function closes over show in the dtype of its product.
        params = jax.tree.map(checks.own_copy, matrix.params)
        product = trace(matrix.matvec, params, jax.ShapeDtypeStruct((matrix.size,), dtype))[1]
        return checks.working_dtype([np.zeros(0, dtype), product])
    return dtype


def _coefficients(matrix: Any) -> list[Any]:
    if isinstance(matrix, SparseMatrix):
        return [matrix.main]
    if isinstance(matrix, Operator):
        return jax.tree.leaves(matrix)
    if is_scipy_sparse(matrix) and matrix.dtype.kind in "iu":
        return [_in_native_order(matrix).tocoo().data]
    return [matrix.entries if isinstance(matrix, Diagonal) else matrix]


def to_quadratic(name: str, matrix: Any, dtype: np.dtype, analyser: Analyser = analyse) -> Any:
    """The checked symmetric part of a user's matrix: a `Quadratic`, or a small NumPy array."""
    if isinstance(matrix, SparseMatrix):
        return matrix.astype(dtype)
    if isinstance(matrix, Operator):
        return _checked_operator(name, matrix, dtype)
    if isinstance(matrix, Diagonal):
        entries = checks.finite_array(name, matrix.entries, dtype)
        if entries.ndim == 0 or entries.shape[-1] == 0:
            raise ValueError(f"{name} is a Diagonal of shape {entries.shape}: expected (..., n) with n ≥ 1")
        return Diagonal(jax.device_put(entries.copy()) if isinstance(entries, np.ndarray) else entries)
    if is_sparse(matrix):
        _require_square(name, matrix.shape)
        return symmetric_sparse(to_triplets(name, matrix, dtype), matrix.shape[-1], analyser)
    array = checks.finite_array(name, matrix, dtype)
    _require_square(name, array.shape)
    if isinstance(array, np.ndarray) and array.size <= checks.LARGEST_ON_HOST:
        # NumPy needs no compiling. XLA reads a subnormal number as zero, so that is what is stored.
        half = array / 2
        half = half + half.mT
        half[np.abs(half) < tiny(half)] = 0
        return half
    return _symmetric_part(array)


def to_triplets(name: str, matrix: Any, dtype: np.dtype) -> Triplets:
    """The checked entries of a SciPy or JAX sparse matrix."""
    if is_scipy_sparse(matrix):
        if matrix.ndim != 2:
            raise ValueError(f"{name} has shape {matrix.shape}: a SciPy matrix must have two axes")
        matrix = _in_native_order(matrix).tocoo()
        rows, columns, values = matrix.row, matrix.col, matrix.data
    else:
        rows, columns, values = _jax_triplets(name, matrix)
    values = checks.cast(checks.real_array(name, values), dtype)
    index = checks.first_index(lambda xp, v: ~xp.isfinite(v), values)
    if index is not None:
        place = "" if is_traced(rows) or values.ndim > 1 else f"[{rows[index]}, {columns[index]}]"
        raise ValueError(f"{name}{place} holds {values[index]}: it must be finite")
    return Triplets(rows, columns, values)


def _in_native_order(matrix: Any) -> Any:
    """SciPy builds a matrix from data in the other byte order, but then refuses to work on it."""
    if matrix.dtype.isnative:
        return matrix
    matrix = copy.copy(matrix)
    matrix.data = checks.host_array(matrix.data)
    return matrix


def scaled(quadratic: Quadratic, factor: float) -> Quadratic:
    """factor × quadratic."""
    if isinstance(quadratic, Operator):
        diagonal = None if quadratic.diagonal is None else factor * quadratic.diagonal
        return dataclasses.replace(quadratic, matvec=_Scaled(quadratic.matvec, factor), diagonal=diagonal)
    return jax.tree.map(lambda v: v.dtype.type(factor) * v if v.dtype.kind == "f" else v, quadratic)


@dataclasses.dataclass(frozen=True)
class _Scaled:
    """Unlike a closure, two of these that wrap one function are equal, and share compiled code."""

    matvec: Callable[[Any, Array], Array]
    factor: float

    def __call__(self, params: Any, x: Array) -> Array:
        return self.factor * self.matvec(params, x)


def _require_square(name: str, shape: tuple[int, ...]) -> None:
    if len(shape) < 2 or shape[-1] != shape[-2] or shape[-1] == 0:
        hint = " (for a diagonal matrix, pass jaxqp.Diagonal(entries))" if len(shape) == 1 else ""
        raise ValueError(f"{name} has shape {shape}: expected (..., n, n) with n ≥ 1{hint}")


def _jax_triplets(name: str, matrix: Any) -> Triplets:
    if matrix.n_sparse != 2 or matrix.n_dense:
        raise ValueError(f"{name} must have two sparse axes and no dense ones, after any batch axes")
    with jax.ensure_compile_time_eval():
        matrix = matrix.to_bcoo() if hasattr(matrix, "indptr") else matrix
    batch_shape = matrix.shape[:-2]
    indices, values = matrix.indices, jnp.broadcast_to(matrix.data, (*batch_shape, matrix.nse))
    xp: Any = jnp if is_traced(indices) else np
    indices = xp.asarray(indices)
    if math.prod(indices.shape[:-2]) == 1:
        indices = indices.reshape(matrix.nse, 2)
    else:
        indices = xp.broadcast_to(indices, (*batch_shape, matrix.nse, 2))
    # As in JAX, a negative index counts from the end, and an entry out of range is padding.
    shape = np.array(matrix.shape[-2:], np.int32)
    indices = xp.where(indices < 0, indices + shape, indices)
    stored = ((indices >= 0) & (indices < shape)).all(axis=-1)
    data = matrix.data if values.shape == matrix.data.shape else values
    values = (jnp if is_traced((stored, data)) else np).where(stored, data, 0)
    return Triplets(xp.where(stored, indices[..., 0], 0), xp.where(stored, indices[..., 1], 0), values)


def _checked_operator(name: str, operator: Operator, dtype: np.dtype) -> Operator:
    size, diagonal = operator.size, operator.diagonal
    operator, product = checked_function(operator, dtype)
    if (shape := getattr(product, "shape", None)) != (size,):
        raise ValueError(f"the matvec of {name} must return an array of shape ({size},), not {shape}")
    if diagonal is not None:
        diagonal = checks.finite_array("diagonal", diagonal, dtype)
        if diagonal.shape not in ((), (size,)):
            raise ValueError(f"diagonal has shape {diagonal.shape}: expected a scalar or shape ({size},)")
        diagonal = jnp.broadcast_to(checks.own_copy(diagonal), (size,))
    return dataclasses.replace(operator, diagonal=diagonal)


def checked_function(operator: Operator, dtype: np.dtype) -> tuple[Operator, Any]:
    """The operator as it is now, and the shape and dtype of its product."""
    matvec, params = operator.matvec, jax.tree.map(checks.own_copy, operator.params)
    x = jax.ShapeDtypeStruct((operator.size,), dtype)
    product = trace(matvec, params, x)[1]
    if hasattr(product, "shape") and not _is_settled(matvec):
        matvec, params = snapshot(matvec, params, x)
    return Operator(matvec, operator.size, params), product


def _is_settled(matvec: Any) -> bool:
    """Whether this comes from a problem, and so reads nothing that can change."""
    return _is_settled(matvec.matvec) if isinstance(matvec, _Scaled) else isinstance(matvec, Snapshot | Gram)


@jax.jit
def _symmetric_part(array: Array) -> Array:
    return keeping_sharding(lambda a: a / 2 + a.mT / 2, array)(array)


def assemble(rows: np.ndarray, columns: np.ndarray, values: np.ndarray, size: int) -> Any:
    return dense_if_best(scipy.sparse.coo_array((values, (rows, columns)), (size, size)))


def dense_if_best(matrix: Any) -> Any:
    """A SciPy matrix as an array if it is small or well filled, and else as it is."""
    return matrix.toarray() if is_best_dense(math.isqrt(math.prod(matrix.shape)), matrix.nnz) else matrix
