"""What Algorithm MAX asks of its feasible set. As in the paper, f is maximised."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqp._tools.numerics import divide, dot

ASCENT, BEST_PROBE, LAST_PROBE = range(3)
"""The three kinds of move, in the order of a round: step 1 of the paper, steps 2 to 6, and steps 7 to 9."""


class Visited(NamedTuple):
    """`product` is Cx. The rest is what a polytope keeps of the last linear program at x."""

    x: Array
    product: Array
    basis: Any = None
    multipliers: Array | None = None
    ray: Array | None = None


class Target(NamedTuple):
    """A vertex to move to, without its product, or the point itself if there is none.

    Attributes:
        forced: whether the move is made even if it gains nothing, since the point is not yet a vertex.
        cost: what the gain in f must exceed, which is mostly the cost of the elastic rows.
        status: `RUNNING`, unless a linear program has ended the solve.
    """

    point: Visited
    forced: Array
    cost: Any
    status: Array


def to_level_set(gradient: Array, direction: Array, product: Array) -> tuple[Array, Array]:
    """Step 3: the α with f(z + α direction) = f(z), and whether there is one. `product` is C direction."""
    curvature = dot(direction, product)
    alpha = -divide(dot(gradient, direction), curvature)
    return alpha, (curvature > 0) & jnp.isfinite(alpha)
