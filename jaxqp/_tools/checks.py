"""Turn what users pass into arrays, or say what is wrong with it."""

import contextlib
import decimal
import math
import numbers
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxqp._tools.numerics import is_traced
from jaxqp._tools.sharding import to_host

AnyArray = np.ndarray | jax.Array

LARGEST_ON_HOST = 2**19


def real_array(name: str, value: Any) -> AnyArray:
    """`value` as an array of real numbers. Host data stays on the host."""
    if _is_small_and_unplaced(value):
        value = np.asarray(value)
    elif not isinstance(value, jax.Array):
        if _has_masked_entries(value):
            raise TypeError(
                f"{name} is a masked array, and its mask would be ignored: "
                "drop the masked rows, or give them values with .filled()"
            )
        try:
            value = (
                jnp.asarray(value)
                if not isinstance(value, np.ndarray | int | float) and is_traced(value)
                else host_array(value)
            )
        except ValueError as error:
            raise ValueError(f"{name} is not a rectangular array: {error}") from None
    if value.dtype.kind in "mM":
        raise TypeError(f"{name} must hold real numbers, not {value.dtype}: divide a duration by its unit")
    if value.dtype.kind not in "biuf" and not any(
        jnp.issubdtype(value.dtype, kind) for kind in (jnp.floating, jnp.integer)
    ):
        raise TypeError(f"{name} must hold real numbers, not {value.dtype}")
    return value


def is_number(kind: type, wanted: Any) -> bool:
    """NumPy counts a duration as an integer, though its value depends on its unit."""
    return issubclass(kind, wanted) and kind is not np.timedelta64


def host_array(value: Any) -> np.ndarray:
    """`value` in this machine's byte order. Objects that are all real numbers become float64."""
    array = np.asarray(value)
    if array.dtype == object and all(
        is_number(kind, numbers.Real | decimal.Decimal | np.bool_) for kind in set(map(type, array.flat))
    ):
        return array.astype(np.float64)
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))


def own_copy(array: Any) -> jax.Array:
    """On a CPU, JAX may share memory with a NumPy array that its owner goes on to change."""
    return jnp.asarray(host_array(array).copy() if isinstance(array, np.ndarray) else array)


def _is_small_and_unplaced(value: Any) -> bool:
    """NumPy can work on such an array at once, where JAX would first compile each step for its shape."""
    if not isinstance(value, jax.Array) or is_traced(value) or value.size > LARGEST_ON_HOST:
        return False
    return (
        not value.committed
        and getattr(value.device, "platform", None) == "cpu"
        and value.dtype.kind in "biuf"
    )


def _has_masked_entries(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return not set(map(type, value)) <= {int, float} and any(map(_has_masked_entries, value))
    return isinstance(value, np.ma.MaskedArray) and bool(np.ma.is_masked(value))


def bound(infinity: float, given: Any) -> Any:
    """One side of a box. None means no bound, and shape (1,) is a scalar, as in SciPy's `Bounds`."""
    if type(given).__name__ == "Bounds":
        raise TypeError("pass SciPy's Bounds as two arguments: lower=bounds.lb, upper=bounds.ub")
    if isinstance(given, np.ndarray | jax.Array) and given.shape == (1,):
        given = given.reshape(())
    return _with_none_as(infinity, given)


def _with_none_as(infinity: float, bound: Any) -> Any:
    if isinstance(bound, np.ndarray) and bound.dtype == object and not np.ma.is_masked(bound):
        bound = bound.tolist()
    if isinstance(bound, list | tuple) and not set(map(type, bound)) <= {int, float}:
        return [_with_none_as(infinity, entry) for entry in bound]
    return infinity if bound is None else bound


def working_dtype(values: Iterable[Any]) -> np.dtype:
    """float32 or float64. Floating-point arrays decide, and lists, scalars and integers follow them.

    It is float64 all the same if a list holds NumPy's or JAX's float64, or if float32 would round an entry
    of a NumPy array of integers.
    """
    default, values = jax.dtypes.canonicalize_dtype(np.float64), list(values)
    arrays = [value for value in values if not isinstance(value, float)]
    if default == np.float32 or not any(map(_precision, arrays)) or any(map(_needs_float64, arrays)):
        return default
    return np.dtype(np.float32)


def _precision(value: Any) -> int:
    """The bits in each real number of a floating-point array, and 0 for anything else."""
    if not hasattr(value, "dtype") or getattr(value, "weak_type", False):
        return 0
    if value.dtype == object:
        return 64
    if not jnp.issubdtype(value.dtype, jnp.inexact):
        return 0
    return value.dtype.itemsize * (4 if value.dtype.kind == "c" else 8)


def _needs_float64(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return not set(map(type, value)) <= {int, float} and any(map(_needs_float64, value))
    if isinstance(value, np.ndarray) and value.dtype.kind in "iu":
        return bool(np.any(value.astype(np.float32) != value))
    return _precision(value) >= 64


def cast(array: AnyArray, dtype: np.dtype) -> AnyArray:
    """`array` in the working dtype. A number past its range becomes infinite, for the checks to judge."""
    if array.dtype == dtype and not getattr(array, "weak_type", False):
        return array
    with np.errstate(over="ignore"):
        return array.astype(dtype)


def vector_batch_shape(name: str, array: AnyArray, size: int) -> tuple[int, ...]:
    """The batch axes of a scalar, or of an array whose last axis runs over the variables."""
    if array.ndim and array.shape[-1] != size:
        hint = ". Pass the two sides of pairs as lower and upper" * (name == "lower" and array.shape[-1] == 2)
        raise ValueError(
            f"{name} has shape {array.shape}, but the problem has {size} variables: "
            f"expected a scalar or shape (..., {size}){hint}"
        )
    return array.shape[:-1]


def common_batch_shape(**shapes: tuple[int, ...]) -> tuple[int, ...]:
    """The named batch shapes, broadcast against each other."""
    try:
        return lax.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} has {shape}" for name, shape in shapes.items() if shape)
        raise ValueError(f"the batch axes do not broadcast: {listed}") from None


def first_index(is_bad: Callable[..., Any], *arrays: AnyArray) -> tuple[int, ...] | None:
    """The first index where `is_bad(xp, *arrays)`, or None if there is none or the values are traced."""
    if is_traced(arrays):
        return None
    on_host = all(isinstance(array, np.ndarray) for array in arrays)
    with contextlib.nullcontext() if on_host else jax.ensure_compile_time_eval():
        if not is_bad(np if on_host else jnp, *arrays).any():
            return None
    return tuple(int(i) for i in np.argwhere(is_bad(np, *map(to_host, arrays)))[0])


def subscript(name: str, index: tuple[int, ...]) -> str:
    return f"{name}{list(index)}" if index else name


def require_finite(name: str, array: AnyArray) -> None:
    index = first_index(lambda xp, a: ~xp.isfinite(a), array)
    if index is not None:
        entry = to_host(array)[index]
        raise ValueError(f"{subscript(name, index)} is {entry} in {array.dtype}: it must be finite")


def finite_array(name: str, value: Any, dtype: np.dtype) -> AnyArray:
    array = cast(real_array(name, value), dtype)
    require_finite(name, array)
    return array


def require_box(
    lower: AnyArray, upper: AnyArray, low: str = "lower", high: str = "upper", what: str = "the box"
) -> None:
    for name, bound, empty in ((low, lower, math.inf), (high, upper, -math.inf)):
        index = first_index(lambda xp, a, empty=empty: xp.isnan(a) | (a == empty), bound)
        if index is not None:
            entry = to_host(bound)[index]
            raise ValueError(f"{subscript(name, index)} is {entry}: it must be a number or {-empty}")
    index = first_index(lambda xp, a, b: a > b, lower, upper)
    if index is not None:
        a, b = (side[index] for side in np.broadcast_arrays(to_host(lower), to_host(upper)))
        raise ValueError(
            f"{what} is empty: {subscript(low, index)} = {a} is above {subscript(high, index)} = {b}"
        )


def _option(name: str, value: Any, kind: type, wanted: str) -> Any:
    if is_traced(value):
        raise TypeError(f"{name} must be {wanted} that is known when compiling, not a traced value")
    if isinstance(value, np.ndarray | jax.Array) and value.ndim == 0:
        value = np.asarray(value)[()] if value.dtype.kind in "mM" else value.item()
    if isinstance(value, bool) or not is_number(type(value), kind):
        raise TypeError(f"{name} must be {wanted}, not {value!r}")
    return value


def positive_number(name: str, value: Any) -> float:
    value = _option(name, value, numbers.Real, "a positive number")
    if not 0 < value < math.inf:
        raise ValueError(f"{name} must be positive and finite, not {value}")
    return float(value)


def nonnegative_number(name: str, value: Any, below: float = math.inf) -> float:
    value = _option(name, value, numbers.Real, "a number")
    if not 0 <= value < below:
        limit = "finite" if below == math.inf else f"below {below}"
        raise ValueError(f"{name} must be at least 0 and {limit}, not {value}")
    return float(value)


def effort(name: str, value: Any) -> float:
    value = positive_number(name, value)
    if value > 1e6:
        raise ValueError(f"{name} must be at most 1e6, not {value:g}")
    return value


def count(name: str, value: Any, least: int = 0) -> int:
    value = _option(name, value, numbers.Integral, "an integer")
    if not least <= value < 2**31:
        raise ValueError(f"{name} must be at least {least} and below 2**31, not {value}")
    return int(value)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)
