"""From any multipliers to a bound that holds in exact arithmetic. Here f is maximised.

With x = centre + radius × s and y = (1, s), f is offset + scale × y′My on s in [−1, 1]ⁿ. Adding terms that
are nowhere negative there can only raise it: weighted cuts, and ‖L′y‖² for any matrix L at all. The sum is
y′Hy, which is at most Σ max(H_ii, 0) + Σ |H_ij| over i ≠ j. Good multipliers make H nearly diagonal.
So nothing rests on convergence or on a factorisation being right, only on a few sums, whose rounding is
allowed for by the usual bounds (Higham, Accuracy and Stability of Numerical Algorithms, chapter 3).

`xp` is NumPy or `jax.numpy`: branch and bound certifies on the host, in float64 whatever the device has.
"""

from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from jax.custom_batching import sequential_vmap

from jaxqp._proof.bounds.cuts import Cuts, edge_sums
from jaxqp._tools.numerics import cholesky, epsilon, matmul


class Lifted(NamedTuple):
    """On the box, f ≤ offset + scale × y′(matrix)y. No entry of the matrix is larger than 1."""

    matrix: Any
    scale: Any
    offset: Any
    centre: Any
    radius: Any


class Certificate(NamedTuple):
    """On the box, f ≤ bound − scale × ‖factor′y‖². `estimate` is the bound that convergence would give."""

    bound: Any
    factor: Any
    estimate: Any


def lift(xp: ModuleType, C: Any, d: Any, constant: Any, lower: Any, upper: Any) -> Lifted:
    eps, size, tiny = epsilon(d), len(d), float(np.finfo(d.dtype).tiny)
    centre = xp.where(lower == upper, lower, lower / 2 + upper / 2)
    radius = xp.maximum(upper - centre, centre - lower) * (1 + 2 * eps)
    product = times(xp, C, centre)
    border = radius * (product + d / 2)
    top = xp.concatenate([0 * border[:1], border])
    matrix = xp.concatenate([top[None], xp.concatenate([border[:, None], radius[:, None] * C * radius], 1)])

    reach = xp.abs(centre) + radius
    rounding = (size + 4) * eps * xp.sum(reach * (2 * times(xp, xp.abs(C), xp.abs(centre)) + xp.abs(d)))
    rounding += 4 * eps * (xp.sum(xp.abs(matrix)) + xp.abs(constant))
    underflow = 8 * tiny * xp.sum(xp.where(reach > 0, 1 + reach, 0)) * xp.sum(1 + reach)
    scale = xp.maximum(xp.max(xp.abs(matrix)), tiny)
    offset = xp.sum(centre * (product + d)) + constant + (rounding + underflow)
    return Lifted(matrix / scale, scale, offset, centre, radius)


def entrywise_bound(xp: ModuleType, lifted: Lifted) -> Any:
    """The bound with no multipliers."""
    return _unlifted(xp, lifted, _largest(xp, lifted.matrix))


def certify(xp: ModuleType, lifted: Lifted, by_order: list[Cuts], diagonal: Any) -> Certificate:
    """From weighted cuts, and the diagonal that H should have."""
    G = M = lifted.matrix
    eps, size, diagonal = epsilon(M), len(M), xp.asarray(diagonal, M.dtype)
    total = rounding = 0
    for cuts in by_order:
        weights, (places, signs) = xp.maximum(xp.asarray(cuts.weights, M.dtype), 0), cuts.edges(size)
        G, own = G + cuts._replace(weights=weights).matrix(xp, size), cuts.constant * xp.sum(xp.sort(weights))
        on_an_edge = edge_sums(xp, places, xp.abs(signs).astype(M.dtype) * (weights > 0), size)
        rounding += (len(weights) / 2 + len(cuts.nodes) * xp.max(on_an_edge) + 4) * own + xp.sum(xp.abs(G))
        total += own

    # Each row's share of the shift follows its weight, so light and fixed variables cost little.
    root = xp.sqrt(xp.maximum(xp.sqrt(xp.sum(M * M, axis=1)), eps))
    slack = xp.nan_to_num((xp.diag(diagonal) - G) / root / root[:, None])
    spectrum = np.linalg.eigvalsh(slack) if xp is np else _spectrum(slack)
    shift = 4 * size**0.5 * eps * xp.maximum(spectrum[-1], 1) - xp.minimum(spectrum[0], 0)
    factor = root[:, None] * xp.nan_to_num(_cholesky(xp, slack, xp.diagonal(slack) + shift))
    H = G + times(xp, factor, factor.T)

    rounding += (size / 2 + 4) * xp.sum(xp.sum(xp.abs(factor), axis=0) ** 2) + xp.sum(xp.abs(G))
    bound = _unlifted(xp, lifted, _largest(xp, H) + total + eps * rounding)
    return Certificate(bound, factor, _unlifted(xp, lifted, xp.sum(diagonal) + total))


def pair_bounds(lifted: Lifted, certificate: Certificate) -> np.ndarray:
    """Bounds on f where y_i y_j is −1, and where it is 1, of shape (2, n + 1, n + 1).

    There u = e_i ± e_j has |u·y| = 2, so ‖L′y‖² ≥ 4 / ‖L⁻¹u‖² by Cauchy and Schwarz.
    """
    factor, size = certificate.factor, len(certificate.factor)
    if not np.all(np.diagonal(factor) > 0):
        return np.full((2, size, size), certificate.bound)
    inverse = scipy.linalg.lapack.dtrtri(factor, lower=True)[0]
    gram = inverse.T @ inverse
    # The shift keeps the condition of L under 1e8, so these margins cover the rounding of its inverse.
    squares = (1 + 1e-6) * (np.diagonal(gram) + np.diagonal(gram)[:, None])
    return certificate.bound - 0.999 * lifted.scale * 4 / np.stack([squares - 2 * gram, squares + 2 * gram])


def _largest(xp: ModuleType, H: Any) -> Any:
    """A bound on y′Hy. Two short sums round less than one long one."""
    terms = xp.where(xp.eye(len(H), dtype=bool), xp.maximum(H, 0), xp.abs(H))
    rounding = (len(H) + 4) * epsilon(H) * xp.sum(terms)
    return xp.sum(xp.sum(terms, axis=1)) + rounding


def _unlifted(xp: ModuleType, lifted: Lifted, value: Any) -> Any:
    scaled = lifted.scale * value
    return lifted.offset + (scaled + 4 * epsilon(lifted.matrix) * (xp.abs(scaled) + xp.abs(lifted.offset)))


def times(xp: ModuleType, a: Any, b: Any) -> Any:
    return a @ b if xp is np else matmul(a, b)


@sequential_vmap
def _spectrum(symmetric: Array) -> Array:
    """One matrix after the other, since a batched call of LAPACK can deadlock."""
    return jnp.linalg.eigvalsh(symmetric)


def _cholesky(xp: ModuleType, symmetric: Any, diagonal: Any) -> Any:
    if xp is not np:
        return sequential_vmap(cholesky)(symmetric, diagonal)
    try:
        return np.linalg.cholesky(np.where(np.eye(len(diagonal), dtype=bool), diagonal, symmetric))
    except np.linalg.LinAlgError:
        return np.zeros_like(symmetric)
