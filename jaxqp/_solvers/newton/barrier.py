"""The primal-dual Newton step on a logarithmic barrier (Nocedal and Wright, chapter 16).

Each array of a point but x has a row for the lower limits and one for the upper. With v for the values that
are limited, a side says sides × (v − limit) + excess = slack, and slack × dual = μ. On an elastic side the
dual stays below its penalty by `room`, and excess × room = μ. Any other side has no excess.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqp._tools.numerics import divide, maxima

_FRACTION_TO_BOUNDARY = 0.995


class Point(NamedTuple):
    x: Array
    slack: Array
    dual: Array
    excess: Any = None
    room: Any = None

    def moved(self, move: "Point", primal: Any, dual: Any) -> "Point":
        """By one share of the move for x and the slacks, and another for the multipliers."""
        shares = primal, primal, dual, primal, dual
        return Point._make(
            None if a is None else a + share * b for a, b, share in zip(self, move, shares, strict=True)
        )

    @property
    def multipliers(self) -> Array:
        return self.dual[0] - self.dual[1]

    @property
    def products(self) -> tuple[Array, Any]:
        """Those that go to μ."""
        return self.slack * self.dual, None if self.excess is None else self.excess * self.room


def sides(x: Array) -> Array:
    """How the slack of each limit changes with its value."""
    return jnp.array([[1], [-1]], x.dtype)


def both(by_side: Array) -> Array:
    """The sum over the two sides. As a reduction, a CPU would hand it to a far slower library."""
    return by_side[0] + by_side[1]


class Barrier(NamedTuple):
    """Which sides are `bounded` by a barrier, which of those are `elastic`, and which are `equal` to a limit.

    Any other side keeps its dual. A side gives way by `softness` times the change in its dual, which is a
    proximal term, and must be positive if it is equal.
    """

    bounded: Array
    elastic: Any = None
    equal: Any = False
    softness: Any = 0

    def complementarity(self, point: Point) -> Array:
        """The mean of the products."""
        pairs = [*zip(jax.tree.leaves(point.products), (self.bounded, self.elastic), strict=False)]
        total = sum(jnp.sum(jnp.where(mask, product, 0)) for product, mask in pairs)
        return total / jnp.maximum(sum(jnp.sum(mask, dtype=point.x.dtype) for _, mask in pairs), 1)

    def stiffness(self, point: Point) -> Array:
        """How fast each dual falls as its side's value rises."""
        compliance = jnp.where(self.bounded, point.slack / point.dual, 0) + self.softness
        if self.elastic is not None:
            compliance += jnp.where(self.elastic, point.excess / point.room, 0)
        return jnp.where(self.bounded | self.equal, 1 / compliance, 0)

    def step(
        self,
        point: Point,
        targets: tuple[Any, Any],
        solve: Callable[[Array], tuple[Array, Array]],
        gaps: Any = 0,
    ) -> Point:
        """The move that takes the `products` to their targets, and closes the `gaps` in the sides' equations.

        `solve` is given the change that the multipliers would have if the values stayed, and returns the
        moves of x and of the values. The multipliers also fall by Σ stiffness times the latter.
        """
        stiffness, side = self.stiffness(point), sides(point.x)
        wider = jnp.where(self.bounded, targets[0] / point.dual - point.slack, 0)
        further = (
            0 if self.elastic is None else jnp.where(self.elastic, targets[1] / point.room - point.excess, 0)
        )
        short = wider - further - gaps
        x, values = solve(both(side * stiffness * short))
        dual = stiffness * (short - side * values)
        slack = jnp.where(self.bounded, wider - point.slack / point.dual * dual, 0)
        if self.elastic is None:
            return Point(x, slack, dual)
        excess = jnp.where(self.elastic, further + point.excess / point.room * dual, 0)
        return Point(x, slack, dual, excess, jnp.where(self.elastic, -dual, 0))

    def lengths(self, point: Point, move: Point) -> tuple[Array, Array]:
        """The longest primal and dual shares of the move that stay inside."""
        falls = [
            jnp.where(self.bounded, -divide(b, a), 0) for a, b in zip(point[1:3], move[1:3], strict=True)
        ]
        if self.elastic is not None:
            others = (jnp.where(self.elastic, -b / a, 0) for a, b in zip(point[3:], move[3:], strict=True))
            falls = [*map(jnp.maximum, falls, others)]
        primal, dual = (
            1 / jnp.maximum(fall / _FRACTION_TO_BOUNDARY, 1) for fall in maxima(*map(jnp.ravel, falls))
        )
        return primal, dual


def step_in_box(
    point: Point, bounded: Array, gradient: Array, target: Array, solve: Callable[[Array], Array]
) -> tuple[Point, Array]:
    """For a point inside a box, the step and one length. `solve` inverts f″ + diag(Σ dual / slack)."""

    def moves(push: Array) -> tuple[Array, Array]:
        return (solve(push + point.multipliers - gradient),) * 2

    barrier = Barrier(bounded)
    move = barrier.step(point, (target, None), moves)
    return move, jnp.minimum(*barrier.lengths(point, move))
