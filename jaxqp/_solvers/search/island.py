"""One island's part of a round: it anneals a population, walks it by chains, and recombines it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqp._core.model import Model
from jaxqp._matrices import SparseMatrix
from jaxqp._solvers.search.archive import Archive
from jaxqp._solvers.search.budget import LARGEST_SMALL
from jaxqp._solvers.search.enumeration import MOST_FOR_FACES
from jaxqp._solvers.search.landscape import Landscape
from jaxqp._solvers.search.moves import clusters, coordinates, ejection_chains
from jaxqp._solvers.search.moves.bifurcation import MEMBERS
from jaxqp._solvers.search.moves.partition_crossover import merge, merge_all
from jaxqp._tools.loops import fori_loop, update_if
from jaxqp._tools.numerics import dot
from jaxqp._tools.random import fold_in, uniform

# How far into the anneal each member of a reheat starts. The earlier, the less of the best point stays.
_REHEATS = np.linspace(0.1, 0.55, MEMBERS, dtype=np.float32)


class Population(NamedTuple):
    """What an island starts from, and what it leaves.

    Attributes:
        x: the best point of the present line of descent.
        survivors: good points, from which chains walk on.
        optima: the best optima of all lines, if several are wanted.
        reached: the best value of the annealed members, and that of the others.
        clusters_gained: whether recombination by clusters has ever gained.
    """

    x: Array
    survivors: Archive
    optima: Archive | None
    scale: ejection_chains.Scale
    reached: Array
    clusters_gained: Array


class Round(NamedTuple):
    """It takes `steps` in all. The first `inheriting` members are old points, and the rest are annealed."""

    steps: Array
    anneal: Array
    links: Array
    inheriting: Array
    fresh: Array


def explore(model: Model, landscape: Landscape, before: Population, round_: Round, seed: Array) -> Population:
    stored = landscape.stored(model)
    near, members = stored.on_box(*landscape.near), _members(model, landscape, before, round_, seed)
    scale = before.scale
    # A smaller problem is searched only if its box is infinite, and then descent is enough.
    if model.size > MOST_FOR_FACES:
        members, scale = ejection_chains.walk(near, landscape, members, scale, round_.links, fold_in(seed, 1))
    members = coordinates.descend(stored, members)
    values = coordinates.values(stored, members)
    x = merge_all(model, members, values) if _merges(model.matrix) else members[:, jnp.nanargmin(values)]
    clusters_gained, optima = before.clusters_gained, before.optima
    if landscape.strong is not None:
        (pairs, worthwhile), entrants = landscape.strong, jnp.concatenate([members, x[:, None]], axis=1)
        x, clusters_gained = update_if(
            worthwhile,
            lambda _: clusters.recombine(near, pairs, entrants, fold_in(seed, 2), clusters_gained),
            (x, clusters_gained),
        )
    if optima is not None:
        optima = optima.joined(stored, members, values)
        if model.size <= LARGEST_SMALL:
            optima = _lesser_optima(stored, landscape.near, optima, 1 + round_.steps // 4, fold_in(seed, 3))
    inherited = jnp.arange(MEMBERS) < round_.inheriting
    reached = jnp.min(jnp.where(inherited == jnp.array([[False], [True]]), values, jnp.inf), axis=1)
    return Population(x, Archive(members, values), optima, scale, reached, clusters_gained)


def combine(model: Model, x: Array, other: Array) -> Array:
    """A point no worse than either. It is x where they tie, and the other if x has overflowed."""
    best = jnp.where(dot(x - other, model.times(x + other) + model.linear) <= 0, x, other)
    return merge(model, best, jnp.where(best == x, other, x)) if _merges(model.matrix) else best


def _merges(matrix: Any) -> bool:
    return isinstance(matrix, SparseMatrix) and matrix.size > LARGEST_SMALL


def _members(model: Model, landscape: Landscape, before: Population, round_: Round, seed: Array) -> Array:
    if landscape.bifurcation is None:
        lower, upper = landscape.near
        new = jnp.where(uniform(seed, model.size, MEMBERS) < 0, lower[:, None], upper[:, None])
    else:
        begin = None if model.size <= LARGEST_SMALL else jnp.where(round_.fresh, 0, _REHEATS)
        new = landscape.bifurcation.anneal(model, seed, round_.anneal, begin, before.x)
    index, known = jnp.arange(MEMBERS), jnp.sum(before.survivors.value < jnp.inf, dtype=jnp.int32)
    old = jnp.concatenate([before.x[:, None], before.survivors.x], axis=1)[:, index % (1 + known)]
    return jnp.where(index < round_.inheriting, old, new)


def _lesser_optima(
    model: Model, box: tuple[Array, Array], optima: Archive, count: Array, seed: Array
) -> Archive:
    """Chains pass over shallow optima. Plain descent stops at them, from known ones shaken more or less."""
    shaken = np.geomspace(min(4 / model.size, 0.5), 1, MEMBERS, dtype=np.float32)

    def descent(number: Array, optima: Archive) -> Archive:
        known = jnp.maximum(jnp.sum(optima.value < jnp.inf, dtype=jnp.int32), 1)
        x = optima.x[:, (number * (MEMBERS + 1) + jnp.arange(MEMBERS)) % known]
        draw = uniform(fold_in(seed, number), model.size, MEMBERS)
        x = jnp.where(jnp.abs(draw) < shaken, jnp.where(draw < 0, box[0][:, None], box[1][:, None]), x)
        x = coordinates.descend(model, x)
        return optima.joined(model, x, coordinates.values(model, x))

    return fori_loop(count, descent, optima)
