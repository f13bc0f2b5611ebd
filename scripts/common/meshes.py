"""Obstacle problems beside `jaxqp.examples.obstacle`: the same membrane and dome on other meshes."""

import numpy as np
import scipy.sparse
import scipy.spatial

Data = tuple[scipy.sparse.csr_array, np.ndarray, np.ndarray]
"""The quadratic, linear and lower fields."""


def _dome(points: np.ndarray) -> np.ndarray:
    return 0.1 - 2 * np.sum((points - 0.5) ** 2, axis=1)


def grid(size: int, dimensions: int = 2) -> Data:
    side = round(size ** (1 / dimensions))
    matrix = chain = scipy.sparse.diags_array([-0.5, 1, -0.5], offsets=[-1, 0, 1], shape=(side, side))
    for _ in range(dimensions - 1):
        matrix = scipy.sparse.kronsum(matrix, chain, format="csr")
    points = (1 + np.indices((side,) * dimensions).reshape(dimensions, -1).T) / (side + 1)
    return matrix, np.full(len(points), 1 / (side + 1) ** 2), _dome(points)


def cube(size: int) -> Data:
    return grid(size, 3)


def triangulation(size: int, seed: int = 0) -> Data:
    """Linear elements on the Delaunay triangles of uniformly random points, which come in no order."""
    steps = np.linspace(0, 1, round(size**0.5) + 1)[:-1]
    edge = [
        np.c_[a + 0 * steps, b + 0 * steps]
        for a, b in ((steps, 0), (1, steps), (1 - steps, 1), (0, 1 - steps))
    ]
    points = np.concatenate([np.random.default_rng(seed).random((size, 2)), *edge])
    triangles = scipy.spatial.Delaunay(points).simplices
    sides = points[np.roll(triangles, 1, axis=1)] - points[np.roll(triangles, -1, axis=1)]
    area = np.abs(sides[:, 0, 0] * sides[:, 1, 1] - sides[:, 0, 1] * sides[:, 1, 0]) / 2
    stiffness = sides @ sides.mT / (8 * area[:, None, None])
    places = np.repeat(triangles, 3, axis=1).ravel(), np.tile(triangles, 3).ravel()
    matrix = scipy.sparse.csr_array((stiffness.ravel(), places))[:size, :size]
    return matrix, np.bincount(triangles.ravel(), np.repeat(area / 3, 3))[:size], _dome(points[:size])
