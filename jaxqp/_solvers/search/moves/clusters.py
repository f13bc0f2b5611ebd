"""Recombination of a few points by genetic renormalisation (Houdayer and Martin, 1999).

Strongly coupled variables that all of the points turn together form a cluster. Which clusters to turn is a
small binary problem of its own, and one move in it is a move of any length in the whole.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqp._core.features import Feature
from jaxqp._core.model import Model
from jaxqp._matrices import DenseMatrix
from jaxqp._solvers.search.moves import coordinates
from jaxqp._solvers.search.moves.partition_crossover import mirrored, regions
from jaxqp._tools.numerics import matmul
from jaxqp._tools.random import fold_in

_PARENTS = 3
# If no child of so many first games beats its parents, the problem has no clusters to find.
_TRIAL_GAMES = 3


class _Tournament(NamedTuple):
    """A row for each entrant, and then one for each child."""

    x: Array
    games: Array
    gained: Array


def recombine(
    model: Model, strong: Array, population: Array, seed: Array, gained: Array
) -> tuple[Array, Array]:
    """One point from a knock-out among an odd number of members, no worse than the last of them.

    It takes and returns whether any child so far has `gained` on its parents.
    """
    members = population.shape[1]
    games = (members - 1) // (_PARENTS - 1)

    def play(state: _Tournament) -> _Tournament:
        parents = lax.dynamic_slice_in_dim(state.x, _PARENTS * state.games, _PARENTS)
        child, gained = _child(model, strong, parents, fold_in(seed, state.games))
        x = lax.dynamic_update_index_in_dim(state.x, child, members + state.games, 0)
        return _Tournament(x, state.games + 1, state.gained | gained)

    first = _Tournament(jnp.pad(population.T, ((0, games), (0, 0))), jnp.int32(0), gained)
    last = lax.while_loop(lambda s: s.games < jnp.where(s.gained, games, _TRIAL_GAMES), play, first)
    return jnp.where(last.gained, last.x[-1], population[:, -1]), last.gained


def _child(model: Model, strong: Array, parents: Array, seed: Array) -> tuple[Array, Array]:
    """The best mixture found, and whether it beats every parent."""
    size, most = model.size, 32 if model.size <= 128 else 64
    product = model.sign * matmul(parents, model.matrix.dense())
    best = jnp.argmin(jnp.sum(parents * (product + model.linear), axis=1))
    x, gradient, differs = parents[best], model.gradient(product[best]), parents != parents[best]
    # In a cut or a spin glass, a cluster on which all agree may as well be turned.
    target = mirrored(model, x)
    for parent, own in zip(parents, differs, strict=True):
        target = jnp.where(own, parent, target)
    kind = jnp.sum(differs << jnp.arange(_PARENTS)[:, None], axis=0)
    joined = strong & (kind[:, None] == kind)
    label = regions(
        lambda own: jnp.minimum(own, jnp.min(jnp.where(joined, own[:, None], size), axis=0)), model.movable
    )[0]

    # If there are too many clusters, those that stay as they are differ from game to game.
    count = jnp.cumsum((label == jnp.arange(size)) & model.movable, dtype=jnp.int32)
    cluster = (count[label] + (seed >> 8).astype(jnp.int32)) % jnp.maximum(count[-1], 1)
    belongs = (cluster == jnp.arange(most)[:, None]) & model.movable
    moves = jnp.where(belongs, target - x, 0)
    rows = jnp.zeros_like(moves).at[cluster].add((target - x)[:, None] * model.dense(), mode="drop")
    matrix = jnp.zeros((most, most), x.dtype).at[cluster].add((target - x)[:, None] * rows.T, mode="drop")
    zero = jnp.zeros(most, x.dtype)
    upper = jnp.any(moves != 0, axis=1).astype(x.dtype)
    terms = matmul(moves, gradient), zero, upper, zero[0], matrix.diagonal()
    small = Model(DenseMatrix(matrix), *terms, 1, absent=Feature.INWARD_CURVATURE)

    starts = jnp.any(belongs[:, None] & differs, axis=2).astype(x.dtype)
    turned = coordinates.descend(small, starts)
    values = coordinates.values(small, turned)
    chosen = turned[:, jnp.argmin(values)] > 0
    return jnp.where(jnp.any(belongs & chosen[:, None], axis=0), target, x), jnp.min(values) < 0
