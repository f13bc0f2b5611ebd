"""The semidefinite relaxation of a dense graph, with triangle, pentagonal and heptagonal cuts.

Rounds of separation and ascent go on while they promise to close the node, as in BiqBin (Gusmeroli and others
2022). A certificate costs several rounds, so it is made only when it may close the node, and at the end.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from jaxqp._proof.binary import separation
from jaxqp._proof.binary.graph import Contraction, Graph
from jaxqp._proof.binary.relaxation import Progress, Relaxed, has_stalled
from jaxqp._proof.bounds import low_rank
from jaxqp._proof.bounds.certificate import Lifted, certify, pair_bounds
from jaxqp._proof.bounds.cuts import Cuts
from jaxqp._proof.bounds.low_rank import LowRank, Phase
from jaxqp._proof.quadratic import EPS
from jaxqp._tools.padding import bucket

_PATIENCE, _ROOT_PATIENCE = 8, 30
# The root has no bound from a parent, so it gets one on the way in case time runs out.
_ROOT_REPORTS = 16, 32, 64, 128
# Cuts raise the rank of the optimum to about this multiple of √n.
_RANK = 4
# The room for cuts of each order, for each node.
_CUTS_A_NODE = {3: 10, 5: 10, 7: 6}
_ROUND = Phase(steps=25, momentum=0.85, rate=0.1, penalty=10.0, curvature=0.04)
# The bound is only as good as the weights are exact. Under a light penalty V settles, and corrects them.
_SETTLING = _ROUND._replace(steps=80, momentum=0.95, rate=0.0, penalty=1.0)
_FIXED_WEIGHTS = Phase(steps=250, momentum=0.975)


class WarmStart(NamedTuple):
    """A parent's iterate, with weights in units of `scale`. Its certificate was `loss` above its estimate."""

    state: LowRank
    scale: float
    loss: float


def relax(graph: Graph, parent: WarmStart | None, progress: Progress) -> Relaxed | None:
    W, size, random = graph.matrix.toarray() / 2, graph.size, np.random.default_rng(graph.size)
    scale = 2.0 ** math.frexp(np.abs(W).max())[1]
    lifted = Lifted(W / scale, scale, 2 * EPS * np.abs(W).sum(), None, None)
    M = np.pad(lifted.matrix.astype(np.float32), (0, bucket(size, 8, least=16) - size))
    norms, room = low_rank.row_norms(np, M[:size]), [count * len(M) for count in _CUTS_A_NODE.values()]

    if parent is None:
        rank, loss = 8 * math.ceil(_RANK * math.sqrt(size) / 8), 0.0
        state = LowRank.cold(len(M), rank, list(map(Cuts.none, _CUTS_A_NODE)))
        diagonal, V = low_rank.best_diagonal(np, M, state, _FIXED_WEIGHTS._replace(steps=500))
        if progress.report(certify(np, lifted, [], diagonal[:size]).bound):
            return None
    else:
        (state, _, loss), ratio = parent, parent.scale / scale
        state = state._replace(cuts=[own._replace(weights=ratio * own.weights) for own in state.cuts])
        V = np.pad(state.V.astype(np.float32), ((0, len(M) - size), (0, 0)))

    estimates: list[float] = []
    state, Y = state._replace(V=V, before=V), V[:size] @ V[:size].T
    while not progress.visit.should_stop():
        state = state._replace(cuts=separation.renewed(state.cuts, room, Y, norms, random))
        state = low_rank.ascend(np, M, state, _ROUND)
        V, level = state.V[:size], progress.level
        Y = V @ V.T
        # The Lagrangian at V is what the bound would be if V were its maximiser.
        estimates.append(np.vdot(W, Y) + scale * sum(float(c.weights @ c.slacks(Y)) for c in state.cuts))
        stalled = has_stalled(estimates, level - loss, _ROOT_PATIENCE if parent is None else _PATIENCE)
        if stalled or estimates[-1] + loss < level or (parent is None and len(estimates) in _ROOT_REPORTS):
            for direction in (V[np.argmax(norms)], random.normal(size=V.shape[1])):
                progress.offer(np.where(V @ direction > 0, 1, -1))
            settled = low_rank.ascend(np, M, state, _SETTLING)
            diagonal = low_rank.best_diagonal(np, M, settled, _FIXED_WEIGHTS)[0]
            certificate = certify(np, lifted, settled.cuts, diagonal[:size])
            loss = certificate.bound - estimates[-1]
            if progress.report(certificate.bound):
                return None
            if stalled and progress.level == level:
                bounds = np.fmin(pair_bounds(lifted, certificate), certificate.bound)
                return _relaxed(W, Y, bounds, WarmStart(state._replace(V=V), scale, loss), norms)
    return None


def _relaxed(W: np.ndarray, Y: np.ndarray, bounds: np.ndarray, own: WarmStart, norms: np.ndarray) -> Relaxed:
    """It branches on a pair that is undecided, and whose nodes both carry much of the objective."""
    first, second = ends = np.stack(np.triu_indices(len(Y), 1))
    shares = np.sum(W * Y, axis=1).clip(0)
    scores = (1.001 - np.abs(Y[first, second])) * shares[first] * shares[second]
    start_for = functools.partial(_contracted, own, norms)
    return Relaxed(ends, bounds[:, first, second], int(np.argmax(scores)), start_for)


def _contracted(parent: WarmStart, norms: np.ndarray, contraction: Contraction) -> WarmStart:
    """A merged node takes the vector of its heaviest member. Half precision saves room in the tree."""
    order, state = np.argsort(norms), parent.state
    V = np.empty((contraction.size, state.V.shape[1]), np.float16)
    V[contraction.label[order]] = (contraction.sign[:, None] * state.V)[order]
    cuts = [own.only(own.weights > 0).contracted(*contraction) for own in state.cuts]
    return parent._replace(state=state._replace(V=V, before=V, cuts=cuts))
