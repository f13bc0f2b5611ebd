"""Annealing by ejection chains (Lin and Kernighan 1973; Glover 1996), which cross a penalty of any size.

A chain begins with a flip or two at random, and goes on by the cheapest flip of a variable that it has not
yet touched, even uphill. It is kept as soon as its total passes the Metropolis test, and otherwise undone.
So it exchanges two items, shifts part of a tour, or follows an alternating cycle. The temperature follows
what the cheapest chains cost, which is the scale of the objective and not that of the penalty.

On a sparse matrix a link looks only at the neighbours of the last few flips, and so its cost is free of n.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqp._core.features import Feature
from jaxqp._core.model import Model
from jaxqp._matrices.rows import MatrixRows, added, pick
from jaxqp._solvers.search.landscape import Landscape
from jaxqp._solvers.search.moves import coordinates
from jaxqp._solvers.search.moves.slack_bits import Registers
from jaxqp._tools.numerics import epsilon, select, vary_like, with_entry
from jaxqp._tools.random import fold_in, uniform

_LONGEST, _RECENT = 32, 3
# Lengths are drawn with a density that falls as this power.
_LENGTH_POWER = 1.4
# Each member starts at its own multiple of the scale, and has cooled to zero this far through its links.
_COLDEST, _HOTTEST, _QUENCHED = 0.02, 0.5, 0.8
# The shares of chains that pass over a flip which would end them at a loss, and that have a second kick.
_SKIPPING, _TWO_KICKS = 0.7, 0.2
_NOISE, _KICK_POWER = 2.0, 2
# The share of its first cost that a flip may be forgiven. It favours those that the chain made cheaper.
_FORGIVEN = 0.5


class Scale(NamedTuple):
    """What the cheapest chains cost, or 0 before any has been seen, and how far the next may move that."""

    size: Array
    rate: Array

    @classmethod
    def unknown(cls, dtype: Any) -> "Scale":
        return cls(jnp.zeros((), dtype), jnp.ones((), dtype))

    def after(self, least: Array) -> "Scale":
        factor = jnp.clip(least / self.size, 0.05, 2.7) ** self.rate
        return select(least < jnp.inf, Scale(self.size * factor, 0.1 + 0.8 * (self.rate - 0.1)), self)


class _Points(NamedTuple):
    """A row for each member. A flip makes a `move`, and changes f by move × slope."""

    slopes: Array
    moves: Array
    recent: Array


class _Walk(NamedTuple):
    points: _Points
    scale: Scale
    links: Array


class _Style(NamedTuple):
    """What is drawn for each member at the start of a chain. A kick is a choice with much noise."""

    threshold: Array
    skips: Array
    first_noise: Array
    second_noise: Array
    later_noise: Array


class _Tally(NamedTuple):
    """For each member: `barrier` is the cost of its first flip, and `least` its smallest loss so far."""

    total: Array
    barrier: Array
    least: Array
    accepted: Array
    ended: Array


class _Chain(NamedTuple):
    """A variable that it has touched has no move. A link records its variable, move and applied move.

    The `tally` is stacked, since each array of a loop's state costs a kernel to compile and to launch.
    """

    turn: Array
    points: _Points
    variables: Array
    moves: Array
    tally: Array


def _stacked(rows: tuple[Array, ...]) -> Array:
    """`jnp.stack`, in a form that fuses with whatever makes the rows."""
    result, index = rows[0][None], jnp.arange(len(rows))[:, None]
    for number, row in enumerate(rows[1:], 1):
        result = jnp.where(index == number, row, result)
    return result


def walk(
    model: Model, landscape: Landscape, population: Array, scale: Scale, links: Array, seed: Array
) -> tuple[Array, Scale]:
    """Each member after about so many links, in a finite box."""
    x, registers, largest = model.project(population.T), landscape.registers, landscape.largest
    is_slack = jnp.bool_(False) if registers is None else registers.weight != 0
    x = jnp.where(is_slack, model.lower, x)
    gradient = 2 * model.times_each(x.T).T + model.linear
    target = jnp.where(is_slack, x, _targets(model, x, gradient, uniform(seed, *x.shape)))
    heat = _COLDEST * (_HOTTEST / _COLDEST) ** ((1 + uniform(fold_in(seed, 0), len(x)).astype(x.dtype)) / 2)
    chains = _Chains(model, landscape.rows(model), registers, largest, 4 * epsilon(x) * largest)

    def step(last: _Walk) -> _Walk:
        cooling = jnp.maximum(1 - last.links.astype(x.dtype) / (_QUENCHED * jnp.asarray(links, x.dtype)), 0)
        return chains.attempt(last, heat * cooling, fold_in(seed, last.links + 1))

    points = _Points(
        gradient + model.diagonal * (target - x), target - x, jnp.zeros((len(x), _RECENT), jnp.int32)
    )
    first = _Walk(
        points, scale._replace(size=jnp.where(scale.size > 0, scale.size, largest / 1000)), jnp.int32(0)
    )
    last = lax.while_loop(lambda walk: walk.links < links, step, vary_like(first, first))
    x = jnp.where(last.points.moves == points.moves, x, target)
    return (x if registers is None else registers.written(model, x, last.points.slopes)).T, last.scale


class _Chains(NamedTuple):
    """`largest` bounds what a flip can change, and less than `rounding` counts as nothing."""

    model: Model
    rows: MatrixRows
    registers: Registers | None
    largest: Array
    rounding: Array

    def attempt(self, last: _Walk, heat: Array, seed: Array) -> _Walk:
        """One chain for each member. All have the same limit on their length."""
        before, size, dtype = last.points, last.scale.size, heat.dtype
        members = len(heat)
        u = (uniform(seed, 8 + _RECENT, members).astype(dtype) + 1) / 2
        short, long = (length ** (1 - _LENGTH_POWER) for length in (2, _LONGEST + 1.9))
        length = ((short + (long - short) * u[0, 0]) ** (1 / (1 - _LENGTH_POWER))).astype(jnp.int32) // 2 * 2
        # Half of the chains begin where the member last moved, since more may be to gain there.
        recent = jnp.where(
            u[1, :, None] < 0.5, before.recent, (u[8:].T * (self.model.size - 0.5)).astype(jnp.int32)
        )
        gentle, ratio = _NOISE * size * u[2] ** 2 + self.rounding, 100 * self.largest / size
        style = _Style(
            self.rounding - size * heat * jnp.log(u[7]),
            u[6] * 64 - jnp.floor(u[6] * 64) < _SKIPPING,
            size * ratio ** (u[3] ** _KICK_POWER),
            jnp.where(u[6] < _TWO_KICKS, size * ratio ** (u[4] ** _KICK_POWER), gentle),
            gentle,
        )
        forgiven, stacked = None, _stacked(style)
        if self.rows.neighbours(recent) is None:
            forgiven = (
                jnp.where(u[5, :, None] < 0.5, _FORGIVEN, 0).astype(dtype) * self._changes(before, None)[0]
            )

        zero = jnp.zeros_like(heat)
        first = _Chain(
            jnp.int32(0),
            before._replace(recent=recent),
            jnp.zeros((_LONGEST, members), jnp.int32),
            jnp.zeros((_LONGEST, 2, members), dtype),
            _stacked(_Tally(zero, zero, zero + jnp.inf, zero, zero)),
        )
        end = lax.while_loop(
            lambda chain: (chain.turn < length) & jnp.any(_Tally(*chain.tally).ended == 0),
            lambda chain: self._link(chain, _Style(*stacked), forgiven, seed),
            vary_like(first, first),
        )

        tally, moves, applied = _Tally(*end.tally), end.moves[:, 0], end.moves[:, 1]
        accepted = tally.accepted > 0
        undone = jnp.where(accepted, 0, 2 * self.model.sign * applied)
        points = _Points(
            self.rows.undo(end.points.slopes, before.slopes, ~accepted, end.variables, undone, end.turn),
            added(end.points.moves, end.variables.T, jnp.where(accepted, moves - 2 * applied, moves).T),
            jnp.where(accepted[:, None], end.points.recent, before.recent),
        )
        return _Walk(points, last.scale.after(jnp.min(tally.least)), last.links + end.turn + 1)

    def _link(self, chain: _Chain, style: _Style, forgiven: Array | None, seed: Array) -> _Chain:
        """One flip. Once a chain is accepted, it goes on only downhill."""
        points, turn, last = chain.points, chain.turn, _Tally(*chain.tally)
        columns = self.rows.neighbours(points.recent)
        changes, moves = self._changes(points, columns)
        noise = jnp.where(
            turn == 0, style.first_noise, jnp.where(turn == 1, style.second_noise, style.later_noise)
        )
        scores = changes + noise[:, None] * self._draws(fold_in(seed, turn + 1), columns, changes)
        best = _place_of_least(
            jnp.where(moves == 0, jnp.inf, scores if forgiven is None else scores - forgiven)
        )
        k = best if columns is None else pick(columns, best)
        move, change = pick(moves, best), pick(changes, best)

        total, accepted = last.total + change, last.accepted > 0
        ended = (last.ended > 0) | (move == 0) | accepted & (change > -self.rounding)
        accepted |= ~ended & (total <= style.threshold)
        applies = ~ended & (accepted | (style.skips == 0) | (total >= last.barrier / 2))
        applied = jnp.where(applies, move, 0)
        points = _Points(
            self.rows.add(points.slopes, k, 2 * self.model.sign * applied),
            added(points.moves, k, -move),
            jnp.where(
                applies[:, None], jnp.concatenate([k[:, None], points.recent[:, :-1]], 1), points.recent
            ),
        )
        tally = _Tally(
            jnp.where(applies, total, last.total),
            jnp.where(turn == 0, total, last.barrier),
            jnp.where(~ended & (total > self.rounding) & (total < last.least), total, last.least),
            accepted,
            ended,
        )
        recorded = (
            with_entry(chain.variables, turn, k),
            with_entry(chain.moves, turn, _stacked((move, applied))),
        )
        return _Chain(turn + 1, points, *recorded, _stacked(tally))

    def _changes(self, points: _Points, columns: Array | None) -> tuple[Array, Array]:
        moves = pick(points.moves, columns)
        changes = moves * pick(points.slopes, columns)
        if self.registers is not None:
            changes = self.registers.with_followers(changes, points.slopes, moves, columns)
        return changes, moves

    def _draws(self, seed: Array, columns: Array | None, like: Array) -> Array:
        """Numbers between −½ and ½, from one multiplication each."""
        odd = (fold_in(seed, jnp.arange(len(like))) | 1)[:, None]
        index = jnp.arange(self.model.size) if columns is None else columns
        return ((index.astype(jnp.uint32) + (odd >> 8)) * odd).astype(jnp.int32).astype(like.dtype) / 2.0**32


def _targets(model: Model, x: Array, gradient: Array, draw: Array) -> Array:
    """Where a flip takes each variable: to its other bound, or to its minimiser if that gains."""
    bound = jnp.where((x == model.lower) | ((x != model.upper) & (draw < 0)), model.upper, model.lower)
    if model.lacks(Feature.INWARD_CURVATURE):
        return bound
    minimiser, change = (v.T for v in coordinates.best_moves(model, x.T, gradient.T))
    # An inward variable would creep for ever by tiny gains.
    creep = 1e-4 * model.diagonal * (model.upper - model.lower) ** 2
    return jnp.where((creep > 0) & (change < -creep), minimiser, bound)


def _place_of_least(score: Array) -> Array:
    """For each row. It is twice as fast as `jnp.argmin`, which minds NaN and ties."""
    places, none = (
        lax.broadcasted_iota(jnp.int32, score.shape, 1),
        (jnp.full((), jnp.inf, score.dtype), jnp.int32(0)),
    )
    return lax.reduce((score, places), none, lambda a, b: select(b[0] < a[0], b, a), (1,))[1]
