"""Larger problems with rows: Maros and Mészáros's set beside PIQP and qpax, a dense batch, and long horizons.

It needs the `bench` extra, and the public problems. Every solver has its default options, but qpax gets a
tolerance of 1e-8. A problem is solved if the solver claims success, and the value and every row are right to
1e-6, relative.
"""

import argparse
import functools
import statistics
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from common import harness, public_rows, random_rows, row_peers
from common.public_rows import Arrays
from common.row_peers import Inequalities, by_jaxqp

import jaxqp
from jaxqp import Status

# Rounds of timing stop once a problem has had this many seconds of them.
ENOUGH_SECONDS = 2


class Run(NamedTuple):
    """`wait` is how much longer the first call took than a warm one, which took `seconds`."""

    solved: bool
    error: float
    seconds: float
    wait: float


def _runs(
    contestants: dict[str, Callable[[], Any]], arrays: Arrays, value: float, repeats: int
) -> tuple[dict[str, Any], dict[str, Run]]:
    """Each contestant returns x and whether it claims success, and perhaps more."""
    first = {name: harness.timed(run) for name, run in contestants.items()}
    rounds: list[dict[str, float]] = []
    while len(rounds) < repeats and sum(sum(one.values()) for one in rounds) < ENOUGH_SECONDS:
        rounds.append({name: harness.timed(run)[1] for name, run in contestants.items()})
    runs = {}
    for name, ((x, claim, *_), cold) in first.items():
        error, warm = float(np.max(arrays.errors(x, value))), statistics.median(one[name] for one in rounds)
        runs[name] = Run(bool(claim) and error <= 1e-6, error, warm, cold - warm)
    return {name: result for name, (result, _) in first.items()}, runs


def _jaxqp(problem: jaxqp.QP, solver: Any) -> tuple[Any, ...]:
    solution = jaxqp.minimize(problem, solver)
    return solution.x, solution.success, solution.status, solution.steps


def _qpax(arrays: Arrays) -> Callable[[], Any]:
    data = [jnp.asarray(part) for part in (arrays.H, arrays.c, *row_peers.one_sided(arrays))]
    solve = jax.jit(functools.partial(harness.peer("qpax").solve_qp, solver_tol=1e-8, max_iter=100))
    # It seldom reports that it has reached this tolerance, so its x alone is judged.
    return lambda: (solve(*data)[0], True)


def _maros(folder: str, form: str, report: harness.Report, arguments: argparse.Namespace) -> None:
    table, solver = f"{folder}, {form}", jaxqp.InteriorPoint() if arguments.interior else None
    instances, found, false = public_rows.listed(*(f"{folder}/{name}*" for name in arguments.only)), [], 0
    for instance in instances:
        arrays = instance.arrays().dense() if form == "dense" else instance.arrays()
        problem, building = harness.timed(arrays.problem)
        contestants = {"jaxqp": functools.partial(_jaxqp, problem, solver), "PIQP": row_peers.piqp(arrays)}
        contestants |= {"qpax": _qpax(arrays)} if form == "dense" and not arguments.no_qpax else {}
        try:
            results, runs = _runs(contestants, arrays, instance.value, arguments.repeats)
        except ValueError as error:
            print(f"{instance.path.stem} is refused: {error}")
            continue
        ours, (_, claim, status, steps) = runs["jaxqp"], results["jaxqp"]
        false += (bool(claim) and not ours.solved) or Status(status) in (Status.INFEASIBLE, Status.UNBOUNDED)
        found.append(runs)
        row = {
            "problem": instance.path.stem,
            "n x m": f"{arrays.A.shape[1]} x {arrays.A.shape[0]}",
            "status": Status(status).name,
            "steps": int(steps),
            "error": ours.error,
            "building, s": building,
            "compiling, s": ours.wait,
            **{f"{name}, ms": 1e3 * run.seconds for name, run in runs.items()},
            "unsolved by": " ".join(name for name, run in runs.items() if not run.solved) or None,
        }
        report.row(table, row)
        # Each compiled kernel takes memory mappings, of which a process has only so many.
        jax.clear_caches()
    for name in found[0] if found else ():
        both = [runs for runs in found if runs[name].solved and runs["jaxqp"].solved]
        ratios = [runs[name].seconds / runs["jaxqp"].seconds for runs in both]
        waits = [runs[name].wait for runs in found]
        row = {
            "solver": name,
            "solved": f"{sum(runs[name].solved for runs in found)} of {len(instances)}",
            "false claims": false if name == "jaxqp" else None,
            "its time over jaxqp's where both solve, geometric mean": statistics.geometric_mean(ratios)
            if both
            else None,
            "compiling, median s": None if name == "PIQP" else statistics.median(waits),
            "compiling, most s": None if name == "PIQP" else max(waits),
        }
        report.row(f"{table}: over all problems", row)


def batch(report: harness.Report, arguments: argparse.Namespace) -> None:
    data = Inequalities.random(arguments.batch, 100, 150)
    exact, there = row_peers.by_daqp(data).result, data.on_device()
    solvers = {
        "jaxqp": lambda one: by_jaxqp(one).x,
        "InteriorPoint": lambda one: by_jaxqp(one, jaxqp.InteriorPoint()).x,
        "qpax": row_peers.by_qpax,
    }
    for task, transform in (("x", jax.vmap), ("gradient", row_peers.gradient_of)):
        compiled = {name: harness.compile_timed(transform(solve), there) for name, solve in solvers.items()}
        calls = {name: functools.partial(function, there) for name, (function, _) in compiled.items()}
        results, seconds = harness.race(calls, arguments.repeats)
        for name, result in results.items():
            difference = result - exact if task == "x" else result.d - results["jaxqp"].d
            row = {
                "task": task,
                "solver": name,
                "compiling, s": compiled[name][1],
                "ms": 1e3 * seconds[name],
                "speed over qpax's": seconds["qpax"] / seconds[name],
                "difference from DAQP's x, or from jaxqp's gradient in d": float(abs(difference).max()),
            }
            report.row(f"Under jit, {arguments.batch} dense problems of 100 variables and 150 rows", row)


def banded(report: harness.Report, arguments: argparse.Namespace) -> None:
    table = "Banded control under jit. The memory is that of the program's arguments, temporaries and results"
    for horizon in arguments.horizons:
        arrays = random_rows.banded_control(horizon)
        problem, building = harness.timed(arrays.problem)
        compiled, wait = harness.compile_timed(jaxqp.minimize, problem)
        contestants = {"jaxqp": functools.partial(compiled, problem), "PIQP": row_peers.piqp(arrays)}
        results, seconds = harness.race(contestants, arguments.repeats)
        solution, x, memory = results["jaxqp"], results["PIQP"][0], compiled.memory_analysis()
        size = memory.argument_size_in_bytes + memory.temp_size_in_bytes + memory.output_size_in_bytes
        own = {"ms": 1e3 * seconds["jaxqp"], "MB": size / 1e6}
        first = report.tables.get(table, [own])[0]
        row = {
            "horizon": horizon,
            "n": len(x),
            "status": Status(solution.status).name,
            "steps": int(solution.steps),
            "error, beside PIQP": max(arrays.errors(solution.x, x @ (arrays.H @ x / 2 + arrays.c))),
            "building, s": building,
            "compiling, s": wait,
            "PIQP, ms": 1e3 * seconds["PIQP"],
            **own,
            "time over the first's": own["ms"] / first["ms"],
            "memory over the first's": own["MB"] / first["MB"],
        }
        report.row(table, row)


def main() -> None:
    parts = {
        "dense": functools.partial(_maros, "maros-small", "dense"),
        "sparse": functools.partial(_maros, "maros-small", "sparse"),
        "large": functools.partial(_maros, "maros-large", "sparse"),
        "batch": batch,
        "banded": banded,
    }
    parser = harness.parser(__doc__)
    parser.set_defaults(repeats=3)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument(
        "--only", nargs="+", default=[""], metavar="NAME", help="public problems that start so"
    )
    parser.add_argument("--interior", action="store_true", help="give even the smallest to InteriorPoint")
    parser.add_argument("--no-qpax", action="store_true", help="leave qpax out of the public problems")
    parser.add_argument("--batch", type=int, default=256, help="problems in the batch")
    parser.add_argument("--horizons", type=int, nargs="+", default=[200, 2000])
    arguments = parser.parse_args()
    # The tables count the failures.
    warnings.simplefilter("ignore", jaxqp.SolverWarning)
    report = harness.Report(arguments, ["daqp", "piqp", "qpax"])
    for name in arguments.parts:
        parts[name](report, arguments)


if __name__ == "__main__":
    main()
