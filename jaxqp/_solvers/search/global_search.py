"""The global search, `GlobalSearch`: a population heuristic for any curvature.

In each round, simulated bifurcation anneals a population, ejection chains walk it across penalties, and
recombination merges it with the best point so far. At the end, conjugate gradients solve for the free
variables. `loop` runs the `stages`, and each file of `moves` has one move and its reference. A problem
with rows has the stages of `polytope`.

References: Goto and others (2021) for bifurcation, and Glover (1996) for ejection chains.
"""

import dataclasses

import numpy as np
from jax import Array

from jaxqp._core.features import Feature
from jaxqp._core.leaves import Rows
from jaxqp._core.model import Model
from jaxqp._solvers.base import Needs, Outcome, Padding, Solver
from jaxqp._solvers.options import Options
from jaxqp._solvers.search.budget import LARGEST_SMALL, budget_for
from jaxqp._solvers.search.enumeration import MOST_FOR_VERTICES
from jaxqp._solvers.search.feature_detection import absent_from
from jaxqp._solvers.search.loop import Loop, Stages
from jaxqp._solvers.search.moves.bifurcation import MEMBERS
from jaxqp._solvers.search.polytope.stages import ON_A_POLYTOPE
from jaxqp._solvers.search.rounds import devices_of
from jaxqp._solvers.search.stages import ON_A_BOX, placeholder
from jaxqp._tools import checks


@dataclasses.dataclass(frozen=True)
class GlobalSearch(Solver):
    """A heuristic search for the global optimum, for any curvature.

    Populations move by simulated bifurcation, ejection chains and recombination, and the best point is then
    polished until the first-order conditions hold. Success is `CONVERGED`, which proves nothing global. Tiny
    and separable problems, and convex ones with a dominant diagonal, are solved at once and are `OPTIMAL`.
    With rows, it descends from many starts, unless the convex solver has already proved its answer.

    Args:
        effort: a positive number, to which the work is proportional.
        time_limit: seconds to search for, whatever the effort, and Ctrl-C returns the best so far. Compiling
            counts. A limit under 5 s, or one on a problem with rows, waits for a first point, and so may be
            passed. It steers from Python, so no JAX transform takes it.
        keep: above 1, `solution.pool` has so many of the best distinct local optima.

    >>> import jaxqp
    >>> saddle = jaxqp.BoxQP([[0, 1], [1, 0]], 0, -1, [2, 3])
    >>> jaxqp.minimize(saddle, jaxqp.GlobalSearch()).x.tolist()
    [-1.0, 3.0]
    """

    effort: float = 1
    _: dataclasses.KW_ONLY
    time_limit: float | None = None
    keep: int = 1

    def __post_init__(self) -> None:
        self._check("effort", checks.effort)
        self._check("time_limit", checks.positive_number, optional=True)
        self._check("keep", checks.count)
        if not self.keep:
            raise ValueError("keep must be at least 1, not 0")

    def _needs(self, size: int) -> Needs:
        return Needs(
            size * (16 * MEMBERS + 4 * self.keep + size * (size <= LARGEST_SMALL)),
            rows=4 * MEMBERS * size**2,
            convex=False,
            warm=True,
            ends_on_vertex=True,
            # Further variables would stop an enumeration.
            padding=Padding.ALWAYS if size > MOST_FOR_VERTICES else Padding.NEVER,
            pool=self.keep,
            inspect=lambda problem, sign: (problem, absent_from(problem, sign)),
            occasional=Feature.CLUSTERS | Feature.SLACK_BITS,
            in_rounds=True,
            time_limit=self.time_limit,
        )

    def _as_data(self, size: int, dtype: np.dtype) -> tuple[Options, Solver]:
        options, budget = super()._as_data(size, dtype)[0], budget_for(self.effort, size).as_data()
        return dataclasses.replace(options, own=budget), self._without("effort", "time_limit")

    def _run(self, model: Model, start: Array, seed: Array, options: Options) -> Outcome:
        loop = Loop(stages_for(model.rows), options.own, devices_of(model), model)
        return loop.attempts(
            (start, seed, options), None if model.rows else placeholder(model, start, options)
        )


def stages_for(rows: Rows | None) -> Stages:
    return ON_A_BOX if rows is None else ON_A_POLYTOPE
