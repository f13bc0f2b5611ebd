"""An old `Operator`, and the functions that jaxqp makes for its `matvec`."""

import contextlib
import dataclasses
import pickle
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqp._matrices import Operator
from jaxqp._matrices.convert import _Scaled, checked_function
from jaxqp._matrices.gram import DenseGram, FunctionGram, SparseGram
from jaxqp._matrices.snapshot import CHANGED, Snapshot
from jaxqp._pickles import sparse


def dense_product(matrix: jax.Array, x: jax.Array) -> jax.Array:
    """A′Ax for a very wide fit of release 0.1."""
    return DenseGram(*matrix.shape)(matrix, x)


def sparse_product(both: Any, x: jax.Array) -> jax.Array:
    """A′Ax for a sparse fit of release 0.1."""
    return SparseGram(both.size - len(x), len(x))(both, x)


def matvec(kind: str, *arguments: Any) -> Any:
    """Release 0.3 wrote every kind as a call of this function."""
    if kind == "snapshot":
        function, types = arguments
        return Snapshot(function, jax.tree.map(_from_text, types))
    grams = {"dense gram": DenseGram, "sparse gram": SparseGram, "function gram": FunctionGram}
    return (_Scaled if kind == "scaled" else grams[kind])(*arguments)


def reduce_snapshot(snapshot: Snapshot) -> tuple[Any, ...]:
    """A jaxpr does not pickle, so the copy traces the function again when it is first used."""
    if not snapshot.is_current():
        raise pickle.PicklingError(CHANGED)
    return matvec, ("snapshot", snapshot.function, jax.tree.map(_as_text, snapshot.types))


def _as_text(leaf: Any) -> Any:
    """Such as "float64 3 2", which any version of JAX can read. Only JAX can describe the dtype of a key."""
    if isinstance(leaf.dtype, np.dtype):
        return " ".join(map(str, (leaf.dtype, *leaf.shape)))
    return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype)


def _from_text(leaf: Any) -> Any:
    if not isinstance(leaf, str):
        return leaf
    dtype, *shape = leaf.split()
    return jax.ShapeDtypeStruct(tuple(map(int, shape)), jax.dtypes.canonicalize_dtype(jnp.dtype(dtype)))


def with_snapshot(operator: Operator, linear: Any) -> Operator:
    """The quadratic of an old problem, with the user's function as a new problem keeps it."""

    def wrapped(function: Any, height: int) -> Any:
        if isinstance(function, _Scaled | FunctionGram):
            inner = wrapped(function.matvec, getattr(function, "height", height))
            return dataclasses.replace(function, matvec=inner)
        # The leaves may not be data, and the function may belong to an object that has yet to load.
        with contextlib.suppress(Exception):
            checked, product = checked_function(dataclasses.replace(operator, matvec=function), linear.dtype)
            if product.shape == (height,):
                return checked.matvec
        return function

    return dataclasses.replace(operator, matvec=wrapped(operator.matvec, operator.size))


def upgraded(state: dict[str, Any], _: int) -> dict[str, Any]:
    function, params = _upgraded(state["matvec"], state["params"], state["size"])
    return state | {"matvec": function, "params": params}


def _upgraded(function: Any, params: Any, size: int) -> tuple[Any, Any]:
    """The `matvec` and `params` that a new fit has in place of these."""
    if isinstance(function, _Scaled):
        inner, params = _upgraded(function.matvec, params, size)
        return dataclasses.replace(function, matvec=inner), params
    if function is dense_product and np.ndim(params) >= 2:
        function = DenseGram(params.shape[-2], size)
    if function is sparse_product and np.ndim(params.main):
        function = SparseGram(params.size - size, size)
    if isinstance(function, SparseGram) and params is not None:
        params = sparse.analysed_for_fit(params, function)
    return function, params
