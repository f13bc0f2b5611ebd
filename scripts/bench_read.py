"""Time and memory of `jaxqp.read` on a max-cut file the size of G81, and on one ten times that."""

import functools
import tempfile
import tracemalloc
from pathlib import Path

import numpy as np
from common import harness

import jaxqp


def write_torus(path: Path, rows: int, columns: int) -> None:
    """A toroidal grid with weights of ±1, as G81 is."""
    nodes = np.arange(1, rows * columns + 1).reshape(rows, columns)
    pairs = np.concatenate([np.c_[nodes.ravel(), np.roll(nodes, 1, axis).ravel()] for axis in (0, 1)])
    weights = np.random.default_rng(0).choice([-1, 1], len(pairs))
    np.savetxt(path, np.c_[pairs, weights], "%d", header=f"{nodes.size} {len(pairs)}", comments="")


def main() -> None:
    arguments = harness.parser(__doc__).parse_args()
    report = harness.Report(arguments)
    with tempfile.TemporaryDirectory() as folder:
        reads = {}
        for rows in (200, 2000):
            write_torus(path := Path(folder, f"{rows}.mc"), rows, 100)
            reads[f"{rows * 200:,}"] = functools.partial(jaxqp.read, path)
        seconds = harness.race(reads, arguments.repeats)[1]
        for edges, read in reads.items():
            tracemalloc.start()
            read()
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            report.row("Reading", {"edges": edges, "s": seconds[edges], "peak MB": peak / 1e6})


if __name__ == "__main__":
    main()
