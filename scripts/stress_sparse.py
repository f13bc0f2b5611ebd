"""Sparse problems that are singular, indefinite, unbounded or in pieces, on every route of `minimize`.

Each is built so that its truth is known. A status is false if it claims what that truth rules out.
"""

import collections
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse
from common import harness, meshes

import jaxqp
from jaxqp import Status


def _edges(matrix: Any) -> np.ndarray:
    return np.array(scipy.sparse.triu(matrix, 1, format="coo").coords)


def _hubs(size: int) -> np.ndarray:
    rng, later = np.random.default_rng(0), np.arange(1, size)
    return np.c_[[rng.integers(later), later], [rng.integers(5, size=size - 5), later[4:]]]


# The edges of a connected graph that takes each route.
GRAPHS: dict[str, Callable[[], np.ndarray]] = {
    "chain": lambda: np.array([np.arange(599), np.arange(1, 600)]),
    "strip": lambda: _edges(meshes.grid(30**2)[0]),
    "hubs": lambda: _hubs(1200),
    "grid": lambda: _edges(meshes.grid(66**2)[0]),
    "triangles": lambda: _edges(meshes.triangulation(2500)[0]),
    "cube": lambda: _edges(meshes.cube(14**3)[0]),
}
KINDS = "definite", "singular", "in pieces", "indefinite", "unbounded"


class Case(NamedTuple):
    """`best` is a minimiser if the problem is convex and bounded. All cases of a graph have one pattern."""

    kind: str
    C: Any
    d: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    best: np.ndarray

    def problem(self) -> jaxqp.BoxQP:
        return jaxqp.BoxQP(self.C, self.d, self.lower, self.upper)


def generate(rng: np.random.Generator, edges: np.ndarray, kind: str, dtype: Any) -> Case:
    """A weighted Laplacian, in units that may differ in size and sign."""
    (i, j), n, digits = edges, edges.max() + 1, np.finfo(dtype).precision
    weights = 10 ** (rng.uniform(-1, 1, len(i)) * rng.choice([0, 1, digits / 5]))
    weights *= rng.random(len(i)) > (0.45 if kind == "in pieces" else 0)
    diagonal = np.bincount(i, weights, n) + np.bincount(j, weights, n)
    if kind in ("definite", "indefinite"):
        diagonal *= 1 + 10 ** -rng.uniform(1, digits / 2 - 1) * (1 if kind == "definite" else -1)
    best = rng.normal(size=n) if rng.random() < 0.5 else np.sin(9 * np.arange(n) / n)
    active = (best < np.quantile(best, rng.choice([0, 0.02, 0.5]))) & (kind != "unbounded")
    lower = np.where(active, best, best - rng.choice([0.1, 3, np.inf]))
    upper = best + (np.inf if kind == "unbounded" else rng.choice([0.1, 3, np.inf]))
    if kind == "indefinite":
        lower, upper = np.maximum(lower, best - 3), np.minimum(upper, best + 3)
    C = scipy.sparse.coo_array((np.r_[-weights, -weights, diagonal], (np.r_[i, j, :n], np.r_[j, i, :n])))
    d = diagonal * (active * rng.choice([0, 1e-3, 1]) - (kind == "unbounded") * 0.1) - 2 * (C @ best)

    unit = 10 ** (rng.uniform(-1, 1, n) * rng.choice([0, 0, 2]))
    unit *= np.where(rng.random(n) < rng.choice([0, 0, 0.5]), -1, 1)
    C = scipy.sparse.coo_array(((C.data * (unit[C.row] * unit[C.col])).astype(dtype), C.coords))
    vectors = d * unit, *np.sort([lower / unit, upper / unit], axis=0), best / unit
    return Case(kind, C, *(vector.astype(dtype) for vector in vectors))


def is_true(case: Case, solution: jaxqp.Solution) -> bool:
    C, d, x, best = (
        part.astype(np.longdouble) for part in (case.C.tocsr(), case.d, np.asarray(solution.x), case.best)
    )
    status, tol = Status(int(solution.status)), 1e-10 if case.d.dtype == np.float64 else 1e-5
    if not ((case.lower <= x) & (x <= case.upper)).all():
        return False
    if status in (Status.NONCONVEX, Status.UNBOUNDED):
        return case.kind == ("indefinite" if status == Status.NONCONVEX else "unbounded")
    if status in (Status.LIMIT, Status.STALLED):
        return True
    gradient, root = 2 * (C @ x) + d, np.sqrt(C.diagonal())
    violation = np.maximum(np.where(x > case.lower, gradient, 0), np.where(x < case.upper, -gradient, 0))
    stationary = (violation <= tol * (abs(d) + 2 * (abs(C) @ abs(x)) + root * max(root * abs(x)) / 4)).all()
    if case.kind in ("indefinite", "unbounded"):
        return stationary and status == Status.CONVERGED and case.kind == "indefinite"
    size = np.maximum(abs(x), abs(best))
    near = (x - best) @ (C @ (x + best) + d) <= tol * (size @ (abs(C) @ size + abs(d)))
    return stationary and near and float(solution.bound) <= best @ (C @ best + d)


def outcomes(graph: str, dtype: Any, count: int, seed: int = 0) -> Iterator[tuple[Case, jaxqp.Solution]]:
    """Under `jit`, so that the program itself chooses among all of its routes."""
    edges, solve = GRAPHS[graph](), jax.jit(jaxqp.minimize)
    for number in range(count):
        case = generate(np.random.default_rng([seed, number]), edges, KINDS[number % len(KINDS)], dtype)
        yield case, solve(case.problem())


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--problems", type=int, default=100, help="for each graph")
    parser.add_argument("--graphs", nargs="+", choices=GRAPHS, default=list(GRAPHS))
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    report = harness.Report(arguments)
    for graph in arguments.graphs:
        counts: collections.Counter[str] = collections.Counter()
        for case, solution in outcomes(graph, np.dtype(arguments.dtype), arguments.problems, arguments.seed):
            counts.update([Status(int(solution.status)).name, "true" if is_true(case, solution) else "false"])
        report.row(
            "Sparse", {"graph": graph, **{name: counts[name] for name in (*Status.__members__, "false")}}
        )


if __name__ == "__main__":
    main()
