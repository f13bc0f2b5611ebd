"""Gradient projection for convex minimisation: x ← clip(x − α f′(x), lower, upper).

A step that meets more curvature than α allows is shortened and tried again. With momentum, the step starts
from a point beyond x, and the momentum restarts whenever it points uphill.

References: section 3 of Bayartugs, Enkhbolor and Enkhbat, and O'Donoghue and Candès (2015) for the restart.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqp._core.model import Model
from jaxqp._core.solution import Status
from jaxqp._solvers.base import RUNNING, Needs, Outcome, Solver, first_status
from jaxqp._solvers.convexity import evident_convexity
from jaxqp._solvers.curvature import diagonal_refutes_convexity, rounding_in_curvature, screen
from jaxqp._solvers.first_order.iteration import Iterate, Iteration
from jaxqp._solvers.first_order.iteration_with_rows import iterate_with_rows
from jaxqp._solvers.options import Options
from jaxqp._solvers.projection import Projected, Projection
from jaxqp._tools import checks
from jaxqp._tools.numerics import divide, dot, epsilon, select

_TRIES = 50


class _Memory(NamedTuple):
    step_size: Array
    lookahead: Array
    lookahead_gradient: Array
    run_length: Array
    projected: Projected | None


@dataclasses.dataclass(frozen=True)
class GradientProjection(Solver):
    """x ← clip(x − α f′(x), lower, upper), for convex minimisation. A step costs one product.

    With rows, `ActiveSet`'s method projects on the polytope, and starts from its last working set.

    Args:
        step_size: the paper's constant α. By default each variable steps by α / C_ii, and α is found on
            the way. Either way, a step too long for the curvature that it meets is shortened and retried.
        accelerate: add Nesterov's momentum, restarted whenever it points uphill.
        tol: the residual to reach. The default follows the dtype.
        max_steps: the cap on steps, 100,000 by default.

    >>> import jaxqp
    >>> problem = jaxqp.BoxQP([[2, 1], [1, 2]], [-10, 2], lower=0)
    >>> jaxqp.minimize(problem, jaxqp.GradientProjection()).x.tolist()
    [2.5, 0.0]
    """

    step_size: float | None = None
    accelerate: bool = False
    _: dataclasses.KW_ONLY
    tol: float | None = None
    max_steps: int | None = None

    def __post_init__(self) -> None:
        self._check("step_size", checks.positive_number, optional=True)
        self._check("accelerate", checks.flag)
        self._check_stopping()

    def _needs(self, size: int) -> Needs:
        return Needs(16 * size, rows=2 * size**2)

    def _as_data(self, size: int, dtype: np.dtype) -> tuple[Options, Solver]:
        options, solver = super()._as_data(size, dtype)
        if self.step_size is None:
            return options, solver
        assert isinstance(solver, GradientProjection)
        with np.errstate(over="ignore"):
            return dataclasses.replace(options, own=dtype.type(self.step_size)), dataclasses.replace(
                solver, step_size=1
            )

    def _run(self, model: Model, start: Array, seed: Array, options: Options) -> Outcome:
        options, fixed = options.with_default_steps(100_000), self.step_size is not None
        own = model.weights if model.metric is None else model.metric
        metric, first_size = (jnp.ones_like(start), options.own) if fixed else (own, 0.5)
        projection = None if model.rows is None else Projection.of(model, metric)
        method = _Method(model, metric, first_size, self._longest_step(), self.accelerate, projection)
        if projection is None:
            settled, status = screen(model, start, model.times(start))
            outcome = Iteration(model, method, options).run(start if fixed else settled, status)
        else:
            status = first_status((diagonal_refutes_convexity(model), Status.NONCONVEX), otherwise=RUNNING)
            outcome = iterate_with_rows(model, method, start, status, options)
        return outcome.proven_if(evident_convexity(model))

    def _longest_step(self) -> float:
        """The largest α × curvature allowed: 2 in the paper, and 1 with momentum."""
        if self.accelerate:
            return 1.0
        # Near 2 the stiffest direction only oscillates, so the automatic step keeps clear of it.
        return 1.5 if self.step_size is None else 1.9999


@dataclasses.dataclass(frozen=True)
class _Method:
    model: Model
    metric: Array
    first_size: Any
    longest_step: float
    accelerate: bool
    projection: Projection | None

    def begin(self, x: Array) -> Iterate:
        gradient = self.model.gradient_at(x)
        projected = None if self.projection is None else self.projection.start(x)
        memory = _Memory(
            jnp.asarray(self.first_size, x.dtype), x, gradient, jnp.zeros((), x.dtype), projected
        )
        return Iterate(x, gradient, jnp.int32(RUNNING), memory, jnp.int32(0))

    def step(self, current: Iterate, scale: Array) -> Iterate:
        model, (step_size, y, y_gradient, _, projected) = self.model, current.memory
        if self.projection is None:
            x, status = model.project(y - step_size * divide(y_gradient, self.metric)), jnp.int32(RUNNING)
        else:
            projected = self.projection.step(projected.basis, y, y_gradient, step_size)
            x, status = projected.x, projected.status
        gradient, move = model.gradient_at(x), x - y
        # The curvature along the step is a lower bound on the paper's L, and the only one that matters.
        curvature, length = dot(move, gradient - y_gradient), dot(self.metric * move, move)
        noise = 4 * epsilon(x) * dot(jnp.abs(move), scale)
        too_long = (step_size * (curvature - noise) > self.longest_step * length) & (current.retries < _TRIES)
        concave = curvature < -noise - 2 * rounding_in_curvature(model, move, jnp.abs(x) + jnp.abs(y))
        status = first_status((concave & (status == RUNNING), Status.NONCONVEX), otherwise=status)
        memory = self._look_ahead(current, x, gradient)._replace(projected=projected)
        taken = Iterate(x, gradient, status, memory, jnp.int32(0))
        shorter = current.memory._replace(step_size=0.9 * divide(length, curvature))
        return select(too_long, current._replace(memory=shorter, retries=current.retries + 1), taken)

    def _look_ahead(self, current: Iterate, x: Array, gradient: Array) -> _Memory:
        step_size, y, _, run_length, _ = current.memory
        if not self.accelerate:
            return _Memory(step_size, x, gradient, run_length, None)
        # The restart rule of O'Donoghue and Candès. Momentum is linear, so it needs no new product.
        run_length = jnp.where(dot(self.metric * (x - y), x - current.x) < 0, 0, run_length + 1)
        momentum = jnp.maximum(run_length - 1, 0) / (run_length + 2)
        lookahead = x + momentum * (x - current.x), gradient + momentum * (gradient - current.gradient)
        return _Memory(step_size, *lookahead, run_length, None)
