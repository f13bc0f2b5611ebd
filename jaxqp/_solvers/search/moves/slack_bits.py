"""Slack bits, found from the matrix, and made to follow the variables that they balance.

An inequality becomes a penalty (a·x + t − b)², where the integer t is a weighted sum of bits. The rows of
those bits are multiples of each other, and so are their slopes at the centre of the box. Any such register
enters f only through t, as a parabola. So a search can leave its bits at their lower bounds, add the least
value of that parabola to f, and write the best t into the bits at the end.
"""

import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqp._core.model import Model
from jaxqp._matrices.rows import MatrixRows, pick
from jaxqp._tools.loops import fori_loop
from jaxqp._tools.numerics import divide, epsilon, select, take, vary_like
from jaxqp._tools.random import uniform

_MOST_REGISTERS = 1024
# The most registers that may follow one variable.
_SLOTS = 16
# Chains alone cope with fewer bits.
FEWEST_BITS, _MOST_BITS = 3, 48


class _Parabola(NamedTuple):
    """A register adds curvature × t × (t − 2 × vertex) to f, for a whole t from `least` to `most`.

    The vertex is ½ + `rate` × the slope along `leader`, which is the bit of weight 1.
    """

    leader: Array
    rate: Array
    curvature: Array
    least: Array
    most: Array

    def vertex(self, slopes: Array) -> Array:
        return 0.5 + self.rate * slopes

    def best(self, vertex: Array) -> Array:
        t = jnp.floor(vertex + 0.5)
        return jnp.where(t < self.least, self.least, jnp.where(t > self.most, self.most, t))

    def value(self, vertex: Array) -> Array:
        t = self.best(vertex)
        return self.curvature * t * (t - 2 * vertex)


class Registers(NamedTuple):
    """For each variable, its own register and its `weight` there, which is 0 if it is no slack bit.

    Then, in each of the first `slots` rows, a register that follows it, and how far a unit move of the
    variable `shifts` that vertex.
    """

    weight: Array
    own: _Parabola
    slots: Array
    followers: _Parabola
    shifts: Array

    def with_followers(self, change: Array, slopes: Array, move: Array, columns: Any) -> Array:
        """What moves in these columns change, once the registers have followed."""

        def follow(slot: Array, change: Array) -> Array:
            rows = (take(part, slot) for part in (self.shifts, *self.followers))
            shift, *fields = (row if columns is None else take(row, columns) for row in rows)
            parabola = _Parabola(*fields)
            vertex = parabola.vertex(pick(slopes, jnp.broadcast_to(parabola.leader, move.shape)))
            return change + (parabola.value(vertex + shift * move) - parabola.value(vertex))

        return fori_loop(self.slots, follow, change)

    def written(self, model: Model, x: Array, slopes: Array) -> Array:
        """The points with the best t in each register. The heaviest bits are set first."""
        own, size, index = self.own, jnp.abs(self.weight), jnp.arange(model.size, dtype=jnp.int32)

        def set_bit(state: _Writing) -> _Writing:
            key = jnp.where(state.unset, size + (index / model.size).astype(x.dtype) / 2, 0)
            now = state.unset & (key == take(jnp.zeros_like(key).at[own.leader].max(key), own.leader))
            counts = now & (state.left[:, own.leader] >= size)
            y = jnp.where(now & (counts == (self.weight > 0)), model.upper, state.x)
            return _Writing(y, state.left.at[:, own.leader].add(-size * counts), state.unset & ~now)

        first = _Writing(x, own.best(own.vertex(slopes)) - own.least, size > 0)
        return lax.while_loop(lambda state: jnp.any(state.unset), set_bit, vary_like(first, first)).x


class _Writing(NamedTuple):
    x: Array
    left: Array
    unset: Array


class _Profile(NamedTuple):
    """A variable's products with two random vectors and its slope, all over the size of their terms."""

    number: Array
    probes: tuple[Array, Array]
    products: tuple[Array, Array]
    slope: Array
    scale: Array


class _Search(NamedTuple):
    found: Registers
    partners: Array
    used: Array
    number: Array


def find_registers(model: Model, rows: MatrixRows) -> Registers:
    """Registers with more bits come first, and none is coupled to another. The box is finite."""
    profile, width = _profile(model), model.upper - model.lower
    partners = model.matrix.row_sums(lambda c, i, j: (_ratio(c, i, j) != 0).astype(c.dtype), profile, profile)

    def examine(last: _Search) -> _Search:
        k, found = jnp.argmax(last.partners).astype(jnp.int32), last.found
        row = rows.add(jnp.zeros_like(width)[None], k[None], jnp.ones_like(width[:1]))[0]
        at_k = jax.tree.map(operator.itemgetter(k), profile)
        weight = jnp.where(profile.number == k, 1, _ratio(row, at_k, profile)) * width
        bits, count = weight != 0, jnp.count_nonzero(weight)
        leader = jnp.argmin(jnp.where(bits, jnp.abs(weight), jnp.inf)).astype(jnp.int32)
        # The coupling of each variable with one unit of t.
        coupling = 2 * model.sign * row * weight[leader]
        weight = weight / weight[leader]
        curvature = divide(jnp.sum(coupling * width * weight), 2 * (jnp.sum(weight**2) - weight[k] ** 2))
        whole, touched = jnp.round(weight), (row != 0) & ~bits & (width > 0)
        valid = (
            (curvature > 0)
            & (count >= FEWEST_BITS)
            & (count <= _MOST_BITS)
            & jnp.all(jnp.abs(weight - whole) < 0.1)
        )
        valid &= jnp.sum(jnp.abs(whole)) < 2 ** count.astype(width.dtype)
        valid &= jnp.all(~bits | (last.used == 0) & (found.weight == 0)) & jnp.all(
            ~touched | (last.used < _SLOTS)
        )
        ends = jnp.sum(jnp.minimum(whole, 0)), jnp.sum(jnp.maximum(whole, 0))
        parabola = _Parabola(leader, divide(-width[leader], 2 * curvature), curvature, *ends)
        slot = valid & touched & (jnp.arange(_SLOTS)[:, None] == last.used)
        used = last.used + (valid & touched)
        found = Registers(
            jnp.where(valid & bits, whole, found.weight),
            select(valid & bits, parabola, found.own),
            jnp.max(used),
            select(slot, parabola, found.followers),
            jnp.where(slot, divide(-coupling, 2 * curvature), found.shifts),
        )
        return _Search(found, jnp.where(bits, 0, last.partners), used, last.number + 1)

    first = _Search(no_registers(width), partners, jnp.zeros(model.size, jnp.int32), jnp.int32(0))
    return lax.while_loop(
        lambda s: jnp.any(s.partners >= FEWEST_BITS - 1) & (s.number < _MOST_REGISTERS),
        examine,
        vary_like(first, first),
    ).found


def no_registers(like: Array) -> Registers:
    def blank(*shape: int) -> _Parabola:
        return _Parabola(jnp.zeros(shape, jnp.int32), *jnp.zeros((4, *shape), like.dtype))

    slots = blank(_SLOTS, len(like))
    return Registers(jnp.zeros_like(like), blank(len(like)), jnp.int32(0), slots, slots.rate)


def _profile(model: Model) -> _Profile:
    """`scale` is 0 for a variable that cannot be a bit."""
    width, centre = model.upper - model.lower, model.lower / 2 + model.upper / 2
    probes = width[:, None] * uniform(0, model.size, 2).astype(width.dtype)
    products = model.matrix.times_each(jnp.c_[probes, centre])
    slope = products[:, 2] + model.sign * model.linear / 2
    products = products[:, :2] - model.sign * model.diagonal[:, None] * probes
    scale = model.gradient_terms(width + jnp.abs(centre))
    products, slope = divide(products, scale[:, None]), divide(slope, scale)
    scale = jnp.where(model.movable & (model.diagonal <= 0), scale, 0)
    return _Profile(jnp.arange(model.size, dtype=jnp.int32), (*probes.T,), (*products.T,), slope, scale)


def _ratio(entry: Array, i: _Profile, j: _Profile) -> Array:
    """Row j over row i, outside their own two columns, if that and their slopes agree. Otherwise 0."""
    a, b = (p - entry * divide(z, i.scale) for p, z in zip(i.products, j.probes, strict=True))
    c, d = (p - entry * divide(z, j.scale) for p, z in zip(j.products, i.probes, strict=True))
    length, noise = a * a + b * b, 16 * epsilon(entry)
    ratio = divide(a * c + b * d, length)
    error = jnp.abs(c - ratio * a) + jnp.abs(d - ratio * b)
    drift = jnp.abs(j.slope - ratio * i.slope)
    agrees = (error < noise) & (drift**2 * length < noise**2 * (length + i.slope**2)) & (length > noise)
    return jnp.where(agrees & (entry != 0) & (i.number != j.number), ratio * divide(j.scale, i.scale), 0)
