"""The constraints that make a problem infeasible, by their names in its file."""

import re
from typing import Any

import numpy as np

from jaxqp._core.solution import Solution, Status
from jaxqp.formats._instance import Instance

_MOST_NAMES = 20


def conflict(instance: Instance, solution: Solution, place: tuple[int, ...] = ()) -> Any:
    """The rows and bounds in the certificate, or None. A batch gives a list. Unnamed ones count from 1."""
    if (status := np.asarray(solution.status)[place]).ndim:
        return [conflict(instance, solution, (*place, k)) for k in range(len(status))]
    if status != Status.INFEASIBLE:
        return None

    def named(multipliers: Any, names: tuple[str, ...] | None) -> list[str]:
        indices = np.flatnonzero(weights := np.abs(multipliers[place]))
        if len(indices) > _MOST_NAMES:
            # The report cuts such a list short, so those that weigh most come first.
            indices = indices[np.argsort(-weights[indices], kind="stable")]
        return [names[k] if names else str(k + 1) for k in indices]

    rows = named(solution.row_multipliers, instance.row_names)
    return {"rows": rows, "bounds": named(solution.multipliers, instance.variables)}


def with_names(description: str, found: Any) -> str:
    """A solution describes its first conflict by indices, which this replaces."""
    if (first := next(filter(None, np.ravel(found)), None)) is None:
        return description
    rows, bounds = (
        ", ".join(names[:_MOST_NAMES]) + f" ({len(names) - _MOST_NAMES} more)" * (len(names) > _MOST_NAMES)
        for names in first.values()
    )
    text = f"rows {rows}" + f" and the bounds of {bounds}" * bool(bounds)
    return re.sub(r"(?m)^(  conflict.*?: ).*", lambda line: line[1] + text, description)
