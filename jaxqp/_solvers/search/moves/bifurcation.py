"""Simulated bifurcation (Goto and others, 2021), on the box mapped to [−1, 1]ⁿ.

Each variable is a particle between two inelastic walls. A spring holds it in the middle and slowly weakens,
while the gradient pushes it out. A step costs one product for the whole population and draws no random
number. Its results are only starting points, so it runs in float32.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqp._core.model import Model
from jaxqp._tools.loops import fori_loop
from jaxqp._tools.numerics import divide, dot, matmul
from jaxqp._tools.random import uniform

_Product = Callable[[Array], Array]

MEMBERS = 16
_POWER_STEPS = 12
_GAIN = 0.54
_LONGEST_STEP = 1.15
# The time step times the highest frequency. At 2 the motion would be unstable.
_STABLE_STEP = 1.55
# The gradient is taken at steepened positions: between the published ballistic (1) and discrete (∞) forms.
_STEEPNESS = 2.1
# A wall takes most of a particle's speed.
_SPEED_AT_WALL = 0.28
# These go linearly from the start of an anneal to its end. A gain of speed keeps particles from freezing
# early, and so does a further spring near the walls, which is strongest half way.
_SPRING, _HEATING, _WALL_SPRING, _HALF_WAY = (1.3, 0.035), (1.01, 1.08), (-0.16, 0.085), 0.15
# A hub would settle before its neighbours can tell it where, so it gets a weaker pull and a stiffer spring.
# These are powers of its number of neighbours over the mean.
_HUB_PULL, _HUB_SPRING = -0.34, 0.135


class _Positions(NamedTuple):
    earlier: Array
    now: Array


class _Couplings(NamedTuple):
    """The scaled matrix without its diagonal, less mode × measure′."""

    entries: Any
    mode: Array
    measure: Array

    def times(self, model: Model, x: Array) -> Array:
        return model.matrix.off_diagonal_times(self.entries, x) - self.along_mode(x)

    def along_mode(self, x: Array) -> Array:
        return self.mode[:, None] * matmul(self.measure, x)


class Bifurcation(NamedTuple):
    """The dynamics in a finite box. `own` is a variable's curvature, where it is `smooth`."""

    lower: Array
    upper: Array
    couplings: _Couplings
    smooth: Array
    own: Array
    slope: Array
    stiffness: Array
    steepness: Array
    dt: Array

    @classmethod
    def of(cls, model: Model, lower: Array, upper: Array) -> "Bifurcation":
        centre, radius = lower / 2 + upper / 2, upper / 2 - lower / 2
        own = model.diagonal * radius * radius
        slope = radius * model.gradient(model.times(centre)) / 2
        total, coupling = (norm * radius for norm in model.matrix.off_diagonal_norms(radius))
        neighbours = divide(total, coupling) ** 2
        hub = jnp.where(neighbours > 0, neighbours * divide(jnp.sum(neighbours > 0), jnp.sum(neighbours)), 1)
        # A variable whose own curvature rivals its couplings settles inside, so it acts by its position.
        smooth = own > coupling / 2
        own = jnp.where(smooth, own, 0)
        # Each particle's mass follows the forces on it, so light and heavy weights share a time scale.
        inverse_mass = divide(_GAIN * hub**_HUB_PULL, jnp.hypot(jnp.hypot(coupling, slope / 2), own))
        entries = model.matrix.off_diagonal(model.sign * radius * inverse_mass, radius)
        own, slope, stiffness, steepness = (
            v.astype(jnp.float32)[:, None]
            for v in (
                own * inverse_mass,
                slope * inverse_mass,
                hub**_HUB_SPRING,
                jnp.where(smooth, 1, _STEEPNESS),
            )
        )

        probe = uniform(0, model.size, 1) + 0 * slope
        mass = divide(jnp.max(inverse_mass), inverse_mass).astype(jnp.float32)
        couplings, slope = _soften_stiffest_mode(model, entries, slope, mass, 1 + 0.1 * probe)
        stiffest = jnp.linalg.norm(_power_steps(lambda v: couplings.times(model, v) + own * v, probe))
        dt = jnp.minimum(_LONGEST_STEP, _STABLE_STEP / jnp.sqrt(1 + stiffest))
        # No one time step suits all problems, so the members share out a range.
        dt *= np.random.default_rng(0).permutation(np.linspace(0.92, 1.02, MEMBERS, dtype=np.float32))
        return cls(lower, upper, couplings, smooth, own, slope, stiffness, steepness, dt)

    def anneal(self, model: Model, seed: Array, steps: Array, begin: Array | None, x: Array) -> Array:
        """A population. A member that begins part of the way through starts near x."""
        lower, upper = self.lower[:, None], self.upper[:, None]
        centre, radius = lower / 2 + upper / 2, upper / 2 - lower / 2
        start = 0.1 * uniform(seed, 2, model.size, MEMBERS) + 0 * self.slope
        if begin is not None:
            warm = _between_walls(divide(x[:, None] - centre, radius)).astype(jnp.float32)
            start = jnp.where(begin > 0, warm / 2 + 5 * start, start)

        def two_leaps(i: Array, state: _Positions) -> _Positions:
            time = (2 * i.astype(jnp.float32) + 1) / (steps + 1).astype(jnp.float32)
            time = time if begin is None else begin + (1 - begin) * time
            # Each array is overwritten in turn, so neither is copied.
            third = self._leap(model, state.earlier, state.now, time)
            return _Positions(third, self._leap(model, state.now, third, time))

        position = fori_loop(-(-steps // 2), two_leaps, _Positions(*start)).now
        position = jnp.where(self.smooth[:, None], position, jnp.where(position < 0, -1, 1))
        inside = jnp.clip(centre + radius * position, lower, upper)
        return jnp.where(position <= -1, lower, jnp.where(position >= 1, upper, inside))

    def _leap(self, model: Model, earlier: Array, now: Array, time: Array) -> Array:
        """The next position. Positions are stored before the walls act, and two of them imply the speed."""
        spring, heating, at_wall = (a + (b - a) * time for a, b in (_SPRING, _HEATING, _WALL_SPRING))
        position = _between_walls(now)
        coasting = jnp.where(jnp.abs(now) > 1, _SPEED_AT_WALL, heating) * (now - _between_walls(earlier))
        spring = self.stiffness * (spring + (at_wall + 4 * _HALF_WAY * time * (1 - time)) * position**2)
        pull = self.couplings.times(model, _between_walls(self.steepness * now))
        return position + coasting - self.dt * self.dt * ((spring + self.own) * position + pull + self.slope)


def _between_walls(position: Array) -> Array:
    """`jnp.clip` costs a CPU several instructions, since it minds NaN."""
    position = jnp.where(position < 1, position, 1)
    return jnp.where(position > -1, position, -1)


def _soften_stiffest_mode(
    model: Model, entries: Any, slope: Array, mass: Array, start: Array
) -> tuple[_Couplings, Array]:
    """Weaken the force along the leading eigenvector until its eigenvalue is 1, about that of the bulk.

    Weights of one sign give one mode, the balance of a cut, that would set the time step for all the others.
    """
    mode = _power_steps(lambda v: model.matrix.off_diagonal_times(entries, v) + v, start)[:, 0]
    mode = divide(mode, jnp.sqrt(dot(mass * mode, mode)))
    excess = jnp.maximum(
        dot(mass * mode, model.matrix.off_diagonal_times(entries, mode[:, None])[:, 0]) - 1, 0
    )
    softened = _Couplings(entries, mode, excess * mass * mode)
    return softened, slope - softened.along_mode(slope) / (1 + excess)


def _power_steps(times: _Product, start: Array) -> Array:
    return fori_loop(_POWER_STEPS, lambda _, v: times(divide(v, jnp.linalg.norm(v))), start)
