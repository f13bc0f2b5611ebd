"""The proof for one problem: it shares the gap and the time among the pieces. Here f is maximised."""

import concurrent.futures
import functools
import math
import threading
import time
from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from jaxqp._proof import enumeration
from jaxqp._proof.decomposition import Piece, Pieces
from jaxqp._proof.quadratic import EPS, Quadratic
from jaxqp._tools.background import in_background

_LEAST_GAP = 1e-9
# A proof that has ended with a small gap may take this much longer to close it altogether.
_SPARE_SECONDS = 0.15


class Incumbent(NamedTuple):
    """The best point so far, and what is proven about it."""

    x: np.ndarray
    value: float
    bound: float
    gap: float
    nodes: int


class Gaps(NamedTuple):
    """Either of these counts as proof."""

    relative: float
    absolute: float

    def are_met(self, incumbent: Incumbent) -> bool:
        return (
            incumbent.gap <= max(self.relative, _LEAST_GAP)
            or incumbent.bound - incumbent.value <= self.absolute
        )


class Proof:
    """The box of f is finite and holds a maximiser. Another thread may read `incumbent` at any time."""

    def __init__(self, f: Quadratic, constant: float, x: np.ndarray, gaps: Gaps) -> None:
        self.f, self.constant, self.gaps = f, constant, Gaps(max(gaps.relative, _LEAST_GAP), gaps.absolute)
        self.pieces = Pieces(f, x)
        self._enumerated: enumeration.Best | None = None
        # A value counts as at least this share of its terms. A penalty makes the terms huge and the value
        # small, so a binary problem gets only real rounding.
        self._floor = math.sqrt(np.finfo(x.dtype).eps)
        if f.is_binary:
            self._floor = min(self._floor, 2 * (len(x) + 8) ** 2 * EPS / self.gaps.relative)

    @property
    def is_finished(self) -> bool:
        return self._enumerated is not None or all(piece.tree.is_finished for piece in self.pieces.all)

    @property
    def incumbent(self) -> Incumbent:
        proven, x = self.pieces.bound, self.pieces.x
        value = self.f.value(x.astype(float))
        if (best := self._enumerated) is not None:
            x, value, proven = best.x.astype(x.dtype), best.value, Fraction(best.bound)
        bound = max(proven, Fraction(value))
        terms = self.f.terms(x.astype(float), self.constant)
        unit = max(abs(value + self.constant), self._floor * terms)
        gap = float(bound - Fraction(value)) / unit if unit else 0.0
        bound = _rounded_up(bound + Fraction(self.constant))
        return Incumbent(x, value + self.constant, bound, gap, self.pieces.nodes)

    def run(
        self, search: Callable[[], np.ndarray], seconds_left: Callable[[], float], max_nodes: int | None
    ) -> None:
        """`search` gives a good point, but takes seconds to compile."""
        began, most_nodes = time.monotonic(), math.inf if max_nodes is None else max_nodes
        # A relaxation says nothing about a squared constraint, as in a knapsack or a partition. So the trees
        # only get as long as it would take to try every vertex.
        enumerating = enumeration.seconds(self.f)
        tree_seconds = (
            max(enumerating, _SPARE_SECONDS) if enumerating < seconds_left() and not max_nodes else math.inf
        )

        def left() -> float:
            return min(seconds_left(), began + tree_seconds - time.monotonic())

        # Most problems close at their roots, and never wait for the search.
        self._advance(left, most_nodes, only_roots=True)
        if not self.is_finished and left() > 0:
            self._branch(search, left, most_nodes)

        affordable = time.monotonic() - began + _SPARE_SECONDS
        if enumerating <= affordable and (self.is_finished or tree_seconds < math.inf) and self.incumbent.gap:
            self._enumerated = enumeration.best_vertex(self.f, lambda: seconds_left() <= 0)

    def _branch(self, search: Callable[[], np.ndarray], left: Callable[[], float], most_nodes: float) -> None:
        """The trees wait for the search, unless they can do without it for a while."""
        delay = min(piece.unaided_seconds for piece in self.pieces.all if not piece.tree.is_finished)
        delay, ended = min(delay, left() / 4), threading.Event()

        def find() -> None:
            if not ended.wait(delay):
                self.pieces.offer(search())

        found = in_background(find)
        try:
            if not delay:
                concurrent.futures.wait([found], left() / 2 if left() < math.inf else None)
            self._advance(left, most_nodes, only_roots=False)
        finally:
            ended.set()
        if found.done():
            found.result()

    def _advance(self, seconds_left: Callable[[], float], most_nodes: float, only_roots: bool) -> None:
        """Each open piece in tree_seconds, the smallest first."""
        pieces, nodes = self.pieces, self.pieces.nodes
        least = self.constant + float(pieces.offset) + sum(_scaled(p, p.tree.value) for p in pieces.all)
        gaps = [_scaled(piece, piece.tree.bound - piece.tree.value) for piece in pieces.all]
        total_gap, total_size = sum(gaps), sum(len(piece.tree.x) for piece in pieces.all)
        for piece, gap in zip(pieces.all, gaps, strict=True):
            others = least - _scaled(piece, piece.tree.value)
            spread = total_gap - gap if gap < math.inf else 0
            share = len(piece.tree.x) / total_size
            piece.tolerate(functools.partial(self._tolerance, others, others + spread, share))
            before = piece.tree.nodes
            allowed = min(before + most_nodes - nodes, 1 if only_roots else math.inf)
            if not piece.tree.is_finished and before < allowed and seconds_left() > 0:
                piece.advance(lambda: seconds_left() <= 0, allowed, seconds_left())
            nodes += piece.tree.nodes - before

    def _tolerance(self, least: float, most: float, share: float, value: float, terms: float) -> float:
        """The gap that one piece may keep, if all else will come to something between `least` and `most`."""
        size = max(least + value, -(most + value), 0)
        by_value = share * max(self.gaps.relative * size, self.gaps.absolute)
        # Among several pieces some may go by their share and others by their terms, and the two add up.
        return (0.99 if share == 1 else 0.49) * max(by_value, self.gaps.relative * self._floor * terms)


def _scaled(piece: Piece, value: float) -> float:
    return float(piece.unit * value)


def _rounded_up(number: Fraction | float) -> float:
    nearest = float(number)
    return math.nextafter(nearest, math.inf) if nearest < number else nearest
