"""Max-cut problems like those that physicists and the makers of annealers publish."""

import numpy as np
import scipy.sparse

import jaxqp


def _cut(size: int, ends: np.ndarray, weights: np.ndarray) -> jaxqp.BoxQP:
    upper = scipy.sparse.coo_array((weights.astype(float), ends), shape=(size, size))
    return jaxqp.BoxQP.from_maxcut(upper + upper.T)


def torus(rng: np.random.Generator, side: int, dimensions: int, gaussian: bool = True) -> jaxqp.BoxQP:
    """Gaussian weights are scaled by 100,000 and rounded, as Liers's are. The others are ±1."""
    nodes = np.arange(side**dimensions).reshape((side,) * dimensions)
    ends = np.hstack([[nodes.ravel(), np.roll(nodes, 1, axis).ravel()] for axis in range(dimensions)])
    weights = rng.normal(size=ends.shape[1])
    return _cut(nodes.size, ends, (1e5 * weights).round() if gaussian else np.sign(weights))


def chain(rng: np.random.Generator, size: int, decay: float) -> jaxqp.BoxQP:
    """Spins on a circle, whose Gaussian couplings fall off as a power of their distance."""
    ends = np.stack(np.triu_indices(size, 1))
    distance = size / np.pi * np.sin(np.pi * (ends[1] - ends[0]) / size)
    return _cut(size, ends, (1e5 * rng.normal(size=len(distance)) / distance**decay).round())


def chimera(rng: np.random.Generator, side: int, largest: int = 7) -> jaxqp.BoxQP:
    """A square of complete bipartite cells with 8 nodes each, and couplings of ±1 to ±`largest`."""
    nodes = np.arange(8 * side**2).reshape(side, side, 2, 4)
    down, across = nodes[:, :, 0], nodes[:, :, 1]
    pairs = np.broadcast_arrays(down[..., None], across[..., None, :]), (down[1:], down[:-1])
    ends = np.hstack([[a.ravel(), b.ravel()] for a, b in (*pairs, (across[:, 1:], across[:, :-1]))])
    return _cut(
        nodes.size, ends, rng.choice([-1, 1], ends.shape[1]) * rng.integers(1, largest + 1, ends.shape[1])
    )


KINDS = {
    "torus 20 x 20": lambda rng: torus(rng, 20, 2),
    "torus 20 x 20, ±1": lambda rng: torus(rng, 20, 2, gaussian=False),
    "torus 7 x 7 x 7": lambda rng: torus(rng, 7, 3),
    "torus 7 x 7 x 7, ±1": lambda rng: torus(rng, 7, 3, gaussian=False),
    "chain of 300": lambda rng: chain(rng, 300, 2.5),
    "Chimera 288": lambda rng: chimera(rng, 6),
    "Chimera 512": lambda rng: chimera(rng, 8),
}
