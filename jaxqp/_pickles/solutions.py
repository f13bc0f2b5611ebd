"""An old `Solution`."""

from typing import Any

import jax
import numpy as np

from jaxqp._core.solution import NO_ESTIMATE


def upgraded(state: dict[str, Any], written_in: int) -> dict[str, Any]:
    if written_in > 2:
        return state
    # Release 0.1 had no estimate of the condition number, and in 0.2 the leaf for none was NaN.
    leaf: Any = state.get("condition", state["value"])
    if isinstance(leaf, jax.Array | np.ndarray | np.floating) and leaf.dtype.kind == "f":
        estimate = np.asarray(leaf) if "condition" in state else np.full(leaf.shape, np.nan, leaf.dtype)
        estimate = np.where(np.isnan(estimate), leaf.dtype.type(NO_ESTIMATE), estimate)
        leaf = jax.device_put(estimate) if isinstance(leaf, jax.Array) else estimate
    return state | {"condition": leaf}
