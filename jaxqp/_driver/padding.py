"""A small dense problem is padded to one of a few sizes, so that a sweep over n compiles a few times.

A further variable is fixed at zero and touches no other. So it changes no status and no optimum. It does
change the random numbers of a search, which is therefore padded in a batch and under a transform too.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqp._core.solution import Solution
from jaxqp._driver.program import Inputs, Warm
from jaxqp._matrices import Diagonal
from jaxqp._solvers.base import Padding
from jaxqp._tools.padding import bucket
from jaxqp._tools.sharding import is_unplaced, mesh_of

# Past this, the work that padding adds costs more than a user's few compilations.
_LARGEST_PADDED = 128


def usual_size(size: int) -> int:
    return size if size > _LARGEST_PADDED else bucket(size, 2, least=4, most=16)


_size_for: contextvars.ContextVar[Callable[[int], int]] = contextvars.ContextVar("size", default=usual_size)


@contextlib.contextmanager
def solved_once(size_for: Callable[[int], int]) -> Iterator[None]:
    """Pad a problem of size n to `size_for(n)`, for a caller that solves each problem only once."""
    token = _size_for.set(size_for)
    try:
        yield
    finally:
        _size_for.reset(token)


def is_solved_once() -> bool:
    return _size_for.get() is not usual_size


def padded(inputs: Inputs, when: Padding, sign: int, on_host: bool, batched: bool) -> Inputs:
    """The problem in the size of its bucket, unless it is best left as it is."""
    problem, size = inputs.problem, inputs.problem._box.linear.shape[-1]
    if when is Padding.NEVER or not isinstance(size, int) or problem._rows is not None or problem._squares:
        return inputs
    extra = _size_for.get()(size) - size
    if not extra or not isinstance(problem.quadratic, jax.Array | Diagonal):
        return inputs
    on_host = on_host and is_unplaced(inputs)
    if not ((on_host and not batched) or (when is Padding.ALWAYS and mesh_of(inputs) is None)):
        return inputs
    xp = np if on_host else jnp

    def longer(array: Any, axes: int = 1) -> Any:
        for axis in range(-axes, 0):
            shape = list(array.shape)
            shape[axis] = extra
            array = xp.concatenate([xp.asarray(array), np.zeros(shape, array.dtype)], axis)
        return array

    quadratic, *vectors = jax.tree.leaves(problem)[:4]
    # Curvature of its own keeps a convex problem strictly so.
    own = np.where(np.arange(size + extra) < size, 0, sign).astype(quadratic.dtype)
    own = own if isinstance(problem.quadratic, Diagonal) else np.diag(own)
    leaves = [longer(quadratic, own.ndim) + own, *map(longer, vectors), problem.constant]
    larger = jax.tree.unflatten(jax.tree.structure(problem), leaves)
    if isinstance(x0 := inputs.x0, Warm):
        x, multipliers = jax.tree.map(longer, (x0.x, x0.multipliers))
        return inputs._replace(problem=larger, x0=x0._replace(x=x, multipliers=multipliers))
    return inputs._replace(problem=larger, x0=jax.tree.map(longer, x0))


def cut(solution: Solution, size: int, on_host: bool) -> Solution:
    """The solution of the problem of this size, from that of its padded form."""
    if solution.x.shape[-1] == size:
        return solution
    longer = solution.x, solution.multipliers, solution.pool and solution.pool.x
    shorter = jax.tree.map(lambda v: (np.asarray(v) if on_host else v)[..., :size], longer)
    x, multipliers, points = jax.device_put(shorter) if on_host else shorter
    pool = solution.pool and solution.pool._replace(x=points)
    return solution._replace(x=x, multipliers=multipliers, pool=pool)
