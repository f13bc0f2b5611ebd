"""Least squares in a box by orthogonal factors, one column at a time (Lawson and Hanson; Stark and Parker).

The free columns are kept independent, so A may have any shape and rank. The residual is held as coordinates
in their span and a rest, which is never formed by cancellation. So a column's gain shows even where the
gradient from A′A is all rounding. When no column gains, a new round starts from the true residual, which
takes the rounding of the path out of x.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqp._core.model import Model
from jaxqp._core.solution import Status
from jaxqp._matrices.column_basis import ColumnBasis, unit_columns
from jaxqp._solvers.base import Outcome, first_status
from jaxqp._tools.numerics import (
    divide,
    dot,
    entry,
    epsilon,
    matmul,
    norm,
    place_of_largest,
    select,
)

_MOST_ROUNDS = 4
# A column is dependent if its distance from the others is under this many roundings of its combination.
_INDEPENDENCE = 10


class _State(NamedTuple):
    """y − Ax = coordinates·Q + rest. A `settled` x is the minimiser on the basis."""

    x: Array
    basis: ColumnBasis
    coordinates: Array
    rest: Array
    tried: Array
    settled: Array
    steps: Array
    steps_before_round: Array
    rounds: Array


def lawson_hanson(model: Model, start: Outcome, max_steps: Array, height: int) -> Outcome:
    """Minimise ‖Ax − y‖², from the point and the count of steps in `start`. Rows past `height` are zero."""
    assert model.squares is not None
    columns, unit = unit_columns(model.squares.columns()[:, :height])
    method = _Method(columns, model.squares.target[:height], model.lower * unit, model.upper * unit)
    x, basis, none = start.x * unit, ColumnBasis.empty(columns), jnp.int32(-1)
    first = _State(
        x,
        basis,
        0 * basis.R[0],
        method.residual(x),
        jnp.zeros(len(x), bool),
        jnp.bool_(True),
        start.steps,
        none,
        none + 1,
    )
    last = lax.while_loop(lambda s: (s.rounds < _MOST_ROUNDS) & (s.steps < max_steps), method.step, first)
    dependent = method.is_inside(last.x) & (last.basis.slots < 0) & (model.weights > 0)
    return start._replace(
        x=last.x / unit,
        steps=last.steps,
        status=first_status((last.rounds == _MOST_ROUNDS, Status.OPTIMAL), otherwise=Status.LIMIT),
        condition=jnp.where(jnp.any(dependent), jnp.inf, last.basis.condition()),
    )


@dataclasses.dataclass(frozen=True)
class _Method:
    columns: Array
    target: Array
    lower: Array
    upper: Array

    def is_inside(self, x: Array) -> Array:
        return (self.lower < x) & (x < self.upper)

    def residual(self, x: Array) -> Array:
        return self.target - matmul(x, self.columns)

    def step(self, state: _State) -> _State:
        """Try a new column or begin a new round, if x is settled, and then move towards the minimiser."""
        best, downhill, trying = self._best_column(state)
        new_round = state.settled & ~trying
        # A round that has not changed the basis is the last.
        rounds = jnp.where(
            new_round & (state.steps == state.steps_before_round), _MOST_ROUNDS, state.rounds + new_round
        )
        parts = state.basis.split(jnp.where(trying, entry(self.columns, best), self.residual(state.x)))
        coordinates, rest = select(
            new_round & (rounds < _MOST_ROUNDS), parts, (state.coordinates, state.rest)
        )

        last, row = state.basis.index == state.basis.rank, divide(parts[1], norm(parts[1]))
        grown, gain = state.basis.with_column(trying, best, *parts), dot(row, rest)
        move = grown.spread(grown.solve(jnp.where(trying, last, coordinates)))
        enters = trying & (_INDEPENDENCE * epsilon(rest) * norm(move) < 1) & (gain * downhill >= 0)
        enters &= (gain != 0) | (downhill == 0)
        basis = state.basis.with_column(enters, best, *parts)
        # Rounding leaves a little of the span in the rest, which would grow as the rest shrinks.
        rest -= jnp.where(enters, gain, 0) * row
        state = state._replace(
            basis=basis,
            coordinates=jnp.where(enters & last, gain, coordinates),
            rest=rest - matmul(matmul(basis.Q, rest), basis.Q),
            # A dependent column stays so while the basis only grows.
            tried=~new_round & (state.tried | (trying & (jnp.arange(len(move)) == best))),
            steps=state.steps + enters,
            steps_before_round=jnp.where(new_round, state.steps, state.steps_before_round),
            rounds=rounds,
        )
        return self._move(state, jnp.where(enters, gain * move, jnp.where(trying, 0, move)))

    def _best_column(self, state: _State) -> tuple[Array, Array, Array]:
        """The one that gains fastest, the way that it must move, and whether to try it.

        One that is off its bounds may move either way, and belongs in the basis in any case.
        """
        x, basis, eps = state.x, state.basis, epsilon(state.x)
        slope, distance, inside = matmul(self.columns, state.rest), norm(state.rest), self.is_inside(x)
        unfitted = distance > eps * jnp.maximum(norm(self.target), norm(x)) / 2
        gains = (
            unfitted
            & (jnp.abs(slope) > eps * distance)
            & jnp.where(slope > 0, x < self.upper, x > self.lower)
        )
        eligible = (gains | inside) & ~state.tried & (basis.slots < 0)
        best = place_of_largest(jnp.where(eligible, jnp.abs(slope), -1))
        trying = state.settled & entry(eligible, best) & (basis.rank < len(basis.R))
        return best, entry(jnp.where(inside, 0, jnp.sign(slope)), best), trying

    def _move(self, state: _State, move: Array) -> _State:
        """A variable that meets a bound on the way stops the move, and leaves the basis."""
        bound = jnp.where(move > 0, self.upper, self.lower)
        room = divide(bound - state.x, move, jnp.inf)
        first = place_of_largest(-room)
        length = jnp.minimum(entry(room, first), 1)
        blocked, x = length < 1, jnp.clip(state.x + length * move, self.lower, self.upper)
        x = jnp.where(blocked & (jnp.arange(len(x)) == first), bound, x)
        state = state._replace(x=x, coordinates=(1 - length) * state.coordinates, settled=~blocked)

        def leave(state: _State) -> _State:
            basis, coordinates, rest = state.basis.without(first, state.coordinates)
            # Only after a real move may columns be tried again, or a degenerate point could cycle.
            tried = state.tried & (length <= 0)
            left = state._replace(basis=basis, coordinates=coordinates, rest=state.rest + rest, tried=tried)
            return left._replace(steps=state.steps + 1)

        return lax.cond(blocked, leave, lambda s: s, state)
