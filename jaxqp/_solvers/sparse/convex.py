"""A convex solve by products, which takes the `routes` of its matrix in turn until one finishes."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxqp._core.model import Model
from jaxqp._core.solution import Status
from jaxqp._matrices import SparseMatrix
from jaxqp._matrices.condition import scaled_norm
from jaxqp._matrices.structure.direct import Factoriser, factoriser
from jaxqp._matrices.structure.multigrid import Multigrid, smooth_basis
from jaxqp._solvers.base import RUNNING, Convexity, Outcome, first_status
from jaxqp._solvers.convexity import evident_convexity, factorised_convexity, least_damping
from jaxqp._solvers.first_order.conjugate_gradients import conjugate_gradients
from jaxqp._solvers.history import continued
from jaxqp._solvers.newton.face_finding import with_interior_point
from jaxqp._solvers.options import Options
from jaxqp._solvers.sparse.multigrid_cg import multilevel
from jaxqp._solvers.sparse.routes import Routes
from jaxqp._tools.loops import update_if
from jaxqp._tools.numerics import dot

_FIRST_TRIES, _MOST_NONCONVEX_STEPS = 3, 150


def solve_convex(model: Model, start: Array, status: Array, options: Options) -> Outcome:
    """Nothing is done unless `status` is `RUNNING`."""
    convexity, matrix, routes = evident_convexity(model), model.matrix, Routes.of(model.matrix, model.absent)
    if not routes.factorisation:
        return _iterate(model, routes, start, status, options).proven_if(convexity)

    assert isinstance(matrix, SparseMatrix)
    floor, max_steps = start[0], options.max_steps
    if routes.narrow:
        convexity, floor = _convexity(model, factoriser(matrix, model.sign), convexity)
        status = first_status(((status == RUNNING) & ~convexity.holds, Status.NONCONVEX), otherwise=status)
    outcome = _iterate(model, routes, start, status, options).proven_if(convexity)

    def finish(outcome: Outcome) -> Outcome:
        factors = factoriser(matrix, model.sign)
        found, least = (convexity, floor) if routes.narrow else _convexity(model, factors, convexity)
        outcome = outcome._replace(status=jnp.int32(RUNNING), curvature=found.curvature)
        # Like the gradients, these steps may find a stationary point of a problem that is not convex.
        most = jnp.where(
            found.holds, max_steps, jnp.minimum(outcome.steps + _MOST_NONCONVEX_STEPS, max_steps)
        )
        definite = ~found.holds | jnp.all((found.curvature > 0) | (model.weights == 0) | ~model.movable)
        tries = jnp.where(found.holds, _FIRST_TRIES, 0)
        outcome = with_interior_point(
            model, factors, least, outcome, options.with_steps(most), definite, tries
        )
        # Their `OPTIMAL` means only stationary unless the model is convex.
        doubted = jnp.where(outcome.status == Status.OPTIMAL, Status.CONVERGED, Status.NONCONVEX)
        return outcome._replace(status=first_status((found.holds, outcome.status), otherwise=doubted))

    unfinished = (outcome.status == Status.LIMIT) | (outcome.status == Status.STALLED)
    unfinished |= (outcome.steps >= routes.steps_with_diagonal(max_steps)) & (
        outcome.status <= Status.CONVERGED
    )
    # No factorisation mends bad data, or an overflow.
    unfinished &= jnp.isfinite(dot(outcome.x, model.gradient_at(outcome.x))) & jnp.any(model.movable)
    outcome = outcome._replace(condition=jnp.full((), jnp.nan, start.dtype))
    return update_if(unfinished & (outcome.steps < max_steps), finish, outcome)


def _convexity(model: Model, factors: Factoriser, evident: Convexity) -> tuple[Convexity, Array]:
    """What is `evident`, or else what a factorisation shows, and the least damping that it needs."""
    floor = jnp.asarray(least_damping(model.linear, factors.terms), model.linear.dtype)

    def factorised(_: tuple[Convexity, Array]) -> tuple[Convexity, Array]:
        norm = scaled_norm(model.matrix, jnp.sqrt(model.weights), model.movable)
        convexity, found = factorised_convexity(model, factors, norm)
        best = jnp.where(
            jnp.all(evident.curvature >= convexity.curvature), evident.curvature, convexity.curvature
        )
        return Convexity(evident.holds | convexity.holds, best), jnp.where(
            found.holds, jnp.maximum(found.shift, floor), floor
        )

    # Towards an infinite bound, only strict convexity gives a finite bound on f.
    infinite = jnp.any(jnp.isinf(model.upper - model.lower) & (evident.curvature < 0))
    return update_if(~evident.holds | infinite, factorised, (evident, floor))


def _iterate(model: Model, routes: Routes, start: Array, status: Array, options: Options) -> Outcome:
    """Conjugate gradients with the diagonal, and then with multigrid."""
    matrix = model.matrix
    if not routes.multigrid:
        options = options.with_steps(routes.steps_with_diagonal(options.max_steps))
        return conjugate_gradients(model, start, status, options)
    assert isinstance(matrix, SparseMatrix)
    order, levels = matrix.symbolic.hierarchy
    if order is not None:
        vectors = {
            name: getattr(model, name) for name in ("linear", "lower", "upper", "diagonal", "linear_error")
        }
        vectors = {name: vector[order] for name, vector in vectors.items() if vector is not None}
        matrix, start = matrix.renumbered(order), start[order]
        model = dataclasses.replace(model, matrix=matrix, **vectors)

    basis, smooth = smooth_basis(matrix, model.sign, model.movable & (model.weights > 0))
    first, most = routes.steps_around_multigrid(model, start, basis, smooth, options.max_steps)

    def by_cycles(last: Outcome) -> Outcome:
        multigrid = Multigrid.of(matrix, model.sign, basis, levels)
        left = options.with_steps(most - last.steps)
        found = multilevel(model, multigrid, last.x, last.status == Status.LIMIT, left)
        history = continued(last.history, found.history, last.steps)
        return found._replace(steps=last.steps + found.steps, history=history)

    outcome = conjugate_gradients(model, start, status, options.with_steps(first))
    unfinished = (outcome.steps >= first) & (
        (outcome.status == Status.LIMIT) | (outcome.status <= Status.CONVERGED)
    )
    outcome = update_if(smooth & unfinished & (outcome.steps < most), by_cycles, outcome)
    return outcome if order is None else outcome._replace(x=outcome.x.at[order].set(outcome.x))
