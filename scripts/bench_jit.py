"""Small dense solves under the user's own `jit` and in plain calls: the wait for the first answer, and speed.

Each wait is the median over new processes, which take turns with the peer's. `--against FOLDER` names a
checkout of another version, which then takes turns too.
"""

import argparse
import functools
import json
import os
import statistics
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from common import harness, peers

import jaxqp


class Case(NamedTuple):
    """A `transform` over `count` problems with n variables. With `rows` they are nonnegative fits."""

    transform: str
    n: int
    count: int = 512
    rows: int = 0


CASES = {
    "one problem, n = 24": Case("jit", 24, 1),
    **{f"scan, n = {n}": Case("scan", n) for n in (8, 24)},
    **{f"vmap, n = {n}": Case("vmap", n, 4096 if n <= 16 else 512) for n in (4, 8, 16, 24, 40)},
    "vmap, NNLS 40 x 12": Case("vmap", 12, rows=40),
    "gradient, n = 24": Case("grad", 24),
    "gradient, NNLS 40 x 12": Case("grad", 12, rows=40),
}
PLAIN = [(4096, 4), (4096, 8), (4096, 16), (4096, 32), (1024, 64), (64, 256)]
FIRST = {
    f"{name}, {kind}": (count, ridge)
    for name, count in (("one problem", ()), ("512 problems", (512,)))
    for kind, ridge in (("easy", 1), ("Wishart", 0))
}


def data_of(case: Case) -> tuple[jax.Array, jax.Array]:
    if case.rows:
        rng = np.random.default_rng(0)
        return jnp.asarray(rng.normal(size=(case.count, case.rows, case.n))), jnp.asarray(
            rng.normal(size=(case.count, case.rows))
        )
    problem = jaxqp.examples.random_planted(
        0, case.n, batch=() if case.transform == "jit" else case.count
    ).problem
    return problem.quadratic, problem.linear


def function_of(case: Case, solver: str) -> Callable[..., Any]:
    """From the data of `data_of` to x, or to the gradient of ‖x‖² in all of the data."""

    def by_jaxqp(matrix: jax.Array, vector: jax.Array) -> jax.Array:
        fit = jaxqp.BoxQP.from_least_squares
        return jaxqp.minimize(fit(matrix, vector, 0) if case.rows else jaxqp.BoxQP(matrix, vector, -1, 1)).x

    def by_qpax(matrix: jax.Array, vector: jax.Array) -> jax.Array:
        qpax, n = harness.peer("qpax"), case.n
        H, d = (matrix.T @ matrix, -matrix.T @ vector) if case.rows else (2 * matrix, vector)
        box = (
            (-jnp.eye(n), jnp.zeros(n))
            if case.rows
            else (jnp.vstack([jnp.eye(n), -jnp.eye(n)]), jnp.ones(2 * n))
        )
        solve = (
            qpax.solve_qp_primal if case.transform == "grad" else lambda *a, **k: qpax.solve_qp(*a, **k)[0]
        )
        return solve(H, d, jnp.zeros((0, n)), jnp.zeros(0), *box, solver_tol=1e-8)

    one = by_jaxqp if solver == "jaxqp" else by_qpax
    return {
        "jit": one,
        "scan": lambda *data: jax.lax.scan(lambda _, pair: (None, one(*pair)), None, data)[1],
        "vmap": jax.vmap(one),
        "grad": jax.grad(lambda *data: jnp.sum(jax.vmap(one)(*data) ** 2), (0, 1)),
    }[case.transform]


def measure(name: str, solver: str) -> dict[str, float]:
    """In a new process: the seconds to a first answer, and the warm µs a problem."""
    jax.config.update("jax_enable_x64", True)
    harness.peer(solver)
    if name in FIRST:
        (batch, ridge), verb, kind = FIRST[name], jaxqp.minimize, jaxqp.BoxQP
        G = np.random.default_rng(0).standard_normal((*batch, 24, 24))
        return {
            "wait": harness.timed(lambda: verb(kind(G @ G.mT / 24 + ridge * np.eye(24), G[..., 0], -1, 1)))[1]
        }
    case = CASES[name]
    data, function = data_of(case), jax.jit(function_of(case, solver))
    wait = harness.timed(lambda: function(*data))[1]
    seconds = harness.race({name: lambda: function(*data)}, 99 if case.count == 1 else 7)[1][name]
    return {"wait": wait - seconds, "µs": 1e6 * seconds / case.count}


def in_new_processes(
    arguments: argparse.Namespace, name: str, solvers: list[str]
) -> dict[str, dict[str, float]]:
    here = Path(__file__).parents[1]
    contestants = {solver: (solver, here) for solver in solvers if harness.peer(solver)}
    contestants |= {"other": ("jaxqp", arguments.against)} if arguments.against else {}
    runs: dict[str, list[dict[str, float]]] = {label: [] for label in contestants}
    for _ in range(arguments.processes):
        for label, (solver, checkout) in contestants.items():
            command = [sys.executable, __file__, "--measure", name, solver]
            environment = os.environ | {"PYTHONPATH": str(checkout.resolve())}
            runs[label].append(json.loads(subprocess.check_output(command, env=environment)))
    return {
        label: {key: statistics.median(run[key] for run in own) for key in own[0]}
        for label, own in runs.items()
    }


def waits(report: harness.Report, arguments: argparse.Namespace) -> None:
    ratios = []
    for name in (name for name in CASES if any(word in name for word in arguments.only)):
        found = in_new_processes(arguments, name, ["jaxqp", "qpax"])
        row = {
            f"{label}, {unit}": found[label][key]
            for key, unit in (("wait", "s"), ("µs", "µs"))
            for label in found
        }
        ratio = found["jaxqp"]["wait"] / found["qpax"]["wait"] if "qpax" in found else None
        ratios += [ratio] if ratio else []
        report.row(
            "Under jit: the wait, and the time a problem", {"case": name, **row, "wait / qpax's": ratio}
        )
    if ratios:
        report.row(
            "The wait over qpax's", {"geometric mean": statistics.geometric_mean(ratios), "most": max(ratios)}
        )


def _with_success(transform: str) -> Callable[..., Any]:
    def one(data: tuple[jax.Array, jax.Array]) -> jax.Array:
        solution = jaxqp.minimize(jaxqp.BoxQP(*data, -1, 1))
        return jnp.where(solution.success, solution.x, jnp.nan)

    return jax.jit(jax.vmap(one) if transform == "vmap" else functools.partial(jax.lax.map, one))


def _kinds_of(case: Case) -> dict[str, jaxqp.BoxQP]:
    """Planted multipliers of 0.1 to 1, those a hundredth as large, and none planted at all."""
    strong, _, _, x = jaxqp.examples.random_planted(0, case.n, batch=case.count)
    weak = jaxqp.BoxQP(strong.quadratic, strong.linear - 0.99 * strong.gradient(x), -1, 1)
    return {
        "strong": strong,
        "weak": weak,
        "Wishart": jaxqp.examples.random_convex(0, case.n, batch=case.count),
    }


def jitted(report: harness.Report, arguments: argparse.Namespace) -> None:
    for name, case in CASES.items():
        if case.transform not in ("scan", "vmap") or case.rows or not harness.peer("daqp"):
            continue
        function, row, errors = _with_success(case.transform), {"case": name}, []
        for kind, problem in _kinds_of(case).items():
            ours = functools.partial(function, (problem.quadratic, problem.linear))
            contestants = {"jaxqp": ours, "daqp": peers.daqp(peers.Data.of(problem))}
            results, seconds = harness.race(contestants, arguments.repeats)
            row[kind] = seconds["daqp"] / seconds["jaxqp"]
            errors.append(np.abs(results["jaxqp"] - results["daqp"]).max())
        row["largest difference in x"] = float(np.max(errors))
        report.row("Under jit, with success read: DAQP's time over jaxqp's", row)


def plain(report: harness.Report, arguments: argparse.Namespace) -> None:
    for count, n in PLAIN:
        problem, _, _, x = jaxqp.examples.random_planted(0, n, batch=count)
        rival = peers.daqp(peers.Data.of(problem))
        contestants = {"jaxqp": functools.partial(jaxqp.minimize, problem)} | (
            {"daqp": rival} if rival else {}
        )
        results, seconds = harness.race(contestants, arguments.repeats)
        row = {
            "case": f"{count} x {n}",
            "µs a problem": 1e6 * seconds["jaxqp"] / count,
            "DAQP's time over that": seconds["daqp"] / seconds["jaxqp"] if rival else None,
            "largest error": float(np.abs(results["jaxqp"].x - x).max()),
        }
        report.row("Plain calls, beside DAQP", row)


def first(report: harness.Report, arguments: argparse.Namespace) -> None:
    for name in FIRST:
        found = {label: own["wait"] for label, own in in_new_processes(arguments, name, ["jaxqp"]).items()}
        share = {"share": found["jaxqp"] / found["other"]} if "other" in found else {}
        report.row("A plain call's first answer, n = 24, s", {"case": name, **found, **share})


def svm(report: harness.Report, arguments: argparse.Namespace) -> None:
    if (datasets := harness.peer("sklearn.datasets")) is None:
        return
    images, classes = datasets.load_digits(return_X_y=True)
    signed = images * np.where(classes % 2, 1, -1)[:, None]
    problem = jaxqp.BoxQP.from_hessian(signed @ signed.T, -1, 0, 1)
    results, seconds = harness.race({"svm": lambda: jaxqp.minimize(problem)}, 3)
    row = {
        "seconds": seconds["svm"],
        "steps": int(results["svm"].steps),
        "status": jaxqp.Status(results["svm"].status).name,
    }
    report.row("The linear SVM dual on digits, warm", row)


def main() -> None:
    parts = {part.__name__: part for part in (waits, jitted, plain, first, svm)}
    parser = harness.parser(__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument(
        "--only", nargs="+", default=[""], metavar="WORD", help="the waits whose names hold one"
    )
    parser.add_argument("--against", type=Path, metavar="FOLDER")
    parser.add_argument("--processes", type=int, default=3, help="new processes for each wait")
    parser.add_argument("--measure", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.measure:
        print(json.dumps(measure(*arguments.measure)))
        return
    report = harness.Report(arguments, ["daqp", "qpax"])
    for name in arguments.parts:
        parts[name](report, arguments)


if __name__ == "__main__":
    main()
