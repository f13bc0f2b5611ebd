"""Unless it is told otherwise, JAX rounds float64 data to float32 in silence. Sometimes that matters."""

import warnings
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxqp._core.solution import USE_FLOAT64, Solution, SolverWarning, has_lost_x
from jaxqp._matrices import Diagonal
from jaxqp._matrices.convert import is_scipy_sparse
from jaxqp._matrices.dataframes import is_table
from jaxqp._tools import checks
from jaxqp._tools.numerics import is_traced

# A binary problem's value is lost once the rounding of its constant is this share of it.
_LOST_SHARE = 1e-3


def notice(**data: Any) -> bool:
    """Whether JAX's dtype will round any of a user's coefficients. It warns if they are all integers."""
    if jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        return False
    downcast = False
    for name, given in data.items():
        values = _host_numbers(given)
        with np.errstate(over="ignore"):
            changed = values[values.astype(np.float32) != values]
        downcast |= bool(changed.size)
        if changed.size and np.all(np.abs(values) < 2**53) and not np.any(values % 1):
            message = f"{name} holds integers such as {changed[0]:.0f} that float32 rounds: {USE_FLOAT64}"
            warnings.warn(message, SolverWarning, stacklevel=4)
    return downcast


def warn_if_it_mattered(solution: Solution, offset: Any) -> None:
    """For data that was downcast. `offset` is the constant of a binary problem, and else 0."""
    if np.any(has_lost_x(solution)):
        lost = f"x (condition {np.nanmax(solution.condition):.1e})"
    elif np.any(np.finfo(np.float32).eps * np.abs(offset) > _LOST_SHARE * np.abs(solution.value)):
        lost = "the value beside its constant"
    else:
        return
    message = f"JAX rounded the float64 data to float32, which has lost {lost}: {USE_FLOAT64}"
    warnings.warn(message, SolverWarning, stacklevel=5)


def _host_numbers(given: Any) -> np.ndarray:
    """The entries, flat, if they are on the host and may be wider than float32."""
    if isinstance(given, Diagonal):
        given = given.entries
    elif isinstance(given, Mapping):
        given = list(given.values())
    elif is_scipy_sparse(given):
        given = given.tocoo().data if given.dtype.isnative else given.data
    if (isinstance(given, np.ndarray | list | tuple) or is_table(given)) and not is_traced(given):
        values = checks.host_array(given)
        if values.dtype.kind in "iuf" and values.dtype != np.float32:
            return values.ravel()
    return np.zeros(0)
