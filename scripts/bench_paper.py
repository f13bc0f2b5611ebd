"""Algorithm MAX on the paper's Problem 1: its cost in products C @ x, and beside a literal transcription."""

import jax
import numpy as np
from common import harness
from common.paper_numpy import PaperMax

import jaxqp


def measure(report: harness.Report, n: int, repeats: int) -> float:
    problem, _, x0, best = jaxqp.examples.paper_problem(1, n)
    solve, compiling = harness.compile_timed(
        lambda problem, x0: jaxqp.maximize(problem, jaxqp.AlgorithmMax(), x0=x0), problem, x0
    )
    product = jax.jit(lambda matrix, x: matrix @ x)
    results, seconds = harness.race(
        {"solve": lambda: solve(problem, x0), "product": lambda: product(problem.quadratic, x0)}, repeats
    )
    literal = PaperMax(problem.quadratic, problem.linear, problem.lower, problem.upper)
    x, literal_seconds = harness.timed(lambda: literal.solve(np.asarray(x0)))
    np.testing.assert_array_equal(results["solve"].x, best)
    np.testing.assert_array_equal(x, best)
    row = {
        "n": n,
        "solve, ms": 1e3 * seconds["solve"],
        "in products": seconds["solve"] / seconds["product"],
        "temporaries / matrix": solve.memory_analysis().temp_size_in_bytes / problem.quadratic.nbytes,
        "compile, s": compiling,
        "NumPy, s": literal_seconds,
        "NumPy / jaxqp": literal_seconds / seconds["solve"],
    }
    report.row("AlgorithmMax on Problem 1", row)
    return seconds["solve"]


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[500, 1000, 2000, 5000])
    arguments = parser.parse_args()
    report = harness.Report(arguments)
    seconds = [measure(report, n, arguments.repeats) for n in arguments.sizes]
    if len(seconds) > 1:
        sizes, times = arguments.sizes[-1] / arguments.sizes[0], seconds[-1] / seconds[0]
        report.row(
            "Growth", {"n grows by": sizes, "time by": times, "exponent": np.log(times) / np.log(sizes)}
        )


if __name__ == "__main__":
    main()
