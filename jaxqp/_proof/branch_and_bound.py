"""The exact solver, `BranchAndBound`. This file has its options, its clock and its loop over a batch.

A `decomposition` splits the problem into independent pieces. A heuristic search gives a good point, and a
`tree` for each piece lowers a bound until the two meet. Continuous pieces take `spatial_branching` with
semidefinite bounds. `binary` pieces are max-cut problems, which are solved by elimination or bounded by cuts.

References: Land and Doig (1960) for the tree, and Burer and Letchford (2009) for the cuts on a box.
"""

import concurrent.futures
import dataclasses
import functools
import math
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqp._core import batch_axes
from jaxqp._core.least_squares_storage import with_checked_fit
from jaxqp._core.model import Model
from jaxqp._core.problem import BoxQP
from jaxqp._core.solution import Solution, Status
from jaxqp._driver.eager_call import solve_batch
from jaxqp._proof.proof import Gaps
from jaxqp._proof.quadratic import MOST_VARIABLES
from jaxqp._proof.single_problem import Task, check_size
from jaxqp._solvers.base import Needs, Outcome, Solver
from jaxqp._solvers.options import Options
from jaxqp._tools import checks, interrupts
from jaxqp._tools.background import in_background
from jaxqp._tools.numerics import is_traced
from jaxqp._tools.sharding import cpu_of

# How long past the time limit a problem may take to get its first point and bound.
_GRACE_SECONDS = 0.5
_PROGRESS_SECONDS = 2.0


@dataclasses.dataclass(frozen=True)
class BranchAndBound(Solver):
    """The global optimum with proof, for any curvature.

    It returns `OPTIMAL` once `gap` is reached, or `LIMIT` with the best point and a valid `bound`. Ctrl-C
    gives `LIMIT` too. `steps` counts nodes. It steers from Python, so it does not run under a JAX transform.

    Args:
        gap: the relative gap between `bound` and `value` that counts as proof. Below 1e-9 it means 1e-9.
        time_limit: seconds for the whole call, compiling included. A batch shares them.
        max_nodes: the cap on nodes for each problem.
        progress: show nodes, value, bound and gap on standard error.
        absolute_gap: the difference between `bound` and `value` that counts as proof. Either gap will do.

    >>> import jaxqp
    >>> saddle = jaxqp.BoxQP([[2, 1], [1, -1]], [-3, -1], 0, 1)
    >>> solution = jaxqp.minimize(saddle, jaxqp.BranchAndBound())
    >>> jaxqp.Status(solution.status).name, float(solution.value)
    ('OPTIMAL', -2.125)
    """

    gap: float = 1e-4
    time_limit: float | None = None
    _: dataclasses.KW_ONLY
    max_nodes: int | None = None
    progress: bool = False
    absolute_gap: float = 0

    def __post_init__(self) -> None:
        self._check("gap", functools.partial(checks.nonnegative_number, below=1))
        self._check("time_limit", checks.positive_number, optional=True)
        self._check("max_nodes", checks.count, optional=True)
        self._check("absolute_gap", checks.nonnegative_number)
        self._check("progress", checks.flag)

    def _needs(self, size: int) -> Needs:
        return Needs(16 * size, host=self._solve)

    def _as_data(self, size: int, dtype: np.dtype) -> tuple[Options, Solver]:
        return Options(dtype.type(0), np.int32(0)), BranchAndBound()

    def _run(self, model: Model, start: Array, seed: Array, options: Options) -> Outcome:
        """The compiled part takes no step, and so has the driver report on a point."""
        return Outcome(start, jnp.int32(0), jnp.int32(Status.LIMIT))

    @interrupts.counted()
    def _solve(self, problem: BoxQP, x0: Array | None, key: Array | None, sign: int) -> Solution:
        began = time.monotonic()
        if problem.linear.shape[-1] > MOST_VARIABLES:
            for _, (own, _, _) in batch_axes.members(problem, None, None):
                check_size(own, sign)
        deadline = began + (self.time_limit or math.inf)
        starts = solve_batch(problem, self, sign, _broadcast_start(problem, x0), key)
        if is_traced(starts):
            raise TypeError(
                "BranchAndBound steers from Python, so it cannot run under jit, vmap or grad: there, use "
                "jaxqp.GlobalSearch() for a point, and jaxqp.upper_bound or jaxqp.lower_bound for a bound"
            )
        fields = {name: np.array(array) for name, array in vars(starts).items() if array is not None}
        shape, gaps = fields["status"].shape, Gaps(self.gap, self.absolute_gap)
        for done, (index, (own, _, own_key)) in enumerate(batch_axes.members(problem, fields["x"], key)):
            now = time.monotonic()
            if done and now > deadline + _GRACE_SECONDS:
                break
            if fields["status"][index] == Status.INVALID:
                continue
            # The first problem compiles for all of them.
            sharing = math.prod(shape) - done if done else min(math.prod(shape), 3)
            until = now + max(deadline - now, 0) / sharing
            start = fields["x"][index].copy()
            task = Task(with_checked_fit(own), start, own_key, sign, gaps, self.max_nodes, until)
            self._watch(task, began)
            _record(task, fields, index)
            if interrupts.is_pressed():
                break

        at_x = solve_batch(problem, self, sign, jnp.asarray(fields["x"]), key)
        fields["success"] = fields["status"] <= Status.CONVERGED
        solution = Solution(
            **jax.device_put(fields, starts.x.device if cpu_of(starts) and starts.x.committed else None)
        )
        return solution._replace(multipliers=at_x.multipliers, residual=at_x.residual)

    def _watch(self, task: Task, began: float) -> None:
        """Wait until the task ends, its time is up, or the user interrupts it."""
        shown = time.monotonic()
        try:
            work = in_background(task.run)
            while not concurrent.futures.wait([work], 0.05).done:
                grace = 0 if task.has_incumbent else _GRACE_SECONDS
                if interrupts.is_pressed() or time.monotonic() > task.deadline + grace:
                    return
                if self.progress and time.monotonic() > shown + _PROGRESS_SECONDS:
                    shown = time.monotonic()
                    _show(task, shown - began)
            work.result()
        finally:
            task.deadline = -math.inf
            if self.progress:
                _show(task, time.monotonic() - began)


def _broadcast_start(problem: BoxQP, x0: Array | None) -> Array:
    """With the shape of the result, so that the first and the last report share compiled code."""
    x0 = jnp.zeros((), problem.linear.dtype) if x0 is None else x0
    return jnp.broadcast_to(x0, np.broadcast_shapes(x0.shape, problem.linear.shape))


def _record(task: Task, fields: dict[str, np.ndarray], index: tuple[int, ...]) -> None:
    # The status is read first, since it is set last.
    fields["status"][index], incumbent = task.status, task.incumbent
    if incumbent is None:
        return
    with np.errstate(over="ignore"):
        bound = fields["bound"].dtype.type(incumbent.bound)
        bound = np.nextafter(bound, np.inf) if float(bound) < incumbent.bound else bound
        fields["value"][index] = 0 - task.sign * incumbent.value
        fields["bound"][index] = 0 - task.sign * bound
        fields["gap"][index] = incumbent.gap
    fields["x"][index], fields["steps"][index] = incumbent.x, incumbent.nodes
    fields["condition"][index] = task.condition


def _show(task: Task, seconds: float) -> None:
    if (now := task.incumbent) is not None:
        value, bound = -task.sign * now.value, -task.sign * now.bound
        figures = f"nodes {now.nodes:<7} value {value:<16.10g} bound {bound:<16.10g} gap {now.gap:.2e}"
        figures += f" ({abs(now.bound - now.value):.3g})"
        print(f"{seconds:7.1f} s  {figures}", file=sys.stderr, flush=True)
