"""`GlobalSearch` against exact optima: small random problems, and very uneven weights."""

import argparse

import numpy as np
from common import exact, harness

import jaxqp


def small(report: harness.Report, arguments: argparse.Namespace) -> None:
    """Convex maximisation, and indefinite problems with more and less inward curvature, on random boxes."""
    rng, count = np.random.default_rng(arguments.seed), 400
    for n in (4, 6, 8, 10, 12):
        G = rng.normal(size=(count, n, n)) / np.sqrt(n)
        indefinite = (G + G.mT) / 2 + rng.choice([0, 0, 0.5], (count, 1, 1)) * np.eye(n)
        C = np.where(rng.random((count, 1, 1)) < 0.4, -G @ G.mT, indefinite)
        data = C, rng.normal(size=(count, n)), -rng.uniform(0, 2, (count, n)), rng.uniform(0, 2, (count, n))
        values = jaxqp.minimize(jaxqp.BoxQP(*data), jaxqp.GlobalSearch()).value
        best = [exact.enumerate_minimum(*one)[0] for one in zip(*data, strict=True)]
        report.row(
            "Against enumeration",
            {"n": n, "problems": count, "matched": int(np.isclose(values, best, 1e-6, 0).sum())},
        )


def uneven_weights(rng: np.random.Generator) -> tuple[np.ndarray, float]:
    """A spin glass of degree 5 whose weights span five orders of magnitude."""
    W = np.triu(
        (rng.random((100, 100)) < 0.05)
        * rng.choice([-1, 1], (100, 100))
        * 10 ** rng.uniform(0, 5, (100, 100)),
        1,
    )
    Q = W + W.T - np.diag((W + W.T).sum(axis=1))
    return Q, exact.qubo_minimum(Q)


def uneven(report: harness.Report, arguments: argparse.Namespace) -> None:
    rng = np.random.default_rng(arguments.seed)
    matrices, best = zip(*(uneven_weights(rng) for _ in range(20)), strict=True)
    values = jaxqp.minimize(jaxqp.BoxQP.from_qubo(np.array(matrices)), jaxqp.GlobalSearch(10)).value
    matched = int((np.asarray(values) - best <= 1e-9 * np.abs(best)).sum())
    report.row("Uneven weights, n = 100, effort 10", {"problems": 20, "matched": matched})


def main() -> None:
    parts = {part.__name__: part for part in (small, uneven)}
    parser = harness.parser(__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    report = harness.Report(arguments)
    for name in arguments.parts:
        parts[name](report, arguments)


if __name__ == "__main__":
    main()
