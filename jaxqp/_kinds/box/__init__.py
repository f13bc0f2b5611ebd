"""Problems whose only constraints are bounds."""

from jaxqp._core.problem import BoxQP
from jaxqp._kinds.base import Kind
from jaxqp._kinds.box.report import checked, solve_one
from jaxqp._kinds.box.smoothing import smoothed_x
from jaxqp._kinds.box.tangents import solution_tangents
from jaxqp._matrices import as_matrix, is_factorised
from jaxqp._solvers.base import Solver
from jaxqp._solvers.newton.dense_newton import ProjectedNewton
from jaxqp._solvers.search.global_search import GlobalSearch
from jaxqp._solvers.sparse.projected_cg import ProjectedCG

_NEWTON, _CG, _SEARCH = ProjectedNewton(), ProjectedCG(), GlobalSearch()


def default_solver(problem: BoxQP, sign: int) -> Solver:
    if sign == -1:
        return _SEARCH
    return _NEWTON if is_factorised(as_matrix(problem.quadratic, problem.linear.dtype)) else _CG


BOX = Kind(default_solver, checked, solve_one, solution_tangents, smoothed_x)
