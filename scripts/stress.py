"""Random convex problems of mixed rank, degeneracy, scale and dtype, each judged without jaxqp's help.

Every problem is built around a known minimiser, so a claim of success can be held against both the
optimality conditions, in extended precision, and the optimal value.
"""

import collections
import itertools
import warnings
from typing import Any, NamedTuple

import jax
import numpy as np
from common import harness

import jaxqp

SOLVERS = {"newton": jaxqp.ProjectedNewton, "cg": jaxqp.ProjectedCG}


class Batch(NamedTuple):
    C: np.ndarray
    d: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    x0: np.ndarray
    best: np.ndarray


def generate(rng: np.random.Generator, count: int, n: int, dtype: Any) -> Batch:
    def share(*choices: float) -> np.ndarray:
        return rng.random((count, n)) < rng.choice(choices, (count, 1))

    digits, reach = (10, 8) if dtype == np.float64 else (4, 3)
    spectrum = 10 ** -(rng.random((count, n)) * rng.uniform(0, digits, (count, 1))) * ~share(0, 0, 0.2, 0.7)
    vectors = np.linalg.qr(rng.standard_normal((count, n, n))).Q * ~share(0, 0, 0, 0.1)[..., None]
    C = (vectors * spectrum[:, None]) @ vectors.mT

    best = rng.standard_normal((count, n)) * ~share(0, 0, 0.3)
    active, side, fixed = share(0, 0.3, 0.5, 0.9), rng.choice([-1, 1], (count, n)), share(0, 0, 0.1)
    below, above = (np.where(share(0, 0, 0.5, 1), np.inf, rng.uniform(0.01, 2, (count, n))) for _ in "ba")
    lower = best - np.where(fixed | (active & (side > 0)), 0, below)
    upper = best + np.where(fixed | (active & (side < 0)), 0, above)
    strength = 10 ** -(rng.random((count, n)) * rng.choice([1, 6], (count, 1))) * ~share(0, 0, 0.3, 1)
    d = active * side * strength - 2 * (C @ best[..., None])[..., 0]

    unit = 10 ** (rng.uniform(-1, 1, (count, n)) * rng.choice([0, reach], (count, 1)))
    worth = 10 ** rng.uniform(-reach, reach, (count, 1))
    x0 = rng.standard_normal((count, n)) * rng.choice([0, 3], (count, 1))
    C = (worth * unit)[..., None] * C * unit[:, None]
    parts = (C + C.mT) / 2, worth * unit * d, lower / unit, upper / unit, x0 / unit, best / unit
    return Batch(*(part.astype(dtype) for part in parts))


def judge(batch: Batch, solution: jaxqp.Solution) -> collections.Counter[str]:
    C, d, lower, upper, _, best = (part.astype(np.longdouble) for part in batch)
    x = np.asarray(solution.x).astype(np.longdouble)
    tol = 1e-10 if batch.C.dtype == np.float64 else 1e-5

    def times(matrix: np.ndarray, v: np.ndarray) -> np.ndarray:
        return (matrix * v[:, None]).sum(axis=-1)

    gradient, root = 2 * times(C, x) + d, np.sqrt(np.einsum("bii->bi", C))
    violation = np.maximum(np.where(x > lower, gradient, 0), np.where(x < upper, -gradient, 0))
    terms = abs(d) + 2 * times(abs(C), abs(x)) + root * (root * abs(x)).max(axis=1, keepdims=True) / 4
    excess = ((x - best) * (times(C, x + best) + d)).sum(axis=1)
    size = np.maximum(abs(best), abs(batch.x0).clip(None, abs(x)))
    value_terms = (size * (times(abs(C), size) + abs(d))).sum(axis=1)
    feasible = ((lower <= x) & (x <= upper)).all(axis=1)
    true = feasible & (violation <= tol * terms).all(axis=1) & (excess <= 100 * tol * value_terms + 1e-30)
    success, status = np.asarray(solution.success), np.asarray(solution.status)
    counts = collections.Counter(jaxqp.Status(code).name for code in status[~success])
    counts["problems"], counts["solved"] = len(x), int((success & true).sum())
    counts["false successes"] = int((success & ~true).sum())
    counts["NaN"] = int((np.isnan(x).any(axis=1) | np.isnan(solution.value)).sum())
    return counts


def run(solver: Any, seed: int, count: int, n: int, dtype: Any) -> collections.Counter[str]:
    batch = generate(np.random.default_rng([seed, n]), count, n, dtype)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxqp.SolverWarning)
        return judge(batch, jaxqp.minimize(jaxqp.BoxQP(*batch[:4]), solver, x0=batch.x0))


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--problems", type=int, default=100_000)
    parser.add_argument("--solver", choices=SOLVERS, default="newton")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    report = harness.Report(arguments)
    jax.config.update("jax_enable_x64", True)
    sizes, failures = (2, 5, 12, 24, 48), [status.name for status in jaxqp.Status][2:6]
    for dtype in (np.float64, np.float32):
        total: collections.Counter[str] = collections.Counter()
        for n in sizes:
            total.update(run(SOLVERS[arguments.solver](), arguments.seed, arguments.problems // 10, n, dtype))
        columns = itertools.chain(["problems", "solved", "false successes", "NaN"], failures)
        report.row(arguments.solver, {"dtype": dtype.__name__, **{name: total[name] for name in columns}})


if __name__ == "__main__":
    main()
