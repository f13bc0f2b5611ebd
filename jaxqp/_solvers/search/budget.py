"""How a search spends its effort.

In a round, each island moves one population from the same state, so it can have a core or a device to itself.
Work is counted in the bifurcation steps that would take as long.
"""

import math
from typing import Any, NamedTuple

import numpy as np

# Up to this size a matrix is made dense, and a short anneal is enough to start afresh in every round.
LARGEST_SMALL = 512
# Chains alone cross so small a problem, and any other method would only take time to compile.
LARGEST_TINY = 32

_STEPS_AN_EFFORT = 100
_REHEAT_STEPS = 500
_LONGEST_ANNEAL = 20_000


class Budget(NamedTuple):
    """All of it is data, so that a new effort compiles nothing.

    Attributes:
        steps: what each island has in all.
        first, later: the steps of a round that begins a line of descent, and of one that continues it.
        is_trial: whether the round is only there to be timed, so that a new line follows it.
    """

    steps: Any
    islands: Any
    first: Any
    later: Any
    is_trial: Any = False

    def as_data(self) -> "Budget":
        counts = (np.int32(min(number, 2**30)) for number in self[:4])
        return Budget._make((*counts, np.bool_(self.is_trial)))


def budget_for(effort: float, size: int) -> Budget:
    """It depends on no count of cores, and so the answer does not."""
    islands = 2 ** min(max(round(math.log2(effort**0.3)), 0), 6)
    share = effort / islands
    if size <= LARGEST_SMALL:
        # A larger problem needs more fresh starts to recombine.
        breadth = min(max(size / 145, size / 65 - 1.1, 1), 2.2)
        rounds = max(round(share * breadth), 1)
        each = math.ceil(_STEPS_AN_EFFORT * share * breadth / rounds)
        return Budget(rounds * each, islands, each, each)
    steps = math.ceil(_STEPS_AN_EFFORT * share)
    # A quarter goes to the first anneal, if the rest is enough for a reheat.
    reheats = int((steps - min(steps / 4, _LONGEST_ANNEAL)) / _REHEAT_STEPS)
    return Budget(steps, islands, steps - reheats * _REHEAT_STEPS, _REHEAT_STEPS)
