"""Test by a few products that an `Operator` is the symmetric matrix that it claims to be. It is no proof.

Rounding is measured and not assumed, since a product may cancel or solve a system. A smooth function has
almost no second differences between points that are close together, so what is left there is rounding.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqp._matrices.gram import FunctionGram, Gram
from jaxqp._matrices.jaxprs import equations, exchanges, trace
from jaxqp._matrices.operator import Operator, OperatorMatrix
from jaxqp._tools.numerics import epsilon, is_traced, matmul, vary_like, varying_axes
from jaxqp._tools.random import uniform
from jaxqp._tools.sharding import is_unplaced, partitioned, to_host

_STRETCH = -1024.0
_NEAR = 1.1e-3
# Each probe is a combination of three random vectors.
_RANDOM = np.eye(3)
_SUM, _STRETCHED, _ZERO = [0.6, 0.7, -0.8], [_STRETCH, 0, 0], [0, 0, 0]
_CLOSE = [[1, step * _NEAR, 0] for step in range(1, 5)]
_COMBINATIONS = np.array([*_RANDOM, _SUM, _STRETCHED, _ZERO, *_CLOSE])
# Unit vectors show a fault in one row, such as a boundary's, that a long sum would drown.
_UNIT_VECTORS = 16
_LARGEST_WITH_MANY = 2**16
# How many times its measured size rounding may be, and how inexact an inner solve may be.
_MARGIN = 32
_INEXACTNESS = 1e-2


class _Findings(NamedTuple):
    finite: Any
    linear: Any
    symmetric: Any
    diagonal: Any


_FAULTS = _Findings(
    "the Operator's matvec returns numbers that are not finite: check its params",
    "the Operator's matvec is not linear in x. If it adds an offset, move that to linear or to target",
    "the Operator's matvec is not symmetric: average the products with the matrix and its transpose",
    "the Operator's diagonal has other signs than that of its matvec: correct it, or leave it out",
)
_FAULTS_OF_A_FIT = _FAULTS._replace(
    symmetric="the derivative that JAX takes of the Operator's matvec is not its transpose: check any custom "
    "derivative or stop_gradient in it"
)


def checked_constant(quadratic: Any, linear: Any, lower: Any, upper: Any, constant: Any) -> Any:
    """A faulty operator raises a `ValueError`, or under a transform makes the constant NaN."""
    if not isinstance(quadratic, Operator):
        return constant
    is_fit = isinstance(quadratic.matvec, FunctionGram)
    if isinstance(quadratic.matvec, Gram) and not is_fit:
        return constant
    _require_one_problem(quadratic, (linear, lower, upper), constant.dtype)
    passed = _probe(quadratic, np.dtype(constant.dtype))
    if not is_traced(passed):
        for holds, fault in zip(to_host(passed), _FAULTS_OF_A_FIT if is_fit else _FAULTS, strict=True):
            if not holds:
                raise ValueError(fault)
        if not is_unplaced(quadratic) or passed.sharding.num_devices == 1:
            return constant
    # This also puts the problem on the devices that the matvec uses, which JAX cannot see through a solve.
    return jnp.where(passed.all(), constant, jnp.nan)


def _require_one_problem(operator: Operator, vectors: Any, dtype: Any) -> None:
    """Devices that exchange x must take the same steps, or they would mix their points or wait for ever."""
    if not (axes := varying_axes((operator, vectors))):
        return
    x = vary_like(jnp.zeros(operator.size, dtype), (operator, vectors))
    program = trace(OperatorMatrix(operator, dtype, False).times, x)[0]
    for name, axis in exchanges(program.jaxpr):
        # JAX marks what `all_gather` gives as varying, though it does not vary.
        if axis in axes & varying_axes((vectors, () if name == "all_gather" else program.out_avals)):
            raise ValueError(
                f"the Operator's matvec has a collective over {axis!r}, but its product or the other data "
                "differ along that axis. End matvec with a psum, or move the shard_map inside it"
            )


@jax.jit(static_argnums=1)
def _probe(operator: Operator, dtype: np.dtype) -> Array:
    def probe(operator: Operator) -> Array:
        gram, params = operator.matvec, operator.params
        if not isinstance(gram, FunctionGram):
            times = OperatorMatrix(operator, dtype, False).times
            return jnp.stack(_findings(times, operator.size, dtype, operator.diagonal, params))

        def augmented(v: Array) -> Array:
            """The product with [[0, A′], [A, 0]], which is symmetric if the transpose is right."""
            x, r = jnp.split(v, [gram.width])
            return jnp.concatenate([gram.transposed_times(params, r), gram.times(params, x)])

        return jnp.stack(_findings(augmented, gram.width + gram.height, dtype, None, params))

    operator = jax.tree.map(lax.stop_gradient, operator)
    return partitioned(probe, (operator,), [0] * len(jax.tree.leaves(operator)))


def _findings(
    times: Callable[[Array], Array], size: int, dtype: Any, diagonal: Any, params: Any
) -> _Findings:
    count = min(size, _UNIT_VECTORS if size <= _LARGEST_WITH_MANY else 2)
    places = np.linspace(0, size - 1, count).round().astype(np.int32)
    random = uniform(0, 3, size).astype(dtype)

    def image(probe: tuple[Array, Array]) -> Array:
        weights, place = probe
        return times(vary_like(matmul(weights, random) + (jnp.arange(size, dtype=np.int32) == place), params))

    weights = np.concatenate([_COMBINATIONS, np.zeros((count, 3))]).astype(dtype)
    images = lax.map(image, (weights, np.concatenate([np.full(len(_COMBINATIONS), -1, np.int32), places])))
    largest = jnp.max(jnp.abs(images[:4]))
    unit = jnp.where(largest > 0, largest, 1)
    of_random, (of_sum,), (stretched,), (at_zero,), close, columns = jnp.split(
        images / unit, [3, 4, 5, 6, len(_COMBINATIONS)]
    )

    tolerance = max(epsilon(random) ** 0.4, 1e-5)
    roughness = jnp.max(jnp.abs(jnp.diff(jnp.concatenate([of_random[:1], close]), 2, axis=0)))
    noise = jnp.minimum(_MARGIN * (roughness + epsilon(random)), 0.1)
    inexact = jnp.max(jnp.abs(of_sum - matmul(jnp.array(_SUM, dtype), of_random)))
    # The stretched product of a matrix with huge entries may overflow, which is no fault.
    bent = jnp.where(largest < jnp.finfo(dtype).max / _STRETCH**2, stretched / _STRETCH - of_random[0], 0)
    straight = jnp.abs(bent) <= tolerance * jnp.max(jnp.abs(of_random), axis=0) + noise
    linear = jnp.all(straight & (jnp.abs(at_zero) <= noise)) & (inexact <= _INEXACTNESS + noise)

    # With the random and the unit vectors as the rows of Q, these are QCQ′ and the size of its terms.
    noise, tested = noise + _MARGIN * inexact, jnp.concatenate([of_random, columns])
    entries = jnp.concatenate([matmul(random, tested.T), tested[:, places].T])
    sizes = jnp.concatenate([jnp.sqrt(matmul(random**2, tested.T**2)), jnp.abs(tested[:, places].T)])
    if _solves_a_system(times, vary_like(random[0], params)):
        # The error of a factor is the same in every product, so it does not show as roughness.
        tolerance = _INEXACTNESS
    roots, lengths = jnp.sqrt(jnp.diagonal(sizes)), np.array([size**0.5] * 3 + [1] * count, dtype)
    allowed = tolerance * (sizes + sizes.T + roots[:, None] * roots) + noise * np.minimum.outer(
        lengths, lengths
    )
    symmetric = jnp.all(jnp.abs(entries - entries.T) <= allowed)
    # A rough diagonal scales a solve well enough, but its signs decide a status.
    found, error = jnp.diagonal(entries)[3:], jnp.diagonal(allowed)[3:]
    right_diagonal = diagonal is None or jnp.all(
        (jnp.sign(diagonal[places]) == jnp.sign(found)) | (jnp.abs(found) <= error)
    )
    return _Findings(
        jnp.isfinite(jnp.max(jnp.abs(of_random))) & jnp.isfinite(largest), linear, symmetric, right_diagonal
    )


def _solves_a_system(times: Callable[[Array], Array], x: Array) -> bool:
    return any(step.primitive.name == "triangular_solve" for step in equations(trace(times, x)[0].jaxpr))
