"""A time limit holds whatever a stage takes. The stages are held up, so that no test rests on a timing."""

import threading

import numpy as np
import pytest
import scipy.sparse

import jaxqp
from jaxqp import BoxQP, GlobalSearch, Status
from jaxqp._driver import eager_call, timed_search
from jaxqp._driver.host_search import HostLoop


@pytest.fixture
def cut_without(monkeypatch):
    """The cut of a bipartite graph as a share of the best, from a first call in which a stage never ends."""
    rng, size, released = np.random.default_rng(0), 600, threading.Event()
    W = scipy.sparse.coo_array(
        (np.ones(900), (np.arange(900) % 300, 300 + rng.permutation(900) % 300)), (size,) * 2
    )

    def cut(stage, limit):
        def run_stage(loop, own, *arguments, usual=HostLoop.run_stage):
            return released.wait() if own is getattr(loop.stages, stage) else usual(loop, own, *arguments)

        monkeypatch.setattr(HostLoop, "run_stage", run_stage)
        monkeypatch.setattr(eager_call, "_compiled", set())
        solution = jaxqp.maximize(BoxQP.from_maxcut(W + W.T), GlobalSearch(time_limit=limit))
        assert solution.status == Status.CONVERGED and (abs(solution.x) == 1).all()
        return float(solution.value) / W.sum(), int(solution.steps)

    yield cut
    released.set()


def test_with_no_round_the_answer_is_a_local_optimum(cut_without, monkeypatch):
    monkeypatch.setattr(timed_search, "_SHORTEST_KEPT", 0.1)
    share, steps = cut_without("survey", 0.1)
    assert 2 / 3 <= share < 1 and steps == 0


def test_a_short_limit_waits_for_an_anneal_and_not_for_a_round(cut_without):
    share, steps = cut_without("wave", 0.1)
    assert share > 0.95 and steps > 0
