"""Violated triangle, pentagonal and heptagonal cuts, by local search from many starts (as in BiqBin).

A cut with signs b has the slack (b′Yb − 1) / 2. The best node to add to some is therefore the one where b′Y
is largest in size, with the opposite sign. A move takes a node out and puts the best one in.
"""

import numpy as np

from jaxqp._proof.bounds.cuts import Cuts

_STARTS_A_NODE = 2
_LEAST_VIOLATION = 0.02
_NEW_SHARE = 0.25


def renewed(
    by_order: list[Cuts], room: list[int], Y: np.ndarray, norms: np.ndarray, random: np.random.Generator
) -> list[Cuts]:
    """With violated cuts in place of those of least worth. Each order starts from the one below."""
    size, result, count = len(Y), [], _STARTS_A_NODE * len(Y)
    seeds = Cuts.of(random.integers(size, size=(1, 2 * count)), np.ones((1, 2 * count)), np.zeros(2 * count))
    for cuts, most in zip(by_order, room, strict=True):
        cuts = cuts.only(cuts.is_used)
        if len(cuts.nodes) <= size:
            found = _search(Y, seeds, len(cuts.nodes), random)
            violation, (hashes, new) = -found.slacks(Y), np.unique(found.hashes, return_index=True)
            new = new[(violation[new] > _LEAST_VIOLATION) & ~np.isin(hashes, cuts.hashes)]
            cuts = cuts.joined(np, found.only(new[np.argsort(-violation[new])[: int(_NEW_SHARE * most)]]))
            cuts = cuts.only(np.argsort(-cuts.worth(np, Y, norms))[:most])
        if len(cuts.weights):
            seeds = cuts.only(random.integers(len(cuts.weights), size=count))
        result.append(cuts.padded(most))
    return result


def _search(Y: np.ndarray, seeds: Cuts, order: int, random: np.random.Generator) -> Cuts:
    """Each seed gets a node at random, grows to `order` nodes, and has its oldest replaced so many times."""
    nodes, signs = list(seeds.nodes), list(seeds.signs)
    rows, signed = np.arange(len(nodes[0])), np.concatenate([Y, -Y])
    pull = np.sum(signed[seeds.nodes + len(Y) * (seeds.signs < 0)], axis=0)
    sizes = np.empty_like(pull)
    for move in range(2 * order - len(nodes)):
        if len(nodes) == order:
            pull -= signed[nodes.pop(0) + len(Y) * (signs.pop(0) < 0)]
        np.abs(pull, out=sizes)
        sizes[rows, nodes] = -1
        nodes.append(np.argmax(sizes, axis=1) if move else random.integers(len(Y), size=len(rows)))
        signs.append(np.where(pull[rows, nodes[-1]] > 0, -1, 1))
        pull += signed[nodes[-1] + len(Y) * (signs[-1] < 0)]
    return Cuts.of(np.array(nodes), np.array(signs), np.zeros(len(rows)))
