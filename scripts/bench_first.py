"""The wall time to a first answer, each case in a new process with an empty cache.

`--against FOLDER` names a checkout of another version, which takes turns with this one.
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from common import harness

CALL = """
import time, jax, numpy as np, scipy.sparse
jax.config.update("jax_enable_x64", {x64})
from jaxqp import *
rng = np.random.default_rng(0)
G, Gs = rng.standard_normal(({n}, 60)), rng.standard_normal((512, 24, 24))
n, d = len(G), G[:, 0]
{setup}
began = time.perf_counter()
jax.block_until_ready(solve(problem))
print(time.perf_counter() - began)
"""
CONVEX, INDEFINITE = "BoxQP(G @ G.T / n, d, -1, 1)", "BoxQP(G[:, :n], d, -1, 1)"
ROWS = ".subject_to(Gs.reshape(-1)[: 30 * n].reshape(30, n), upper=1)"
GRAPH = "scipy.sparse.coo_array((np.sign(G[:, :3].ravel()), tuple(rng.integers(n, size=(2, 3 * n)))), (n, n))"
QPAX = """import qpax
solve = jax.jit(lambda data: qpax.solve_qp(*data))
problem = G @ G.T / n, d, np.zeros((0, n)), np.zeros(0), np.vstack([np.eye(n), -np.eye(n)]), np.ones(2 * n)"""


def call(solve: str, problem: str, n: int) -> tuple[str, int]:
    return f"solve, problem = {solve}, {problem}", n


CALLS = {
    "minimize, n = 24": call("minimize", CONVEX, 24),
    "minimize, 512 x 24": call("minimize", "BoxQP(Gs @ Gs.mT / 24, Gs[..., 0], -1, 1)", 24),
    "maximize, n = 24": call("maximize", INDEFINITE, 24),
}
SEARCHES = {
    "qpax under jit, n = 60": (QPAX, 60),
    **{
        f"{name}{where}, n = 60": call(f"{wrap}({solve})", problem, 60)
        for name, solve, problem in (
            ("search, continuous", "maximize", INDEFINITE),
            ("search, binary", "maximize", "BoxQP.from_qubo(G)"),
            ("AlgorithmMax", "lambda p: maximize(p, AlgorithmMax())", CONVEX),
            ("search with rows", "maximize", INDEFINITE + ROWS),
            ("AlgorithmMax with rows", "lambda p: maximize(p, AlgorithmMax())", CONVEX + ROWS),
        )
        for where, wrap in (("", ""), (", under jit", "jax.jit"))
    },
}
LIMITS = {
    f"time_limit={limit}, a graph of {n:,} nodes": call(
        f"lambda p: maximize(p, GlobalSearch(time_limit={limit}))",
        f"BoxQP.from_maxcut((W := {GRAPH}) + W.T)",
        n,
    )
    for n, limit in ((200, 5), (2_000, 5), (40_000, 8), (200_000, 5))
}
SPAR = [
    f"spar/spar{name}-1.in" for name in ("040-050", "050-050", "060-020", "070-050", "090-050", "100-050")
]


def seconds(checkout: Path, arguments: list[str], runs: int) -> float:
    """Those of the last of `runs` that share a cache. A call in Python times itself, without its imports."""
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"PYTHONPATH": str(checkout.resolve()), "XDG_CACHE_HOME": folder}
        for _ in range(runs):
            began = time.perf_counter()
            done = subprocess.run(
                [sys.executable, *arguments], cwd=folder, env=environment, check=True, capture_output=True
            )
        return float(done.stdout) if arguments[0] == "-c" else time.perf_counter() - began


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--against", type=Path, metavar="FOLDER")
    programs = {"calls": CALLS, "searches": SEARCHES, "limits": LIMITS}
    parts = [*programs, "files", "paper"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--only", default="", metavar="WORD", help="only the cases whose names hold it")
    parser.set_defaults(repeats=3)
    arguments = parser.parse_args()
    report, cases = harness.Report(arguments), {}
    for part in arguments.parts:
        for name, (setup, n) in programs.get(part, {}).items():
            if setup != QPAX or harness.peer("qpax"):
                cases[name] = ["-c", CALL.format(x64=arguments.dtype == "float64", n=n, setup=setup)], 1
    if "files" in arguments.parts:
        files = [str(instance.path.resolve()) for instance in harness.listed(*SPAR)]
        cases["jaxqp solve, six spar files"] = ["-m", "jaxqp", "solve", *files], 1
        cases["jaxqp solve, one file again"] = ["-m", "jaxqp", "solve", files[0]], 2
    if "paper" in arguments.parts:
        cases["jaxqp paper"] = ["-m", "jaxqp", "paper"], 1
    checkouts = [Path(__file__).parents[1], *filter(None, [arguments.against])]
    peer = None
    for name, case in cases.items():
        if arguments.only not in name and not name.startswith("qpax"):
            continue
        times = [[seconds(checkout, *case) for checkout in checkouts] for _ in range(arguments.repeats)]
        ours, *other = map(statistics.median, zip(*times, strict=True))
        against = {"the other's": other[0], "share": ours / other[0]} if other else {}
        peer = ours if name.startswith("qpax") else peer
        row = {
            "case": name,
            "seconds": ours,
            "over qpax's": peer and ours / peer if name in SEARCHES else None,
        }
        report.row("Seconds to a first answer", row | against)


if __name__ == "__main__":
    main()
