"""The semidefinite relaxation on a box, as one JAX program: rounds of new triangle cuts and of ascent."""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxqp._proof.bounds import low_rank
from jaxqp._proof.bounds.cuts import Cuts
from jaxqp._proof.bounds.low_rank import LowRank, Phase
from jaxqp._tools.loops import fori_loop, update_if
from jaxqp._tools.numerics import matmul

# Finding cuts costs O(n³) a round.
_LARGEST_WITH_CUTS = 512
_CUTS_A_NODE = 20
_NEW_CUTS_A_NODE = 5
# At a much higher rate, the weights oscillate.
_ROUND = Phase(steps=40, momentum=0.9, rate=0.05, penalty=6.0, curvature=0.1)
_SETTLING_STEPS = 60


def usual_steps(size: int) -> int:
    return 2000 if size <= _LARGEST_WITH_CUTS else 200


def begin(size: int) -> LowRank:
    """A cold start for a matrix of this size."""
    if not 3 <= size <= _LARGEST_WITH_CUTS:
        return LowRank.cold(size, min(size, 8 * math.ceil(math.sqrt(size) / 8)), [])
    unused = Cuts.none(3).padded(min(_CUTS_A_NODE * size, 4 * math.comb(size, 3)))
    return LowRank.cold(size, min(size, 8 * math.ceil(math.sqrt(size) / 2)), [unused])


def advance(matrix: Array, state: LowRank, steps: int | Array) -> tuple[LowRank, Array]:
    """About `steps` more steps, and the multipliers of the diagonal at their end."""
    M = matrix.astype(jnp.float32)
    rounds, settling = -(-steps // _ROUND.steps), jnp.minimum(steps, _SETTLING_STEPS)

    def round_(number: Array, state: LowRank) -> LowRank:
        # In the last round the cuts and their weights stay, so that V can settle to them.
        last = number == rounds
        length, rate = jnp.where(last, settling, -(-steps // rounds)), jnp.where(last, 0, _ROUND.rate)
        by_order = update_if(~last, lambda old: [_renewed(cuts, state.V, M) for cuts in old], state.cuts)
        return low_rank.ascend(
            jnp, M, state._replace(cuts=by_order), _ROUND._replace(steps=length, rate=rate)
        )

    state = fori_loop(rounds + 1, round_, state._replace(before=state.V + 0 * M[0, 0]))
    return state, low_rank.best_diagonal(jnp, M, state, Phase(2 * settling, _ROUND.momentum))[0]


def _renewed(cuts: Cuts, V: Array, M: Array) -> Cuts:
    """With violated triangles in place of those of least worth."""
    Y, norms = matmul(V, V.T), low_rank.row_norms(jnp, M)
    found = _most_violated(Y, norms > low_rank.LEAST_NORM, min(_NEW_CUTS_A_NODE, len(Y)) * len(Y))
    known = jnp.any(found.hashes[:, None] == cuts.hashes, axis=1)
    useless = known | ~found.is_used | (found.nodes[1] >= found.nodes[2])
    both, count = cuts.joined(jnp, found), len(cuts.weights)
    worth = jnp.where(jnp.pad(useless, (count, 0)), -jnp.inf, both.worth(jnp, Y, norms))
    return both.only(lax.top_k(worth, count)[1])


def _most_violated(Y: Array, present: Array, count: int) -> Cuts:
    """The worst triangle i < j < k of each of the `count` worst pairs i, j."""
    index = jnp.arange(len(Y), dtype=jnp.int32)

    def excess(row_i: Array, row_j: Array, entry: Array, j: Array) -> Array:
        worst = jnp.maximum(jnp.abs(row_i + row_j) - entry, jnp.abs(row_i - row_j) + entry)
        return jnp.where((index > j) & present, worst, 0)

    by_pair = jnp.max(excess(Y[:, None], Y, Y[..., None], index[:, None]), axis=-1)
    by_pair = jnp.where((index[:, None] < index) & present[:, None] & present, by_pair, 0)
    i, j = jnp.divmod(lax.top_k(by_pair.ravel(), count)[1], len(Y))
    k = jnp.argmax(excess(Y[i], Y[j], Y[i, j, None], j[:, None]), axis=1).astype(jnp.int32)
    a, b, c = Y[i, k], Y[j, k], Y[i, j]
    second = jnp.where(jnp.abs(a + b) - c > jnp.abs(a - b) + c, 1, -1).astype(jnp.int8)
    third = jnp.where(a + second * b > 0, -1, 1).astype(jnp.int8)
    return Cuts(jnp.stack([i, j, k]), jnp.stack([jnp.ones_like(second), second, third]), jnp.zeros_like(a))
