"""A call of the program. Outside any transform, on a CPU, the host may pad it and spread it over cores."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxqp._core.features import Feature
from jaxqp._core.leaves import which_are_binary
from jaxqp._core.solution import Solution
from jaxqp._driver import cpu_threads, padding
from jaxqp._driver.program import Inputs, Program, jitted
from jaxqp._matrices import Operator
from jaxqp._matrices.cholesky import LARGEST_ON_ONE_CORE
from jaxqp._matrices.faces import LARGEST_SMALL
from jaxqp._solvers.base import Solver
from jaxqp._tools import programs
from jaxqp._tools.platform import is_under_transform
from jaxqp._tools.sharding import cpu_of

_compiled: set[int] = set()


class Call(NamedTuple):
    """A solve that is ready to run. `cpu` is the device, if the host can see the data."""

    inputs: Inputs
    program: Program
    shape: tuple[int, ...]
    size: int
    cpu: Any

    @classmethod
    def of(cls, problem: Any, solver: Solver, sign: int, x0: Any, key: Any, history: int = 0) -> "Call":
        size, traced = problem._box.linear.shape[-1], is_under_transform()
        cpu, needs, absent = None if traced else cpu_of((problem, x0, key)), solver._needs(size), Feature.NONE
        if cpu is not None and needs.inspect is not None and problem._rows is None:
            problem, absent = needs.inspect(problem, sign)
        if not needs.ends_on_vertex and not _may_be_binary(problem, traced or cpu is not None):
            absent |= Feature.BINARY
        if padding.is_solved_once():
            absent &= ~needs.occasional
        options, solver = solver._as_data(size, problem._box.linear.dtype)
        inputs = Inputs(problem, x0, key, dataclasses.replace(options, history=history, pool=needs.pool))
        shape = inputs.batch_shape()
        inputs = padding.padded(inputs, needs.padding, sign, cpu is not None, bool(shape))
        return cls(inputs, Program(solver, sign, absent), shape, size, cpu)

    @property
    def is_compiled(self) -> bool:
        return self._signature in _compiled

    def note_compiled(self) -> None:
        _compiled.add(self._signature)

    def run(self) -> Solution:
        """The solution as padded."""
        inputs = self.inputs
        if self.cpu is None:
            return jitted()(inputs, self.program)

        def solve(inputs: Inputs) -> Solution:
            return programs.call(jitted(self.optimisation), (inputs,), (self.program,))

        if math.prod(self.shape) > 1:
            # LAPACK's own threads take the cores for large matrices.
            threaded = (
                self.size > LARGEST_ON_ONE_CORE and getattr(inputs.problem._box.quadratic, "ndim", 0) > 2
            )
            solution = cpu_threads.in_parts(
                solve, inputs, 1 if threaded else cpu_threads.count(), self.is_compiled
            )
        else:
            solution = solve(inputs)
        if self.shape:
            self.note_compiled()
        return solution

    def cut(self, solution: Solution) -> Solution:
        """The solution as the user gets it: without padding, and where the problem is."""
        solution = padding.cut(solution, self.size, self.cpu is not None)
        placed = self.cpu and any(getattr(leaf, "committed", False) for leaf in jax.tree.leaves(self.inputs))
        return jax.device_put(solution, self.cpu) if placed else solution

    @property
    def _signature(self) -> int:
        leaves, structure = jax.tree.flatten(self.inputs)
        return hash((self.program, structure, *((leaf.shape, leaf.dtype) for leaf in leaves)))

    @property
    def optimisation(self) -> int | None:
        """XLA's level. A small problem's time goes to the call, and native code gains little above 1."""
        problem, factorises = self.inputs.problem._box, self.program.solver._needs(self.size).factorises
        if not isinstance(problem.quadratic, Array | np.ndarray):
            return None
        if self.shape:
            return 1 if factorises and self.size <= LARGEST_SMALL else None
        if factorises and self.size <= 32 and not problem._squares and self.inputs.problem._rows is None:
            return 0
        return 1 if self.size <= (256 if padding.is_solved_once() else 128 if factorises else 32) else None


def solve_batch(
    problem: Any, solver: Solver, sign: int, x0: Any = None, key: Array | None = None, history: int = 0
) -> Solution:
    """Minimise sign × f and record `history` points, for arguments that have been checked."""
    call = Call.of(problem, solver, sign, x0, key, history)
    return call.cut(call.run())


def _may_be_binary(problem: Any, worth_reading: bool) -> bool:
    """Reading the data is not worth it where every call would wait for an accelerator."""
    if problem._rows is not None:
        return False
    binary = which_are_binary(problem) if worth_reading else None
    return not isinstance(problem.quadratic, Operator) and (binary is None or bool(binary.any()))
