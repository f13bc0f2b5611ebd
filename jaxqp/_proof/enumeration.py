"""The best vertex of a binary problem, by trying them all. Here f is maximised.

With x split in two halves, f(u, v) = f(u, 0) + f(0, v) + 2u·Cv, so a block of values is one matrix product.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxqp._proof.quadratic import EPS, MOST_VARIABLES, Box, Quadratic

_MOST_FREE = 41
_SECONDS_A_VERTEX = 1e-9
_INNER_VARIABLES = 12
_BLOCK_VARIABLES = 5
# So many vertices within rounding of the best are told apart by exact sums.
_MOST_TIES = 4096


class Best(NamedTuple):
    x: np.ndarray
    value: float
    bound: float


def seconds(f: Quadratic) -> float:
    """About how long `best_vertex` takes. The bounds must be −1, 0 or 1, so that only sums round."""
    count = int(np.sum(f.box.lower < f.box.upper))
    small = 0 < count <= _MOST_FREE and len(f.d) <= MOST_VARIABLES
    return 2**count * _SECONDS_A_VERTEX if f.is_binary and small else math.inf


def best_vertex(f: Quadratic, should_stop: Callable[[], bool]) -> Best | None:
    """None if it was stopped."""
    f = Quadratic(f.C.toarray(), f.d, f.box)
    box = f.without_mirror_image()
    free = np.flatnonzero(box.lower < box.upper)
    inner, outer = free[:_INNER_VARIABLES], free[_INNER_VARIABLES:]
    moves = _corners(box, inner, np.arange(2 ** len(inner)))[:, inner] - box.lower[inner]
    own = np.sum(moves @ f.C[np.ix_(inner, inner)] * moves, axis=1)
    right = np.column_stack([moves, own, np.ones(len(moves))]).T
    rounding = (len(f.d) + 16) * EPS * f.terms(np.full(len(f.d), 3.0))

    top, dropped, ties = -math.inf, -math.inf, np.zeros((0, 3))
    for first in range(0, 2 ** len(outer), 2**_BLOCK_VARIABLES):
        if should_stop():
            return None
        points = _corners(box, outer, np.arange(first, min(first + 2**_BLOCK_VARIABLES, 2 ** len(outer))))
        products = points @ f.C
        alone = np.sum(points * (products + f.d), axis=1)
        values = np.column_stack([(2 * products + f.d)[:, inner], np.ones(len(points)), alone]) @ right
        if (largest := values.max()) >= top - 2 * rounding:
            top = max(top, largest)
            rows, columns = np.nonzero(values >= top - 2 * rounding)
            ties = np.vstack([ties, np.column_stack([values[rows, columns], first + rows, columns])])
            ties = ties[np.argsort(-ties[:, 0], kind="stable")]
            dropped, ties = max([dropped, *ties[_MOST_TIES:][:1, 0]]), ties[:_MOST_TIES]

    codes = ties[ties[:, 0] >= top - 2 * rounding, 1:].astype(np.int64)
    points = _corners(box, free, codes[:, 0] * 2 ** len(inner) + codes[:, 1])
    x = max(points, key=lambda x: _exact_value(f, x))
    value, remainder = _exact_value(f, x)
    return Best(
        x, value, max(math.nextafter(value, math.inf) if remainder > 0 else value, dropped + rounding)
    )


def _corners(box: Box, variables: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """A point for each code, whose bits put these variables on their upper bounds."""
    points = np.tile(box.lower, (len(codes), 1))
    high = codes[:, None] >> np.arange(len(variables)) & 1
    points[:, variables] = np.where(high, box.upper[variables], box.lower[variables])
    return points


def _exact_value(f: Quadratic, x: np.ndarray) -> tuple[float, float]:
    """f at a vertex, rounded to the nearest float, and what that rounding left out."""
    terms = [*(x[:, None] * f.C * x).ravel().tolist(), *(f.d * x).tolist()]
    return (value := math.fsum(terms)), math.fsum([*terms, -value])
