"""Small dense problems with rows: accuracy, speed and waits beside qpax and DAQP, and two applications.

It needs the `bench` extra, and the public control problems. Every solver has its default options, apart from
the tighter tolerances of those that give the reference answers.
"""

import argparse
import collections
import functools
import json
import re
import statistics
import subprocess
import sys
import types
import unittest.mock
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from common import harness, public_rows, random_rows, row_peers
from common.public_rows import Arrays
from common.row_peers import Inequalities, by_jaxqp

import jaxqp
from jaxqp import Status

# A random case is named by its variables and rows.
CASES = ["LIPMWALK", "WHLIPBAL", "3x10", "7x120", "12x300", "24x60"]
SHAPES = ["3x10", "7x40", "16x12", "24x60"]
STEPS = 120
# The error in the value and the rows, relative to their terms, that counts as right.
RIGHT = {np.float64: 1e-8, np.float32: 1e-4}
SOLVERS = {"jaxqp": lambda one: by_jaxqp(one).x, "qpax": row_peers.by_qpax}
TRANSFORMS = {
    "scan": lambda solve: functools.partial(jax.lax.map, solve),
    "vmap": jax.vmap,
    "gradient": row_peers.gradient_of,
}


def control(report: harness.Report, arguments: argparse.Namespace) -> None:
    families = collections.defaultdict(list)
    for instance in public_rows.listed(*(f"control/{name}*" for name in arguments.cases or [""])):
        arrays = instance.arrays().dense()
        solution = jaxqp.minimize(arrays.problem())
        found = bool(solution.success), *arrays.errors(solution.x, instance.value)
        families[instance.path.stem.rstrip("0123456789")].append(found)
    for family, found in families.items():
        success, value, violation = np.array(found).T
        row = {
            "family": family,
            "problems": len(found),
            "right to 1e-8": int(np.sum(success * (np.maximum(value, violation) <= 1e-8))),
            "worst error in the value": value.max(),
            "worst violation": violation.max(),
        }
        report.row("The control problems", row)


def _by_clarabel(one: random_rows.Batch) -> tuple[np.ndarray, Status]:
    """It gets the problem in good units, since its job is to confirm the planted answer."""
    unit = one.unit
    H, d, A = one.H * unit * unit[:, None], one.d * unit, one.A * unit
    worth, lengths = max(abs(H).max(), abs(d).max()) or 1, abs(A).max(axis=1)
    lengths[lengths == 0] = 1
    rows = A / lengths[:, None], one.row_lower / lengths, one.row_upper / lengths
    arrays = Arrays(H / worth, d / worth, one.lower / unit, one.upper / unit, *rows)
    x, status = row_peers.by_clarabel(row_peers.with_slacks(arrays, one.penalty * lengths / worth))
    return x[: len(unit)] * unit, status


def _verdicts(kind: str, batch: random_rows.Batch, x: Any, status: Any, right: float) -> np.ndarray:
    """How many answers are right, and how many make a false claim."""
    status = np.maximum(np.asarray(status), Status.CONVERGED)
    if kind in ("infeasible", "unbounded"):
        good = status == Status[kind.upper()]
    else:
        good = (status == Status.CONVERGED) & (batch.errors(x, batch.value(batch.x)) <= right)
    return np.array([good.sum(), np.sum(~good & (status != Status.LIMIT) & (status != Status.STALLED))])


def random(report: harness.Report, arguments: argparse.Namespace) -> None:
    for kind in arguments.kinds:
        counts: collections.Counter[str] = collections.Counter()
        for shape in arguments.shapes:
            count = arguments.problems // len(arguments.shapes)
            batch = random_rows.generate(kind, arguments.seed, count, *map(int, shape.split("x")))
            x, status = zip(*(_by_clarabel(batch.member(k)) for k in range(count)), strict=True)
            counts["problems"] += count
            counts["Clarabel confirms"] += _verdicts(kind, batch, x, status, 1e-7)[0]
            for dtype, right in RIGHT.items():
                found, name = jaxqp.minimize(batch.problem(dtype)), dtype.__name__
                good, false = _verdicts(kind, batch, found.x, found.status, right)
                numbers = np.column_stack([found.x, found.value, found.multipliers, found.row_multipliers])
                counts[f"{name}: right"] += good
                counts[f"{name}: false status"] += false
                counts[f"{name}: NaN"] += np.isnan(numbers).any(axis=1).sum()
        report.row("Random problems, beside their planted answers", {"kind": kind, **counts})


def data_of(case: str) -> Inequalities:
    """A control problem's steps come in their own order, and are repeated."""
    if case[0].isdigit():
        return Inequalities.random(STEPS, *map(int, case.split("x")))
    listed = public_rows.listed(f"control/{case}*")
    listed.sort(key=lambda instance: int(re.sub(r"\D", "", instance.path.stem)))
    steps = [instance.arrays().dense() for instance in listed]
    assert all(np.isinf([*step.lower, *step.upper, *step.row_lower]).all() for step in steps)
    steps = [steps[k % len(steps)] for k in range(STEPS)]
    return Inequalities(*map(np.array, zip(*((s.H, s.c, s.A, s.row_upper) for s in steps), strict=True)))


def _race(
    functions: dict[str, Callable[..., Any]], data: Inequalities, repeats: int, **others: Any
) -> tuple[dict[str, Any], dict[str, float]]:
    """The results of the jitted functions and the others, and their µs a problem."""
    there = data.on_device()
    jitted = {name: functools.partial(jax.jit(function), there) for name, function in functions.items()}
    results, seconds = harness.race(jitted | others, repeats)
    return results, {name: 1e6 * own / STEPS for name, own in seconds.items()}


def _summary(report: harness.Report, table: str, *columns: str) -> None:
    for column in columns:
        ratios = [row[column] for row in report.tables[table]]
        cells = {
            "geometric mean": statistics.geometric_mean(ratios),
            "least": min(ratios),
            "most": max(ratios),
        }
        report.row(f"{table}: over all cases", {"ratio": column, **cells})


def scan(report: harness.Report, arguments: argparse.Namespace) -> None:
    def checked(one: Inequalities) -> tuple[jax.Array, jax.Array]:
        solution = by_jaxqp(one)
        return solution.x, solution.success

    table = "In a jitted scan, µs a problem"
    functions = {name: TRANSFORMS["scan"](f) for name, f in (SOLVERS | {"with success": checked}).items()}
    for case in arguments.cases or CASES:
        data = data_of(case)
        daqp = functools.partial(row_peers.by_daqp, data)
        results, times = _race(functions, data, arguments.repeats, DAQP=daqp)
        row = {
            "case": case,
            **times,
            **{f"{peer} / jaxqp": times[peer] / times["jaxqp"] for peer in ("qpax", "DAQP")},
            **{f"{name}'s error": float(abs(results[name] - results["DAQP"]).max()) for name in SOLVERS},
            "failures": int(np.sum(~results["with success"][1])),
        }
        report.row(table, row)
    _summary(report, table, "qpax / jaxqp", "DAQP / jaxqp")


def _beside_qpax(transform: str, report: harness.Report, arguments: argparse.Namespace) -> None:
    table = f"A jitted {transform} of {STEPS} problems, µs a problem"
    functions = {name: TRANSFORMS[transform](solve) for name, solve in SOLVERS.items()}
    for case in arguments.cases or CASES:
        results, times = _race(functions, data_of(case), arguments.repeats)
        finite = {
            f"{name} is finite": all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(result))
            for name, result in results.items()
        }
        report.row(table, {"case": case, **times, "qpax / jaxqp": times["qpax"] / times["jaxqp"], **finite})
    _summary(report, table, "qpax / jaxqp")


def _drifting(data: Inequalities) -> Inequalities:
    """All the data moves in equal steps from the first problem to the second."""
    return Inequalities(*(np.linspace(part[0], part[1], STEPS) for part in data))


def warm(report: harness.Report, arguments: argparse.Namespace) -> None:
    def in_turn(is_warm: bool, first: jaxqp.Solution, batch: Inequalities) -> tuple[jax.Array, jax.Array]:
        def step(last: jaxqp.Solution, one: Inequalities) -> Any:
            solution = by_jaxqp(one, x0=last if is_warm else None)
            return solution, (solution.x, solution.steps)

        return jax.lax.scan(step, first, batch)[1]

    for case in arguments.cases or CASES:
        data = _drifting(data_of(case)) if case[0].isdigit() else data_of(case)
        first = by_jaxqp(Inequalities(*(part[0] for part in data)))
        functions = {name: functools.partial(in_turn, name == "warm", first) for name in ("cold", "warm")}
        results, times = _race(functions, data, arguments.repeats)
        row = {
            "case": case,
            **times,
            **{f"{name} steps": float(steps.mean()) for name, (_, steps) in results.items()},
            "difference in x": float(abs(results["cold"][0] - results["warm"][0]).max()),
        }
        report.row("Warm starts in a scan over data that drifts, µs a problem", row)


def measure_wait(transform: str, case: str, solver: str, dtype: str) -> float:
    """In a new process: how much longer the first call takes than the second."""
    jax.config.update("jax_enable_x64", dtype == "float64")
    harness.peer(solver)
    call = functools.partial(jax.jit(TRANSFORMS[transform](SOLVERS[solver])), data_of(case).on_device())
    return harness.timed(call)[1] - harness.timed(call)[1]


def waits(report: harness.Report, arguments: argparse.Namespace) -> None:
    table, cases = "The wait under jit in a new process, s", arguments.cases or CASES
    for transform, case in [
        *(("scan", case) for case in cases),
        ("vmap", cases[-1]),
        ("gradient", cases[-1]),
    ]:
        runs = collections.defaultdict(list)
        for solver in [*SOLVERS] * arguments.processes:
            command = [sys.executable, __file__, "--measure", transform, case, solver, arguments.dtype]
            runs[solver].append(json.loads(subprocess.check_output(command)))
        seconds = {solver: statistics.median(own) for solver, own in runs.items()}
        ratio = seconds["jaxqp"] / seconds["qpax"]
        report.row(table, {"case": f"{transform}, {case}", **seconds, "jaxqp / qpax": ratio})
    _summary(report, table, "jaxqp / qpax")


def _drone(cbfpy: types.ModuleType) -> Any:
    """The filter for a point with a limited acceleration among 60 balls. It has 3 controls and 66 rows."""
    centres = np.random.default_rng(0).uniform(-4, 4, (60, 3))

    class Drone(cbfpy.CBFConfig):
        def f(self, state: jax.Array) -> jax.Array:
            return jnp.concatenate([state[3:], jnp.zeros(3)])

        def g(self, state: jax.Array) -> jax.Array:
            return jnp.eye(6, 3, -3)

        def h_2(self, state: jax.Array) -> jax.Array:
            return jnp.linalg.norm(state[:3] - centres, axis=1) - 0.5

    return cbfpy.CBF.from_config(Drone(n=6, m=3, u_min=np.full(3, -3.0), u_max=np.full(3, 3.0)))


def _flight(cbf: Any, times: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The states, and the wanted and the filtered controls, while it follows a goal among the balls."""

    def step(state: jax.Array, time: jax.Array) -> Any:
        wanted = 4 * (3 * jnp.sin(time * jnp.array([0.3, 0.5, 0.7])) - state[:3]) - 3 * state[3:]
        safe = cbf.safety_filter(state, wanted)
        return state + 0.01 * jnp.concatenate([state[3:], safe]), (state, wanted, safe)

    return jax.lax.scan(step, jnp.array([-5.0, -5, -5, 0, 0, 0]), times)[1]


def _exact_controls(cbf: Any, states: jax.Array, wanted: jax.Array) -> np.ndarray:
    P, q, _, _, G, h = (np.asarray(part, float) for part in jax.jit(jax.vmap(cbf.qp_data))(states, wanted))
    penalty, free, controls = np.array(cbf.constraint_relaxation_penalties), np.full(3, np.inf), []
    for k in range(len(q)):
        arrays = Arrays(P[k], q[k], -free, free, G[k], np.full_like(h[k], -np.inf), h[k])
        exact = row_peers.piqp(
            row_peers.with_slacks(arrays, penalty),
            eps_abs=1e-11,
            eps_rel=0,
            eps_duality_gap_abs=1e-11,
            eps_duality_gap_rel=0,
        )
        controls.append(exact()[0][:3])
    return np.array(controls)


def client(report: harness.Report, arguments: argparse.Namespace) -> None:
    def elastic(P: Any, q: Any, G: Any, h: Any, penalty: Any, solver_tol: float) -> jax.Array:
        return jaxqp.minimize(jaxqp.BoxQP.from_hessian(P, q).subject_to(G, upper=h, penalty=penalty)).x

    with warnings.catch_warnings(action="ignore"):
        cbfpy = harness.peer("cbfpy")
    times, flights = jnp.arange(2000) / 100, {}
    stand_ins = {
        "jaxqp": types.SimpleNamespace(solve_qp_elastic_primal=elastic),
        "qpax": harness.peer("qpax"),
    }
    for name, module in stand_ins.items():
        # Each gets a filter of its own, since JAX keeps the trace of a filter's method.
        with unittest.mock.patch("cbfpy.cbfs.cbf.qpax", module):
            cbf = _drone(cbfpy)
            flights[name] = functools.partial(
                jax.jit(functools.partial(_flight, cbf)).lower(times).compile(), times
            )
    results, seconds = harness.race(flights, arguments.repeats)
    for name, flight in results.items():
        states, wanted, safe = (part[::10] for part in flight)
        row = {
            "solver": name,
            "µs a step": 1e6 * seconds[name] / len(times),
            "speed over qpax's": seconds["qpax"] / seconds[name],
            "share of controls changed": float(np.mean(abs(safe - wanted).max(axis=1) > 0.01)),
            "worst error in every tenth, beside PIQP": float(
                abs(safe - _exact_controls(cbf, states, wanted)).max()
            ),
        }
        report.row("A jitted loop with cbfpy's safety filter, 3 controls and 66 rows", row)


def unmixing(report: harness.Report, arguments: argparse.Namespace) -> None:
    rng, count, bands, n = np.random.default_rng(0), arguments.problems, 100, 8
    # Each spectrum is a few broad peaks, and most pixels hold only a few of the materials.
    peaks = np.exp(-(((np.linspace(0, 1, bands)[:, None, None] - rng.random((n, 4))) / 0.1) ** 2))
    spectra = np.sum(peaks * rng.random((n, 4)), axis=-1).astype(np.float32)
    pixels = rng.dirichlet(np.full(n, 0.3), count) @ spectra.T + 0.01 * rng.normal(size=(count, bands))
    pixels = pixels.astype(np.float32)

    def ours() -> jax.Array:
        fit = jaxqp.BoxQP.from_least_squares(spectra, pixels, lower=0)
        return jaxqp.minimize(fit.subject_to(np.ones(n, np.float32), 1, 1)).x

    def loop() -> np.ndarray:
        A, solve = spectra.astype(float), harness.peer("daqp").solve
        H, row, lower, upper = A.T @ A, np.ones((1, n)), np.r_[np.zeros(n), 1], np.r_[np.full(n, np.inf), 1]
        # To DAQP, a sense of 5 is an equality.
        sense = np.r_[np.zeros(n), 5].astype(np.int32)
        return np.array([solve(H, d, row, upper, lower, sense, primal_tol=1e-9)[0] for d in -pixels @ A])

    results, seconds = harness.race({"jaxqp": ours, "DAQP": loop}, arguments.repeats)
    row = {
        "pixels": count,
        "dtype": results["jaxqp"].dtype.name,
        **{f"{name}, ms": 1e3 * own for name, own in seconds.items()},
        "DAQP / jaxqp": seconds["DAQP"] / seconds["jaxqp"],
        "largest error": float(abs(np.asarray(results["jaxqp"]) - results["DAQP"]).max()),
    }
    report.row(f"Unmixing {n} spectra of {bands} bands, beside a loop over DAQP in float64", row)


def main() -> None:
    parts = {"control": control, "random": random, "scan": scan}
    parts |= {transform: functools.partial(_beside_qpax, transform) for transform in ("vmap", "gradient")}
    parts |= {"warm": warm, "waits": waits, "client": client, "unmixing": unmixing}
    parser = harness.parser(__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--cases", nargs="+", help=f"to time, by default {' '.join(CASES)}")
    parser.add_argument("--kinds", nargs="+", choices=random_rows.KINDS, default=random_rows.KINDS)
    parser.add_argument("--shapes", nargs="+", default=SHAPES, help="variables x rows of the random problems")
    parser.add_argument("--problems", type=int, default=10_000, help="of each random kind, and pixels")
    parser.add_argument("--seed", type=int, default=0, help="of the random kinds")
    parser.add_argument("--processes", type=int, default=3, help="new processes for each wait")
    parser.add_argument("--measure", nargs=4, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.measure:
        print(measure_wait(*arguments.measure))
        return
    # The tables count the failures.
    warnings.simplefilter("ignore", jaxqp.SolverWarning)
    report = harness.Report(arguments, ["cbfpy", "clarabel", "daqp", "piqp", "qpax"])
    for name in arguments.parts:
        parts[name](report, arguments)


if __name__ == "__main__":
    main()
