"""Bounds and proofs against enumeration, over extreme scales, shifted and degenerate boxes and both dtypes.

A bound is held against the value of the enumerated optimum in exact rational arithmetic, with no tolerance.
Small binary problems would all be solved by elimination, so each method is forced on them in turn.
"""

import collections
import contextlib
import itertools
import math
import warnings
from collections.abc import Iterator
from fractions import Fraction
from typing import Any
from unittest import mock

import jax
import numpy as np
from common import exact, harness

import jaxqp

_BINARY = "jaxqp._proof.binary."
# Good points would hide a false bound, and so would trying every vertex.
_UNAIDED = {
    "jaxqp._proof.single_problem.Task._search": lambda task: task.start,
    "jaxqp._proof.enumeration._MOST_FREE": 0,
    _BINARY + "graph.Graph.climb": lambda graph, spins: spins,
}
_TREE = _UNAIDED | {_BINARY + "elimination.find": lambda *_: None}
_SWEEPS = _UNAIDED | {
    _BINARY + "elimination._MOST_HOST_WORK": 16,
    _BINARY + "graph_branching._ROOT_SECONDS": math.inf,
}
_SPARSE = {_BINARY + "graph_branching._MOST_SPARSE_DEGREE": math.inf}
METHODS: dict[str, dict[str, Any]] = {
    "as chosen": {},
    "elimination": _UNAIDED,
    "sweeps": _SWEEPS,
    "conditioning": _SWEEPS | {_BINARY + "elimination._MOST_TABLE_BYTES": 256},
    "odd cycles": _TREE | _SPARSE | {_BINARY + "graph_branching._MOST_SEMIDEFINITE_NODES": 0},
    "odd cycles first": _TREE | _SPARSE,
    "semidefinite": _TREE | {_BINARY + "graph_branching._MOST_SPARSE_DEGREE": 0},
}


@contextlib.contextmanager
def forced(method: str) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for name, value in METHODS[method].items():
            stack.enter_context(mock.patch(name, value))
        yield


def generate(rng: np.random.Generator, count: int, n: int, dtype: Any) -> list[np.ndarray]:
    def some(*shares: float) -> np.ndarray:
        return rng.random((count, n)) < rng.choice(shares, (count, 1))

    G = rng.normal(size=(count, n, n)) * (rng.random((count, n, n)) < rng.choice([0.3, 1, 1], (count, 1, 1)))
    kind = rng.integers(6, size=(count, 1, 1))
    C = np.select(
        [kind == 0, kind == 1, kind == 2], [G @ G.mT, -G @ G.mT, (G + G.mT) * (1 - np.eye(n))], G + G.mT
    )
    d = rng.normal(size=(count, n)) * ~some(0, 0, 1)
    lower = np.where(some(0, 1), 0, -rng.uniform(0, 2, (count, n))) + rng.normal(
        size=(count, n)
    ) * rng.choice([0, 0, 1, 100], (count, 1))
    upper = lower + rng.uniform(0.1, 3, (count, n)) * ~some(0, 0, 0.3) * np.where(some(0, 0, 0.3), 1e-5, 1)
    whole = rng.random((count, 1)) < 0.2
    C, d = np.where(whole[..., None], (3 * C).round(), C), np.where(whole, (3 * d).round(), d)
    lower, upper = np.where(whole, lower.round(), lower), np.where(whole, upper.round(), upper)
    unit = 10 ** (rng.uniform(-1, 1, (count, n)) * rng.choice([0, 4], (count, 1)) * ~whole)
    worth = 10 ** (rng.uniform(-8, 8, (count, 1)) * ~whole)
    C = (worth * unit)[..., None] * C * unit[:, None]
    constant = worth[:, 0] * rng.choice([0, 0, 1, 1e3], count)
    return [
        part.astype(dtype)
        for part in ((C + C.mT) / 2, worth * unit * d, lower / unit, upper / unit, constant)
    ]


def exact_minimum(*data: np.ndarray) -> Fraction:
    C, d, lower, upper, constant = (np.asarray(part, float) for part in data)
    unit = 2 ** np.log2(np.where(upper > lower, upper - lower, 1)).round()
    x = exact.enumerate_minimum(unit[:, None] * C * unit, unit * d, lower / unit, upper / unit)[1] * unit
    C, d, x = (np.vectorize(Fraction)(part) for part in (C, d, x))
    return x @ (C @ x + d) + Fraction(float(constant))


def run(
    seed: int, count: int, n: int, dtype: Any, efforts: tuple[float, ...] = (1e-4, 1)
) -> collections.Counter[str]:
    data = generate(np.random.default_rng([seed, n]), count, n, dtype)
    problem, truth = jaxqp.BoxQP(*data), [exact_minimum(*one) for one in zip(*data, strict=True)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxqp.SolverWarning)
        proof = jaxqp.minimize(problem, jaxqp.BranchAndBound(max_nodes=500))
        cut_short = jaxqp.minimize(problem, jaxqp.BranchAndBound(max_nodes=1))
    bounds = [
        proof.bound,
        cut_short.bound,
        *(jaxqp.lower_bound(problem, effort=effort) for effort in efforts),
    ]
    counts = collections.Counter(problems=count, proved=int(np.sum(proof.status == jaxqp.Status.OPTIMAL)))
    for bound in map(np.asarray, bounds):
        counts["bounds"] += count
        counts["not finite"] += int(np.sum(~np.isfinite(bound)))
        counts["cut off the truth"] += sum(float(b) > best for b, best in zip(bound, truth, strict=True))
    return counts


def generate_binary(rng: np.random.Generator, n: int, dtype: Any) -> list[np.ndarray]:
    """Sparse and dense graphs, some in blocks, with ties, zeros, penalties and weights of many sizes."""
    groups = rng.integers(rng.choice([1, 1, 2]), size=n)
    linked = (rng.random((n, n)) < rng.choice([0.25, 0.5, 0.8, 1])) & (groups == groups[:, None])
    linked[0] |= rng.random() < 0.3
    draws = {
        "signs": lambda *shape: rng.choice([-1.0, 1], shape),
        "equal": lambda *shape: np.ones(shape),
        "integers": lambda *shape: rng.integers(-7, 8, shape).astype(float),
        "reals": lambda *shape: rng.normal(size=shape),
        "signed tenths": lambda *shape: rng.choice([0.1, 0.1, 0.1, -0.1], shape),
        "tenths": lambda *shape: rng.integers(1, 4, shape) / 10,
        "wide": lambda *shape: rng.normal(size=shape) * 10 ** rng.uniform(-6, 6, shape),
        "penalties": lambda *shape: np.where(rng.random(shape) < 0.2, 1e9, rng.normal(size=shape)),
    }
    draw = draws[rng.choice(list(draws))]
    C = np.triu(draw(n, n) * linked, 1) * rng.choice([1, 1, 2.0**-40, 1e7])
    C, d = C + C.T, draw(n) * rng.choice([0, 0, 1]) * np.abs(C).max() / np.abs(draw(n, n)).max()
    lower, upper = -np.ones(n), np.ones(n)
    if (box := rng.integers(6)) == 0:
        lower, d = np.zeros(n), d - C.sum(axis=1)
    elif box == 1:
        lower, upper = -rng.uniform(0.5, 1.5, n), rng.uniform(0.5, 1.5, n)
        upper, C = np.where(rng.random(n) < 0.1, lower, upper), C - np.diag(np.abs(d))
    elif box < 4:
        lower, upper = np.zeros(n), upper * rng.choice([1, 2, 0.3])
    return [np.asarray(part, dtype) for part in (C, d, lower, upper, rng.choice([0, 0, 1e3]))]


def vertex_values(*data: np.ndarray) -> np.ndarray:
    """f at every vertex, in rationals. Bit i of a place puts variable i on its upper bound."""
    C, d, lower, upper, constant = (np.vectorize(Fraction, [object])(part.astype(float)) for part in data)
    width = upper - lower
    pairs, singles = 2 * width[:, None] * C * width, width * (2 * C @ lower + d + np.diagonal(C) * width)
    scale = max(number.denominator for number in (*pairs.ravel(), *singles))
    values = np.array([0], object)
    for i, single in enumerate(singles):
        gains = np.array([int(single * scale)], object)
        for pair in pairs[i, :i]:
            gains = np.r_[gains, gains + int(pair * scale)]
        values = np.r_[values, values + gains]
    return values * Fraction(1, scale) + (lower @ (C @ lower + d) + constant)


def run_binary(seed: int, count: int, n: int, dtype: Any, method: str) -> collections.Counter[str]:
    """`OPTIMAL` is false if the point is worse than the optimum by over 1e-9 of the size of its terms."""
    rng, counts = np.random.default_rng([seed, n, *method.encode()]), collections.Counter(problems=count)
    for _ in range(count):
        data = generate_binary(rng, n, dtype)
        problem, values = jaxqp.BoxQP(*data), vertex_values(*data)
        with warnings.catch_warnings(), forced(method):
            warnings.simplefilter("ignore", jaxqp.SolverWarning)
            solvers = jaxqp.BranchAndBound(0), jaxqp.BranchAndBound(0, max_nodes=1)
            proof, cut_short = (jax.device_get(jaxqp.minimize(problem, solver)) for solver in solvers)
        counts["proved"] += proof.status == jaxqp.Status.OPTIMAL
        counts["nodes"] += int(proof.steps)
        for solution in (proof, cut_short):
            x, best = solution.x.astype(float), values.min()
            excess = values[(x == data[3]) @ 2 ** np.arange(n)] - best
            terms = np.abs(x) @ (2 * np.abs(data[0]) @ np.abs(x) + np.abs(data[1])) + abs(data[4])
            counts["cut off the truth"] += not float(solution.bound) <= best
            counts["false OPTIMAL"] += solution.status == jaxqp.Status.OPTIMAL and excess > 1e-9 * terms
    return counts


def run_chains(seed: int, count: int, n: int, dtype: Any) -> collections.Counter[str]:
    """Problems too large to enumerate, in which a variable meets only the next three, in a hidden order.

    They have real weights and a zero diagonal, and most have no linear term. Dynamic programming gives the
    optimum.
    """
    rng, counts = np.random.default_rng([seed, n]), collections.Counter(problems=count)
    for _ in range(count):
        weights = rng.normal(size=(n, 3)) if rng.random() < 0.5 else rng.choice([0.1, 0.1, 0.1, -0.1], (n, 3))
        weights = (weights * (rng.random((n, 3)) < rng.choice([0.3, 0.6, 1]))).astype(dtype)
        d = (rng.normal(size=n) * rng.choice([0, 0, 0, 1])).astype(dtype)
        sides = np.array([(0, 1), (0, 2), (0, 0.3), (-1, 1), (-3, 0), (-0.7, 5)], dtype)[rng.integers(6)]
        C, order = sum(np.diag(weights[k:, k - 1], k) for k in (1, 2, 3)), rng.permutation(n)
        solution = jaxqp.minimize(jaxqp.BoxQP(C[order][:, order], d[order], *sides), jaxqp.BranchAndBound(0))
        best = _chain_minimum(weights, d, sides)
        counts["proved"] += int(solution.status == jaxqp.Status.OPTIMAL)
        counts["cut off the truth"] += not float(solution.bound) <= best
        counts["wrong value"] += not math.isclose(solution.value, best, rel_tol=1e-6, abs_tol=1e-12)
    return counts


def _chain_minimum(*data: np.ndarray) -> Fraction:
    """Row i of the weights couples variable i to those one, two and three places before it."""
    weights, d, sides = (np.vectorize(Fraction, [object])(part.astype(float)) for part in data)
    least = {(0, 0, 0): Fraction(0)}
    for row, own in zip(weights, d, strict=True):
        before, least = least, {}
        for (last, value), x in itertools.product(before.items(), sides):
            state, total = (x, *last[:2]), value + x * (own + row @ last)
            least[state] = min(total, least.get(state, total))
    return min(least.values())


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--problems", type=int, default=5000)
    parser.add_argument("--sizes", type=int, nargs="+", default=[1, 3, 6, 9])
    parser.add_argument("--binary-size", type=int, default=11)
    parser.add_argument("--parts", nargs="+", choices=["boxes", "binary"], default=["boxes", "binary"])
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    report = harness.Report(arguments)
    jax.config.update("jax_enable_x64", True)
    for dtype in (np.float64, np.float32):
        for method in METHODS if "binary" in arguments.parts else ():
            count = -(-arguments.problems // (2 * len(METHODS)))
            counts = run_binary(arguments.seed, count, arguments.binary_size, dtype, method)
            report.row("Binary problems", {"dtype": dtype.__name__, "method": method, **counts})
        if "binary" in arguments.parts:
            counts = run_chains(arguments.seed, -(-arguments.problems // 10), 60, dtype)
            report.row("Chains of 60 variables", {"dtype": dtype.__name__, **counts})
    for dtype in (np.float64, np.float32):
        for n in arguments.sizes if "boxes" in arguments.parts else ():
            counts = run(arguments.seed, arguments.problems // (2 * len(arguments.sizes)), n, dtype)
            report.row("Against enumeration", {"dtype": dtype.__name__, "n": n, **counts})


if __name__ == "__main__":
    main()
