"""Pictures of a solve. They need matplotlib: `pip install matplotlib`."""

import itertools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqp._core.constraints import Constraints
from jaxqp._core.evaluation import as_point
from jaxqp._core.model import Model
from jaxqp._core.problem import QP, BoxQP, require_problem
from jaxqp._core.rows import prepared
from jaxqp._core.solution import Solution, Status
from jaxqp._driver.eager_call import solve_batch
from jaxqp._matrices import product
from jaxqp._solvers.algorithm_max.moves import to_level_set
from jaxqp._solvers.algorithm_max.solver import AlgorithmMax
from jaxqp._tools.numerics import epsilon
from jaxqp._tools.settings import with_usual_settings

__all__ = ["algorithm_max", "convergence"]

_MOST_CURVES = 50
_TANGENT = {"color": "C2", "linestyle": "--", "linewidth": 0.9}


@with_usual_settings
def convergence(solutions: Solution | Mapping[str, Solution], *, axes: Any = None) -> Any:
    """Draw value and residual against the step, for solves made with `history=`. Returns the figure.

    Args:
        solutions: a `Solution`, or a dict of them by label. A batch shows its first 50 problems.
        axes: two matplotlib axes to draw on. The default is a new figure.
    """
    labelled = dict(solutions) if isinstance(solutions, Mapping) else {"": solutions}
    histories = [getattr(solution, "history", None) for solution in labelled.values()]
    if not histories or any(history is None for history in histories):
        raise ValueError("each solution needs a history: solve with jaxqp.minimize(problem, history=True)")
    left, right = _new_axes(2, (9, 3.4)) if axes is None else axes
    for colour, (label, history) in enumerate(zip(labelled, histories, strict=True)):
        values, residuals = (
            np.reshape(field, (-1, field.shape[-1]))[:_MOST_CURVES] for field in history or ()
        )
        for member, (value, residual) in enumerate(zip(values, residuals, strict=True)):
            steps = np.flatnonzero(~np.isnan(value))
            style = {
                "color": f"C{colour}",
                "marker": "." * (len(steps) <= 40),
                "alpha": 1 if len(values) == 1 else 0.4,
            }
            left.plot(steps, value[steps], **style)
            right.plot(
                steps,
                np.maximum(residual[steps], np.finfo(value.dtype).eps / 2),
                label=None if member else label,
                **style,
            )
    left.set(xlabel="step", ylabel="value")
    right.set(xlabel="step", ylabel="residual", yscale="log")
    # The value does nearly all of its moving in the first few steps.
    if left.dataLim.x1 > 100:
        left.set_xscale("symlog", linthresh=1, linscale=0.5)
        left.set_xlim(left=-0.1)
    for side in (left, right):
        if side.get_xscale() == "linear":
            side.locator_params("x", integer=True)
    if any(labelled):
        right.legend()
    return left.figure


@with_usual_settings
def algorithm_max(problem: BoxQP | QP, x0: Any = None, *, axes: Any = None) -> Any:
    """Draw Algorithm MAX on a convex problem of two variables. Returns the figure.

    It shows the box or the polygon, the path from `x0`, and for each local maximiser on it, the level set,
    the points y at which MAX tests it, and their tangents. Each linear program seeks the vertex farthest
    beyond a tangent.

    Args:
        problem: a `BoxQP`, or a `QP` with hard rows, whose feasible set is bounded.
        x0: the start, as for `maximize`.
        axes: matplotlib axes to draw on. The default is a new figure.
    """
    require_problem(problem)
    corners, box = _corners(problem), problem._box
    path = _path(problem, as_point("x0", 0 if x0 is None else x0, problem), len(corners))
    tests = [(z, points) for z in path if (points := _level_set_points(box, corners, z)) is not None]

    shown = np.vstack([corners, path, *(points for _, points in tests)])
    margin = 0.12 * np.where(np.ptp(shown, axis=0) > 0, np.ptp(shown, axis=0), 1)
    view = np.array([shown.min(axis=0) - margin, shown.max(axis=0) + margin])
    grid = np.meshgrid(*np.linspace(view[0], view[1], 200).T)
    heights = np.asarray(box.value(np.stack(grid, axis=-1)))
    axes = _new_axes(1, (5.4, 5)) if axes is None else axes
    axes.contour(*grid, heights, 14, colors="0.85", linewidths=0.7)
    axes.fill(
        *corners.T, facecolor=("C0", 0.12), edgecolor="C0", label="box" if box is problem else "polygon"
    )
    for number, (z, points) in enumerate(tests):
        axes.contour(*grid, heights, [float(box.value(z))], colors="C1", linestyles="solid")
        axes.plot(*points.T, "o", color="C1", markerfacecolor="white", label=None if number else "points y")
        for y, (across, up) in zip(points, np.asarray(box.gradient(points)), strict=True):
            # Long enough to cross the whole picture, whatever the units of the two axes.
            along = np.array([-up, across]) / (np.max(np.abs([up, across]) / np.ptp(view, axis=0)) or 1)
            axes.plot(*np.transpose([y - along, y + along]), **_TANGENT)
    axes.plot([], [], color="C1", label="level set")
    axes.plot([], [], label="tangent", **_TANGENT)
    axes.plot(*path.T, "k.", label="path")
    for tail, head in itertools.pairwise(path):
        axes.annotate("", head, tail, arrowprops={"arrowstyle": "-|>", "color": "k"})
    values = np.asarray(box.value(corners))
    axes.plot(*corners[values.argmax()], "*", color="C3", markersize=15, zorder=1.9, label="maximum")
    title = f"MAX ends at {float(box.value(path[-1])):.4g}; the maximum is {values.max():.4g}"
    axes.set(xlabel="$x_1$", ylabel="$x_2$", title=title, xlim=view[:, 0], ylim=view[:, 1])
    axes.legend(
        loc="upper center",
        bbox_to_anchor=(0.5, -0.13),
        ncols=3,
        frameon=False,
        columnspacing=0.8,
        handletextpad=0.3,
    )
    return axes.figure


def _corners(problem: BoxQP | QP) -> np.ndarray:
    """The vertices of the feasible set, in their order around it."""
    box, rows = problem._box, problem._rows
    if box.linear.shape != (2,) or (rows is not None and (rows.lower.ndim > 1 or rows.penalty is not None)):
        raise ValueError(f"problem must be one problem of two variables, with no elastic rows, not {problem}")
    constraints = Constraints.of(Model.of(prepared(problem)))
    normals = np.vstack([np.eye(2), constraints.matrix.dense()])
    normals, limits = (
        np.vstack([normals, -normals]),
        np.r_[constraints.upper, -constraints.lower].astype(float),
    )
    kept = np.isfinite(limits) & normals.any(axis=1)
    normals, limits, slack = normals[kept], limits[kept], 64 * epsilon(box.linear)

    def holds(x: np.ndarray, limits: Any) -> bool:
        return bool(np.all(normals @ x - limits <= slack * (np.abs(normals) @ np.abs(x) + np.abs(limits))))

    pairs = [[*pair] for pair in itertools.combinations(range(len(limits)), 2)]
    points = [np.linalg.solve(normals[ij], limits[ij]) for ij in pairs if np.linalg.det(normals[ij])]
    corners, edges = np.array([x for x in points if holds(x, limits)]), normals[:, ::-1] * [1, -1]
    if not len(corners) or any(holds(way, 0) for way in (*edges, *-edges)):
        raise ValueError("problem must have finite bounds, or rows that leave a bounded polygon with a point")
    across, up = (corners - corners.mean(axis=0)).T
    return corners[np.argsort(np.arctan2(up, across))]


def _path(problem: BoxQP | QP, x0: jax.Array, corners: int) -> np.ndarray:
    """The solver's own points. It only ever climbs, so it visits each vertex at most once."""
    path = [problem._box.project(x0)]
    for steps in range(1, corners + 2):
        solution = solve_batch(prepared(problem), AlgorithmMax(max_steps=steps), -1, x0)
        if solution.status == Status.NONCONVEX:
            raise ValueError("problem must be convex: Algorithm MAX does not apply to this one")
        if solution.steps < steps:
            break
        path.append(solution.x)
    return np.array(path)


def _level_set_points(box: BoxQP, corners: np.ndarray, z: np.ndarray) -> np.ndarray | None:
    """The n + 1 points y of a local maximiser, or None if z is not one."""
    gradient = np.asarray(box.gradient(z))
    rises = (corners - z) @ gradient
    if not gradient.any() or abs(rises.max()) > 1e3 * epsilon(z) * np.max(np.abs(corners) @ np.abs(gradient)):
        return None
    ways = jnp.asarray(np.vstack([np.eye(2), corners[rises.argmin()] - z]), z.dtype)
    alpha, exists = to_level_set(jnp.asarray(gradient), ways, product(box.quadratic, ways))
    return np.asarray(z + alpha[:, None] * ways)[np.asarray(exists)]


def _new_axes(count: int, size: tuple[float, float]) -> Any:
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("jaxqp.plot needs matplotlib: pip install matplotlib") from None
    return pyplot.subplots(1, count, figsize=size, layout="constrained")[1]
