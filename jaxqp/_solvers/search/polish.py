"""From the best point of a search to one at which the first-order conditions hold."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqp._core.features import Feature
from jaxqp._core.model import Model
from jaxqp._core.solution import Status
from jaxqp._matrices import DenseMatrix, SparseMatrix
from jaxqp._solvers.base import RUNNING, Outcome, first_status
from jaxqp._solvers.first_order.conjugate_gradients import conjugate_gradients
from jaxqp._solvers.options import Options
from jaxqp._solvers.round_to_vertex import to_vertex
from jaxqp._solvers.search.archive import Archive
from jaxqp._solvers.search.moves import coordinates
from jaxqp._tools.loops import update_each_if
from jaxqp._tools.numerics import dot

_MOST_STEPS = 20_000
_SPARE_ROUNDS = 8


class _Round(NamedTuple):
    outcome: Outcome
    number: Array


def polish(model: Model, outcome: Outcome) -> Outcome:
    """Solve for the free variables exactly, with those that do not curve inward on their bounds."""
    running = outcome.status == RUNNING
    if model.lacks(Feature.INWARD_CURVATURE | Feature.INFINITE_BOUNDS):
        x = jnp.where(running, to_vertex(outcome.x, model, descend=True), outcome.x)
        return Outcome(x, outcome.steps, first_status((running, Status.CONVERGED), otherwise=outcome.status))
    walks = running & _ends_on_vertex(model)
    x = update_each_if(walks, lambda x, model: to_vertex(x, model, descend=True), outcome.x, model)
    outcome = Outcome(x, outcome.steps, first_status((walks, Status.CONVERGED), otherwise=outcome.status))

    def snapped(x: Array) -> Array:
        """x with one stray variable put on its better bound, or flipped if that gains."""
        gradient = model.gradient(model.times(x))
        target, change = (v[:, 0] for v in coordinates.best_moves(model, x[:, None], gradient[:, None]))
        stray = (model.diagonal <= 0) & model.is_inside(x)
        chosen = jnp.arange(model.size) == jnp.argmin(jnp.where(stray, change, jnp.inf))
        return jnp.where(stray & chosen, target, x)

    def round_(last: _Round) -> _Round:
        result = conjugate_gradients(
            model, last.outcome.x, jnp.int32(RUNNING), Options(max_steps=_MOST_STEPS), any_curvature=True
        )
        x = jnp.where(result.status == Status.CONVERGED, snapped(result.x), result.x)
        status = first_status((jnp.any(x != result.x), RUNNING), otherwise=result.status)
        return _Round(Outcome(x, last.outcome.steps + result.steps, status), last.number + 1)

    def unfinished(last: _Round) -> Array:
        return (last.outcome.status == RUNNING) & (last.number < model.size + _SPARE_ROUNDS)

    outcome = lax.while_loop(unfinished, round_, _Round(outcome, jnp.int32(0))).outcome
    return outcome._replace(
        status=first_status((outcome.status == RUNNING, Status.LIMIT), otherwise=outcome.status)
    )


def _ends_on_vertex(model: Model) -> Array:
    """Whether `to_vertex` is the whole polish. It is slow on an operator, which has to be binary."""
    if not isinstance(model.matrix, DenseMatrix | SparseMatrix):
        return model.is_binary
    return jnp.all(~model.movable | (model.diagonal <= 0) & jnp.isfinite(model.upper - model.lower))


def polish_all(model: Model, outcome: Outcome, optima: Archive) -> Outcome:
    """The polished outcome with the `others` that turn out to be optima. The best of all becomes its x."""

    def polished(point: Archive) -> Array:
        settled = jnp.where(point.value < jnp.inf, point.x, outcome.x)
        result = polish(model, Outcome(settled, outcome.steps, jnp.int32(RUNNING)))
        return jnp.where((point.value < jnp.inf) & (result.status == Status.CONVERGED), result.x, jnp.nan)

    others = lax.map(polished, Archive(optima.x.T, optima.value))
    value, succeeded = coordinates.values(model, others.T), outcome.status == Status.CONVERGED
    best = jnp.argmin(jnp.where(jnp.isfinite(value), value, jnp.inf))
    gains = dot(others[best] - outcome.x, model.times(others[best] + outcome.x) + model.linear) < 0
    return outcome._replace(x=jnp.where(succeeded & gains, others[best], outcome.x), others=others)
