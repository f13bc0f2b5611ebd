"""`jaxqp.minimize` with no options on CUTEst beside PIQP, and on obstacle problems as they grow.

Set-up is the building of a `BoxQP` from a SciPy matrix: its checks, its layout and all of the analysis.
"""

import argparse
import concurrent.futures
import multiprocessing
import resource
import statistics
import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np
from common import harness, meshes, peers

import jaxqp

_MESHES = ["grid", "triangulation", "cube"]


def compare(report: harness.Report, instance: harness.Listed, repeats: int) -> tuple[float, float] | None:
    problem = harness.read(instance)
    data = peers.Data.of(problem)
    fields = data.H[0] / 2, *map(np.asarray, (problem.linear, problem.lower, problem.upper, problem.constant))
    problem, rival = jaxqp.BoxQP(*fields), peers.piqp(data)
    first = harness.timed(lambda: jaxqp.minimize(problem))[1]
    contestants = {
        "jaxqp": lambda: jaxqp.minimize(jaxqp.BoxQP(*fields)),
        "again": lambda: jaxqp.minimize(problem),
    }
    results, seconds = harness.race(contestants | ({"piqp": rival} if rival else {}), repeats)

    def error(value: float) -> float:
        return abs(float(value) - instance.value) / (abs(instance.value) or 1)

    ratios = [seconds.get("piqp", np.nan) / seconds[name] for name in contestants]
    row = {
        "problem": instance.name,
        "n": instance.n,
        "status": jaxqp.Status(results["jaxqp"].status).name,
        "steps": int(results["jaxqp"].steps),
        "error": error(results["jaxqp"].value),
        "ms": 1e3 * seconds["jaxqp"],
        "first call, s": first,
        "PIQP error": error(problem.value(results["piqp"][0])) if rival else None,
        "PIQP / jaxqp": ratios[0],
        "without set-up": ratios[1],
    }
    report.row("CUTEst and QPLIB", row)
    return tuple(ratios) if instance.n >= 1000 else None


def public(report: harness.Report, arguments: argparse.Namespace) -> None:
    ratios = [compare(report, one, arguments.repeats) for one in harness.listed("cutest/*", "*QPLIB_8792*")]
    means = np.exp(np.log([*filter(None, ratios)]).mean(axis=0)).tolist()
    report.row("n ≥ 1000, geometric mean", dict(zip(("PIQP / jaxqp", "without set-up"), means, strict=True)))


def _peak_bytes() -> int:
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    # There `ru_maxrss` starts from that of the parent.
    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


def _measure(data: meshes.Data, x64: bool) -> dict[str, Any]:
    jax.config.update("jax_enable_x64", x64)
    runs, peaks = [], []
    for _ in range(4):
        problem, building = harness.timed(lambda: jaxqp.BoxQP(*data))
        solution, solving = harness.timed(lambda problem=problem: jaxqp.minimize(problem))
        runs.append((building, solving))
        peaks.append(_peak_bytes())
        del problem
    building, solving = map(statistics.median, zip(*runs[1:], strict=True))
    return {
        "n": len(data[1]),
        "status": jaxqp.Status(solution.status).name,
        "steps": int(solution.steps),
        "s": building + solving,
        "of which set-up": building,
        "compile, s": sum(runs[0]) - building - solving,
        "peak GB, first call": peaks[0] / 1e9,
    }


def obstacle(report: harness.Report, arguments: argparse.Namespace) -> None:
    """Each in a process of its own, so that the memory is its own."""
    for mesh in (getattr(meshes, name) for name in arguments.meshes):
        for size in (arguments.side**2 // 10, arguments.side**2):
            with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
                row = process.submit(_measure, mesh(size), arguments.dtype == "float64").result()
            report.row("Obstacle", {"mesh": mesh.__name__, **row})


def gradient(report: harness.Report, arguments: argparse.Namespace) -> None:
    problem = jaxqp.examples.obstacle(round(arguments.side / 10**0.5))

    def loss(vectors: tuple[jax.Array, jax.Array], quadratic: Any) -> jax.Array:
        return jax.numpy.sum(jaxqp.minimize(jaxqp.BoxQP(quadratic, *vectors)).x ** 2)

    given = (problem.linear, problem.lower), problem.quadratic
    value, both = (harness.compile_timed(f, *given) for f in (loss, jax.value_and_grad(loss)))
    seconds = harness.race(
        {"solve": lambda: value[0](*given), "both": lambda: both[0](*given)}, arguments.repeats
    )[1]
    row = {
        "solve, s": seconds["solve"],
        "with the gradient": seconds["both"],
        "ratio": seconds["both"] / seconds["solve"],
    }
    report.row("Gradient under jit", row | {"compile, s": value[1], "and with the gradient": both[1]})


def main() -> None:
    parts = {"obstacle": obstacle, "public": public, "gradient": gradient}
    parser = harness.parser(__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument(
        "--side", type=int, default=1000, help="grid points along a side of the obstacle problem"
    )
    parser.add_argument("--meshes", nargs="+", choices=_MESHES, default=_MESHES)
    arguments = parser.parse_args()
    report = harness.Report(arguments, ["piqp"])
    for name in arguments.parts:
        parts[name](report, arguments)


if __name__ == "__main__":
    main()
