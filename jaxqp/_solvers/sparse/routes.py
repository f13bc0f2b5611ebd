"""The choice among the routes of a sparse solve: the diagonal, a multigrid cycle, or a factorisation.

A solve tries the cheapest route first. If that has not finished by the time that the next is expected to
take, it switches to the next. So no choice costs much more than the best one would have. The pattern says
which routes exist, and where the host can see the values, it rules out those that would not be reached.
Both the solver and the derivative ask here.
"""

import dataclasses
import weakref
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqp._core.features import Feature
from jaxqp._core.model import Model
from jaxqp._core.problem import BoxQP
from jaxqp._matrices import Matrix, SparseMatrix
from jaxqp._matrices.structure.analysis import along_strong_couplings
from jaxqp._matrices.structure.coarsening import Hierarchy
from jaxqp._matrices.structure.direct import steps_worth
from jaxqp._tools.numerics import dot

# In steps with the diagonal: a whole solve by cycles, and one cycle.
_MULTIGRID_COST, _CYCLE_COST = 100, 3
# With a Rayleigh quotient below this on the free set, the diagonal would need more steps than that.
_SLOW = 0.04
# With this much of each diagonal entry to spare, the condition number is below 100.
_DOMINANT = 0.02
# Aggregates must follow the values if many rows have mostly weak couplings, or if the diagonal has jumps.
_WEAK, _MOST_WEAK_ROWS, _JUMP = 0.15, 0.4, 100


class Routes(NamedTuple):
    """The routes that a matrix has beside the diagonal.

    Attributes:
        narrow: whether the factorisation is so cheap that one may be made before any step.
        factorisation_cost: how many steps with the diagonal take as long as a solve by factorisations.
    """

    multigrid: bool = False
    factorisation: bool = False
    narrow: bool = False
    factorisation_cost: int = 0

    @classmethod
    def of(cls, matrix: Matrix, absent: Feature = Feature.NONE) -> Self:
        if not isinstance(matrix, SparseMatrix):
            return cls()
        elimination, hierarchy, _ = matrix.symbolic
        multigrid = hierarchy is not None and Feature.SMOOTH_MODES not in absent
        if elimination is None or Feature.ROUGH_MODES in absent:
            return cls(multigrid)
        return cls(multigrid, True, elimination.is_narrow, steps_worth(matrix))

    def steps_with_diagonal(self, max_steps: Array) -> Array:
        """The most that are worth taking before a factorisation."""
        return jnp.minimum(self.factorisation_cost, max_steps) if self.factorisation else max_steps

    def steps_around_multigrid(
        self, model: Model, start: Array, basis: Array, smooth: Array, max_steps: Array
    ) -> tuple[Array, Array]:
        """The step at which cycles take over from the diagonal, and the step at which they end."""
        budget, free = self.steps_with_diagonal(max_steps), ~model.is_held(start, model.gradient_at(start))
        on_face = jnp.where(free & model.movable & (model.weights > 0), basis, 0)
        slow = dot(on_face, model.times(on_face)) < _SLOW * dot(on_face, model.weights * on_face)
        first = jnp.where(smooth, jnp.minimum(jnp.where(slow, 0, _MULTIGRID_COST // 2), budget), budget)
        if not self.factorisation:
            return first, max_steps
        return first, jnp.minimum(budget // _CYCLE_COST + first + _MULTIGRID_COST, max_steps)


class _Findings(NamedTuple):
    absent: Feature
    hierarchy: Hierarchy | None = None


_known: weakref.WeakKeyDictionary[SparseMatrix, dict[int, _Findings]] = weakref.WeakKeyDictionary()


def inspect_sparse(problem: BoxQP, sign: int) -> tuple[BoxQP, Feature]:
    """The problem, perhaps with better aggregates, and the modes that it lacks. Each matrix is read once."""
    matrix = problem.quadratic
    if not isinstance(matrix, SparseMatrix) or matrix.batch_shape or not any(matrix.symbolic):
        return problem, Feature.NONE
    known = _known.setdefault(matrix, {})
    if sign not in known:
        with np.errstate(all="ignore"):
            known[sign] = _findings(jax.tree.map(np.asarray, matrix), sign)
    absent, hierarchy = known[sign]
    if hierarchy is not None:
        matrix = dataclasses.replace(matrix, symbolic=matrix.symbolic._replace(hierarchy=hierarchy))
        children, kind = problem.tree_flatten()
        problem = BoxQP.tree_unflatten(kind, [matrix, *children[1:]])
    return problem, absent


def _findings(matrix: SparseMatrix, sign: int) -> _Findings:
    diagonal, sizes, pull = sign * matrix.main, np.zeros(matrix.size), np.zeros(matrix.size)
    largest, lines = np.zeros(matrix.size), [*matrix.stripes, *matrix.slot_values]
    for line in lines:
        sizes += np.abs(line)
        pull -= sign * line
        np.maximum(largest, np.abs(line), out=largest)
    sizes += np.bincount(matrix.rest.rows, np.abs(matrix.rest.values), matrix.size)
    pull -= sign * np.bincount(matrix.rest.rows, matrix.rest.values, matrix.size)
    if np.all(sizes <= (1 - _DOMINANT) * diagonal):
        return _Findings(Feature.SMOOTH_MODES | Feature.ROUGH_MODES)
    if matrix.symbolic.hierarchy is None or not np.any(pull > diagonal / 2):
        return _Findings(Feature.SMOOTH_MODES)
    like_laplacian = (sizes <= (1 + 1e-6) * diagonal) & (pull >= (1 - 1e-6) * sizes)
    if like_laplacian.mean() < 0.9:
        return _Findings(Feature.NONE)
    weak = sum(np.sign(np.abs(line)) * np.where(np.abs(line) < _WEAK * largest, 1, -1) for line in lines)
    low, high = np.quantile(diagonal[sizes > 0][:: 1 + matrix.size // 2000], [0.02, 0.98])
    if np.mean(weak >= 0) <= _MOST_WEAK_ROWS and high <= _JUMP * low:
        return _Findings(Feature.ROUGH_MODES if like_laplacian.all() else Feature.NONE)
    return _Findings(Feature.NONE, jax.device_put(along_strong_couplings(matrix)))
