"""The step of a search: what the next round is to do, and what becomes of its islands' results.

Rounds improve one line of descent. Once that has stalled for as long as it had gained, a new one begins, with
longer rounds, if there is time. Chains and bifurcation share each round by which of them has gained of late.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqp._core.model import Model
from jaxqp._matrices import OperatorMatrix
from jaxqp._solvers.history import note
from jaxqp._solvers.search.archive import Archive
from jaxqp._solvers.search.budget import LARGEST_SMALL, Budget
from jaxqp._solvers.search.island import Population, Round, combine, explore
from jaxqp._solvers.search.landscape import Landscape
from jaxqp._solvers.search.moves import ejection_chains
from jaxqp._solvers.search.moves.bifurcation import MEMBERS
from jaxqp._tools.loops import fori_loop
from jaxqp._tools.numerics import dot, entry, epsilon, select, with_entry
from jaxqp._tools.random import fold_in
from jaxqp._tools.sharding import devices_for, on_each_device

_SURVIVORS = 7
_SHORTEST_LINE = 5
_STRETCH, _MOST_STRETCH = 1.25, 13
# The weight that earlier gains keep when another comes.
_MEMORY = 0.95
_LEAST_SHARE, _FRESH_SHARE = 0.02, 0.7
# A small problem's links for each step: the least, and the further ones if chains have the whole round.
_SMALL_LINKS = 3, 30


class Line(NamedTuple):
    """Its value, its rounds up to now and up to its last gain, its steps, and the factor on its rounds."""

    value: Array
    rounds: Array
    gained: Array
    steps: Array
    stretch: Array


class State(NamedTuple):
    """`steps` are those of one island. `gains` are those of bifurcation and of chains.

    `most_rounds` is 0 if the answer is known, and None if the form of the matrix shows that.
    """

    best: Array
    value: Array
    population: Population
    line: Line
    gains: Array
    rounds: Array
    most_rounds: Array | None
    steps: Array
    history: Array | None


def first_state(x: Array, most_rounds: Array | None, optima: Archive | None, history: Array | None) -> State:
    inf, zero = jnp.full((), jnp.inf, x.dtype), jnp.int32(0)
    scale = ejection_chains.Scale.unknown(x.dtype)
    population = Population(
        x, Archive.empty(x, _SURVIVORS), optima, scale, jnp.tile(inf, 2), jnp.bool_(False)
    )
    line = Line(inf, zero, zero, zero, jnp.float32(1))
    return State(x, inf, population, line, jnp.ones(2, jnp.float32), zero, most_rounds, zero, history)


def first_gains(landscape: Landscape) -> Array:
    return jnp.stack([2 - landscape.penalised, 0.3 + 1.7 * landscape.penalised])


def devices_of(model: Model) -> int:
    """How many islands run in one wave."""
    return 1 if isinstance(model.matrix, OperatorMatrix) or model.rows is not None else devices_for(model)


def wave(
    model: Model, seed: Array, landscape: Landscape, state: State, budget: Budget, first: Array
) -> Population:
    """The results of the islands from this number on, one for each device, stacked."""

    def island(
        device: Array, model: Model, landscape: Landscape, before: Population, *rest: Array
    ) -> Population:
        seed, first, *round_ = rest
        return explore(model, landscape, before, Round(*round_), fold_in(seed, first + device))

    round_, seed = _next_round(model, landscape, state, budget), fold_in(seed, state.rounds)
    return on_each_device(
        island, (model, landscape, state.population, seed, first, *round_), devices_of(model)
    )


def absorb(
    model: Model,
    landscape: Landscape,
    before: State,
    state: State,
    budget: Budget,
    first: Array,
    results: Population,
) -> State:
    """The state with a wave's results, in the round that began at `before`. The last wave ends the round."""
    devices, round_ = len(results.x), _next_round(model, landscape, before, budget)

    def take(device: Array | int, state: State) -> State:
        new, held = jax.tree.map(lambda leaf: leaf[device], results), state.population
        opens = first + device == 0
        # Only new points survive, so that the walkers can drift.
        survivors = held.survivors._replace(value=jnp.where(opens, jnp.inf, held.survivors.value))
        points = jnp.stack([new.x, jnp.where(opens & round_.fresh, new.x, held.x), state.best])
        (_, x, best), (_, value, least) = _in_turn(model, points)
        population = Population(
            x,
            survivors.joined(model, *new.survivors),
            None if held.optima is None else held.optima.joined(model, *new.optima),
            new.scale,
            jnp.fmin(new.reached, jnp.where(opens, jnp.inf, held.reached)),
            held.clusters_gained | new.clusters_gained,
        )
        return state._replace(
            best=best, value=least, population=population, line=state.line._replace(value=value)
        )

    count = jnp.minimum(budget.islands - first, devices)
    state = take(0, state) if devices == 1 else fori_loop(count, take, state)
    return select(first + devices >= budget.islands, _ended(model, before.line, state, round_, budget), state)


def _in_turn(model: Model, points: Array) -> tuple[Array, Array]:
    """Each point but the first, combined with the result before it, and their values."""

    def next_one(i: Array, last: tuple[Array, Array]) -> tuple[Array, Array]:
        x = combine(model, entry(last[0], i), entry(last[0], i + 1))
        return with_entry(last[0], i + 1, x), with_entry(
            last[1], i + 1, dot(x, model.times(x) + model.linear)
        )

    return fori_loop(len(points) - 1, next_one, (points, points[:, 0]))


def total_steps(state: State, budget: Budget) -> Array:
    return jnp.minimum(state.steps, (2**31 - 1) // 2 // budget.islands) * budget.islands


def _next_round(model: Model, landscape: Landscape, state: State, budget: Budget) -> Round:
    small, fresh, stretch = model.size <= LARGEST_SMALL, state.line.rounds == 0, state.line.stretch
    share = state.gains[1] ** 2 / jnp.sum(state.gains**2)
    # A few annealed members would be too poor to gain, and slow to descend.
    share = jnp.where(fresh, jnp.minimum(share, _FRESH_SHARE), jnp.where(share > 0.9, 1, share))
    share = jnp.maximum(share, _LEAST_SHARE)
    first, later = (steps.astype(jnp.float32) for steps in (budget.first, budget.later))
    steps = jnp.where(fresh, first * stretch, later * (stretch if small else 1 + share * (stretch - 1)))
    steps = jnp.minimum(steps, (budget.steps - state.steps).astype(jnp.float32))
    rate = _SMALL_LINKS[0] + share * _SMALL_LINKS[1] if small else share * _links_a_step(model, landscape)
    inheriting = jnp.where(fresh, state.rounds == 0, jnp.maximum(share * MEMBERS, 4 if small else 1))
    counts = steps, (1 - share) * steps, jnp.minimum(rate * steps, 2.0**30), inheriting
    return Round(*(jnp.ceil(count).astype(jnp.int32) for count in counts), fresh)  # type: ignore[call-arg]


def _links_a_step(model: Model, landscape: Landscape) -> float:
    """How many links take as long as a step of bifurcation."""
    if landscape.sparse is None:
        return 1 if isinstance(model.matrix, OperatorMatrix) else model.size / 70
    width = (landscape.sparse.values.size + landscape.sparse.long_values.size) / model.size
    return model.size * (width + 6) / (100 * width + 1700)


def _ended(model: Model, line: Line, state: State, round_: Round, budget: Budget) -> State:
    """`line` is as it was before the round. A gain by recombination alone goes to the method that leads."""
    value, reached = state.line.value, state.population.reached
    to_beat = line.value - 8 * epsilon(value) * jnp.abs(value)
    gained, scores = round_.fresh | (value < to_beat), jnp.minimum(reached, to_beat)
    by_chains = jnp.where(scores[0] == scores[1], state.gains[1] > state.gains[0], scores[1] < scores[0])
    gains = jnp.where(
        gained & ~round_.fresh, _MEMORY * state.gains + (jnp.arange(2) == by_chains), state.gains
    )

    steps, rounds = state.steps + round_.steps, line.rounds + 1
    line = Line(
        value, rounds, jnp.where(gained, rounds, line.gained), line.steps + round_.steps, line.stretch
    )
    stalled = (rounds > jnp.maximum(2 * line.gained, _SHORTEST_LINE)) & (budget.steps - steps > line.steps)
    state = state._replace(line=line, gains=gains, rounds=state.rounds + 1, steps=steps)
    state = state._replace(history=note(model, state.history, total_steps(state, budget), state.best))
    stretch, none = jnp.minimum(_STRETCH * line.stretch, _MOST_STRETCH), jnp.int32(0)
    line = select(stalled, Line(value, none, none, none, stretch), line)
    return state._replace(line=select(budget.is_trial, Line(value, none, none, none, line.stretch), line))
