"""Problems that look like real data, in both dtypes, with default options, judged without jaxqp's help.

Least squares is held against SciPy in float64, and the other families against an active-set method in
extended precision. Every bound is held against the best point known, in rational arithmetic.
"""

import collections
import warnings
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import jax
import numpy as np
import scipy.linalg
import scipy.optimize
from common import exact, harness, real_data

import jaxqp

Counts = collections.Counter[str]
WIDE = np.longdouble


def _draw(family: Callable[..., Any], seed: int, count: int, dtype: Any) -> list[np.ndarray]:
    """A matrix, a vector and two bounds for each problem."""
    rng = np.random.default_rng([seed, *family.__name__.encode()])
    matrix, vector = (
        np.array(part, dtype) for part in zip(*(family(rng) for _ in range(count)), strict=True)
    )
    boxes = {
        real_data.kernel: [(0, 1), (0, 100), (0, 1e4)],
        real_data.control: [(-1, 1)],
        real_data.gram: [(0, 2), (-1, 1), (0, np.inf)],
    }.get(family, [(0, np.inf), (0, np.inf), (0, 0.8), (-1, 1), (-np.inf, np.inf)])
    lower, upper = np.array(boxes, dtype)[rng.integers(len(boxes), size=count)].T[..., None]
    if family is real_data.gram:
        matrix, vector = matrix.mT @ matrix, -2 * (vector[:, None] @ matrix)[:, 0]
    return [matrix, vector, *(np.repeat(side, matrix.shape[-1], 1) for side in (lower, upper))]


def _solve(problem: jaxqp.BoxQP) -> jaxqp.Solution:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxqp.SolverWarning)
        return jax.device_get(jaxqp.minimize(problem))


def _by_scipy(A: np.ndarray, y: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    unit = np.where(A.any(axis=0), np.linalg.norm(A, axis=0), 1)
    if not lower.any() and np.isinf(upper).all():
        return scipy.optimize.nnls(A / unit, y, maxiter=100 * len(unit))[0] / unit
    with np.errstate(all="ignore"):
        found = scipy.optimize.lsq_linear(
            A / unit, y, (lower * unit, upper * unit), "bvls", 1e-15, max_iter=999
        )
    return np.clip(np.nan_to_num(found.x) / unit, lower, upper)


def least_squares(family: Callable[..., Any], seed: int, count: int, dtype: Any) -> Counts:
    data = _draw(family, seed, count, dtype)
    solution, counts = _solve(jaxqp.BoxQP.from_least_squares(*data)), Counts(problems=count)
    for i, (A, y, lower, upper) in enumerate(zip(*(part.astype(float) for part in data), strict=True)):
        points = solution.x[i].astype(float), _by_scipy(A, y, lower, upper)
        ours, theirs = (np.linalg.norm(A.astype(WIDE) @ x - y) for x in points)
        noise = np.finfo(dtype).eps * max(np.linalg.norm(abs(A) @ abs(x) + abs(y)) for x in points)
        true = ours <= theirs + 50 * noise and abs(np.sqrt(solution.value[i]) - ours) <= 50 * noise
        least = min(exact.squared_misfit(A, y, x) for x in points)
        _count(counts, solution, i, true and ((lower <= points[0]) & (points[0] <= upper)).all(), least)
    return counts


def quadratic(family: Callable[..., Any], seed: int, count: int, dtype: Any) -> tuple[Counts, float]:
    """The counts, and the median error in x over that of a Cholesky solve on the true face."""
    problem = jaxqp.BoxQP(*_draw(family, seed, count, dtype))
    solution, counts, errors = _solve(problem), Counts(problems=count), []
    for i, (C, d, lower, upper, _) in enumerate(zip(*jax.tree.leaves(jax.device_get(problem)), strict=True)):
        x = solution.x[i].astype(WIDE)
        best, unique = exact.convex_minimiser(C, d, lower, upper, x, 1e3 * np.finfo(dtype).eps)
        ours, least = (exact.quadratic_value(C, d, point) for point in (x, best))
        size = np.maximum(abs(x), abs(best))
        true = ours - least <= Fraction(float(50 * np.finfo(dtype).eps * size @ (abs(C) @ size + abs(d))))
        _count(counts, solution, i, true and ((lower <= x) & (x <= upper)).all(), min(ours, least))
        if unique and (rival := _on_true_face(C, d, lower, upper, best)) is not None:
            errors.append([float(abs(point - best).max() / abs(best).max()) for point in (x, rival)])
    ours, rivals = np.median(errors, axis=0)
    return counts, ours / rivals


def _on_true_face(
    C: np.ndarray, d: np.ndarray, lower: Any, upper: Any, best: np.ndarray
) -> np.ndarray | None:
    x, free = best.astype(C.dtype), (lower < best) & (best < upper)
    try:
        factor = scipy.linalg.cho_factor(C[np.ix_(free, free)])
    except np.linalg.LinAlgError:
        return None
    x[free] = scipy.linalg.cho_solve(factor, -d[free] / 2 - C[np.ix_(free, ~free)] @ x[~free])
    return x if free.any() else None


def _count(counts: Counts, solution: jaxqp.Solution, i: int, true: bool, least: Fraction) -> None:
    counts["solved"] += bool(solution.success[i] and true)
    counts["false successes"] += bool(solution.success[i] and not true)
    counts["false bounds"] += bool(float(solution.bound[i]) > least)
    counts["finite bounds"] += bool(np.isfinite(solution.bound[i]))


def main() -> None:
    families = {family.__name__: family for family in (*real_data.LEAST_SQUARES, *real_data.QUADRATIC)}
    parser = harness.parser(__doc__)
    parser.add_argument("--problems", type=int, default=20_000)
    parser.add_argument("--families", nargs="+", choices=families, default=list(families))
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    report, total = harness.Report(arguments), Counts()
    jax.config.update("jax_enable_x64", True)
    columns = ["problems", "solved", "false successes", "false bounds", "finite bounds"]
    for dtype in (np.float64, np.float32):
        for name in arguments.families:
            options = (
                families[name],
                arguments.seed,
                -(-arguments.problems // (2 * len(arguments.families))),
                dtype,
            )
            counts, ratio = (
                quadratic(*options) if options[0] in real_data.QUADRATIC else (least_squares(*options), None)
            )
            total.update(counts)
            cells = {column: counts[column] for column in columns}
            report.row(
                "By family", {"family": name, "dtype": dtype.__name__, **cells, "error / Cholesky's": ratio}
            )
    report.row("In all", {column: total[column] for column in columns})


if __name__ == "__main__":
    main()
