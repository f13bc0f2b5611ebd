"""The stages of a search on a box, but for its `rounds`.

Most problems take one attempt. Huge bounds usually stand for none, so they count only in a second, if
the answer without them says so. And where bounds are infinite, a short attempt on the recession cone comes
first, to look for a direction in which f falls for ever. All attempts share their compiled code.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqp._core.features import Feature
from jaxqp._core.model import Model
from jaxqp._core.solution import Status
from jaxqp._matrices import DiagonalMatrix
from jaxqp._solvers.algorithm_max.solver import AlgorithmMax
from jaxqp._solvers.base import RUNNING, Convexity, Outcome, first_status
from jaxqp._solvers.convexity import evident_convexity
from jaxqp._solvers.curvature import rounding_in_curvature
from jaxqp._solvers.history import blank
from jaxqp._solvers.options import Options
from jaxqp._solvers.search import infinite_bounds, rounds
from jaxqp._solvers.search.archive import Archive
from jaxqp._solvers.search.budget import Budget
from jaxqp._solvers.search.enumeration import MOST_FOR_VERTICES, enumerate_if_tiny, solve_isolated
from jaxqp._solvers.search.island import Population
from jaxqp._solvers.search.landscape import Landscape
from jaxqp._solvers.search.loop import Attempt, Stages
from jaxqp._solvers.search.moves import coordinates
from jaxqp._solvers.search.polish import polish, polish_all
from jaxqp._solvers.search.rounds import State
from jaxqp._tools.loops import update_if
from jaxqp._tools.numerics import dot, select
from jaxqp._tools.random import fold_in


class Vectors(NamedTuple):
    """A model without its matrix."""

    linear: Array
    lower: Array
    upper: Array
    diagonal: Array

    @classmethod
    def of(cls, model: Model) -> "Vectors":
        return cls(model.linear, model.lower, model.upper, model.diagonal)

    def put(self, model: Model) -> Model:
        model = model.with_exact_diagonal(self.diagonal)
        return dataclasses.replace(model, linear=self.linear, lower=self.lower, upper=self.upper)


class Setup(NamedTuple):
    """What stays the same through an attempt.

    Attributes:
        given, searched: the problem as it came, and the one whose variables are left to move.
        near: a finite box in which to search.
        proof, bound: whether a success is `OPTIMAL`, and the curvature and the bound that show it.
        more_boxes: whether this box has left out any huge bound.
    """

    attempt: Attempt
    given: Vectors
    searched: Vectors
    start: Array
    seed: Array
    near: tuple[Array, Array]
    unbounded: Array
    proof: Convexity
    bound: Array
    more_boxes: Array


def placeholder(model: Model, start: Array, options: Options) -> Outcome | None:
    """An outcome with the shapes of an attempt's, if there can be several."""
    if model.lacks(Feature.INFINITE_BOUNDS):
        return None
    none = Outcome(start, jnp.int32(0), jnp.int32(0), blank(model, options), start, start[0])
    return none._replace(others=None if options.pool == 1 else jnp.tile(start, (options.pool, 1)))


def _init(given: Model, start: Array, seed: Array, options: Options, attempt: Attempt) -> tuple[Setup, State]:
    places = options.pool
    whole = model = given = given.with_exact_diagonal()
    no, zero = jnp.bool_(False), jnp.zeros_like(start)
    unbounded = separable = more_boxes = on_cone = no
    if given.may_have(Feature.INFINITE_BOUNDS):
        whole = given.on_box(
            *select(
                attempt.huge_bounds, (given.lower, given.upper), infinite_bounds.without_huge_bounds(given)
            )
        )
        more_boxes = jnp.any((whole.lower != given.lower) | (whole.upper != given.upper))
        model, unbounded = infinite_bounds.settle_infinite(whole, start)
    evident = Convexity(no, zero - jnp.inf) if given.lacks(Feature.CONVEX) else evident_convexity(whole)
    # The curvature of the variables that are left to move gives no bound for the whole box.
    unsettled = jnp.all(whole.movable == model.movable)
    near = (
        (model.lower, model.upper)
        if given.lacks(Feature.INWARD_CURVATURE | Feature.INFINITE_BOUNDS)
        else infinite_bounds.search_box(model)
    )
    if given.may_have(Feature.INFINITE_BOUNDS):
        # Every variable with an infinite bound curves inward by now, but together they may not.
        cone = infinite_bounds.recession_box(model)
        on_cone = attempt.cone & jnp.any(cone[0] < cone[1]) & ~unbounded & ~evident.holds
        box, linear, start, near = select(
            on_cone, (cone, zero, zero, cone), ((model.lower, model.upper), model.linear, start, near)
        )
        model = dataclasses.replace(model.on_box(*box), linear=linear)

    if given.may_have(Feature.ISOLATED_VARIABLES):
        start, separable = solve_isolated(model, model.project(start))
    optima = None if places == 1 else Archive.empty(start, places)
    x, bound, optima = enumerate_if_tiny(model, start, seed, optima)
    exact = (bound > -jnp.inf) | separable
    # Only enumeration finds every optimum. A search can no more than tie with an exact point.
    known = unbounded | (exact if places == 1 else bound > -jnp.inf)
    if given.may_have(Feature.INFINITE_BOUNDS) and given.size <= MOST_FOR_VERTICES:
        bound -= infinite_bounds.loss_from_settling(given, model)
    searches = places > 1 or not isinstance(model.matrix, DiagonalMatrix)
    most_rounds = jnp.where(known, 0, jnp.where(evident.holds | on_cone, 1, jnp.int32(2**30)))
    setup = Setup(
        attempt._replace(cone=on_cone),
        Vectors.of(given),
        Vectors.of(model),
        start,
        seed,
        near,
        unbounded,
        Convexity(exact | evident.holds, jnp.where(separable & unsettled, model.diagonal, evident.curvature)),
        bound,
        more_boxes,
    )
    x = jnp.where(separable, start, x)
    return setup, rounds.first_state(x, most_rounds if searches else None, optima, blank(model, options))


def _survey(model: Model, setup: Setup, state: State) -> tuple[Landscape, State]:
    landscape = Landscape.of(setup.searched.put(model), setup.near, setup.given.put(model))
    return landscape, state._replace(gains=rounds.first_gains(landscape))


def _wave(model: Model, setup: Setup, *arguments: Any) -> Population:
    return rounds.wave(setup.searched.put(model), setup.seed, *arguments)


def _absorb(model: Model, setup: Setup, *arguments: Any) -> State:
    return rounds.absorb(setup.searched.put(model), *arguments)


def _sketch(model: Model, setup: Setup, landscape: Landscape, state: State, steps: Array) -> State:
    """One anneal alone."""
    assert landscape.bifurcation is not None
    model, seed = setup.searched.put(model), fold_in(setup.seed, -state.steps)
    members = landscape.bifurcation.anneal(model, seed, steps, None, state.best)
    values = coordinates.values(model, members)
    found = state._replace(best=members[:, jnp.nanargmin(values)], value=jnp.nanmin(values))
    return select(found.value < state.value, found, state)._replace(steps=state.steps + steps)


def _finish(model: Model, setup: Setup, state: State, budget: Budget) -> tuple[Attempt, Outcome]:
    """The best point made exact, and the attempt that is to follow."""
    given, on_cone, x = setup.given, setup.attempt.cone, state.best
    model, unbounded = setup.searched.put(model), setup.unbounded
    if model.may_have(Feature.INFINITE_BOUNDS):
        unbounded |= on_cone & (dot(x, model.times(x)) < -rounding_in_curvature(model, x, x))
    if model.may_have(Feature.CONCAVE) and state.most_rounds is not None and model.size > MOST_FOR_VERTICES:
        diagonal = jnp.where(model.movable, model.diagonal, 0)
        concave = jnp.all(diagonal <= 0) & jnp.any(diagonal < 0) & (state.most_rounds > 0)
        x = update_if(concave, lambda x: _level_set_steps(model, setup, x), x)
    status = first_status((unbounded, Status.UNBOUNDED), (on_cone, Status.LIMIT), otherwise=RUNNING)
    outcome = Outcome(jnp.where(unbounded, setup.start, x), rounds.total_steps(state, budget), status)
    outcome = polish(model, outcome)
    if state.population.optima is not None:
        outcome = polish_all(model, outcome, state.population.optima)
    history = None if state.history is None else jnp.where(on_cone, jnp.nan, state.history)
    outcome = outcome.proven_if(setup.proof)._replace(history=history, bound=setup.bound)
    if model.size > MOST_FOR_VERTICES and model.lacks(
        Feature.CONVEX | Feature.INFINITE_BOUNDS | Feature.ISOLATED_VARIABLES
    ):
        outcome = outcome._replace(curvature=None, bound=None)

    outside = jnp.any((outcome.x < given.lower) | (outcome.x > given.upper))
    escaped = setup.more_boxes & ((outcome.status == Status.UNBOUNDED) | outside & ~on_cone)
    return Attempt(escaped | on_cone & ~unbounded, escaped | setup.attempt.huge_bounds, escaped), outcome


def _level_set_steps(model: Model, setup: Setup, best: Array) -> Array:
    """So a convex maximisation is never worse than Algorithm MAX."""
    starts = jnp.stack([setup.start, best])
    ends = lax.map(lambda x: AlgorithmMax()._run(model, x, setup.seed, Options()).x, starts)
    candidates = jnp.concatenate([best[:, None], ends.T], axis=1)
    return candidates[:, jnp.nanargmin(coordinates.values(model, candidates))]


ON_A_BOX = Stages(_init, _survey, _wave, _absorb, _finish, _sketch)
