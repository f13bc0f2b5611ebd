"""The stages of a search with rows.

The convex solver has the first word, and the last if it proves anything. Otherwise each member of each
generation leaves the best point so far by one long step, and descends from there. Most take a random step, of
any length and on any share of the variables. The others take Algorithm MAX's, where f is concave on an axis.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqp._core.metric import balanced_metric
from jaxqp._core.model import Model
from jaxqp._core.solution import Status
from jaxqp._solvers.base import Outcome, first_status
from jaxqp._solvers.choice import convex_solver
from jaxqp._solvers.history import blank, note
from jaxqp._solvers.options import Options
from jaxqp._solvers.projection import Projected, Projection
from jaxqp._solvers.search.archive import Archive
from jaxqp._solvers.search.budget import Budget
from jaxqp._solvers.search.loop import Attempt, Stages
from jaxqp._solvers.search.polytope.descent import Descent
from jaxqp._tools.loops import side_by_side
from jaxqp._tools.numerics import divide, dot, entry, epsilon, select
from jaxqp._tools.random import fold_in, uniform

_MEMBERS, _STEPS_A_GENERATION = 16, 8
# Above this size a descent is so slow that an effort has fewer generations.
_FULL_SIZE = 100
# The lengths of the random steps, as multiples of a typical x.
_SHORTEST, _LONGEST = 0.3, 30
_ESCAPE_EVERY = 4


class _Setup(NamedTuple):
    """`size` is the length of a typical variable in the metric."""

    convex: Outcome
    start: Array
    seed: Array
    diagonal: Array
    metric: Array
    size: Array
    attempt: Attempt

    def descent(self, model: Model) -> Descent:
        model = dataclasses.replace(model.with_exact_diagonal(self.diagonal), metric=self.metric)
        return Descent(model, self.metric, Projection.of(model, self.metric))


class _Found(NamedTuple):
    """The best point, with its value but for the constant, and the best optima if several are wanted."""

    point: Projected
    value: Array
    optima: Archive | None

    @property
    def rank(self) -> Array:
        """A ray settles the matter, and a KKT point refutes a claim that there is no point."""
        order = Status.UNBOUNDED, Status.CONVERGED, Status.INFEASIBLE
        return first_status(*((self.point.status == one, k) for k, one in enumerate(order)), otherwise=3)

    @property
    def is_final(self) -> Array:
        return (self.point.status == Status.UNBOUNDED) | (self.point.status == Status.INFEASIBLE)

    def or_better(self, other: "_Found") -> "_Found":
        """A gain that is only rounding would let the working set gather the errors of every member."""
        gains = other.value + 64 * epsilon(other.value) * jnp.abs(other.value) < self.value
        better = (other.rank < self.rank) | ((other.rank == self.rank) & gains)
        return _Found(*select(better, other[:2], self[:2]), self.optima)


class _State(NamedTuple):
    found: _Found
    rounds: Array
    most_rounds: Array
    steps: Array
    history: Array | None

    @property
    def value(self) -> Array:
        return self.found.value


def _init(
    model: Model, start: Array, seed: Array, options: Options, attempt: Attempt
) -> tuple[_Setup, _State]:
    model, zero, inf = model.with_exact_diagonal(), jnp.int32(0), jnp.full((), jnp.inf, start.dtype)
    assert model.rows is not None
    solver = convex_solver(model.size, len(model.rows.lower), model.squares is not None)
    convex = solver._run(model, start, seed, dataclasses.replace(options, own=None))
    proves = jnp.isin(convex.status, jnp.array([Status.OPTIMAL, Status.UNBOUNDED, Status.INFEASIBLE]))
    searches = ~proves & jnp.isfinite(dot(start, model.gradient_at(start)))
    setup = _Setup(convex, start, seed, model.diagonal, *balanced_metric(model), Attempt(False, False, False))
    point = setup.descent(model).projection.start(start)._replace(status=jnp.int32(Status.LIMIT))
    found = _Found(point, inf, None if options.pool == 1 else Archive.empty(start, options.pool))
    return setup, _State(
        found, zero, jnp.where(searches, jnp.int32(2**30), zero), zero, blank(model, options)
    )


def _survey(model: Model, setup: _Setup, state: _State) -> tuple[None, _State]:
    return None, state


def _wave(model: Model, setup: _Setup, _: None, state: _State, budget: Budget, island: Array) -> _Found:
    descent, seed = setup.descent(model), fold_in(fold_in(setup.seed, state.rounds), island)
    model, constraints = descent.model, descent.projection.constraints
    share = min(_FULL_SIZE / model.size, 1) / _STEPS_A_GENERATION
    generations = jnp.ceil(share * _steps_of_round(state, budget).astype(jnp.float32)).astype(jnp.int32)

    def generation(last: tuple[Array, _Found]) -> tuple[Array, _Found]:
        number, best = last

        def member(index: Array) -> _Found:
            own = fold_in(seed, number * _MEMBERS + index)
            point = descent.run(best.point, *_first_step(descent, setup, best, index, own))
            value = dot(point.x, model.times(point.x) + model.linear) + constraints.cost_at(point.x)
            return _Found(point, jnp.where(jnp.isnan(value), jnp.inf, value), None)

        members = side_by_side(member, jnp.arange(_MEMBERS, dtype=jnp.int32))
        index = jnp.argmin(
            jnp.where(members.rank == jnp.min(members.rank), jnp.nan_to_num(members.value), jnp.inf)
        )
        after = best.or_better(jax.tree.map(lambda field: entry(field, index), members))
        if best.optima is not None:
            values = jnp.where(members.point.status == Status.CONVERGED, members.value, jnp.inf)
            after = after._replace(optima=best.optima.joined(model, members.point.x.T, values))
        return number + 1, after

    first = jnp.int32(0), state.found
    return lax.while_loop(lambda last: (last[0] < generations) & ~last[1].is_final, generation, first)[1]


def _first_step(
    descent: Descent, setup: _Setup, best: _Found, member: Array, seed: Array
) -> tuple[Array, Array]:
    """Its slope and its size. Until there is a best point, the first member only descends from the start."""
    model, x, root = descent.model, best.point.x, jnp.sqrt(setup.metric)
    gradient, known = model.gradient_at(x), best.point.status == Status.CONVERGED
    way, chance = uniform(seed, 2, model.size).astype(x.dtype)
    density, length, axis = (uniform(fold_in(seed, 1), 3).astype(x.dtype) + 1) / 2
    reach = (
        jnp.maximum(setup.size, jnp.mean(root * jnp.abs(x))) * _SHORTEST * (_LONGEST / _SHORTEST) ** length
    )
    from_start = ~known & (member == 0)
    # Every variable moves a little, so that none stays on a saddle.
    weight = jnp.where((jnp.abs(chance) < 2 * model.size**-density) & ~from_start, 1, 1e-4)
    slope = jnp.where(from_start, gradient, 0) + weight * reach * root * way

    # The gradient where axis k meets the level set again.
    k = (axis * (model.size - 0.5)).astype(jnp.int32)
    escapes = known & (member % _ESCAPE_EVERY == 0) & (entry(model.diagonal, k) < 0)
    beyond = (
        gradient - 2 * divide(entry(gradient, k), entry(model.diagonal, k)) * model.columns(k[None])[:, 0]
    )
    return jnp.where(escapes, beyond, slope), jnp.where(escapes, descent.longest_step, jnp.ones((), x.dtype))


def _steps_of_round(state: _State, budget: Budget) -> Array:
    return jnp.minimum(budget.first, budget.steps - state.steps)


def _absorb(
    model: Model,
    setup: _Setup,
    _: None,
    before: _State,
    state: _State,
    budget: Budget,
    island: Array,
    new: _Found,
) -> _State:
    model, found = setup.descent(model).model, state.found.or_better(new)
    if found.optima is not None and new.optima is not None:
        found = found._replace(optima=found.optima.joined(model, *new.optima))
    steps = before.steps + _steps_of_round(before, budget)
    history = note(model, state.history, steps * budget.islands, found.point.x, found.point.multipliers)
    return _State(found, before.rounds + 1, jnp.where(found.is_final, 0, state.most_rounds), steps, history)


def _finish(model: Model, setup: _Setup, state: _State, budget: Budget) -> tuple[Attempt, Outcome]:
    convex, (point, _, optima), nan = setup.convex, state.found, jnp.nan * state.value
    searched = convex._replace(
        x=point.x,
        steps=state.steps * budget.islands,
        status=point.status,
        history=state.history,
        condition=None if convex.condition is None else nan,
        multipliers=point.multipliers,
        ray=point.ray,
    )
    others = None if optima is None else jnp.where(optima.value[:, None] < jnp.inf, optima.x.T, nan)
    return setup.attempt, select(state.rounds > 0, searched, convex)._replace(others=others)


ON_A_POLYTOPE = Stages(_init, _survey, _wave, _absorb, _finish)
