"""The linear programs of Algorithm MAX on a box, where each is a test of signs."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxqp._core.model import Model
from jaxqp._solvers.algorithm_max.moves import ASCENT, BEST_PROBE, Target, Visited, to_level_set
from jaxqp._solvers.base import RUNNING
from jaxqp._solvers.curvature import screen
from jaxqp._tools.numerics import divide, dot, entry, place_of_largest, select


class OnBox(NamedTuple):
    f: Model

    @classmethod
    def of(cls, model: Model, start: Array) -> tuple[Self, Visited, Array]:
        """The box, the first point, and a status that is `RUNNING` unless the diagonal settles the matter."""
        product = model.times(start)
        start, status = screen(model, start, product, curvature_sign=-1)
        # Only linear variables can have an infinite bound past the screen, and those are settled.
        bounds = select(model.weights == 0, (start, start), (model.lower, model.upper))
        return cls(model.negated().on_box(*bounds)), Visited(start, -product), status

    def target(self, kind: Array, z: Visited, u: Visited) -> tuple[Visited, Target]:
        f, gradient = self.f, self.f.gradient(z.product)

        def by_probes() -> Array:
            flip = to_opposite_vertex(f, z.x)
            first = kind == BEST_PROBE
            way = lax.cond(first, lambda: (flip, f.times(flip)), lambda: (u.x - z.x, u.product - z.product))
            found = probe(f, z.x, gradient, *way)
            found = lax.cond(first, lambda: _or_better_axis(f, z.x, gradient, found), lambda: found)
            return jnp.where(found.theta > jnp.where(first, -jnp.inf, 0), found.u, z.x)

        x = lax.cond(kind == ASCENT, lambda: _ascent(f, z.x, gradient), by_probes)
        return z, Target(z._replace(x=x), jnp.any(f.is_inside(z.x)), 0, jnp.int32(RUNNING))


def _ascent(f: Model, x: Array, gradient: Array) -> Array:
    """Where a projected gradient step of unlimited length leads. On a convex f every length ascends."""
    farther = jnp.where(f.upper - x >= x - f.lower, f.upper, f.lower)
    target = f.downhill_bound(jnp.where(f.is_inside(x), farther, x), -gradient)
    # On a vertex, a coordinate with no slope still gains by its curvature. Several at once may cancel.
    gain = jnp.where(gradient == 0, f.diagonal * to_opposite_vertex(f, x) ** 2, 0)
    flip = jnp.all(target == x) & (jnp.arange(f.size) == jnp.argmax(gain)) & (gain > 0)
    return jnp.where(flip, farther, target)


class Probe(NamedTuple):
    """A level-set point y, the vertex u that maximises ⟨f′(y), ·⟩, and θ = ⟨f′(y), u − y⟩."""

    y: Array
    u: Array
    theta: Array


def to_opposite_vertex(f: Model, z: Array) -> Array:
    return jnp.where(z == f.upper, f.lower, f.upper) - z


def probe(f: Model, z: Array, gradient: Array, direction: Array, product: Array) -> Probe:
    """Probe where the line from z along `direction` meets the level set again. `product` is C direction.

    A direction with no curvature has no such point, and gets θ = −∞.
    """
    alpha, exists = to_level_set(gradient, direction, product)
    slope = gradient + 2 * alpha * product
    u = jnp.where(slope > 0, f.upper, f.lower)
    theta = dot(slope, u - z - alpha * direction)
    return Probe(z + alpha * direction, u, jnp.where(exists & jnp.isfinite(theta), theta, -jnp.inf))


def coordinate_thetas(f: Model, z: Array, gradient: Array) -> Array:
    """θ of the n probes that move one coordinate of the vertex z, in one pass over the matrix.

    With t = g_k / C_kk the point is y = z − t e_k, where the gradient is g − 2t C[k]. Its linear program
    flips each coordinate j that gains by it, so θ_k = Σ_j max(0, (g_j − 2t C_kj) h_j) − t g_k, where h
    leads to the opposite vertex.
    """
    diagonal, flip = f.diagonal, to_opposite_vertex(f, z)
    t = divide(gradient, diagonal)
    gain = gradient * flip

    def extra_gain(entry: Array, shift: Array, column: tuple[Array, Array]) -> Array:
        gain_j, flip_j = column
        return jnp.maximum(gain_j - shift * entry * flip_j, 0) - jnp.maximum(gain_j, 0)

    thetas = f.matrix.row_sums(extra_gain, 2 * f.sign * t, (gain, flip))
    thetas += jnp.sum(jnp.maximum(gain, 0)) - t * gradient
    return jnp.where((diagonal > 0) & f.movable & jnp.isfinite(thetas), thetas, -jnp.inf)


def _or_better_axis(f: Model, z: Array, gradient: Array, other: Probe) -> Probe:
    """Step 5: the probe with the largest θ."""
    thetas = coordinate_thetas(f, z, gradient)
    k = place_of_largest(thetas)
    t = divide(entry(gradient, k), entry(f.diagonal, k))
    u = jnp.where(gradient - 2 * t * f.columns(k[None])[:, 0] > 0, f.upper, f.lower)
    along_axis = Probe(z - jnp.where(jnp.arange(f.size) == k, t, 0), u, entry(thetas, k))
    return select(other.theta > along_axis.theta, other, along_axis)
