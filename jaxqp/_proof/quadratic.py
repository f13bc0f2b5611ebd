"""What follows from the coefficients alone, on the host and in float64. Here f is maximised."""

import functools
from typing import Any, NamedTuple

import numpy as np
import scipy

from jaxqp._core.binary import is_binary

EPS = float(np.finfo(float).eps)
# The largest piece that is handled as a dense matrix.
MOST_VARIABLES = 2000
_MOST_SWEEPS = 20


class Box(NamedTuple):
    lower: np.ndarray
    upper: np.ndarray

    @property
    def reach(self) -> np.ndarray:
        return np.maximum(np.abs(self.lower), np.abs(self.upper))


class Quadratic:
    """f(x) = x·Cx + d·x on a box. C is a NumPy array or has compressed rows. Only the first can climb."""

    def __init__(self, C: Any, d: np.ndarray, box: Box) -> None:
        self.C, self.d, self.box = C, d, box
        self.diagonal, self.magnitudes = C.diagonal(), abs(C)
        self.inward = self.diagonal < 0
        self.is_binary = bool(is_binary(np, self.diagonal, *box))
        hollow = C - scipy.sparse.diags_array(self.diagonal)
        self._rising, self._falling = abs(hollow) + hollow, abs(hollow) - hollow

    def value(self, x: np.ndarray) -> float:
        return float(x @ (self.C @ x + self.d))

    def terms(self, x: np.ndarray, constant: float = 0) -> float:
        """The size of the terms of f(x), as `Solution.gap` counts them. If all vanish, those of the box."""
        at_x, most = (y @ (2 * (self.magnitudes @ y) + np.abs(self.d)) for y in (np.abs(x), self.box.reach))
        return float(at_x + abs(constant) or most)

    @functools.cached_property
    def is_exact(self) -> bool:
        """Whether f and its gradient have no rounding at the vertices, nor has a difference of them."""
        grain = min(_grain(np.stack(self.box)), 1)
        entries = self.C.data if scipy.sparse.issparse(self.C) else self.C
        least = min(_grain(entries) * grain * grain, _grain(self.d) * grain)
        return bool(least > 1e-300 and self.terms(1 + 2 * self.box.reach) < 2.0**52 * least)

    def tightened(self, box: Box) -> Box | None:
        """The part of a box where each variable can be best for the values of the others. None if empty."""
        whole, diagonal = self.box, self.diagonal
        with np.errstate(all="ignore"):
            chord = np.where(diagonal > 0, diagonal * (whole.lower + whole.upper), 0)
            chord_noise = (
                4 * EPS * np.where(diagonal > 0, diagonal * (np.abs(whole.lower) + np.abs(whole.upper)), 0)
            )
            for _ in range(_MOST_SWEEPS):
                least, most = self._slopes(box)
                lowest = np.where(least + chord > chord_noise, np.inf, -np.inf)
                highest = np.where(most + chord < -chord_noise, -np.inf, np.inf)
                lowest = np.where(self.inward, least / (-2 * diagonal), lowest).clip(*whole)
                highest = np.where(self.inward, most / (-2 * diagonal), highest).clip(*whole)
                before, box = box, Box(np.maximum(box.lower, lowest), np.minimum(box.upper, highest))
                if (box.lower > box.upper).any():
                    return None
                if not (box.upper - box.lower < 0.9 * (before.upper - before.lower)).any():
                    break
        return box

    def _slopes(self, box: Box) -> tuple[np.ndarray, np.ndarray]:
        """The range of d_i + 2 Σ C_ij x_j over j ≠ i, widened for rounding."""
        sides = np.stack(box, axis=1)
        finite = np.where(np.isinf(sides), 0, sides)
        slopes = self.d[:, None] + self._rising @ finite - self._falling @ finite[:, ::-1]
        reach = np.abs(finite).max(axis=1)
        noise = (len(reach) + 8) * EPS * (np.abs(self.d) + self._rising @ reach + self._falling @ reach)
        slopes += noise[:, None] * [-1, 1]
        if (infinite := np.isinf(sides)).any():
            slopes = np.where(
                self._rising @ infinite + self._falling @ infinite[:, ::-1] > 0, [-np.inf, np.inf], slopes
            )
        return slopes[:, 0], slopes[:, 1]

    def is_concave(self, rounding: float, among: int | None = None) -> bool:
        """Whether no eigenvalue of the scaled matrix is positive by more than this share of its norm.

        With `among`, only the diagonal and the block of so many variables are tested, which can only refute.
        """
        movable = self.box.lower < self.box.upper
        coupled = self.magnitudes @ movable > 0
        if np.any(movable & coupled & ~self.inward):
            return False
        chosen = np.flatnonzero(movable & self.inward)[:among]
        root = np.sqrt(-self.diagonal[chosen])
        block = scipy.sparse.csr_array(self.C[chosen][:, chosen]).toarray() / root / root[:, None]
        return bool(np.all(np.linalg.eigvalsh(block) <= rounding * np.linalg.norm(block)))

    def without_mirror_image(self) -> Box:
        """If f is the same at x and at its reflection in the centre of the box, one variable can be fixed."""
        box, choices = self.box, ~self.inward & (self.box.lower < self.box.upper)
        centred = (box.lower == -box.upper).all() and not self.d.any()
        if not choices.any() or not (centred or (self.is_exact and not (self.C @ sum(box) + self.d).any())):
            return box
        heaviest = np.argmax(np.where(choices, self.magnitudes.sum(axis=1), -1))
        return Box(np.where(np.arange(len(self.d)) == heaviest, box.upper, box.lower), box.upper)

    def climb(self, x: np.ndarray) -> np.ndarray:
        """A local maximiser, by exact coordinate moves and a solve on the free variables."""
        box, diagonal = self.box, self.diagonal
        x, reach = x.clip(*box), box.reach
        to_peak = np.where(self.inward, -0.5 / np.where(self.inward, diagonal, 1), 0)
        for _ in range(4):
            gradient, gained = 2 * self.C @ x + self.d, 0.0
            for _ in range(2 * len(x) + 8):
                ends = np.where(
                    gradient + diagonal * (box.lower + box.upper - 2 * x) > 0, box.upper, box.lower
                )
                target = np.where(self.inward, (x + gradient * to_peak).clip(*box), ends)
                gain = (target - x) * (gradient + diagonal * (target - x))
                # A variable that does not curve inward belongs on a bound, even if that gains nothing.
                stray = ~self.inward & (box.lower < x) & (x < box.upper)
                k = np.argmax(np.where(stray, gain, -np.inf) if stray.any() else gain)
                if not stray[k] and gain[k] <= 1e-9 * gained + EPS * reach[k] * abs(self.d[k]):
                    break
                gradient += 2 * (target[k] - x[k]) * self.C[k]
                x[k], gained = target[k], gained + gain[k]
            y = self._on_face(x, box)
            if y is None or (y == x).all():
                break
            x = y
        return x

    def _on_face(self, x: np.ndarray, box: Box) -> np.ndarray | None:
        """The stationary point of the face of x, if it is no worse."""
        free = self.inward & (box.lower < x) & (x < box.upper)
        if not free.any():
            return None
        root, gradient, y = np.sqrt(-self.diagonal[free]), 2 * self.C @ x + self.d, x.copy()
        y[free] -= (
            np.linalg.lstsq(self.C[np.ix_(free, free)] / root / root[:, None], gradient[free] / root / 2)[0]
            / root
        )
        move = y.clip(*box) - x
        return y.clip(*box) if move @ (gradient + self.C @ move) >= 0 else None


def _grain(numbers: np.ndarray) -> float:
    """The largest power of two of which all are multiples."""
    fractions, exponents = np.frexp(numbers[numbers != 0])
    digits = np.ldexp(fractions, 53).astype(np.int64)
    return float(np.ldexp((digits & -digits).astype(float), exponents - 53).min(initial=np.inf))
