"""Maximise ⟨M, Y⟩ over Y ⪰ 0 under some cuts, with Y_ii ≤ 1 where M_ii < 0, and Y_ii = 1 elsewhere.

Y is kept as VV′ with few columns (Burer and Monteiro 2003), so a step is two thin products and no
eigenvalues. V climbs an augmented Lagrangian with momentum, and the weights of the cuts follow slowly. Any
multipliers give a valid bound, so all of this runs in float32. No entry of M is larger than 1.

`xp` is NumPy or `jax.numpy`. With NumPy the host prepares each round, so only the steps need compiling.
"""

import functools
import math
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqp._proof.bounds.certificate import times
from jaxqp._proof.bounds.cuts import Cuts, edge_sums, sums_at
from jaxqp._tools.loops import fori_loop
from jaxqp._tools.numerics import matmul, take

# The lower the rank of V, the more the cuts pull together, and a step that was safe starts to overshoot.
# So `damping` grows whenever a step turns back on the last, and else decays to 1.
_GROWTH, _DECAY, _MOST_DAMPING = 1.3, 0.998, 30
# Where V has lost a rank that the optimum needs, it grows back from this.
_NOISE = 1e-3
_POWER_STEPS = 10
LEAST_NORM = 1e-7


class Phase(NamedTuple):
    """`rate` is the share of the way to their next value that the weights go in a step.

    At a rate of 0, V settles to the weights, and they take their next value at the end. `curvature` is the
    share of the penalties that the step lengths allow for.
    """

    steps: Any
    momentum: Any
    rate: Any = 0.0
    penalty: Any = 0.0
    curvature: Any = 0.0


class LowRank(NamedTuple):
    """`before` is V as it was a step earlier. `cuts` has an entry for each order."""

    V: Any
    before: Any
    cuts: list[Cuts]
    damping: Any = np.float32(1)

    @classmethod
    def cold(cls, size: int, rank: int, cuts: list[Cuts]) -> "LowRank":
        V = np.random.default_rng(0).standard_normal((size, rank), np.float32)
        V /= np.linalg.norm(V, axis=1, keepdims=True)
        return cls(V, V, cuts)


class _Edges(NamedTuple):
    """The cuts of one order, as the steps read them."""

    places: Any
    signs: Any
    constant: Any
    penalties: Any


class _Motion(NamedTuple):
    """`implied` are the weights that the penalty implies at `ahead`, where the next gradient is taken."""

    V: Any
    before: Any
    ahead: Any
    weights: list[Any]
    implied: list[Any]
    damping: Any


def row_norms(xp: ModuleType, M: Any) -> Any:
    return xp.maximum(xp.sqrt(xp.sum(M * M, axis=1)), LEAST_NORM)


def ascend(xp: ModuleType, M: Any, start: LowRank, phase: Phase) -> LowRank:
    """One round of steps."""
    size, norms, edges, weights = len(M), row_norms(xp, M), [], []
    curvatures = _curvatures(xp, _lagrangian(xp, M, start.cuts), norms)
    for cuts in start.cuts:
        # A cut is as stiff as its lightest row. One that is unused, or has a row of zeros, has no penalty.
        lightest = cuts.least(norms)
        used = cuts.is_used & (lightest > LEAST_NORM)
        penalties = used * lightest * (phase.penalty / math.sqrt(size))
        load = xp.broadcast_to(xp.where(cuts.weights > 0, penalties, penalties / 2), cuts.nodes.shape)
        curvatures += phase.curvature * sums_at(xp, cuts.nodes, load, size).astype(M.dtype)
        edges.append(_Edges(*cuts.edges(size), cuts.constant, penalties / cuts.constant))
        weights.append(used * cuts.weights)
    noise = (
        (phase.rate > 0)
        * np.float32(_NOISE)
        * xp.sin(100 * xp.arange(1, size + 1, dtype=M.dtype)[:, None] * start.V)
    )
    V, before = start.V + noise, start.before + noise
    first = _Motion(V, before, V, weights, weights, start.damping)
    end = _steps(_lagrangian(xp, M, []), curvatures, edges, first, phase)
    end = jax.device_get(end) if xp is np else end
    weighted = [
        cuts._replace(weights=xp.where((phase.rate == 0) | (q == 0), q, w))
        for cuts, w, q in zip(start.cuts, end.weights, end.implied, strict=True)
    ]
    return LowRank(end.V, end.before, weighted, end.damping)


def best_diagonal(xp: ModuleType, M: Any, start: LowRank, phase: Phase) -> tuple[Any, Any]:
    """The multipliers of Y's diagonal for fixed weights, and their V. With the cuts in M, steps are cheap."""
    G, first = _lagrangian(xp, M, start.cuts), _Motion(start.V, start.V, start.V, [], [], np.float32(1))
    V = xp.asarray(_steps(G, _curvatures(xp, G, row_norms(xp, M)), [], first, phase).V)
    return xp.maximum(xp.sum(V * times(xp, G, V), axis=1), 0) + xp.maximum(xp.diagonal(M), 0), V


def _lagrangian(xp: ModuleType, M: Any, by_order: list[Cuts]) -> Any:
    """M with the weighted cuts. Where Y_ii is 1, M_ii is only a constant, and is left out."""
    hollow = M - xp.diag(xp.maximum(xp.diagonal(M), 0))
    return sum((cuts.matrix(xp, len(M)).astype(M.dtype) for cuts in by_order), hollow)


def _curvatures(xp: ModuleType, G: Any, norms: Any) -> Any:
    """Inverse step lengths: the row norms, times the most negative eigenvalue of G in that measure."""
    root = xp.sqrt(norms)

    def step(v: Any, _: Any) -> Any:
        v = v - times(xp, G, v / root) / root / 2
        return v / xp.linalg.norm(v)

    v = np.random.default_rng(0).uniform(0, 2, len(G)).astype(G.dtype) + 0 * root
    if xp is np:
        v = functools.reduce(step, range(_POWER_STEPS), v) / root
    else:
        v = fori_loop(_POWER_STEPS, lambda number, v: step(v, number), v) / root
    return xp.maximum(-xp.sum(v * times(xp, G, v)), 1) * norms


@jax.jit
def _steps(M: Array, curvatures: Array, edges: list[_Edges], first: _Motion, phase: Phase) -> _Motion:
    least_square = jnp.where(jnp.diagonal(M) < 0, 1, jnp.float32(1e-18))
    places = jnp.concatenate([own.places.ravel() for own in edges]) if edges else None

    def project(V: Array) -> Array:
        return V * jax.lax.rsqrt(jnp.maximum(jnp.sum(V * V, axis=1), least_square))[:, None]

    def with_cuts(weights: list[Array]) -> Array:
        values = jnp.concatenate([(own.signs * w).ravel() for own, w in zip(edges, weights, strict=True)])
        return M + edge_sums(jnp, places, values, len(M)) / 2

    def implied(ahead: Array, weights: list[Array]) -> list[Array]:
        Y = matmul(ahead, ahead.T).ravel()
        slacks = (sum(own.signs * take(Y, own.places), own.constant) for own in edges)
        return [
            jnp.maximum(w - own.penalties * s, 0) for own, w, s in zip(edges, weights, slacks, strict=True)
        ]

    def step(_: Array, last: _Motion) -> _Motion:
        gradient, damping = matmul(with_cuts(last.implied) if edges else M, last.ahead), last.damping
        V = project(last.ahead + gradient / (damping * curvatures[:, None]))
        if edges:
            turned = jnp.sum((V - last.V) * (last.V - last.before)) < 0
            damping = jnp.clip(jnp.where(turned, _GROWTH * damping, _DECAY * damping), 1, _MOST_DAMPING)
        ahead = project(V + phase.momentum * (V - last.V))
        weights = [w + phase.rate * (q - w) for w, q in zip(last.weights, last.implied, strict=True)]
        return _Motion(V, last.V, ahead, weights, implied(ahead, weights), damping)

    ahead = project(first.V + phase.momentum * (first.V - first.before)) if edges else first.V
    return fori_loop(phase.steps, step, first._replace(ahead=ahead))
