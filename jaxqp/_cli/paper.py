"""`jaxqp paper`: the paper's table, solved again."""

import argparse
import time
from collections.abc import Sequence
from fractions import Fraction

import jax

import jaxqp
from jaxqp._cli.cache import Cache
from jaxqp._driver import padding

# The paper's "global value" and computing time in seconds, as printed, by problem and n.
_PRINTED = {
    (1, 200): (335.337841669956e9, 4.166710),
    (1, 500): (32.7084036979206e12, 29.082187),
    (1, 1000): (1.04625056270796e15, 202.615012),
    (1, 2000): (33.4733378341612e15, 1579.706486),
    (1, 5000): (3.26848965365074e18, 22248.485127),
    (2, 200): (12.3936575899980e9, 4.766626),
    (2, 500): (482.716617724994e9, 30.115697),
    (2, 1000): (7.71590814447147e12, 196.977634),
    (2, 2000): (123.393965944640e12, 1786.474928),
    (2, 5000): (3.5660855482763485e18, 27342.423215),
    (3, 200): (266.668e6, 9.625021),
    (3, 500): (4.16667e9, 69.149144),
    (3, 1000): (33.33334e9, 408.735783),
    (3, 2000): (266.66668e9, 3035.512940),
    (3, 5000): (416.66668e12, 21432.421674),
    (4, 200): (200.0, 9.227003),
    (4, 500): (500.0, 56.679240),
    (4, 1000): (1000.0, 365.62471),
    (4, 2000): (2000.0, 2904.275652),
    (4, 5000): (5000.0, 22134.532145),
}
_FOOTNOTES = {
    "a": "The paper's optima of Problem 1 leave out the linear term.",
    "b": "The paper prints 740 times the true maximum.",
    "c": "The paper prints 100 times the true minimum.",
    "d": "The paper's optimum is right, but it prints 500 for the initial value of 5000.",
}
_MARKS = {row: "a" for row in _PRINTED if row[0] == 1} | {(2, 5000): "b", (3, 5000): "c", (4, 200): "d"}
_ROW = "{:>7} {:>5} {:>20} {:>20} {:>7} {:>20} {:3} {:>8} {:>9} {:>8}"
_TOLERANCE = 1e-12
_LARGEST_SHARED = 2000


def exact_optimum(number: int, n: int) -> Fraction:
    """The optimal value in rational arithmetic, from the optimal vertex and no solver."""
    indices = range(1, n + 1)
    if number == 1:
        doubled = [2 * n + i for i in indices]
        return Fraction(_toeplitz_form(doubled), 4) + Fraction(sum(doubled), 2)
    if number == 2:
        return Fraction(sum((10 * (n - 1) - i) * (1 + 5 * i) ** 2 for i in indices), 10)
    if number == 3:
        return Fraction(_toeplitz_form([10] * n), 2) - 10 * n
    return Fraction(n)


def _toeplitz_form(x: list[int]) -> int:
    """⟨Ax, x⟩ for A_ij = n − |i − j|, in O(n): each cut between neighbours parts the pairs across it."""
    total, left, across = sum(x), 0, 0
    for entry in x:
        left += entry
        across += left * (total - left)
    return len(x) * total**2 - 2 * across


def run_paper(arguments: argparse.Namespace, cache: Cache) -> int:
    """Print the table. The exit code is 0 if every row is the exact optimum."""
    jax.config.update("jax_enable_x64", True)
    print("Problems 1 and 2 by AlgorithmMax, 3 and 4 by GradientProjection, from the paper's starts,")
    print(
        f"in float64 on {jax.devices()[0].device_kind}. Small rows are padded to share compiled programs.\n"
    )
    headings = "problem", "n", "jaxqp", "exact", "error", "paper", "", "solve ms", "compile s", "paper s"
    print(_ROW.format(*headings))
    rows = [(number, n) for number in (1, 2, 3, 4) for n in arguments.sizes]
    exact = sum(_solve_row(number, n, arguments.sizes, cache) for number, n in rows)
    print()
    for mark in sorted({_MARKS[row] for row in rows if row in _MARKS}):
        print(f"[{mark}] {_FOOTNOTES[mark]}")
    print(f"{exact} of {len(rows)} rows reach the exact optimum to {_TOLERANCE:g} relative.")
    return 0 if exact == len(rows) else 1


def _solve_row(number: int, n: int, sizes: Sequence[int], cache: Cache) -> bool:
    # Rows share a program where that costs only milliseconds: Problems 2 and 4 are diagonal.
    size = max(size for size in sizes if size <= max(n, _LARGEST_SHARED) or number in (2, 4))
    problem, sense, x0, _ = jax.block_until_ready(jaxqp.examples.paper_problem(number, n))
    verb = jaxqp.maximize if sense == "max" else jaxqp.minimize
    solver = jaxqp.AlgorithmMax() if sense == "max" else jaxqp.GradientProjection()
    before = cache.seconds
    with padding.solved_once(lambda _: size):
        jax.block_until_ready(verb(problem, solver, x0=x0))
        began = time.perf_counter()
        solution = jax.block_until_ready(verb(problem, solver, x0=x0))
    solving, compiling = time.perf_counter() - began, cache.seconds - before

    value, exact = float(solution.value), exact_optimum(number, n)
    error = abs(value - exact) / exact
    printed, seconds = _PRINTED.get((number, n), (None, None))
    cells = (
        f"{value:.15g}",
        str(exact) if exact.denominator == 1 else f"{float(exact):.15g}",
        f"{error:.0e}" if error else "0",
        "-" if printed is None else f"{printed:.15g}",
        f"[{_MARKS[number, n]}]" if (number, n) in _MARKS else "",
        f"{1000 * solving:.2f}",
        f"{compiling:.2f}",
        "-" if seconds is None else f"{seconds:.1f}",
    )
    print(_ROW.format(number, n, *cells), flush=True)
    return bool(solution.success) and error <= _TOLERANCE
