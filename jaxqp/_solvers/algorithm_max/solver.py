"""Algorithm MAX for convex maximisation. As in the paper, f is maximised here.

It climbs to a vertex that is a local maximiser, and then probes n + 2 points of that vertex's level set with
Strekalovsky's optimality condition. A probe that violates it leads to a better vertex. Otherwise it stops.

Reference: section 2 of Bayartugs, Enkhbolor and Enkhbat.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqp._core.model import Model
from jaxqp._core.solution import Status
from jaxqp._solvers.algorithm_max.box import OnBox
from jaxqp._solvers.algorithm_max.moves import ASCENT, LAST_PROBE, Visited
from jaxqp._solvers.algorithm_max.polytope import OnPolytope
from jaxqp._solvers.base import RUNNING, Needs, Outcome, Solver, first_status
from jaxqp._solvers.curvature import rounding_in_curvature
from jaxqp._solvers.history import blank, note
from jaxqp._solvers.options import Options
from jaxqp._tools.loops import fori_loop, update_if
from jaxqp._tools.numerics import dot, select


class _State(NamedTuple):
    """z is the best point, and u the last vertex that was tried. `gained` says whether u has become z."""

    z: Visited
    u: Visited
    gained: Array
    due: Array
    steps: Array
    status: Array
    history: Array | None


@dataclasses.dataclass(frozen=True, kw_only=True)
class AlgorithmMax(Solver):
    """The paper's heuristic for convex maximisation: climb to a vertex, then escape along its level set.

    On a box a round costs a few passes over the matrix, and with rows it solves n + 1 linear programs side by
    side. It proves nothing, so its best status is `CONVERGED`.

    Args:
        tol: the residual that counts as success. The default follows the dtype.
        max_steps: the cap on moves from one vertex to the next, 10,000 by default.

    >>> import jaxqp
    >>> problem = jaxqp.BoxQP([[2, -1], [-1, 3]], [1, 0], -1, 1)
    >>> float(jaxqp.maximize(problem, jaxqp.AlgorithmMax(), x0=[-1, 1]).value)
    8.0
    """

    tol: float | None = None
    max_steps: int | None = None

    def __post_init__(self) -> None:
        self._check_stopping()

    def _needs(self, size: int) -> Needs:
        return Needs(16 * size, rows=4 * size**3, convex=False)

    def _run(self, model: Model, start: Array, seed: Array, options: Options) -> Outcome:
        model = model.with_exact_diagonal()
        region, z, status = (OnBox if model.rows is None else OnPolytope).of(model, start)
        method = _Method(region.f, region, options.with_default_steps(10_000).max_steps)
        no = jnp.bool_(False)
        first = _State(z, Visited(z.x, z.product), no, no, jnp.int32(0), status, blank(model, options))
        last = lax.while_loop(lambda state: state.status == RUNNING, method.round, first)
        z = last.z
        return Outcome(z.x, last.steps, last.status, last.history, multipliers=z.multipliers, ray=z.ray)


@dataclasses.dataclass(frozen=True)
class _Method:
    f: Model
    region: Any
    max_steps: Array

    def round(self, state: _State) -> _State:
        """Ascend to a local maximiser. Try the best probe, and if that does not gain, the last one."""

        # The three are one loop, so that a solver of linear programs is compiled once.
        def moves(kind: Array, state: _State) -> _State:
            due = (state.status == RUNNING) & ~((kind == LAST_PROBE) & state.gained)
            return lax.while_loop(lambda s: s.due, lambda s: self._move(kind, s), state._replace(due=due))

        state = fori_loop(LAST_PROBE + 1, moves, state)
        stuck = (state.status == RUNNING) & ~state.gained
        return state._replace(status=first_status((stuck, Status.CONVERGED), otherwise=state.status))

    def _move(self, kind: Array, state: _State) -> _State:
        """Go to the vertex that the move's linear programs give, if f is larger there.

        The gain comes from the two gradients, so that a large value cannot swamp it and going back has
        exactly the opposite gain: rounding cannot make two vertices each better than the other.
        """
        f, z = self.f, state.z
        z, target = self.region.target(kind, z, state.u)
        x = target.point.x
        move, moves = x - z.x, jnp.any(x != z.x)
        product = update_if(moves, lambda _: f.times(x), z.product, cheap=True)
        better = target.forced | (dot(move, (product + z.product) + f.linear) > target.cost)
        noise = rounding_in_curvature(f, move, jnp.abs(x) + jnp.abs(z.x))
        status = first_status(
            (target.status != RUNNING, target.status),
            (better & (state.steps >= self.max_steps), Status.LIMIT),
            (dot(move, product - z.product) < -noise, Status.NONCONVEX),
            otherwise=RUNNING,
        )
        gained = better & (status != Status.LIMIT)
        z, steps = select(gained, target.point._replace(product=product), z), state.steps + gained
        history = note(f.negated(), state.history, steps, z.x, z.multipliers)
        due = (kind == ASCENT) & gained & (status == RUNNING)
        return _State(z, Visited(x, product), gained, due, steps, status, history)
