"""Least squares: the solver works on the normal equations, which is fast, and QR finishes where that fails.

The gradient always comes from A and y, so steps on A′A act as iterative refinement. Where A′A is too ill
conditioned for that, `lawson_hanson` takes over.

Reference: Björck, Numerical Methods for Least Squares Problems (1996), on the corrected seminormal equations.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqp._core.model import Model
from jaxqp._core.optimality import projected_gradient, tolerance
from jaxqp._core.solution import Status
from jaxqp._matrices.forms import explicit
from jaxqp._solvers.base import RUNNING, OnFit, Outcome, Solver, first_status
from jaxqp._solvers.convexity import evident_convexity
from jaxqp._solvers.history import blank
from jaxqp._solvers.least_squares.lawson_hanson import lawson_hanson
from jaxqp._solvers.options import Options
from jaxqp._solvers.sparse.convex import solve_convex
from jaxqp._solvers.sparse.projected_cg import MOST_STEPS
from jaxqp._tools.loops import update_each_if, update_if
from jaxqp._tools.numerics import epsilon, length, select

# Steps on A′A refine only while they gain this much each.
_MOST_GRAM_ERROR = 0.01
_MOST_NEWTON_STEPS = 30
_MOST_REFINEMENTS = 4
_WIDEST_FOR_GRAM = 128


class _Refinement(NamedTuple):
    outcome: Outcome
    rounds: Array
    again: Array


def fit(solver: Solver, model: Model, start: Array, seed: Array, options: Options) -> Outcome:
    """Minimise a model that has `squares`. Where they are true, `OPTIMAL` means as accurate as QR."""
    assert model.squares is not None
    if solver._needs(model.size).on_fit is OnFit.NORMAL_EQUATIONS:
        outcome = _by_newton(solver, model, start, seed, options)
    else:
        outcome = _by_products(solver, model, start, seed, options)
    if not model.squares.can_be_dense:
        return outcome
    most = options.with_default_steps(outcome.steps + 500 + 10 * model.size).max_steps
    unfinished = model.is_fit & (outcome.status != Status.OPTIMAL) & (outcome.steps < most)
    return update_each_if(unfinished & jnp.any(model.movable), _by_qr, outcome, (model, most))


def _by_qr(start: Outcome, data: tuple[Model, Array]) -> Outcome:
    model, most = data
    assert model.squares is not None
    height, rows = model.squares.form.height, model.squares.rows
    if rows is None or model.size <= _WIDEST_FOR_GRAM:
        return lawson_hanson(model, start, most, height)
    # The triangular factor of a wide A is mostly rows of zeros.
    heights = height // 16, height // 4, height
    choice = (rows > heights[0]).astype(jnp.int32) + (rows > heights[1])
    return lax.switch(choice, [functools.partial(lawson_hanson, model, start, most, own) for own in heights])


def _usable(outcome: Outcome, start: Array) -> Outcome:
    """Curvature of the wrong sign, or none, is only rounding in A′A, and leads nowhere useful."""
    misled = (outcome.status == Status.NONCONVEX) | (outcome.status == Status.UNBOUNDED)
    misled |= ~jnp.all(jnp.isfinite(outcome.x), axis=0)
    status = first_status((misled, Status.STALLED), otherwise=outcome.status)
    return outcome._replace(x=jnp.where(misled, start, outcome.x), status=status)


def _optimal_if(sure: Array, outcome: Outcome) -> Outcome:
    converged = sure & (outcome.status == Status.CONVERGED)
    return outcome._replace(status=first_status((converged, Status.OPTIMAL), otherwise=outcome.status))


def _is_lenient(model: Model, options: Options) -> Array:
    """Whether the user's `tol` asks for less than the default does."""
    return options.tol > tolerance(None, model.linear).accept


def _is_exact_fit(model: Model, x: Array, misfit: Array) -> Array:
    assert model.squares is not None
    terms = jnp.maximum(length(model.squares.target), length(jnp.sqrt(model.weights) * x))
    return length(misfit) <= 4 * epsilon(x) * terms


def _by_newton(solver: Solver, model: Model, start: Array, seed: Array, options: Options) -> Outcome:
    squares = model.squares
    assert squares is not None
    if squares.can_be_dense:
        few = options.with_default_steps(_MOST_NEWTON_STEPS).max_steps
        options = options.with_steps(jnp.where(model.is_fit, few, options.max_steps))

    def run(_: Outcome) -> Outcome:
        on_gram = solver._run(model, start, seed, options)
        assert on_gram.condition is not None
        outcome = _usable(on_gram, start)._replace(condition=jnp.sqrt(on_gram.condition))
        doubtful = (outcome.status == Status.OPTIMAL) & ~_is_sure(
            model, outcome.x, jnp.sqrt(on_gram.condition)
        )
        status = first_status((doubtful, Status.CONVERGED), otherwise=outcome.status)
        outcome = _optimal_if(_is_lenient(model, options), outcome._replace(status=status))
        return outcome if model.is_fit is True else select(model.is_fit, outcome, on_gram)

    status = first_status((jnp.any(model.movable), Status.LIMIT), otherwise=Status.OPTIMAL)
    untried = Outcome(
        start,
        jnp.int32(0),
        status,
        blank(model, options),
        jnp.full_like(start, -jnp.inf),
        None,
        jnp.nan * start[0],
    )
    # Most faces of a wide A′A are singular, so QR does all of the work.
    if not squares.can_be_dense or model.size <= _WIDEST_FOR_GRAM:
        return run(untried)
    if squares.rows is None and squares.agrees is None:
        return untried if model.size > 2 * squares.form.height else run(untried)
    rows = squares.form.height if squares.rows is None else squares.rows
    return update_if(jnp.logical_not(model.is_fit & (model.size > 2 * rows)), run, untried)


def _is_sure(model: Model, x: Array, condition: Array) -> Array:
    """Whether the face was well enough conditioned, and no bound holds its variable only by rounding."""
    assert model.squares is not None
    eps, norms, misfit = epsilon(x), jnp.sqrt(model.weights), model.squares.misfit(x)
    gradient = 2 * model.squares.transposed_times(misfit)
    noise = 16 * eps * norms * (model.squares.size_at(x, norms) + condition * length(misfit))
    held = model.is_held(x, gradient) & (jnp.abs(gradient) > noise)
    clear = jnp.all(held | model.is_inside(x) | ~model.movable | ((norms == 0) & (gradient == 0)), axis=0)
    # A column whose square underflows looks like none in A′A.
    seen = jnp.all((norms > 0) | (gradient == 0), axis=0)
    return seen & (condition**2 * eps < _MOST_GRAM_ERROR) & (clear | _is_exact_fit(model, x, misfit))


def _by_products(solver: Solver, model: Model, start: Array, seed: Array, options: Options) -> Outcome:
    """Rounds of a solve by products, each on what the last one left, with its gradient taken from A."""
    assert model.squares is not None
    first = Outcome(start, jnp.int32(0), jnp.int32(Status.CONVERGED), blank(model, options))
    lenient = _is_lenient(model, options)

    def on_fields(_: Outcome) -> Outcome:
        return Outcome(*solver._run(model.without_squares(), start, seed, options)[:4])

    if solver._needs(model.size).on_fit is OnFit.NOTHING:
        on_gram = (
            first if model.is_fit is True else update_if(jnp.logical_not(model.is_fit), on_fields, first)
        )
    else:
        own = _usable(on_gram := on_fields(first), start)
        status = first_status((own.status == Status.OPTIMAL, Status.CONVERGED), otherwise=own.status)
        first = _optimal_if(lenient, own._replace(status=status))
    most = options.with_default_steps(first.steps + MOST_STEPS).max_steps
    if model.squares.can_be_dense:
        # Where QR can take over, products get about the time that it would need.
        most = jnp.minimum(most, first.steps + 100 + min(model.size, model.squares.form.height) ** 2 // 64)

    def refine(last: _Refinement) -> _Refinement:
        outcome = _optimal_if(lenient, _correct(model, last.outcome, options.with_steps(most)))
        again = (outcome.status == Status.CONVERGED) & (last.rounds + 1 < _MOST_REFINEMENTS)
        return _Refinement(outcome, last.rounds + 1, again)

    needed = model.is_fit & (first.status != Status.LIMIT) & (first.status != Status.OPTIMAL)
    outcome = lax.while_loop(lambda r: r.again, refine, _Refinement(first, jnp.int32(0), needed)).outcome
    outcome = outcome if model.is_fit is True else select(model.is_fit, outcome, on_gram)
    return outcome._replace(curvature=evident_convexity(model).curvature, condition=jnp.nan * start[0])


def _correct(model: Model, last: Outcome, options: Options) -> Outcome:
    """Solve for the change to x. It is `OPTIMAL` if what is left of the gradient is the rounding of A′r."""
    assert model.squares is not None
    x, norms, eps = last.x, jnp.sqrt(model.weights), epsilon(last.x)
    misfit = model.squares.misfit(x)
    shifted = dataclasses.replace(
        model.without_squares().on_box(model.lower - x, model.upper - x),
        linear=2 * model.squares.transposed_times(misfit),
        constant=length(misfit) ** 2,
        linear_error=2 * eps * norms * length(misfit),
    )
    tol = jnp.where(_is_lenient(model, options), options.tol, 0)
    options = dataclasses.replace(options, tol=tol, max_steps=options.max_steps - last.steps)
    formed = dataclasses.replace(shifted, matrix=explicit(model.matrix))
    result = _usable(solve_convex(formed, 0 * x, jnp.int32(RUNNING), options), 0 * x)
    x = jnp.where(result.x >= shifted.upper, model.upper, model.project(x + result.x))
    x = jnp.where(result.x <= shifted.lower, model.lower, x)

    left, misfit = (
        projected_gradient(shifted, result.x, shifted.gradient_at(result.x)),
        model.squares.misfit(x),
    )
    sure = jnp.all(jnp.abs(left) <= 8 * eps * norms * length(misfit)) | _is_exact_fit(model, x, misfit)
    status = first_status(
        (sure, Status.OPTIMAL), (result.status == Status.OPTIMAL, Status.CONVERGED), otherwise=result.status
    )
    return Outcome(
        x, last.steps + result.steps, status, select(last.steps == 0, result.history, last.history)
    )
