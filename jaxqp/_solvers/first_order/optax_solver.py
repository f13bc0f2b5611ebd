"""A user's optax optimiser, projected on the box.

Each step applies the optimiser's update and clips the result, as in projected gradient descent (Bertsekas,
Nonlinear Programming, chapter 2). An optimiser need not descend, so the best point is kept beside its own.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqp._core.model import Model
from jaxqp._core.solution import Status
from jaxqp._solvers.base import RUNNING, Needs, Outcome, Padding, Solver, first_status
from jaxqp._solvers.convexity import evident_convexity
from jaxqp._solvers.curvature import screen
from jaxqp._solvers.first_order.iteration import Iterate, Iteration
from jaxqp._solvers.options import Options
from jaxqp._tools.numerics import dot, select


class _Memory(NamedTuple):
    """Where the optimiser is, which need not be the best point so far."""

    x: Array
    gradient: Array
    optimizer_state: Any


@dataclasses.dataclass(frozen=True)
class OptaxSolver(Solver):
    """A step of a first-order optax optimiser, then projection on the box. It takes any curvature.

    The best point on the way is returned, and judged by jaxqp's own residual. Learning rates have units,
    so the result depends on how the problem is scaled.

    Args:
        optimizer: an `optax.GradientTransformation`, or a schedule, which means `optax.sgd` at that rate.
            Build it once: each new one compiles anew.
        tol: the residual to reach. The default follows the dtype.
        max_steps: the cap on steps, 100,000 by default.

    >>> import jaxqp, optax
    >>> problem = jaxqp.BoxQP([[2, 1], [1, 2]], [-10, 2], lower=0)
    >>> jaxqp.minimize(problem, jaxqp.OptaxSolver(optax.adam(0.1))).x.round(6).tolist()
    [2.5, 0.0]
    """

    optimizer: Any
    _: dataclasses.KW_ONLY
    tol: float | None = None
    max_steps: int | None = None

    def __post_init__(self) -> None:
        self._check_stopping()
        try:
            optimizer = self._transformation()
            jax.eval_shape(lambda x: optimizer.update(x, optimizer.init(x), x, value=x[0]), jnp.zeros(2))
        except (TypeError, AttributeError) as error:
            raise TypeError(
                "optimizer must be a first-order optax optimiser such as optax.adam(0.1), or a schedule; "
                f"one with a line search, such as optax.lbfgs, does not work with projection ({error})"
            ) from None

    def _transformation(self) -> Any:
        import optax  # It takes as long to import as JAX does.

        optimizer = optax.sgd(self.optimizer) if callable(self.optimizer) else self.optimizer
        return optax.with_extra_args_support(optimizer)

    def _needs(self, size: int) -> Needs:
        # An optimiser may scale by the norm or the size of x, or draw noise for each entry.
        return Needs(16 * size, padding=Padding.NEVER)

    def _run(self, model: Model, start: Array, seed: Array, options: Options) -> Outcome:
        _, seen = screen(model, start, model.times(start))
        status = first_status((seen == Status.UNBOUNDED, Status.UNBOUNDED), otherwise=RUNNING)
        method = _Method(model, self._transformation())
        iteration = Iteration(model, method, options.with_default_steps(100_000))
        return iteration.run(start, status).proven_if(evident_convexity(model))


@dataclasses.dataclass(frozen=True)
class _Method:
    model: Model
    optimizer: Any

    def begin(self, x: Array) -> Iterate:
        gradient, state = self.model.gradient_at(x), jax.tree.map(jnp.asarray, self.optimizer.init(x))
        return Iterate(x, gradient, jnp.int32(RUNNING), _Memory(x, gradient, state), jnp.int32(0))

    def step(self, current: Iterate, scale: Array) -> Iterate:
        model, (x, gradient, state) = self.model, current.memory
        value = dot(x, gradient + model.linear) / 2 + model.constant
        move, new_state = self.optimizer.update(gradient, state, x, value=value)
        state = jax.tree.map(lambda new, old: new.astype(old.dtype), new_state, state)
        x = model.project(x + move.astype(x.dtype))
        gradient = model.gradient_at(x)
        better = dot(x - current.x, gradient + current.gradient) <= 0
        best = select(better, (x, gradient), (current.x, current.gradient))
        return Iterate(*best, current.status, _Memory(x, gradient, state), current.retries)
