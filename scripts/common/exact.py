"""Global optima by methods that share nothing with jaxqp."""

import itertools
import math
from fractions import Fraction
from typing import Any

import numpy as np
import scipy.optimize
import scipy.sparse


def enumerate_minimum(
    C: np.ndarray, d: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> tuple[float, Any]:
    """The global minimum on a finite box, from the stationary point of every face."""
    n, best = len(d), (np.inf, None)
    for mask in itertools.product(*([False, True] if entry > 0 else [False] for entry in np.diag(C))):
        free = np.array(mask)
        block = C[np.ix_(free, free)]
        if free.any() and np.linalg.eigvalsh(block)[0] <= 0:
            continue  # If this face holds a minimum, so does its boundary.
        held = int((~free).sum())
        corners = (np.arange(2**held)[:, None] >> np.arange(held)) & 1
        x = np.zeros((2**held, n))
        x[:, ~free] = np.where(corners, upper[~free], lower[~free])
        if free.any():
            x[:, free] = np.linalg.lstsq(block, -(d[free] / 2 + x @ C[:, free]).T, rcond=None)[0].T
        x = np.clip(x, lower, upper)
        values = np.sum((x @ C + d) * x, axis=1)
        if values.min() < best[0]:
            best = values.min(), x[values.argmin()]
    return best


def qubo_minimum(Q: np.ndarray) -> float:
    """The least x′Qx on {0, 1}ⁿ, from an integer linear programme with a variable for each product."""
    n, pairs = len(Q), scipy.sparse.coo_array(np.triu(Q + Q.T, 1))
    first, second = (scipy.sparse.eye_array(n, format="csr")[index] for index in (pairs.row, pairs.col))
    own = scipy.sparse.eye_array(pairs.nnz)
    rows = scipy.sparse.block_array([[-first, own], [-second, own], [first + second, -own]])
    result = scipy.optimize.milp(
        np.r_[np.diag(Q), pairs.data],
        integrality=np.arange(n + pairs.nnz) < n,
        bounds=(0, 1),
        constraints=(rows, -np.inf, np.repeat([0, 0, 1], pairs.nnz)),
        options={"mip_rel_gap": 0},
    )
    x = result.x[:n].round()
    return float(x @ Q @ x)


def _integers(array: np.ndarray) -> tuple[np.ndarray, int]:
    """Python integers, and the power of two that they are to be divided by."""
    ratios = [entry.as_integer_ratio() for entry in array.ravel()]
    unit = max(denominator for _, denominator in ratios)
    return np.array([a * (unit // b) for a, b in ratios], object).reshape(array.shape), unit


def quadratic_value(C: np.ndarray, d: np.ndarray, x: np.ndarray) -> Fraction:
    """x·Cx + d·x, with no rounding."""
    (C, c_unit), (d, d_unit), (x, x_unit) = map(_integers, (C, d, x))
    return Fraction(x @ C @ x, c_unit * x_unit**2) + Fraction(d @ x, d_unit * x_unit)


def squared_misfit(A: np.ndarray, y: np.ndarray, x: np.ndarray) -> Fraction:
    """‖Ax − y‖², with no rounding."""
    (both, unit), (x, x_unit) = _integers(np.column_stack([A, y])), _integers(np.append(x, -1))
    misfit = both @ x
    return Fraction(misfit @ misfit, (unit * x_unit) ** 2)


def convex_minimiser(
    C: np.ndarray, d: np.ndarray, lower: np.ndarray, upper: np.ndarray, start: np.ndarray, damping: float
) -> tuple[np.ndarray, bool]:
    """The minimiser in extended precision, by a primal active-set method, and whether it is the only one.

    If C is not positive definite, `damping` times its diagonal holds the answer near the start.
    """
    C, d, x = (part.astype(np.longdouble) for part in (C, d, start))
    unique = _eliminate(C, d, 1e3 * np.finfo(C.dtype).eps) is not None
    if not unique:
        shift = damping * np.where(np.diag(C) > 0, np.diag(C), 1)
        C, d = C + np.diag(shift), d - 2 * shift * x
    free = (lower < x) & (x < upper)
    for _ in range(30 * len(x)):
        move = np.zeros_like(x)
        move[free] = _eliminate(C[np.ix_(free, free)], -(C @ x + d / 2)[free], 0)
        bound = np.where(move > 0, upper, lower)
        room = np.divide(bound - x, move, out=np.full_like(x, np.inf), where=move != 0)
        k = room.argmin()
        x = np.clip(x + min(room[k], 1) * move, lower, upper)
        if room[k] < 1:
            x[k], free[k] = bound[k], False
            continue
        gradient, terms = 2 * C @ x + d, abs(C) @ abs(x) + abs(d)
        pull = (
            np.where(free, 0, np.where(x <= lower, -gradient, gradient)) - 8 * np.finfo(C.dtype).eps * terms
        )
        if pull.max() <= 0:
            break
        free[pull.argmax()] = True
    return x, unique


def _eliminate(C: np.ndarray, b: np.ndarray, least_pivot: float) -> np.ndarray | None:
    """C⁻¹b, or None if a pivot is not above that share of its diagonal entry."""
    rows, x = np.column_stack([C, b]), np.zeros_like(b)
    for k in range(len(b)):
        if not rows[k, k] > least_pivot * C[k, k]:
            return None
        rows[k + 1 :] -= np.outer(rows[k + 1 :, k] / rows[k, k], rows[k])
    for k in reversed(range(len(b))):
        x[k] = (rows[k, -1] - rows[k, :-1] @ x) / rows[k, k]
    return x


def enumerate_polytope(
    H: np.ndarray, d: np.ndarray, N: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> float:
    """The least ½x′Hx + d′x with lower ≤ Nx ≤ upper, a bounded set, among all faces' stationary points."""
    size, limits, best = len(d), np.r_[lower, upper], np.inf
    sides = np.flatnonzero(np.isfinite(limits))
    for count in range(size + 1):
        faces = np.array([*itertools.combinations(sides, count)], int).reshape(
            math.comb(len(sides), count), count
        )
        normals, corner = N[faces % len(N)], np.zeros((len(faces), count, count))
        system = np.block([[np.broadcast_to(H, (len(faces), size, size)), normals.mT], [normals, corner]])
        right = np.c_[np.tile(-d, (len(faces), 1)), limits[faces]]
        regular = np.abs(np.linalg.det(system)) > 1e-10
        x = np.linalg.solve(system[regular], right[regular, :, None])[:, :size, 0]
        x = x[((x @ N.T >= lower - 1e-9) & (x @ N.T <= upper + 1e-9)).all(axis=1)]
        best = np.min(np.sum(x * (x @ H / 2 + d), axis=1), initial=best)
    return best
