"""What the driver asks of a kind of problem."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from jaxqp._core.model import Model
from jaxqp._core.solution import Solution
from jaxqp._solvers.base import Solver
from jaxqp._solvers.options import Options


class Kind(NamedTuple):
    """In each function, the sign is 1 to minimise and −1 to maximise.

    Attributes:
        default_solver: (problem, sign) → the solver, from shapes alone.
        checked: (model, x0) → the model and the start that a solver gets, and more.
        solve: (solver, model, start, seed, options) → the checked solution of one problem.
        tangents: (problem, change, solution, sign, whether the solver takes it to be convex) → how the
            solution of one problem follows the change.
        smoothed_x: (problem, solution, smoothing, sign) → a batch's x, with the derivative of a barrier's.
    """

    default_solver: Callable[[Any, int], Solver]
    checked: Callable[[Model, Array], Any]
    solve: Callable[[Solver, Model, Array, Array, Options], Solution]
    tangents: Callable[[Any, Any, Solution, int, bool], Solution]
    smoothed_x: Callable[[Any, Solution, Array, int], Array]
