"""Other heuristics, each set up to run for a given time."""

import functools
import time
from collections.abc import Callable

import numpy as np
import scipy.optimize
import scipy.sparse
from common import harness, peers

import jaxqp

Sampler = Callable[[float, int], tuple[float, float]]
"""(seconds, seed) → (best value, seconds taken)"""


def dwave_samplers(problem: jaxqp.BoxQP, sense: str) -> dict[str, Sampler]:
    """For a binary problem. The annealer spends its time on one long run, which suits it best."""
    if (module := harness.peer("dwave.samplers")) is None:
        return {}
    import dimod

    sign, C = -1 if sense == "max" else 1, scipy.sparse.coo_array(peers.Data.of(problem).H[0]) / 2
    upper, spins = scipy.sparse.triu(2 * sign * C, 1, format="coo"), float(problem.lower[0]) == -1
    model = dimod.BQM.from_numpy_vectors(
        sign * (np.asarray(problem.linear) + (0 if spins else C.diagonal())),
        (upper.row, upper.col, upper.data),
        sign * (float(problem.constant) + spins * C.diagonal().sum()),
        "SPIN" if spins else "BINARY",
    )
    annealer = module.SimulatedAnnealingSampler()

    def anneal(sweeps: int, seed: int) -> tuple[float, float]:
        result, seconds = harness.timed(lambda: annealer.sample(model, num_sweeps=sweeps, seed=seed))
        return sign * result.first.energy, seconds

    long = 10_000_000 // (upper.shape[0] + upper.nnz // 8)
    per_sweep = (min(anneal(long, 0)[1] for _ in range(3)) - min(anneal(1, 0)[1] for _ in range(3))) / long

    def tabu(seconds: float, seed: int) -> tuple[float, float]:
        result, taken = harness.timed(
            lambda: module.TabuSampler().sample(model, timeout=max(int(1e3 * seconds), 1), seed=seed)
        )
        return sign * result.first.energy, taken

    # Set-up is not charged to the annealer. Tabu works on a dense copy, so it gets only the smaller graphs.
    samplers = {"annealing": lambda seconds, seed: anneal(max(int(seconds / per_sweep), 1), seed)}
    return samplers | ({"tabu": tabu} if upper.shape[0] <= 2000 else {})


def local_methods(problem: jaxqp.BoxQP) -> dict[str, Sampler]:
    """Restarts of L-BFGS-B, and of Algorithm MAX on the convex function that has the same vertex values."""
    C, constant = peers.Data.of(problem).H[0] / 2, float(problem.constant)
    shift = -scipy.sparse.linalg.eigsh(C, 1, which="SA")[0][0] * 1.001
    n = C.shape[0]
    convex = jaxqp.BoxQP(C + shift * scipy.sparse.eye_array(n), 0, -1, 1, constant - shift * n)

    def paper(start: np.ndarray) -> float:
        return float(jaxqp.maximize(convex, jaxqp.AlgorithmMax(), x0=start).value)

    def lbfgsb(start: np.ndarray) -> float:
        bounds = scipy.optimize.Bounds(-1, 1)
        return (
            constant
            - scipy.optimize.minimize(
                lambda x: (-x @ (C @ x), -2 * (C @ x)), start, jac=True, bounds=bounds
            ).fun
        )

    def restart(run: Callable[[np.ndarray], float], seconds: float, seed: int) -> tuple[float, float]:
        rng, began, best = np.random.default_rng(seed), time.perf_counter(), -np.inf
        while time.perf_counter() - began < seconds:
            best = max(best, run(rng.uniform(-1, 1, n)))
        return best, time.perf_counter() - began

    paper(np.zeros(n))
    return {"L-BFGS-B": functools.partial(restart, lbfgsb), "AlgorithmMax": functools.partial(restart, paper)}
