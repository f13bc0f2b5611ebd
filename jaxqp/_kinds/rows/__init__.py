"""Problems with linear constraints."""

from jaxqp._core.problem import QP
from jaxqp._kinds.base import Kind
from jaxqp._kinds.rows.report import checked, solve_one
from jaxqp._kinds.rows.smoothing import smoothed_x
from jaxqp._kinds.rows.tangents import solution_tangents
from jaxqp._solvers.base import Solver
from jaxqp._solvers.choice import convex_solver
from jaxqp._solvers.search.global_search import GlobalSearch

_SEARCH = GlobalSearch()
# A search makes the rows dense, and each of its descents takes O(n³).
_WIDEST_SEARCHED, _MOST_ENTRIES_SEARCHED = 1024, 2**22


def default_solver(problem: QP, sign: int) -> Solver:
    height, size = problem.row_lower.shape[-1], problem.box.linear.shape[-1]
    if sign == -1 and size <= _WIDEST_SEARCHED and size * height <= _MOST_ENTRIES_SEARCHED:
        return _SEARCH
    return convex_solver(size, height, problem.box._squares is not None)


ROWS = Kind(default_solver, checked, solve_one, solution_tangents, smoothed_x)
