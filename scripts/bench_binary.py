"""Exact proofs of binary problems with shuffled variables, each in a new process, compiling included.

`--against FOLDER` names a checkout of another version, which then takes turns.
"""

import argparse
import json
import os
import subprocess
import sys
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.sparse
from common import harness, peers, spin_glasses

import jaxqp


def shuffled(problem: jaxqp.BoxQP, rng: np.random.Generator) -> jaxqp.BoxQP:
    H, d, lower, upper = (part[0] for part in peers.Data.of(problem))
    order = rng.permutation(len(d))
    H = H[order][:, order] if isinstance(H, np.ndarray) else scipy.sparse.csr_array(H)[order][:, order]
    return jaxqp.BoxQP(H / 2, d[order], lower[order], upper[order], problem.constant)


def measure(name: str, seed: int, limit: float) -> dict[str, Any]:
    """All these problems have whole values, so a gap below 1 is a proof."""
    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(seed)
    instance = None if name in spin_glasses.KINDS else harness.listed(name)[0]
    problem = shuffled(harness.read(instance) if instance else spin_glasses.KINDS[name](rng), rng)
    verb = jaxqp.minimize if instance and instance.sense == "min" else jaxqp.maximize
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxqp.SolverWarning)
        solution, seconds = harness.timed(
            lambda: verb(problem, jaxqp.BranchAndBound(0, limit, absolute_gap=0.9))
        )
    value, bound = float(solution.value), float(solution.bound)
    return {
        "status": jaxqp.Status(solution.status).name,
        "s": seconds,
        "nodes": int(solution.steps),
        "gap, %": 100 * abs(bound / value - 1),
        "value": f"{value:.0f}",
        "as listed": instance and value == instance.value,
    }


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--instances", nargs="*", default=["qplib/QPLIB_[35]*"], help="paths in boxes.csv")
    parser.add_argument(
        "--generated", nargs="*", choices=spin_glasses.KINDS, help="all kinds, if none is named"
    )
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--time-limit", type=float, default=600)
    parser.add_argument("--against", type=Path, metavar="FOLDER")
    parser.add_argument("--measure", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.measure:
        print(json.dumps(measure(arguments.measure, arguments.seeds[0], arguments.time_limit)), flush=True)
        os._exit(0)

    report, checkouts = (
        harness.Report(arguments),
        {"this": Path(__file__).parents[1], "other": arguments.against},
    )
    if arguments.generated is None:
        names = [f"{one.path.parent.name}/{one.path.name}" for one in harness.listed(*arguments.instances)]
    else:
        names = arguments.generated or list(spin_glasses.KINDS)
    for name in names:
        for seed in arguments.seeds:
            options = ["--measure", name, f"--seeds={seed}", f"--time-limit={arguments.time_limit}"]
            for label, checkout in checkouts.items():
                if checkout is not None:
                    environment = os.environ | {"PYTHONPATH": str(checkout.resolve())}
                    found = json.loads(
                        subprocess.check_output([sys.executable, __file__, *options], env=environment)
                    )
                    report.row("Exact proofs", {"instance": name, "seed": seed, "version": label, **found})


if __name__ == "__main__":
    main()
