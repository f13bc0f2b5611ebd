"""What `smoothing` is for any kind of problem: the exact x, with the derivative of a barrier's minimiser."""

import dataclasses
from typing import Any

from jax import Array

from jaxqp._batching import Routine, Work, map_problems
from jaxqp._core.solution import Solution


@dataclasses.dataclass(frozen=True)
class ExactX(Routine):
    """`centre` is the routine that finds that minimiser. Its `move` says how its x follows a change."""

    centre: Any

    def __call__(self, problem: Any, solution: Solution, smoothing: Array) -> Array:
        return solution.x

    def describe(self, problem: Any, solution: Solution, smoothing: Any) -> tuple[Any, Work]:
        return solution.x, Work(0)

    def tangents(self, arguments: tuple[Any, ...], changes: tuple[Any, ...], results: Array) -> Array:
        return self.centre.move(arguments, changes, map_problems(self.centre, arguments))
