"""Random problems with rows, of the kinds that break solvers, and an independent verdict on each answer.

Each minimises ½x′Hx + d′x + Σ penalty × distance, with lower ≤ x ≤ upper and row_lower ≤ Ax ≤ row_upper.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from common import real_data
from common.public_rows import Arrays

import jaxqp

KINDS = (
    "plain",
    "degenerate",
    "badly scaled",
    "semidefinite",
    "linear",
    "elastic",
    "infeasible",
    "unbounded",
)


class Batch(NamedTuple):
    """`x` is a planted minimiser, which is NaN if there is none. `unit` is the size of each variable."""

    H: np.ndarray
    d: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    A: np.ndarray
    row_lower: np.ndarray
    row_upper: np.ndarray
    penalty: np.ndarray
    x: np.ndarray
    unit: np.ndarray

    def problem(self, dtype: Any = np.float64) -> jaxqp.QP:
        H, d, lower, upper, A, row_lower, row_upper, penalty = (part.astype(dtype) for part in self[:8])
        box = jaxqp.BoxQP.from_hessian(H, d, lower, upper)
        return box.subject_to(
            A, row_lower, row_upper, penalty=penalty if np.isfinite(penalty).any() else None
        )

    def member(self, index: Any) -> "Batch":
        return Batch(*(part[index] for part in self))

    def distances(self, x: np.ndarray) -> np.ndarray:
        values = np.matvec(self.A, x)
        return np.maximum(np.maximum(self.row_lower - values, values - self.row_upper), 0)

    def value(self, x: np.ndarray) -> np.ndarray:
        cost = np.where(np.isinf(self.penalty), 0, self.penalty) * self.distances(x)
        return np.vecdot(x, np.matvec(self.H, x) / 2 + self.d) + cost.sum(-1)

    def errors(self, x: Any, best: np.ndarray) -> np.ndarray:
        """The worse of the error in the value and the violation of a hard row, each relative to its terms."""
        x = np.asarray(x, float)
        size = np.abs(self.x) + self.unit
        terms = np.vecdot(size, np.matvec(np.abs(self.H), size) / 2 + np.abs(self.d))
        reach = np.matvec(np.abs(self.A), size)
        broken = np.where(np.isinf(self.penalty), self.distances(x), 0) / np.where(reach > 0, reach, 1)
        return np.maximum(np.abs(self.value(x) - best) / np.maximum(terms, 1e-300), broken.max(-1, initial=0))


def generate(kind: str, seed: int, count: int, n: int, m: int) -> Batch:
    """The solution and its multipliers are drawn first, and the limits and the linear term follow."""
    rng = np.random.default_rng([seed, KINDS.index(kind), n, m])

    def chance(share: Any, length: int) -> np.ndarray:
        return rng.random((count, length)) < share

    flat = kind in ("semidefinite", "linear", "unbounded")
    root = rng.normal(size=(count, n, 2 * n)) / np.sqrt(n)
    if flat:
        root *= np.arange(2 * n) < rng.integers(0, n, (count, 1, 1)) * (kind != "linear")
        root *= chance(0.8, n)[..., None]
    A, x, ray = rng.normal(size=(count, m, n)), rng.normal(size=(count, n)), rng.normal(size=(count, n))
    if kind == "degenerate":
        A, x = np.round(A) * chance(0.9, m)[..., None], np.round(x) * chance(0.9, 1)
        copies = np.take_along_axis(A, rng.integers(0, m, (count, m, 1)), 1)
        A = np.where(chance(0.3, m)[..., None], copies + chance(0.5, m)[..., None] * np.roll(copies, 1, 1), A)
    if kind == "unbounded":
        ray /= np.linalg.norm(ray, axis=-1, keepdims=True)
        root -= ray[..., None] * (ray[:, None] @ root)
        A -= np.matvec(A, ray)[..., None] * ray[:, None] * chance(0.3, m)[..., None]

    # The bounds are the first n constraints. Each is active from below, from above or not at all.
    N, total = np.concatenate([np.broadcast_to(np.eye(n), (count, n, n)), A], 1), n + m
    share = rng.random((count, 1)) * (0.8 if kind == "degenerate" else min(n / total, 1))
    side, values = chance(share, total) * rng.choice([-1, 1], (count, total)), np.matvec(N, x)
    gaps = np.where(rng.random((2, count, total)) < 0.4, np.inf, rng.uniform(0.05, 2, (2, count, total)))
    equal = (side != 0) & chance(0.2, total)
    lower, upper = (
        values - np.where(equal | (side > 0), 0, gaps[0]),
        values + np.where(equal | (side < 0), 0, gaps[1]),
    )
    y = side * rng.uniform(0.1, 2, (count, total)) * (chance(0.5, total) if kind == "degenerate" else 1)
    penalty = np.full((count, total), np.inf)
    if kind == "elastic":
        soft = chance(0.7, total) & (np.arange(total) >= n)
        broken = soft & chance(0.3, total)
        y = np.where(broken & (side == 0), rng.choice([-1, 1], y.shape) * rng.uniform(0.1, 2, y.shape), y)
        penalty = np.where(soft, np.abs(y) + np.where(broken, 0, rng.uniform(0.1, 2, y.shape)), np.inf)
        limit, width = values + np.sign(y) * rng.uniform(0.05, 2, y.shape), np.where(equal, 0, gaps[0])
        lower = np.where(broken, np.where(y > 0, limit, limit - width), lower)
        upper = np.where(broken, np.where(y > 0, limit + width, limit), upper)
    H = root @ root.mT
    d = np.vecmat(y, N) - np.matvec(H, x)

    if kind == "infeasible":
        # The last row is a combination of other constraints, and asks for more than they allow.
        weights = chance(min(4 / total, 1), total) * rng.normal(size=(count, total))
        weights[:, 0], weights[:, -1] = 1, 0
        upper = np.where((weights > 0) & np.isinf(upper), values + 1, upper)
        lower = np.where((weights < 0) & np.isinf(lower), values - 1, lower)
        N[:, -1] = np.vecmat(weights, N)
        most = np.vecdot(weights, np.where(weights > 0, upper, np.where(weights < 0, lower, 0)))
        lower[:, -1], upper[:, -1] = most + 10 ** rng.uniform(-2, 1, count), np.inf
    if kind == "unbounded":
        rates = np.matvec(N, ray)
        lower, upper = np.where(rates < -1e-12, -np.inf, lower), np.where(rates > 1e-12, np.inf, upper)
        d -= (np.vecdot(d, ray) + 10 ** rng.uniform(-1, 1, count))[:, None] * ray
    if kind in ("infeasible", "unbounded"):
        x = np.full_like(x, np.nan)

    reach = 4 * (kind == "badly scaled")
    unit, row_unit, worth = (10 ** rng.uniform(-reach, reach, (count, length)) for length in (n, m, 1))
    return Batch(
        worth[..., None] * H / unit[..., None] / unit[:, None],
        worth * d / unit,
        lower[:, :n] * unit,
        upper[:, :n] * unit,
        row_unit[..., None] * N[:, n:] / unit[:, None],
        lower[:, n:] * row_unit,
        upper[:, n:] * row_unit,
        worth * penalty[:, n:] / row_unit,
        x * unit,
        unit,
    )


def nonconvex(case: Batch, concave: bool) -> Batch:
    """With a box around the planted x, which stays feasible, and with negative curvature."""
    centre, eye = np.nan_to_num(case.x), np.eye(case.x.shape[-1])
    worth = np.mean(np.abs(case.d * case.unit) + np.einsum("bii->bi", case.H) * case.unit**2, -1)
    H = -case.H if concave else case.H - worth[:, None, None] / 3 * eye / case.unit[:, None] ** 2
    lower, upper = (
        np.maximum(case.lower, centre - 3 * case.unit),
        np.minimum(case.upper, centre + 3 * case.unit),
    )
    return case._replace(H=H, lower=lower, upper=upper)


def banded_control(horizon: int, masses: int = 3) -> Arrays:
    """Masses on springs follow a wave that their limits forbid. The variables are forces and states."""
    *_, A, B = real_data.spring_chain(masses, 1)
    now, before = np.hstack([-B, np.eye(2 * masses)]), np.hstack([0 * B, -A])
    steps, lag = scipy.sparse.eye_array(horizon), scipy.sparse.eye_array(horizon, k=-1)
    dynamics = scipy.sparse.csc_array(scipy.sparse.kron(steps, now) + scipy.sparse.kron(lag, before))
    dynamics.eliminate_zeros()
    wave = 1.5 * np.sin(np.arange(horizon)[:, None] / 8 + np.arange(masses))
    H = scipy.sparse.diags_array(np.tile(np.repeat([0.1, 1, 1], masses), horizon), format="csc")
    limit, zero = np.tile(np.repeat([0.5, 0.7, 0.7], masses), horizon), np.zeros(dynamics.shape[0])
    return Arrays(H, np.hstack([0 * wave, -wave, 0 * wave]).ravel(), -limit, limit, dynamics, zero, zero)
