"""The linear programs of Algorithm MAX on a polytope: n + 1 side by side, each warm from the current vertex.

The directions are the n axes, and the one to the vertex that minimises ⟨f′(z), ·⟩, which on a box is the
opposite one. An elastic row adds its cost to each program, and to θ.
"""

import dataclasses
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxqp._core.model import Model
from jaxqp._core.solution import Status
from jaxqp._solvers.algorithm_max.moves import ASCENT, BEST_PROBE, Target, Visited, to_level_set
from jaxqp._solvers.base import RUNNING, first_status
from jaxqp._solvers.curvature import diagonal_refutes_convexity
from jaxqp._solvers.dual_active_set import Basis
from jaxqp._solvers.projection import Projection
from jaxqp._tools.numerics import dot, entry, epsilon, place_of_largest, select

# Each program has an n × n matrix of its own.
LARGEST = 400


class _Vertex(NamedTuple):
    """`opposite` is the direction of the last of the n + 1 probes. The start need not be `feasible`."""

    basis: Basis
    opposite: Array
    feasible: Array


@dataclasses.dataclass(frozen=True)
class OnPolytope:
    f: Model
    programs: Projection

    @classmethod
    def of(cls, model: Model, start: Array) -> tuple[Self, Visited, Array]:
        """The polytope, the first point, and a status that is `RUNNING` unless the diagonal shows a fault."""
        if model.size > LARGEST:
            raise ValueError(
                f"AlgorithmMax takes rows on at most {LARGEST} variables, not {model.size}: use GlobalSearch"
            )
        assert model.metric is not None
        f, programs = model.negated(), Projection.of(model, model.metric, linear=True)
        first = programs.start(start)
        z = Visited(start, f.times(start), _Vertex(first.basis, first.ray, jnp.bool_(False)), *first[2:4])
        status = first_status((diagonal_refutes_convexity(f), Status.NONCONVEX), otherwise=RUNNING)
        return cls(f, programs), z, status

    def target(self, kind: Array, z: Visited, u: Visited) -> tuple[Visited, Target]:
        f, size, constraints = self.f, self.f.size, self.programs.constraints
        gradient, ascends, last = self._gradient(z), kind == ASCENT, jnp.arange(size + 1) == size

        # Steps 2, 3 and 7: the points y of the level set, and the gradients there.
        way = jnp.where(kind == BEST_PROBE, z.basis.opposite, u.x - z.x)
        directions = jnp.vstack([jnp.eye(size, dtype=way.dtype), way])
        products = jnp.vstack([f.dense(), f.times(way)])
        alpha, exists = to_level_set(gradient, directions, products)
        exists &= ~ascends & (last | ((kind == BEST_PROBE) & jnp.append(f.movable, True)))
        alpha = jnp.where(exists, alpha, 0)[:, None]
        y, slopes = z.x + alpha * directions, gradient + 2 * alpha * products
        # The other programs are that of the ascent, beside which the last one finds the opposite vertex.
        slopes = jnp.where(ascends & last[:, None], -gradient, slopes)

        # Steps 4, 5 and 8. A program without an end has found a ray on which f grows without end too.
        found = jax.vmap(lambda slope: self.programs.step(z.basis.basis, z.x, -slope))(slopes)
        costs = jax.vmap(constraints.cost_at)(found.x) - constraints.cost_at(z.x)
        theta = jnp.where(exists & (found.status == RUNNING), dot(slopes, found.x - y) - costs, -jnp.inf)
        theta = jnp.where(exists & (found.status == Status.UNBOUNDED), jnp.inf, theta)
        j = jnp.where(ascends, 0, place_of_largest(theta))
        best, cost, theta = jax.tree.map(lambda field: entry(field, j), (found, costs, theta))

        opposite = jnp.where(found.status[size] == Status.UNBOUNDED, found.ray[size], found.x[size] - z.x)
        known = z._replace(basis=z.basis._replace(opposite=opposite), multipliers=best.multipliers)
        z = select(ascends, known, z)._replace(ray=best.ray)
        counts = ascends | (theta > jnp.where(kind == BEST_PROBE, -jnp.inf, 0))
        # A vertex that is found again differs by rounding, which must not pass for a gain or a direction.
        moved, extent = (jnp.max(constraints.root * jnp.abs(v)) for v in (best.x - z.x, z.x))
        moves = counts & (best.status == RUNNING) & (moved > epsilon(moved) ** 0.8 * extent)
        moves |= ~z.basis.feasible
        vertex = _Vertex(best.basis, opposite, jnp.bool_(True))
        point = Visited(jnp.where(moves, best.x, z.x), z.product, vertex, best.multipliers, best.ray)
        rounding = 16 * epsilon(moved) * dot(jnp.abs(gradient), jnp.abs(z.x) + jnp.abs(best.x))
        status = jnp.where(counts, best.status, RUNNING)
        return z, Target(point, ~z.basis.feasible, jnp.where(moves, cost, 0) + rounding, status)

    def _gradient(self, z: Visited) -> Array:
        """At the start, a variable with curvature but no slope is drawn towards its farther bound."""
        f, gradient, root = self.f, self.f.gradient(z.product), self.programs.constraints.root
        steepest = jnp.max(jnp.abs(gradient) / root)
        pull = root * jnp.where(steepest > 0, epsilon(root) ** 0.4 * steepest, 1)
        pull = jnp.where(f.upper - z.x >= z.x - f.lower, pull, -pull)
        return jnp.where(~z.basis.feasible & (gradient == 0) & (f.diagonal > 0), pull, gradient)
