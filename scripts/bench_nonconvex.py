"""Nonconvex problems with rows: Algorithm MAX and the search, beside SCIP and restarts of SciPy's SLSQP.

A solver finds a problem's value if it comes within 1e-6 of it, relative, and meets every row to 1e-7.
"""

import collections
import functools
import statistics
import time
import warnings

import numpy as np
import scipy.optimize
from common import harness, public_rows, row_peers
from common.public_rows import Arrays

import jaxqp

# jaxqp gets each problem padded to one of these shapes, which costs it some time and saves much compiling.
SHAPES = (6, 12), (13, 13), (20, 20), (30, 21), (40, 28), (50, 35)


def finds(arrays: Arrays, x: np.ndarray, value: float) -> bool:
    """A value that is only the best known may be beaten."""
    x = np.clip(x, arrays.lower, arrays.upper)
    error, violation = arrays.errors(x, value)
    return violation <= 1e-7 and (
        error <= 1e-6 or x @ (arrays.H @ x / 2 + arrays.c) + arrays.constant < value
    )


def by_scip(arrays: Arrays, value: float, limit: float) -> float:
    """Its seconds until it has a point that is as good, or the limit. Building the model is free."""
    module = harness.peer("pyscipopt")
    model = module.Model()
    model.hideOutput()
    bounds = np.where(np.isfinite([arrays.lower, arrays.upper]), [arrays.lower, arrays.upper], None).T
    x, objective = [model.addVar(lb=low, ub=high) for low, high in bounds], model.addVar(lb=None)
    for row, *limits in zip(arrays.A, arrays.row_lower, arrays.row_upper, strict=True):
        terms = module.quicksum(row[j] * x[j] for j in np.flatnonzero(row))
        model.addCons(module.ExprCons(terms, *(side if np.isfinite(side) else None for side in limits)))
    quadratic = module.quicksum(arrays.H[i, j] / 2 * x[i] * x[j] for i, j in np.argwhere(arrays.H))
    model.addCons(
        objective >= quadratic + module.quicksum(map(lambda c, v: v * c, arrays.c, x)) + arrays.constant
    )
    model.setObjective(objective)
    model.setParams({"limits/time": limit, "limits/primal": value + 1e-6 * max(1, abs(value))})
    model.optimize()
    return model.getSolvingTime()


def by_slsqp(arrays: Arrays, value: float, seconds: float) -> bool:
    """Whether a run from a random point of the box finds the value. The last may end after the time."""
    rng, began = np.random.default_rng(0), time.perf_counter()
    A, b, G, h = row_peers.one_sided(arrays._replace(lower=arrays.c - np.inf, upper=arrays.c + np.inf))
    rows = [{"type": "ineq", "fun": lambda x: h - G @ x, "jac": lambda _: -G}] * bool(len(h))
    rows += [{"type": "eq", "fun": lambda x: A @ x - b, "jac": lambda _: A}] * bool(len(b))
    lower = np.where(np.isfinite(arrays.lower), arrays.lower, np.minimum(arrays.upper, 0) - 10)
    upper = np.where(np.isfinite(arrays.upper), arrays.upper, lower + 20)
    while time.perf_counter() - began < seconds:
        result = scipy.optimize.minimize(
            lambda x: (x @ (arrays.H @ x / 2 + arrays.c), arrays.H @ x + arrays.c),
            rng.uniform(lower, upper),
            jac=True,
            method="SLSQP",
            bounds=scipy.optimize.Bounds(arrays.lower, arrays.upper),
            constraints=rows,
            tol=1e-10,
        )
        if finds(arrays, result.x, value):
            return True
    return False


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--only", nargs="+", default=[""], metavar="NAME", help="problems that start so")
    parser.add_argument("--scip-limit", type=float, default=5, metavar="SECONDS")
    parser.set_defaults(repeats=3)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    report = harness.Report(arguments, ["pyscipopt"])
    listed = public_rows.listed(*(f"nonconvex/{name}*" for name in arguments.only))
    solvers = {
        "effort 1": jaxqp.GlobalSearch(),
        "effort 10": jaxqp.GlobalSearch(10),
        "MAX": jaxqp.AlgorithmMax(),
    }
    rows = collections.defaultdict(list)
    for instance in sorted(listed, key=lambda one: one.arrays().A.shape[::-1]):
        arrays = instance.arrays().dense()
        height, size = arrays.A.shape
        shape = next(((n, m) for n, m in SHAPES if size <= n and height <= m), (size, height))
        problem, row = arrays.padded(*shape).problem(), {"problem": instance.path.stem, "n": size}
        for name, solver in solvers.items():
            solution = (
                None if name == "MAX" and instance.curvature != "concave" else jaxqp.minimize(problem, solver)
            )
            row[name] = solution and bool(
                solution.success and finds(arrays, solution.x[:size], instance.value)
            )
        seconds = harness.race(
            {"search": functools.partial(jaxqp.minimize, problem, solvers["effort 1"])}, arguments.repeats
        )[1]
        row["SLSQP"], row["ms"] = by_slsqp(arrays, instance.value, seconds["search"]), 1e3 * seconds["search"]
        scip = harness.peer("pyscipopt") and 1e3 * by_scip(arrays, instance.value, arguments.scip_limit)
        report.row("Whether each finds the value", row := row | {"SCIP, ms": scip})
        for name in (instance.curvature, "all"):
            rows[name].append(row)
    for name, own in rows.items():
        counts = {key: sum(bool(row[key]) for row in own) for key in (*solvers, "SLSQP")}
        times = {
            f"median {key}": statistics.median(row[key] or 0.0 for row in own) for key in ("ms", "SCIP, ms")
        }
        spent = sum((row["SCIP, ms"] or 0) >= 990 * arguments.scip_limit for row in own)
        report.row(
            "Values found", {"problems": name, "count": len(own), **counts, **times, "SCIP ran out": spent}
        )


if __name__ == "__main__":
    main()
