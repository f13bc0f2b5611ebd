"""Which convex solver suits a problem with rows, from its shapes alone."""

from jaxqp._solvers.base import Solver
from jaxqp._solvers.dual_active_set import ActiveSet
from jaxqp._solvers.interior_point.solver import InteriorPoint

_ACTIVE_SET, _INTERIOR_POINT = ActiveSet(), InteriorPoint()
# An active-set method takes a step or more for each constraint that is active, and each reads all the data.
_WIDEST_FOR_ACTIVE_SET, _WIDEST_FIT, _MOST_ENTRIES = 128, 512, 2**19


def convex_solver(size: int, height: int, is_fit: bool) -> Solver:
    widest = _WIDEST_FIT if is_fit else _WIDEST_FOR_ACTIVE_SET
    return _ACTIVE_SET if size <= widest and size * height <= _MOST_ENTRIES else _INTERIOR_POINT
