"""Spatial branch and bound, for a piece with variables that curve inward. Here f is maximised.

A node is a box, which the signs of the gradient shrink and a semidefinite relaxation bounds. A variable that
curves inward has its interval split, and any other is fixed at each bound in turn.
"""

import math
from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple

import jax
import numpy as np

from jaxqp._proof.bounds import semidefinite
from jaxqp._proof.bounds.certificate import Certificate, Lifted, certify, entrywise_bound, lift, pair_bounds
from jaxqp._proof.bounds.low_rank import LowRank
from jaxqp._proof.quadratic import EPS, Box, Quadratic
from jaxqp._proof.tree import Child, Tree, Visit

_STEPS_A_CALL = 160
_MOST_CALLS = 40
# A node is split once this many more calls, at the present rate, would not close it.
_PATIENCE = 4
# If the root closes, the search is never compiled.
_ROOT_PATIENCE = 30

_advance = jax.jit(semidefinite.advance, static_argnums=2)


class BoxNode(NamedTuple):
    """`state` is the iterate of its parent, in the coordinates of the parent's box."""

    box: Box
    state: LowRank | None = None
    parent_box: Box | None = None


class BoxPiece:
    """The box of f is finite. Points are rounded to the dtype of x."""

    unit, unaided_seconds = Fraction(1), 0.0

    def __init__(self, f: Quadratic, x: np.ndarray) -> None:
        self.f, root = f, f.without_mirror_image()
        bound = _finite(entrywise_bound(np, lift(np, f.C, f.d, 0.0, *root)))
        x = x.clip(*f.box).astype(x.dtype)
        self.tree = Tree(x, f.value(x.astype(float)), Child(bound, BoxNode(root)))
        self.offer(x)

    def offer(self, x: np.ndarray) -> None:
        """Climb from x, and keep the result if it is the best yet."""
        top = self.f.climb(x.astype(float)).astype(self.tree.x.dtype)
        self.tree.offer(top, self.f.value(top.astype(float)))

    def tolerate(self, tolerance: Callable[[float, float], float]) -> None:
        self.tree.tolerate(lambda x, value: tolerance(value, self.f.terms(x.astype(float))))

    def advance(self, should_stop: Callable[[], bool], most_nodes: float, seconds: float) -> None:
        self.tree.grow(self._expand, should_stop, most_nodes)

    def _expand(self, visit: Visit) -> list[Child]:
        """Close the box, or split it."""
        if (box := self.f.tightened(visit.node.box)) is None:
            return []
        lifted = lift(np, self.f.C, self.f.d, 0.0, *box)
        visit.bound = min(visit.bound, _finite(entrywise_bound(np, lifted)))
        if visit.bound <= self.tree.cutoff:
            return [Child(visit.bound)]
        if np.all(lifted.radius <= 64 * EPS * np.abs(lifted.centre)):
            self.offer(lifted.centre)
            return [Child(visit.bound)]

        state, before = warm_start(visit.node, lifted), (math.inf, math.inf)
        for _ in range(_MOST_CALLS):
            # Fixed variables keep their zero rows, so every node runs the same compiled code.
            state, diagonal = jax.device_get(_advance(lifted.matrix.astype(np.float32), state, _STEPS_A_CALL))
            certificate = certify(np, lifted, state.cuts, diagonal)
            visit.bound = min(visit.bound, _finite(certificate.bound))
            if visit.bound > self.tree.cutoff:
                self.offer(lifted.centre + lifted.radius * np.nan_to_num(state.V[1:] @ state.V[0]))
            now = certificate.estimate, certificate.bound
            if visit.bound <= self.tree.cutoff or visit.should_stop():
                return [Child(visit.bound, visit.node)]
            if not self._is_promising(before, now, visit.is_root):
                break
            before = now
        return self._children(visit.bound, box, lifted, state, certificate)

    def _is_promising(self, before: tuple[float, float], now: tuple[float, float], is_root: bool) -> bool:
        """Whether more steps will soon close the box, going by the estimate and the proven bound."""
        level, patience = self.tree.cutoff, _ROOT_PATIENCE if is_root else _PATIENCE
        if now[0] > level:
            return patience * (before[0] - now[0]) > now[0] - level
        return is_root or 4 * patience * (before[1] - now[1]) > now[1] - level

    def _children(
        self, bound: float, box: Box, lifted: Lifted, state: LowRank, certificate: Certificate
    ) -> list[Child]:
        """Both halves of the box, without the sides that the certificate rules out."""
        sides = np.where(self.f.inward, bound, np.fmin(pair_bounds(lifted, certificate)[:, 0, 1:], bound))
        k, *halves = split(self.f, box, lifted, state)
        ruled_out = (sides < self.tree.cutoff) & (box.lower < box.upper)
        ruled_out[:, k] = False
        ruled_out[1] &= ~ruled_out[0]
        children = [Child(float(sides[ruled_out].max(initial=-math.inf)))]
        for side, half in zip(sides[:, k], halves, strict=True):
            lower = np.where(ruled_out[0], box.upper, half.lower)
            upper = np.where(ruled_out[1], box.lower, half.upper)
            children.append(Child(float(side), BoxNode(Box(lower, upper), state._replace(before=None), box)))
        return children


def _finite(bound: float) -> float:
    """An overflow may leave NaN."""
    return float(bound) if bound < math.inf else math.inf


def warm_start(node: BoxNode, lifted: Lifted) -> LowRank:
    """A parent's iterate, in the coordinates of a smaller box."""
    _, state, parent = node
    if state is None or parent is None or not np.isfinite(V := state.V).all():
        return semidefinite.begin(len(lifted.matrix))
    fixed, shift = lifted.radius == 0, lifted.centre - (parent.lower / 2 + parent.upper / 2)
    moved = (parent.upper / 2 - parent.lower / 2)[:, None] * V[1:] - shift[:, None] * V[0]
    moved /= np.where(fixed, 1, lifted.radius)[:, None]
    moved /= np.maximum(np.linalg.norm(moved, axis=1, keepdims=True), 1)
    V = np.vstack([V[0], np.where(fixed[:, None], V[0], moved)]).astype(np.float32)

    # A variable that is fixed at ±1 becomes ±y₀ in its cuts.
    label, sign = np.arange(len(V)) * np.r_[False, ~fixed], np.r_[1, np.where(fixed & (shift < 0), -1, 1)]
    cuts = [own.contracted(label, sign).padded(len(own.weights)) for own in state.cuts]
    return state._replace(V=V, before=V, cuts=cuts)


def split(f: Quadratic, box: Box, lifted: Lifted, state: LowRank) -> tuple[int, Box, Box]:
    """Two boxes that between them hold the best point of this one, and the variable that parts them."""
    Y = np.nan_to_num(state.V @ state.V.T).astype(float)
    s, M = Y[0, 1:], np.abs(lifted.matrix[1:, 1:])
    # How much of the gap between Y and ss′ lies with each variable. Halving is weaker than fixing.
    shares = np.sum(M * (np.abs(Y[1:, 1:] - np.outer(s, s)) + 1e-4), axis=1) + 1e-4 * np.abs(
        lifted.matrix[0, 1:]
    )
    k = int(np.argmax(np.where(box.lower < box.upper, shares * np.where(f.inward, 0.5, 1), -1)))
    below, above = Box(box.lower, box.upper.copy()), Box(box.lower.copy(), box.upper)
    if f.inward[k]:
        below.upper[k] = above.lower[k] = lifted.centre[k] + lifted.radius[k] * np.clip(s[k], -0.5, 0.5)
    else:
        below.upper[k], above.lower[k] = box.lower[k], box.upper[k]
    return k, below, above
