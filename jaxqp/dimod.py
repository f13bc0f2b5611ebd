"""`GlobalSearch` as a dimod sampler. It needs dimod: `pip install dimod`."""

import secrets
from typing import Any

import jax
import numpy as np

from jaxqp._core.problem import BoxQP
from jaxqp._driver.solve import minimize
from jaxqp._matrices.convert import assemble
from jaxqp._solvers.search.global_search import GlobalSearch
from jaxqp._tools import checks

try:
    import dimod
except ImportError:
    raise ImportError("jaxqp.dimod needs dimod: pip install dimod") from None

__all__ = ["Sampler"]


class Sampler(dimod.Sampler):
    """A heuristic for binary quadratic models, with dimod's `sample`, `sample_qubo` and `sample_ising`.

    >>> samples = Sampler().sample_qubo({("a", "a"): -1, ("a", "b"): 3, ("b", "b"): -2})
    >>> float(samples.first.energy)
    -2.0
    """

    @property
    def parameters(self) -> dict[str, list[str]]:
        return {"num_reads": [], "seed": [], "time_limit": [], "effort": []}

    @property
    def properties(self) -> dict[str, Any]:
        return {}

    def sample(
        self,
        bqm: dimod.BinaryQuadraticModel,
        *,
        num_reads: int = 1,
        seed: int | None = None,
        time_limit: float | None = None,
        effort: float = 1,
        **unknown: Any,
    ) -> dimod.SampleSet:
        """The best point of each of `num_reads` independent searches, with the model's own energies.

        Args:
            bqm: the model, over bits or spins with any hashable labels.
            num_reads: the number of samples.
            seed: the same seed and effort give the same samples. By default it is random.
            time_limit: seconds for all the reads together, compiling included, in place of `effort`.
            effort: the work of each read, as in `GlobalSearch`.
        """
        self.remove_unknown_kwargs(**unknown)
        if not isinstance(bqm, dimod.BinaryQuadraticModel):
            raise TypeError(f"bqm must be a dimod.BinaryQuadraticModel, not {type(bqm).__name__}")
        solver, reads = GlobalSearch(effort, time_limit=time_limit), checks.count("num_reads", num_reads, 1)
        if isinstance(seed, bool) or not isinstance(seed, int | np.integer | None) or (seed or 0) < 0:
            raise ValueError(f"seed must be None or an integer from 0, not {seed!r}")
        seed = secrets.randbits(32) if seed is None else int(seed)
        labels = list(bqm.variables)
        x = _search(bqm, solver, reads, seed) if labels else np.zeros((reads, 0))
        samples = x.reshape(reads, len(labels)).astype(np.int8), labels
        return dimod.SampleSet.from_samples_bqm(samples, bqm, info={"seed": seed})


def _search(bqm: dimod.BinaryQuadraticModel, solver: GlobalSearch, reads: int, seed: int) -> np.ndarray:
    linear, (rows, columns, values) = bqm.to_numpy_vectors(list(bqm.variables))[:2]
    linear, values, own = np.asarray(linear, float), np.asarray(values, float), np.arange(len(linear))
    if not (np.isfinite(linear).all() and np.isfinite(values).all()):
        raise ValueError("bqm has a bias that is not finite")
    # A penalty can dwarf the objective, and a user of dimod has had no reason to ask JAX for float64.
    with jax.enable_x64(jax.default_backend() == "cpu" or jax.config.jax_enable_x64):  # type: ignore[attr-defined]
        if bqm.vartype is dimod.SPIN:
            problem = BoxQP.from_ising(assemble(rows, columns, values, len(own)), linear)
        else:
            entries = np.r_[rows, own], np.r_[columns, own], np.r_[values, linear]
            problem = BoxQP.from_qubo(assemble(*entries, len(own)))
        words = np.random.SeedSequence(seed).generate_state(2 * reads).reshape(reads, 2)
        keys = jax.random.wrap_key_data(
            jax.device_put(words[0] if reads == 1 else words), impl="threefry2x32"
        )
        return np.asarray(minimize(problem, solver, key=keys).x)
