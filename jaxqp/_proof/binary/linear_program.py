"""Maximise c·x over Ax ≤ b and −1 ≤ x ≤ 1 with SciPy's HiGHS, while rows come and go.

Nothing here has to be right: the answers only suggest cuts, and multipliers that are checked elsewhere.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy

from jaxqp._tools import scipy_internals

# A solve pauses this often, to see whether it should stop.
_SLICE_SECONDS = 0.1
_OUT_OF_TIME = 1


class Inequalities(NamedTuple):
    matrix: Any
    limits: np.ndarray

    @classmethod
    def none(cls, columns: int) -> "Inequalities":
        return cls(scipy.sparse.csr_array((0, columns)), np.zeros(0))

    @classmethod
    def stacked(cls, parts: list["Inequalities"]) -> "Inequalities":
        matrices, limits = zip(*parts, strict=True)
        return cls(scipy.sparse.vstack(matrices, "csr"), np.concatenate(limits))

    def only(self, kept: np.ndarray) -> "Inequalities":
        return Inequalities(self.matrix[kept], self.limits[kept])


class LinearProgram:
    """It goes on from its last basis where SciPy allows, which is many times quicker than `linprog`."""

    def __init__(self, costs: np.ndarray) -> None:
        self.costs, self.rows = costs, Inequalities.none(len(costs))
        self._warm = scipy_internals.warm_simplex(costs)

    def add(self, rows: Inequalities) -> None:
        self.rows = Inequalities.stacked([self.rows, rows])
        if self._warm is not None:
            self._warm.add_rows(*rows)

    def keep(self, kept: np.ndarray) -> None:
        self.rows = self.rows.only(kept)
        if self._warm is not None:
            self._warm.delete_rows(np.flatnonzero(~kept))

    def solve(self, should_stop: Callable[[], bool]) -> tuple[np.ndarray, np.ndarray]:
        """x, and a multiplier for each row."""
        x, multipliers, seconds = np.sign(self.costs), np.zeros(len(self.rows.limits)), _SLICE_SECONDS
        if self._warm is not None:
            while not should_stop() and self._warm.runs_out_of(seconds):
                pass
            return self._warm.solution() or (x, multipliers)
        while not should_stop():
            # `linprog` starts afresh on each call, so each call gets longer than the last.
            seconds *= 4
            result = scipy.optimize.linprog(
                -self.costs, *self.rows, bounds=(-1, 1), options={"time_limit": seconds}
            )
            if result.success:
                return result.x, -result.ineqlin.marginals
            if result.status != _OUT_OF_TIME:
                break
        return x, multipliers
