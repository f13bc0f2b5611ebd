"""`GlobalSearch` beside simulated annealing, tabu search, multistart L-BFGS-B and Algorithm MAX."""

import argparse
import collections
import functools
import resource
import statistics
import time
from pathlib import Path

import jax
import numpy as np
import scipy.optimize
import scipy.sparse
from common import harness, large_penalties, penalties
from common.other_version import OtherVersion
from common.search_peers import dwave_samplers, local_methods

import jaxqp
from jaxqp import GlobalSearch


def run(problem: jaxqp.BoxQP, sense: str, solver: GlobalSearch, seed: int) -> tuple[float, float]:
    verb, key = jaxqp.maximize if sense == "max" else jaxqp.minimize, jax.random.key(seed)
    solution, seconds = harness.timed(functools.partial(verb, problem, solver, key=key))
    return float(solution.value), seconds


def search(problem: jaxqp.BoxQP, sense: str, solver: GlobalSearch, keys: int) -> tuple[list[float], float]:
    """The value for each key, and the median warm seconds."""
    run(problem, sense, GlobalSearch(0.01), 0)
    values, seconds = zip(*(run(problem, sense, solver, seed) for seed in range(keys)), strict=True)
    return list(values), statistics.median(seconds)


def reaches(value: float, instance: harness.Listed) -> bool:
    return (instance.value - value) * (1 if instance.sense == "max" else -1) <= 1e-6 * abs(instance.value)


def multistart(problem: jaxqp.BoxQP, instance: harness.Listed, seed: int, limit: float) -> float:
    """Seconds until L-BFGS-B from random starts reaches the optimum, or the limit."""
    C, d, rng = np.array(problem.quadratic), np.array(problem.linear), np.random.default_rng(seed)
    bounds = scipy.optimize.Bounds(np.array(problem.lower), np.array(problem.upper))

    def negated(x: np.ndarray) -> tuple[float, np.ndarray]:
        product = C @ x
        return -x @ (product + d), -2 * product - d

    began = time.perf_counter()
    while time.perf_counter() - began < limit:
        start = rng.uniform(bounds.lb, bounds.ub)
        if reaches(
            -scipy.optimize.minimize(negated, start, jac=True, method="L-BFGS-B", bounds=bounds).fun, instance
        ):
            break
    return time.perf_counter() - began


def spar(report: harness.Report, arguments: argparse.Namespace) -> None:
    instances = sorted(harness.listed("spar/*"), key=lambda one: one.n)
    found, ours, theirs = 0, [], []
    for instance in instances:
        problem = harness.read(instance)
        values, seconds = search(problem, "max", GlobalSearch(), arguments.keys)
        found += sum(reaches(value, instance) for value in values)
        if instance in instances[-30:]:
            ours.append(seconds)
            theirs.append(
                statistics.mean(multistart(problem, instance, seed, 3) for seed in range(arguments.keys))
            )
    row = {
        "found": f"{found} of {len(instances) * arguments.keys}",
        "30 largest: median ms": 1e3 * statistics.median(ours),
        "L-BFGS-B median ms": 1e3 * statistics.median(theirs),
        "ratio of totals": sum(theirs) / sum(ours),
        "median ratio": statistics.median(np.divide(theirs, ours)),
        "least ratio": min(np.divide(theirs, ours)),
    }
    report.row("spar at effort 1", row)


def binary(report: harness.Report, arguments: argparse.Namespace) -> None:
    """The peers get jaxqp's time, with one key."""
    sets = {"spin": ["spin/*"], "Biq Mac": ["biqmac/*"], "QPLIB": ["*QPLIB_3565*", "*QPLIB_5881*"]}
    for name, patterns in sets.items():
        found, times, other_times = collections.defaultdict(list), [], []
        for instance in harness.listed(*patterns):
            problem = harness.read(instance)
            values, seconds = search(problem, instance.sense, GlobalSearch(10), arguments.keys)
            found["jaxqp"] += [reaches(value, instance) for value in values]
            times.append(seconds)
            if arguments.against:
                runs = [arguments.against.search(instance.path, 10, seed) for seed in range(arguments.keys)]
                found["the other version"] += [reaches(value, instance) for value, _ in runs]
                other_times.append(statistics.median(taken for _, taken in runs))
            for peer, sample in dwave_samplers(problem, instance.sense).items():
                found[peer].append(reaches(sample(seconds, 0)[0], instance))
        row = {"set": name, **tally(found), "median s": statistics.median(times)}
        if other_times:
            row["total time over the other's"] = sum(times) / sum(other_times)
            row["largest ratio"] = max(np.divide(times, other_times))
        report.row("Optima found at effort 10", row)


def penalty(report: harness.Report, arguments: argparse.Namespace) -> None:
    """The peers get the time of effort 10."""
    for name, family in penalties.FAMILIES.items():
        found, times = collections.defaultdict(list), []
        for case in map(family, range(20)):
            problem = case.problem()
            feasible, optimal = case.judge(jaxqp.minimize(problem, GlobalSearch()).x)
            [value], seconds = search(problem, "min", GlobalSearch(10), 1)
            found["effort 1: feasible"].append(feasible)
            found["effort 1: optimal"].append(optimal)
            found["effort 10: optimal"].append(value <= case.optimum + 1e-6)
            times.append(seconds)
            for peer, sample in dwave_samplers(problem, "min").items():
                found[peer].append(sample(seconds, 0)[0] <= case.optimum + 1e-6)
        report.row("Penalty QUBOs", {"family": name, **tally(found), "median s": statistics.median(times)})


def large(report: harness.Report, arguments: argparse.Namespace) -> None:
    """How far each solver ends above the optimum, for each seed. The annealer's set-up is free."""
    for name in arguments.families:
        excess, optima = collections.defaultdict(list), []
        for seed in range(arguments.keys):
            case = large_penalties.shuffled(large_penalties.FAMILIES[name](seed), seed)
            problem = case.problem()
            run(problem, "min", GlobalSearch(time_limit=1e-3), 0)
            excess["jaxqp"].append(run(problem, "min", GlobalSearch(time_limit=10), seed)[0] - case.optimum)
            for peer, sample in dwave_samplers(problem, "min").items() if seed < arguments.peer_keys else ():
                excess[peer].append(sample(10, seed)[0] - case.optimum)
            optima.append(case.optimum)
        cells = {
            label: " ".join(f"{v:.0f}" for v in own) for label, own in ({"optima": optima} | excess).items()
        }
        report.row("Above the optimum after 10 s", {"family": name, **cells})


def huge(report: harness.Report, arguments: argparse.Namespace) -> None:
    """Compiling counts towards the minute."""
    case = large_penalties.shuffled(large_penalties.assignment(0, 100), 0)
    solution = jaxqp.minimize(case.problem(), GlobalSearch(time_limit=60))
    row = {"optimum": case.optimum, "value": float(solution.value), "feasible": case.judge(solution.x)[0]}
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    report.row("An assignment with 10,000 variables", row | {"peak MB": megabytes})


def tally(found: dict[str, list[bool]]) -> dict[str, str]:
    return {name: f"{sum(hits)} of {len(hits)}" for name, hits in found.items()}


def gset(report: harness.Report, arguments: argparse.Namespace) -> None:
    """All get the time that an effort takes: in the other version, if there is one."""
    gaps, overruns = collections.defaultdict(list), []
    for instance in harness.listed("gset/*"):
        problem = harness.read(instance)
        samplers = dwave_samplers(problem, "max")
        search(problem, "max", GlobalSearch(time_limit=0.1), 1)
        for effort in arguments.efforts:
            cuts, times = collections.defaultdict(list), []
            for seed in range(arguments.keys):
                solver = GlobalSearch(effort)
                if arguments.against:
                    cut, limit = arguments.against.search(instance.path, effort, seed)
                    cuts["the other version"].append(cut)
                    solver = GlobalSearch(time_limit=limit)
                cut, seconds = run(problem, "max", solver, seed)
                cuts["jaxqp"].append(cut)
                times.append(seconds)
                overruns.append(seconds / (solver.time_limit or seconds))
                for peer, sample in samplers.items() if not seed and effort == arguments.efforts[0] else ():
                    cuts[peer].append(sample(seconds, seed)[0])
            row = {"graph": instance.name, "s": statistics.median(times)}
            for name, values in cuts.items():
                row[f"{name}, %"] = 100 * (1 - statistics.mean(values) / instance.value)
                gaps[name, effort].append(row[f"{name}, %"])
            report.row(f"Gaps on Gset at effort {effort}", row)
    for (name, effort), own in gaps.items():
        row = {"solver": name, "effort": effort, "graphs": len(own), "mean gap, %": statistics.mean(own)}
        report.row("Gset, mean", row)
    if arguments.against:
        report.row("Time over the limit", {"least": min(overruns), "most": max(overruns)})


def minute(report: harness.Report, arguments: argparse.Namespace) -> None:
    for instance in harness.listed("gset/*"):
        if instance.n <= 2000:
            problem = harness.read(instance)
            for limit in (0.1, 3, 60):
                cut, seconds = run(problem, "max", GlobalSearch(time_limit=limit), 0)
                if cut >= instance.value:
                    break
            row = {"graph": instance.name, "s": seconds, "short of the best known": instance.value - cut}
            report.row("A minute at most", row)


def curves(report: harness.Report, arguments: argparse.Namespace) -> None:
    """Quality against wall time on two graphs, for the plot."""
    points: dict[str, dict[str, list[tuple[float, float]]]] = {}
    for instance in harness.listed("gset/G22.txt", "gset/G32.txt"):
        problem, runs = harness.read(instance), points.setdefault(instance.name, {})
        samplers = dwave_samplers(problem, "max") | local_methods(problem)
        for effort in (0.3, 3, 30):
            values, seconds = search(problem, "max", GlobalSearch(effort), arguments.keys)
            results = {"GlobalSearch": (statistics.mean(values), seconds)}
            for name, sample in samplers.items():
                results[name] = tuple(
                    np.mean([sample(seconds, seed) for seed in range(arguments.keys)], axis=0)
                )
            for name, (value, taken) in results.items():
                gap = 100 * (1 - value / instance.value)
                runs.setdefault(name, []).append((taken, gap))
                report.row(
                    "Quality against time",
                    {"graph": instance.name, "solver": name, "s": float(taken), "gap, %": gap},
                )
    if arguments.plot:
        plot(points, arguments.plot)


def plot(points: dict[str, dict[str, list[tuple[float, float]]]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    for axes, (graph, runs) in zip(figure.subplots(1, len(points), sharey=True), points.items(), strict=True):
        for name, run in runs.items():
            axes.plot(*zip(*run, strict=True), "o-", label=name)
        axes.set(title=graph, xscale="log", xlabel="seconds")
        axes.set_yscale("symlog", linthresh=0.1)
        axes.set_ylim(-0.01, 80)
        axes.tick_params(which="minor", labelbottom=False)
        axes.xaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_major_formatter("{x:g}")
    figure.axes[0].set_ylabel("gap to the best known cut, %")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right center")
    figure.savefig(path, dpi=110)


def scaling(report: harness.Report, arguments: argparse.Namespace) -> None:
    """A random graph of degree 6, and one ten times its size."""
    for n in (5_000, 50_000):
        rng = np.random.default_rng(0)
        edges = scipy.sparse.coo_array(
            (rng.choice([-1.0, 1.0], 3 * n), tuple(rng.integers(n, size=(2, 3 * n)))), (n, n)
        )
        problem = jaxqp.BoxQP.from_maxcut(edges + edges.T)
        solve = jax.jit(jaxqp.maximize).lower(problem).compile()
        solution, seconds = harness.timed(functools.partial(solve, problem))
        memory = solve.memory_analysis().temp_size_in_bytes / 1e6
        report.row(
            "Scaling", {"nonzeros": 6 * n, "ms a step": 1e3 * seconds / int(solution.steps), "MB": memory}
        )


def main() -> None:
    parts = {
        part.__name__: part for part in (spar, binary, penalty, large, huge, gset, minute, curves, scaling)
    }
    parser = harness.parser(__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--keys", type=int, default=5)
    parser.add_argument("--peer-keys", type=int, default=5, help="the large problems that the peers get too")
    families = large_penalties.FAMILIES
    parser.add_argument("--families", nargs="+", choices=families, default=list(families))
    parser.add_argument("--efforts", type=float, nargs="+", default=[10, 100], help="efforts on Gset")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw quality against time")
    parser.add_argument(
        "--against", type=lambda name: OtherVersion(Path(name)), metavar="FOLDER", help="another checkout"
    )
    arguments = parser.parse_args()
    report = harness.Report(arguments, ["dwave-samplers"])
    for name in arguments.parts:
        parts[name](report, arguments)


if __name__ == "__main__":
    main()
