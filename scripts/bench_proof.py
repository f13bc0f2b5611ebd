"""`BranchAndBound` beside SCIP and Gurobi on public instances, and `upper_bound` against their optima."""

import argparse
import functools
import json
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from common import harness, peers

import jaxqp

GAP = 1e-4


class Result(NamedTuple):
    value: float
    bound: float
    seconds: float
    nodes: int
    first_call_seconds: float | None = None

    @property
    def gap(self) -> float:
        return abs(self.bound - self.value) / (abs(self.value) or 1)


def ours(problem: jaxqp.BoxQP, sense: str, limit: float) -> Result:
    """The first call for a size compiles, within its time limit. The second is the one to compare."""
    verb = jaxqp.maximize if sense == "max" else jaxqp.minimize
    solve = functools.partial(verb, problem, jaxqp.BranchAndBound(GAP, limit))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxqp.SolverWarning)
        first = harness.timed(solve)[1]
        solution, seconds = harness.timed(solve)
    return Result(float(solution.value), float(solution.bound), seconds, int(solution.steps), first)


def _terms(problem: jaxqp.BoxQP) -> tuple[Any, ...]:
    """f on [0, 1]ⁿ: its products, linear term and constant, and whether a user would declare x binary."""
    H, d, lower, upper = (part[0] for part in peers.Data.of(problem))
    H, width = scipy.sparse.csr_array(H), upper - lower
    constant = float(problem.value(lower))
    d, H = width * (H @ lower + d), scipy.sparse.diags_array(width) @ H @ scipy.sparse.diags_array(width)
    pairs = scipy.sparse.coo_array(scipy.sparse.triu(H, 1) + scipy.sparse.diags_array(H.diagonal() / 2))
    return list(zip(pairs.row, pairs.col, pairs.data, strict=True)), d, constant, not H.diagonal().any()


def scip(problem: jaxqp.BoxQP, sense: str, limit: float) -> Result | None:
    if (module := harness.peer("pyscipopt")) is None:
        return None
    pairs, d, constant, binary = _terms(problem)
    model = module.Model()
    model.hideOutput()
    model.setParams({"limits/time": limit, "limits/gap": GAP})
    x, objective = [model.addVar(vtype="B" if binary else "C", lb=0, ub=1) for _ in d], model.addVar(lb=None)
    f = (
        module.quicksum(v * x[i] * x[j] for i, j, v in pairs)
        + module.quicksum(v * x[i] for i, v in enumerate(d))
        + constant
    )
    model.addCons(objective <= f if sense == "max" else objective >= f)
    model.setObjective(objective, sense + "imize")
    seconds = harness.timed(model.optimize)[1]
    return Result(model.getPrimalbound(), model.getDualbound(), seconds, model.getNNodes())


def gurobi(problem: jaxqp.BoxQP, sense: str, limit: float) -> Result | None:
    if (module := harness.peer("gurobipy")) is None:
        return None
    pairs, d, constant, binary = _terms(problem)
    model = module.Model()
    for name, value in {"OutputFlag": 0, "NonConvex": 2, "TimeLimit": limit, "MIPGap": GAP}.items():
        model.setParam(name, value)
    x = [model.addVar(vtype="B" if binary else "C", lb=0, ub=1) for _ in d]
    f = module.quicksum(v * x[i] * x[j] for i, j, v in pairs) + module.LinExpr(list(d), x) + constant
    model.setObjective(f, module.GRB.MAXIMIZE if sense == "max" else module.GRB.MINIMIZE)
    seconds = harness.timed(model.optimize)[1]
    return Result(model.ObjVal, model.ObjBound, seconds, int(model.NodeCount))


SOLVERS = {"jaxqp": ours, "scip": scip, "gurobi": gurobi}


def is_valid(bound: float, instance: harness.Listed) -> bool:
    """Listed values are rounded to nine digits."""
    return (bound - instance.value) * (1 if instance.sense == "max" else -1) >= -1e-8 * abs(instance.value)


def proofs(report: harness.Report, arguments: argparse.Namespace) -> None:
    saved = json.loads(arguments.resume.read_text()) if arguments.resume and arguments.resume.exists() else {}
    results: dict[str, list[Result]] = {}
    for instance in harness.listed(*arguments.instances):
        problem = harness.read(instance)
        for name in arguments.solvers:
            key = f"{name} {instance.name} {arguments.time_limit:g} {arguments.dtype}"
            result = (
                Result(*saved[key])
                if key in saved
                else SOLVERS[name](problem, instance.sense, arguments.time_limit)
            )
            if result is None:
                continue
            saved[key] = result
            if arguments.resume:
                arguments.resume.with_suffix(".partial").write_text(json.dumps(saved))
                arguments.resume.with_suffix(".partial").replace(arguments.resume)
            results.setdefault(name, []).append(result)
            row = {
                "instance": instance.name,
                "solver": name,
                "s": result.seconds,
                "first call, s": result.first_call_seconds,
            }
            report.row(
                "Proofs",
                row
                | {"nodes": result.nodes, "gap": result.gap, "bound holds": is_valid(result.bound, instance)},
            )
    for name, runs in results.items():
        times = np.array([run.seconds for run in runs if run.gap <= 1.001 * GAP])
        within = {
            f"{limit:g} s": int((times <= limit).sum())
            for limit in (0.1, 0.3, 1, 3, 10, arguments.time_limit)
        }
        report.row(
            "Proved within",
            {"solver": name, "instances": len(runs), **within, "largest gap": max(run.gap for run in runs)},
        )


def bounds(report: harness.Report, arguments: argparse.Namespace) -> None:
    excess, times, valid = [], [], 0
    for instance in harness.listed(*arguments.instances):
        problem, bound_of = (
            harness.read(instance),
            jaxqp.upper_bound if instance.sense == "max" else jaxqp.lower_bound,
        )
        bound_of(problem).block_until_ready()
        bound, seconds = harness.timed(functools.partial(bound_of, problem))
        valid += is_valid(float(bound), instance)
        excess.append(100 * abs(float(bound) / instance.value - 1))
        times.append(seconds)
    row = {
        "instances": len(excess),
        "bound holds": valid,
        "within 0.01%": int(np.sum(np.array(excess) <= 0.01)),
    }
    report.row(
        "Bounds at effort 1",
        row | {"median excess, %": float(np.median(excess)), "largest, %": max(excess), "most s": max(times)},
    )


def main() -> None:
    parts = {part.__name__: part for part in (proofs, bounds)}
    parser = harness.parser(__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=["proofs"])
    parser.add_argument(
        "--instances", nargs="+", default=["spar/*"], metavar="PATTERN", help="paths in boxes.csv"
    )
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    parser.add_argument("--time-limit", type=float, default=60)
    parser.add_argument(
        "--resume", type=Path, metavar="FILE", help="keep results here, and skip those already in it"
    )
    arguments = parser.parse_args()
    report = harness.Report(arguments, ["pyscipopt", "gurobipy"])
    for name in arguments.parts:
        parts[name](report, arguments)


if __name__ == "__main__":
    main()
