"""What the host can see in the data, so that a search compiles only the parts that it needs.

What is left out must be code that would have had no effect, since a transform compiles all of it.
"""

import functools
from types import ModuleType
from typing import Any

import jax
import numpy as np

from jaxqp._core.features import Feature
from jaxqp._core.problem import BoxQP
from jaxqp._matrices import SparseMatrix
from jaxqp._solvers.search.budget import LARGEST_SMALL, LARGEST_TINY
from jaxqp._solvers.search.infinite_bounds import HUGE
from jaxqp._solvers.search.moves.slack_bits import FEWEST_BITS

# A coupling is strong if it is this share of the largest of either of its variables.
_STRONG = 0.05
# With a larger share of strong couplings, a few points differ in a few huge clusters.
_DENSEST_CLUSTERED = 0.2
# Past this, looking at every entry costs more than a user's few compilations.
_MOST_INSPECTED = 2**20


def absent_from(problem: BoxQP, sign: int) -> Feature:
    """What no problem of the batch has, when sign × f is minimised."""
    lower, upper, matrix = np.asarray(problem.lower), np.asarray(problem.upper), problem.quadratic
    movable = lower < upper
    present: dict[Feature, Any] = {
        Feature.INFINITE_BOUNDS: not (np.all(lower > -HUGE) and np.all(upper < HUGE))
    }
    if isinstance(matrix, jax.Array | SparseMatrix):
        stored = (
            np.asarray(matrix.main)
            if isinstance(matrix, SparseMatrix)
            else np.asarray(matrix).diagonal(0, -2, -1)
        )
        diagonal = np.where(movable, sign * stored, 0)
        inward, outward = np.any(diagonal > 0, axis=-1), np.any(diagonal < 0, axis=-1)
        # With a diagonal of zeros, only a matrix of zeros is convex or concave. Its convexity is needed only
        # for the bound on f, where a variable has been fixed because its box has no end.
        present |= {
            Feature.INWARD_CURVATURE: inward.any(),
            Feature.CONCAVE: np.any(outward & ~inward),
            Feature.CONVEX: np.any((inward | present[Feature.INFINITE_BOUNDS]) & ~outward),
        }
    if isinstance(matrix, jax.Array) and max(matrix.size, lower.size * lower.shape[-1]) <= _MOST_INSPECTED:
        array = np.asarray(matrix)
        neighbours = np.count_nonzero((array != 0) & movable[..., None, :], axis=-1) - (diagonal != 0)
        present[Feature.ISOLATED_VARIABLES] = (
            np.any(movable & (neighbours == 0)) or not movable.any(axis=-1).all()
        )
        if LARGEST_TINY < array.shape[-1] <= LARGEST_SMALL:
            with np.errstate(all="ignore"):
                present[Feature.CLUSTERS] = strong_couplings(np, array, lower, upper)[1].any()
        if array.ndim == 2 and movable.ndim == 1:
            moving = array if movable.all() else array[movable][:, movable]
            present[Feature.SLACK_BITS] = _may_have_parallel_rows(moving)
    if isinstance(matrix, SparseMatrix) and not matrix.batch_shape and movable.all():
        present[Feature.SLACK_BITS] = _has_like_patterns(matrix)
    return Feature(sum(feature.value for feature, found in present.items() if not found))


def _may_have_parallel_rows(array: np.ndarray) -> bool:
    """Of three such rows, two lie in one half of the variables, and have parallel entries in the other."""
    probes, sides = _probes(len(array))
    pattern = ((array != 0) | np.eye(len(array), dtype=bool)) @ probes[:, 0]
    with np.errstate(all="ignore"):
        products = np.where(sides[:, None], *(array @ (probes * half[:, None]) for half in (~sides, sides)))
        angles = np.nan_to_num(np.arctan(products[:, 0] / products[:, 1]))
    gaps = np.diff(
        np.sort((angles + 10 * sides + 100 * pattern.round(6))[np.count_nonzero(array, axis=1) > 1])
    )
    return not np.all(gaps > 1e3 * np.finfo(array.dtype).eps + 1e-9)


def _has_like_patterns(matrix: SparseMatrix) -> bool:
    """Whether enough variables for a register touch each other, and the same others."""
    size, stripes, rest = matrix.size, np.asarray(matrix.stripes), jax.device_get(matrix.rest)
    own = np.rint(2**32 * _probes(size)[0][:, 0])
    marks = own + np.sum(own[np.asarray(matrix.slot_columns)] * (np.asarray(matrix.slot_values) != 0), axis=0)
    marks += np.bincount(rest.rows, own[rest.columns] * (rest.values != 0), size)
    for stripe, offset in zip(stripes, matrix.offsets, strict=True):
        marks += np.roll(own, -offset) * (stripe != 0)
    marks.sort()
    return bool(np.any(marks[FEWEST_BITS - 1 :] == marks[: 1 - FEWEST_BITS]))


@functools.lru_cache(8)
def _probes(size: int) -> tuple[np.ndarray, np.ndarray]:
    random = np.random.default_rng(0)
    return random.standard_normal((size, 2)), random.random(size) < 0.5


def strong_couplings(xp: ModuleType, array: Any, lower: Any, upper: Any) -> tuple[Any, Any]:
    """Which pairs are strongly coupled, and whether so few that they form clusters.

    They are measured in the box as given, or in a unit box if that is infinite.
    """
    finite = xp.all((lower > -HUGE) & (upper < HUGE), axis=-1, keepdims=True)
    width = xp.where(finite, upper - lower, lower < upper)
    size = xp.where(
        np.eye(array.shape[-1], dtype=bool), 0, xp.abs(array) * width[..., None] * width[..., None, :]
    )
    strong = size > _STRONG * xp.max(size, axis=-1, keepdims=True)
    strong |= strong.mT
    return strong, xp.sum(strong, axis=(-2, -1)) < _DENSEST_CLUSTERED * xp.sum(width > 0, axis=-1) ** 2
