"""How far the minimum can lie below the computed f(x), in exact arithmetic, for the data as stored.

With s = z − x, f(z) = f(x) + f′(x)·s + s·Cs. If C − diag(μ) is semidefinite, that is at least a sum of
parabolas, one for each variable. The rounding of f(x), of f′(x) and of this sum is then allowed for by the
usual bounds (Higham, Accuracy and Stability of Numerical Algorithms, chapter 3).
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxqp._core.model import Model
from jaxqp._core.optimality import Evaluation
from jaxqp._matrices import OperatorMatrix
from jaxqp._matrices.gram import FunctionGram
from jaxqp._tools.numerics import epsilon, gamma, inner, is_subnormal, tiny


def duality_gap(
    model: Model, at: Evaluation, curvature: Array | None, bound: Array | None, pull_error: Any = 0
) -> Array:
    """From the `curvature` and the `bound` of an `Outcome`. It is infinite where they prove nothing.

    The gradient may be that of a Lagrangian, whose further terms are within `pull_error` of exact.
    """
    eps = epsilon(at.x)
    if curvature is None and bound is None and model.squares is None:
        return jnp.full_like(at.value, jnp.inf)
    curvature = jnp.full_like(at.x, -jnp.inf) if curvature is None else curvature
    if model.squares is not None:
        return _squares_gap(model, at, curvature, pull_error)
    result = jnp.full_like(at.value, jnp.inf)
    if not isinstance(model.matrix, OperatorMatrix):
        result = _quadratic_gap(model, at, curvature, pull_error)
    if bound is not None:
        own = (at.value - model.constant) - bound
        result = jnp.fmin(result, jnp.maximum(own, 0) + 2 * eps * (jnp.abs(model.constant) + jnp.abs(bound)))
    result += 2 * eps * (jnp.abs(at.value) + result)
    # This says as little as infinity does, and comes from a huge number that stands for infinity.
    terms = inner(jnp.abs(at.x), at.scale) + jnp.abs(model.constant)
    return jnp.where(eps * result <= terms + tiny(at.x) ** 0.5, result, jnp.inf)


def _quadratic_gap(model: Model, at: Evaluation, curvature: Array, pull_error: Any) -> Array:
    x, size, reach = at.x, model.size, jnp.abs(at.x)
    # Any product may underflow, and XLA reads a subnormal entry as zero. A row of zeros does neither.
    underflow = 2 * tiny(x) * jnp.sum(jnp.where(x != 0, 1 + reach, 0), axis=0)
    hidden = is_subnormal(model.diagonal) | is_subnormal(model.linear)
    exact = (model.weights == 0) & ~hidden & jnp.isinf(model.upper - model.lower)
    error = gamma(model.matrix.longest_row + 4, x) * at.scale + pull_error
    error += jnp.where(exact, 0, 2 * underflow) + jnp.where(hidden, 2 * tiny(x), 0)
    curvature -= jnp.where(exact, 0, 2 * tiny(x) * model.matrix.longest_row**2)
    in_value = inner(reach, error + gamma(size + 4, x) * jnp.abs(at.gradient + model.linear) / 2) + underflow
    return in_value + _fall(model, at, error, curvature)


def _squares_gap(model: Model, at: Evaluation, curvature: Array, pull_error: Any) -> Array:
    """‖Az − y‖ ≥ ‖As + r‖ − η, where r is the misfit as computed and η bounds its rounding."""
    assert model.squares is not None
    x, value, height = at.x, at.value, model.squares.form.height
    if isinstance(model.squares.form, FunctionGram):
        return value
    eps, summing = epsilon(x), gamma(height + 4, x) + model.squares.factor_error
    norms = jnp.sqrt(model.weights + height * tiny(x)) * (1 + summing + model.squares.rounding)
    underflow = 2 * height * tiny(x) * (model.size + 1 + jnp.sum(jnp.abs(x), axis=0))
    terms = jnp.sum(x != 0, axis=0) + 2
    size = model.squares.size_at(x, norms) * (1 + summing + gamma(model.size + 2, x))
    eta = (terms * (eps / 2) * (1 + gamma(model.size + 2, x)) + model.squares.factor_error) * size + underflow
    reach = jnp.sqrt(value + height * tiny(x)) * (1 + summing)
    error = 2 * summing * norms * reach + 4 * height * tiny(x) * (1 + reach) + pull_error
    curvature -= 2 * tiny(x) * model.size * (model.size + height)
    curvature = jnp.where(
        jnp.all((curvature > 0) | (model.weights == 0), axis=0), jnp.maximum(curvature, 0), 0
    )
    result = _fall(model, at, error, curvature) + (summing + 4 * eps) * value + 2 * eta * reach
    return jnp.fmin(result * (1 + 4 * eps), value)


def _fall(model: Model, at: Evaluation, error: Array, curvature: Array) -> Array:
    """The most that f′·s + Σ μ_i s_i² can fall on the box, if f′ is within `error` of the computed one."""
    eps = epsilon(at.x)
    room = jnp.stack([at.x - model.lower, model.upper - at.x]) * (1 + 2 * eps)
    rate = jnp.stack([at.gradient, -at.gradient]) + (error + 4 * eps * jnp.abs(at.gradient))
    curvature -= 4 * eps * jnp.abs(curvature)
    far = jnp.where(curvature > 0, jnp.clip(rate / (2 * curvature), 0, room), room)
    pace = jnp.where(curvature == 0, rate, rate - curvature * far)
    falls = jnp.where((far == 0) | (pace <= 0), 0, jnp.maximum(far * pace, tiny(far)))
    return jnp.sum(jnp.max(falls, axis=0), axis=0) * (1 + gamma(model.size + 8, far))
