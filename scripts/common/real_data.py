"""Families of problems that look like real data. Each function draws one problem, in float64."""

from collections.abc import Callable

import numpy as np
import scipy.linalg
from numpy.random import Generator

Pair = tuple[np.ndarray, np.ndarray]
ROWS, COLUMNS = 40, 12


def _with_target(rng: Generator, A: np.ndarray) -> Pair:
    """A fit that is exact, close or poor, from coefficients of which some are zero or negative."""
    x = rng.uniform(rng.choice([0, -0.5]), 1, A.shape[1]) * (rng.random(A.shape[1]) < rng.choice([0.3, 1]))
    signal = A @ x
    noise = rng.choice([0, 1e-9, 1e-5, 1e-2, 1]) * (np.std(signal) or 1)
    return A, signal + noise * rng.standard_normal(len(A))


def collinear(rng: Generator) -> Pair:
    factors = rng.standard_normal((ROWS, rng.integers(1, COLUMNS)))
    A = factors @ rng.standard_normal((factors.shape[1], COLUMNS))
    A += rng.choice([0, 10 ** rng.uniform(-14, -1)]) * rng.standard_normal(A.shape)
    A[:, -1] = rng.choice([1, 0.3, -1]) * A[:, 0]
    return _with_target(rng, A * 10 ** rng.uniform(-2, 2, COLUMNS))


def dummies(rng: Generator) -> Pair:
    """An intercept beside every level of two factors."""
    levels = [np.eye(count)[rng.integers(count, size=ROWS)] for count in (3, 6)]
    return _with_target(rng, np.column_stack([np.ones(ROWS), *levels, rng.standard_normal((ROWS, 2))]))


def offset(rng: Generator) -> Pair:
    A = rng.standard_normal((ROWS, COLUMNS)) + 10 ** rng.uniform(0, rng.uniform(1, 9), COLUMNS)
    A[:, 0] = 1
    return _with_target(rng, A)


def weighted(rng: Generator) -> Pair:
    """A few rows stand for constraints, such as a sum of one."""
    A, y = _with_target(rng, np.vstack([np.ones(COLUMNS), rng.random((ROWS - 1, COLUMNS))]))
    weights = np.where(np.arange(ROWS) < rng.integers(1, 4), 10 ** rng.uniform(2, 9), 1)
    order = rng.permutation(ROWS)
    return (weights[:, None] * A)[order], (weights * y)[order]


def vandermonde(rng: Generator) -> Pair:
    t = np.sort(rng.uniform(rng.choice([-1, 0, 0.5]), 1, ROWS)) * rng.choice([1, 10])
    A = np.vander(t, COLUMNS, increasing=True)
    return _with_target(rng, A) if rng.random() < 0.5 else (A, np.sin(rng.uniform(1, 6) * t) + 1)


def exponentials(rng: Generator) -> Pair:
    rates = np.geomspace(10 ** rng.uniform(-2, 0), 10 ** rng.uniform(0.3, 2), COLUMNS)
    return _with_target(rng, np.exp(-np.outer(np.linspace(0, rng.uniform(1, 10), ROWS), rates)))


def blur(rng: Generator) -> Pair:
    i = np.arange(32)
    return _with_target(rng, np.exp(-((i[:, None] - i) ** 2) / (2 * rng.uniform(0.7, 4) ** 2)))


def dictionary(rng: Generator) -> Pair:
    """Many more atoms than samples: random ones, or bumps that overlap."""
    bumps = np.exp(-((np.linspace(0, 1, 16)[:, None] - rng.random(160)) ** 2) / rng.uniform(0.003, 0.1))
    A = rng.random((16, 160)) if rng.random() < 0.5 else bumps
    mixed = A[:, :3] @ rng.random(3)
    return A, mixed + rng.choice([0, 1e-6, 0.1, 1]) * rng.standard_normal(16)


def gram(rng: Generator) -> Pair:
    """A and y, for the caller to form A′A from in its own dtype."""
    return rng.choice([collinear, dummies, offset, exponentials])(rng)


def kernel(rng: Generator) -> Pair:
    """C and d of the dual of a support vector machine without bias."""
    points = rng.standard_normal((24, rng.integers(2, 9))) + rng.choice([0, 3])
    labels = np.where(points[:, 0] + rng.standard_normal(24) > points[:, 0].mean(), 1, -1)
    distances = ((points[:, None] - points) ** 2).sum(axis=-1)
    K = points @ points.T if rng.random() < 0.25 else np.exp(-distances * 10 ** rng.uniform(-3, 0))
    return K * np.outer(labels, labels) / 2, -np.ones(24)


def control(rng: Generator) -> Pair:
    """C and d of an unstable plant over 24 steps, with its states eliminated."""
    plant = rng.standard_normal((2, 2))
    plant *= rng.uniform(1.02, 1.35) / np.abs(np.linalg.eigvals(plant)).max()
    powers = np.array([np.linalg.matrix_power(plant, k) for k in range(25)])
    lag = np.arange(24)[:, None] - np.arange(24)
    G = ((powers @ rng.standard_normal(2))[lag] * (lag >= 0)[..., None]).transpose(0, 2, 1).reshape(48, 24)
    drift = (powers[1:] @ (rng.standard_normal(2) * rng.choice([0.3, 3]))).ravel()
    return G.T @ G + 0.1 * np.eye(24), 2 * G.T @ drift


LEAST_SQUARES: list[Callable[[Generator], Pair]] = [
    collinear,
    dummies,
    offset,
    weighted,
    vandermonde,
    exponentials,
    blur,
    dictionary,
]
QUADRATIC: list[Callable[[Generator], Pair]] = [gram, kernel, control]


def spring_chain(masses: int, horizon: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Condensed control of masses on springs, each with a force: C, the map from a state to d, A and B."""
    springs = 2 * np.eye(masses) - np.eye(masses, k=1) - np.eye(masses, k=-1)
    zero, one = np.zeros_like(springs), np.eye(masses)
    both = scipy.linalg.expm(0.5 * np.block([[zero, one, zero], [-springs, zero, one], [zero, zero, zero]]))
    A, B = both[: 2 * masses, : 2 * masses], both[: 2 * masses, 2 * masses :]
    powers = [np.linalg.matrix_power(A, k) for k in range(horizon + 1)]
    G = np.block([[powers[i - j] @ B if i >= j else 0 * B for j in range(horizon)] for i in range(horizon)])
    return G.T @ G + 0.1 * np.eye(masses * horizon), 2 * G.T @ np.vstack(powers[1:]), A, B
