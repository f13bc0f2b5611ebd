"""Arrange entries as a `SparseMatrix`. Values may be traced; a known pattern gets a tuned layout."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from jaxqp._matrices.pattern import Pattern, arranged
from jaxqp._matrices.sparse import SparseMatrix, Symbolic, Triplets
from jaxqp._matrices.structure.analysis import analyse
from jaxqp._tools.numerics import is_traced, tiny

_DENSE_FROM = 0.1
_ALWAYS_DENSE = 256

Analyser = Callable[[Pattern, np.ndarray], Symbolic]
"""It is given the pattern, and which rows have an entry on the diagonal."""


def is_best_dense(size: int, entries: int) -> bool:
    """Whether a matrix that comes as a list of entries is small or well filled."""
    return size <= _ALWAYS_DENSE or entries >= _DENSE_FROM * size**2


def symmetric_sparse(entries: Triplets, size: int, analyser: Analyser = analyse) -> SparseMatrix:
    """The symmetric part of the matrix with these entries. Entries in one place add up."""
    if entries.values.ndim > 1:
        if is_traced(entries.rows) or entries.rows.ndim > 1:
            return jax.vmap(lambda one: symmetric_sparse(one, size, analyser))(entries)
        return jax.vmap(lambda values: symmetric_sparse(entries._replace(values=values), size, analyser))(
            entries.values
        )
    if is_traced(entries.rows) or is_traced(entries.columns):
        return _unanalysed(entries, size)
    rows, columns = (np.asarray(index).astype(np.int32, copy=False) for index in entries[:2])
    values = entries.values if is_traced(entries.values) else np.asarray(entries.values)
    pattern, stored = _summed(rows, columns, values, size)
    has_diagonal = np.bincount(rows[rows == columns], minlength=size) > 0
    matrix = dataclasses.replace(pattern.skeleton.filled(stored), symbolic=analyser(pattern, has_diagonal))
    # The pattern stays known under `jit`, for the analysis of a problem with rows.
    with jax.ensure_compile_time_eval():
        return jax.tree.map(lambda leaf: leaf if is_traced(leaf) else jax.device_put(leaf), matrix)


def _summed(rows: np.ndarray, columns: np.ndarray, values: Any, size: int) -> tuple[Pattern, Any]:
    """Half of each value goes to its own place, and half to its mirror image's."""
    off, known = rows != columns, isinstance(values, np.ndarray)
    above = np.minimum(rows, columns)[off], np.maximum(rows, columns)[off]
    halves = values[off].astype(float) / 2 if known else np.zeros(len(above[0]))
    upper = scipy.sparse.coo_array((halves, above), (size, size)).tocsr()
    # Numbers from 1 keep the sum from dropping an entry whose value is zero.
    numbers = scipy.sparse.csr_array(
        (np.arange(1, upper.nnz + 1, dtype=np.int32), upper.indices, upper.indptr), (size, size)
    )
    both = numbers + numbers.T
    pattern = arranged(np.repeat(np.arange(size, dtype=np.int32), np.diff(both.indptr)), both.indices, size)
    if known:
        stored = np.zeros(pattern.skeleton.length, values.dtype)
        with np.errstate(over="ignore"):
            stored[:size] = np.bincount(rows[~off], values[~off], size)
            stored[pattern.position] = upper.data[both.data - 1]
        # XLA reads a subnormal number as zero, so that is what is stored.
        stored[np.abs(stored) < tiny(values)] = 0
        return pattern, stored
    places, target = pattern.rows.astype(np.int64) * size + pattern.columns, np.stack([rows, rows])
    for side, (i, j) in zip(target, (above, above[::-1]), strict=True):
        side[off] = pattern.position[np.searchsorted(places, i.astype(np.int64) * size + j)]
    return pattern, jnp.zeros(pattern.skeleton.length, values.dtype).at[target.ravel()].add(
        jnp.tile(values / 2, 2)
    )


@functools.partial(jax.jit, static_argnames="size")
def _unanalysed(entries: Triplets, size: int) -> SparseMatrix:
    """With a traced pattern there is nothing to analyse, so all but the diagonal is scattered."""
    rows, columns = (jnp.concatenate(pair).astype(jnp.int32) for pair in (entries[:2], entries[1::-1]))
    by_place = jnp.lexsort((columns, rows))
    rows, columns, values = rows[by_place], columns[by_place], jnp.tile(entries.values / 2, 2)[by_place]
    main: Array = jnp.zeros(size, values.dtype).at[rows].add(jnp.where(rows == columns, values, 0))
    if len(rows):
        begins = (jnp.diff(rows, prepend=-1) != 0) | (jnp.diff(columns, prepend=-1) != 0)
        first = jax.lax.cummax(jnp.where(begins, jnp.arange(len(rows)), 0))
        values = jnp.zeros_like(values).at[first].add(jnp.where(rows == columns, 0, values))
    none = jnp.zeros((0, size), values.dtype)
    return SparseMatrix(main, none, none, none.astype(jnp.int32), Triplets(rows, columns, values), ())
