"""The symbolic analysis of a pattern: which factorisation and which multigrid hierarchy it gets."""

import math

import numpy as np
import scipy

from jaxqp._matrices.pattern import Pattern, Skeleton, places_in
from jaxqp._matrices.sparse import SparseMatrix, Symbolic
from jaxqp._matrices.structure.coarsening import HUB, Hierarchy, coarsen
from jaxqp._matrices.structure.direct import NARROW, Elimination
from jaxqp._matrices.structure.minimum_degree import minimum_degree

# A factor holds at most so many numbers, and takes at most so many operations.
_LARGEST_FACTOR, _MOST_WORK = 2 * 10**7, 4 * 10**9
_ALWAYS_ORDERED, _MOST_ORDERED = 4096, 20_000
_LEAST_COARSENED = 2000
# A band this thin is factorised in the time of one cycle.
_THIN = 16


def analyse(pattern: Pattern, has_diagonal: np.ndarray) -> Symbolic:
    size, lengths = pattern.size, np.bincount(pattern.rows, minlength=pattern.size)
    # A row with entries, but none on the diagonal, rules out convexity unless its variable is fixed.
    if np.sum(has_diagonal & (lengths > 0)) < np.sum(lengths > 0) / 2:
        return Symbolic()
    order, width, renumber = _narrow_order(pattern, lengths)
    elimination = hierarchy = None
    if size * width <= _LARGEST_FACTOR / (1 if width <= NARROW else 2) and size * width**2 <= _MOST_WORK:
        elimination = Elimination.of_band(order, width)
    # A mesh is about as narrow as it can be made. A wider band comes from hubs or branches, which can be
    # eliminated first, or from random links, against which nothing helps.
    has_hubs, wide = lengths.max() > HUB * (1 + lengths.mean()), width > max(3 * math.sqrt(size), NARROW)
    if wide and size <= _MOST_ORDERED and (has_hubs or lengths.mean() < 4 or size <= _ALWAYS_ORDERED):
        early = minimum_degree(pattern)
        if early is not None and (elimination is None or early.cost < elimination.cost):
            return Symbolic(early)
    if size >= _LEAST_COARSENED and width > _THIN and (has_hubs or width < size / 6 or size > _MOST_ORDERED):
        levels = coarsen(pattern.renumbered(order) if renumber else pattern)
        hierarchy = Hierarchy(order if renumber else None, levels) if levels else None
    return Symbolic(elimination, hierarchy)


def no_analysis(pattern: Pattern, has_diagonal: np.ndarray) -> Symbolic:
    return Symbolic()


def along_strong_couplings(matrix: SparseMatrix) -> Hierarchy:
    """A hierarchy whose aggregates follow the values, for a matrix that the host can see."""
    size, order, rest = matrix.size, matrix.symbolic.hierarchy.order, matrix.rest
    index = np.arange(size, dtype=np.int32)
    lines = np.concatenate([index + np.array(matrix.offsets, np.int32)[:, None], matrix.slot_columns])
    values = np.concatenate([matrix.main, matrix.stripes.ravel(), matrix.slot_values.ravel(), rest.values])
    rows, columns = np.append(np.tile(index, len(lines)), rest.rows), np.append(lines, rest.columns)
    stored = np.flatnonzero(values[size:]).astype(np.int32)
    stored = stored[np.argsort(rows[stored], kind="stable")]
    skeleton = Skeleton(matrix.offsets, matrix.slot_columns, rest.rows, rest.columns)
    pattern = Pattern(rows[stored], columns[stored], size + stored, skeleton)
    if order is not None:
        pattern = pattern.renumbered(order)
        regular = values[: len(values) - len(rest.values)].reshape(-1, size)
        values = np.append(regular[:, order], rest.values)
    return Hierarchy(order, coarsen(pattern, np.abs(values[pattern.position])))


def _narrow_order(pattern: Pattern, lengths: np.ndarray) -> tuple[np.ndarray, int, bool]:
    """An order, its bandwidth, and whether it would also make products faster, by keeping neighbours near."""
    size, striped = pattern.size, bool(pattern.skeleton.offsets)
    order, width = np.arange(size, dtype=np.int32), int(np.max(pattern.columns - pattern.rows, initial=0))
    is_grid = striped and not pattern.skeleton.slot_columns.size and not pattern.skeleton.rest_rows.size
    if width <= lengths.max() // 2 or (is_grid and NARROW < width <= 2 * math.sqrt(size) + 2):
        return order, width, False
    other = scipy.sparse.csgraph.reverse_cuthill_mckee(pattern.graph(), symmetric_mode=True).astype(np.int32)
    place = places_in(other)
    narrower = int(np.max(place[pattern.columns] - np.repeat(place, lengths)))
    return (
        (other, narrower, not striped and 4 * narrower < width) if narrower < width else (order, width, False)
    )
