"""The tables of variable elimination, and its step: T′ = max(T at z = 0, T at z = 1 + the gain of z).

The two sides of that maximum differ by no more than flipping one variable can gain. So a table holds its
values modulo a power of two, in the smallest integers that hold such a gain, which is often a single byte.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# On the device a table is a matrix. A step reads whole rows, so that its inner loop is plain vector work.
_LANE_BITS = 7
_LANES = 2**_LANE_BITS
_MOST_ROW_BITS = 24
_UNUSED = -1


class Stopped(Exception):
    """The caller asked for a stop before the maximum was known."""


class Table(NamedTuple):
    """`values` has an axis of length 2 for each variable of the scope."""

    scope: list[int]
    values: np.ndarray

    def over(self, scope: list[int]) -> np.ndarray:
        """The values, ready to broadcast over a wider scope."""
        axes = [self.scope.index(v) for v in scope if v in self.scope]
        return self.values.transpose(axes).reshape([2 if v in self.scope else 1 for v in scope])


class Step(NamedTuple):
    """Setting `variable` to 1 gains `own`, plus `pairs[u]` for each later variable u that is 1."""

    variable: int
    own: int
    pairs: dict[int, int]


def gains(step: Step, scope: list[int], dtype: np.dtype) -> Table:
    """The gain of a step, over those variables of the scope that it depends on."""
    own_scope = [v for v in scope if v in step.pairs]
    values = _subset_sums(step.own, [step.pairs[v] for v in reversed(own_scope)], dtype)
    return Table(own_scope, values.reshape((2,) * len(own_scope)))


def _subset_sums(first: int, terms: list[int], dtype: np.dtype) -> np.ndarray:
    """Entry k is `first` plus the terms that the bits of k select."""
    sums = np.full(2 ** len(terms), first, dtype)
    for bit, term in enumerate(terms):
        np.add(sums[: 2**bit], term, out=sums[2**bit : 2 ** (bit + 1)])
    return sums


def sweep(steps: list[Step], width: int, dtype: np.dtype, should_stop: Callable[[], bool]) -> Table:
    """The table that these steps leave, computed on the device."""
    turn = {step.variable: number for number, step in enumerate(steps)}
    with jax.enable_x64(True):
        table = _DeviceTable(width, dtype)
        for step in steps:
            # When a variable in the lanes is due, they go to the variables that stay longest.
            if step.variable in table.lanes:
                staying = sorted(table.rows, key=lambda v: -turn.get(v, len(steps)))
                table.transpose(staying[:_LANE_BITS])
            table.eliminate(step)
            if should_stop():
                raise Stopped
        return table.on_host()


class _DeviceTable:
    """Two buffers of one shape take turns, so a whole sweep compiles two kernels and allocates nothing.

    Bit b of an entry's row is the variable `rows[b]`, and bit b of its column is `lanes[b]`. The table does
    not depend on a bit that is `_UNUSED`.
    """

    def __init__(self, width: int, dtype: np.dtype) -> None:
        shape = 2 ** max(width + width % 2 - _LANE_BITS, 2 * _LANE_BITS), _LANES
        self.values, self.spare = (jax.device_put(np.zeros(shape, dtype)) for _ in range(2))
        self.dtype = dtype
        self.rows: list[int] = []
        self.lanes: list[int] = [_UNUSED] * _LANE_BITS

    def eliminate(self, step: Step) -> None:
        rows = [v for v in self.rows if v not in (step.variable, _UNUSED)]
        entering = [v for v in step.pairs if v not in rows and v not in self.lanes]
        self.lanes = [entering.pop() if v == _UNUSED and entering else v for v in self.lanes]
        rows += entering
        by_bit = np.zeros(_MOST_ROW_BITS, self.dtype)
        by_bit[: len(rows)] = [step.pairs.get(v, 0) for v in rows]
        by_lane = _subset_sums(step.own, [step.pairs.get(v, 0) for v in self.lanes], self.dtype)
        self._apply(_maximum, rows, self._strides([step.variable])[0], by_bit, by_lane)
        self.rows = rows

    def transpose(self, lanes: list[int]) -> None:
        lanes = lanes + [_UNUSED] * (_LANE_BITS - len(lanes))
        others = [v for v in self.rows if v not in lanes and v != _UNUSED]
        self._apply(_transposed, lanes + others)
        self.rows, self.lanes = self.lanes + others, lanes

    def on_host(self) -> Table:
        bits = (self.lanes + self.rows)[::-1]
        values = np.asarray(self.values)[: 2 ** len(self.rows)].reshape((2,) * len(bits))
        real = tuple(0 if v == _UNUSED else slice(None) for v in bits)
        return Table([v for v in bits if v != _UNUSED], values[real].copy())

    def _strides(self, variables: list[int]) -> np.ndarray:
        strides = {v: 2**bit for bit, v in enumerate(self.rows) if v != _UNUSED}
        found = [strides.get(v, 0) for v in variables]
        return np.array(found + [0] * (_MOST_ROW_BITS - len(found)), np.int32)

    def _apply(self, kernel: Callable[..., Array], rows: list[int], *data: np.ndarray) -> None:
        tiles = np.int32(2 ** max(len(rows) - _LANE_BITS, 0))
        result = _by_tiles(kernel, self.spare, self.values, tiles, self._strides(rows), data)
        self.values, self.spare = result.block_until_ready(), self.values


Reader = Callable[[Array | int], Array]


@functools.partial(jax.jit, static_argnums=0, donate_argnums=1)
def _by_tiles(
    kernel: Callable[..., Array], result: Array, table: Array, tiles: Array, strides: Array, data: tuple
) -> Array:
    """Fills the result square by square. Each bit of a row's number moves the row read by a stride."""
    inner = _selected(jnp.arange(_LANES, dtype=jnp.int32)[:, None], strides)

    def fill(tile: Array, result: Array) -> Array:
        first = tile * _LANES
        rows = _selected(first, strides) + inner

        def read(shift: Array | int) -> Array:
            return table.at[rows + shift].get(mode="promise_in_bounds", wrap_negative_indices=False)

        return lax.dynamic_update_slice(result, kernel(read, first, *data), (first, jnp.int32(0)))

    return lax.fori_loop(jnp.int32(0), tiles, fill, result)


def _maximum(read: Reader, first: Array, stride: Array, by_bit: Array, by_lane: Array) -> Array:
    by_row = _selected(first, by_bit) + _selected(jnp.arange(_LANES, dtype=jnp.int32)[:, None], by_bit)
    at_zero = read(0)
    return at_zero + jnp.maximum(read(stride) - at_zero + by_row[:, None] + by_lane, 0)


def _transposed(read: Reader, first: Array) -> Array:
    return read(0).T


def _selected(index: Array, terms: Array) -> Array:
    """The sum of the terms that the bits of the index select."""
    bits = index >> jnp.arange(len(terms), dtype=jnp.int32) & 1
    return jnp.sum(bits.astype(terms.dtype) * terms, axis=-1, dtype=terms.dtype)
