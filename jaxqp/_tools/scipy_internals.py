"""All that rests on unpublished parts of SciPy: the HiGHS object behind `linprog`, which keeps its basis.

It is tried on a small program at first use. If that fails, callers fall back on `linprog`.
"""

import functools
import importlib
from typing import Any

import numpy as np
import scipy

_HIGHS_MODULE = "scipy.optimize._highspy._core"


class WarmSimplex:
    """Maximises costs·x over −1 ≤ x ≤ 1 and rows Ax ≤ b. Each run goes on from the last one's basis."""

    def __init__(self, costs: np.ndarray) -> None:
        self._highs = highs = importlib.import_module(_HIGHS_MODULE)._Highs()
        highs.setOptionValue("output_flag", False)
        highs.setOptionValue("presolve", "off")
        highs.addVars(len(costs), -np.ones(len(costs)), np.ones(len(costs)))
        highs.changeColsCost(len(costs), np.arange(len(costs), dtype=np.int32), -costs)

    def add_rows(self, A: Any, b: np.ndarray) -> None:
        self._highs.addRows(len(b), np.full(len(b), -np.inf), b, A.nnz, A.indptr, A.indices, A.data)

    def delete_rows(self, places: np.ndarray) -> None:
        self._highs.deleteRows(len(places), places.astype(np.int32))

    def runs_out_of(self, seconds: float) -> bool:
        """Run for at most this long, and say whether the time ran out."""
        self._highs.setOptionValue("time_limit", self._highs.getRunTime() + seconds)
        self._highs.run()
        return self._highs.getModelStatus().name == "kTimeLimit"

    def solution(self) -> tuple[np.ndarray, np.ndarray] | None:
        """x and a multiplier for each row, if there are any yet."""
        found = self._highs.getSolution()
        if found.dual_valid and len(duals := found.row_dual) == self._highs.getNumRow():
            return np.array(found.col_value), -np.array(duals)
        return None


def warm_simplex(costs: np.ndarray) -> WarmSimplex | None:
    """None if this SciPy has no such solver."""
    return WarmSimplex(costs) if _highs_works() else None


@functools.cache
def _highs_works() -> bool:
    """Whether every method works, on the maximum of 2x + y with x + y ≤ 1."""
    try:
        simplex = WarmSimplex(np.array([2.0, 1]))
        simplex.add_rows(scipy.sparse.csr_array([[1.0, 0], [1, 1]]), np.array([0.0, 1]))
        simplex.delete_rows(np.array([0]))
        simplex.runs_out_of(10)
        found = simplex.solution()
        return found is not None and np.allclose(np.concatenate(found), [1, 0, 1])
    except Exception:  # An unpublished interface can fail in any way.
        return False
