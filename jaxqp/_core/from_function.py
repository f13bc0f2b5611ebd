"""The terms of a quadratic given as a JAX function: its second-order expansion, checked at other points.

The expansion comes from the first mode of differentiation that the function allows. If it allows none, or its
derivatives disagree with its values, the expansion comes from the values.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqp._core.finite_differences import is_parabola, terms_from_values
from jaxqp._matrices import Operator
from jaxqp._matrices.jaxprs import equations, trace
from jaxqp._tools import checks
from jaxqp._tools.numerics import dot, epsilon, is_traced, matmul, vary_like

Function = Callable[[Array], Array]

_LARGEST_DENSE = 4096
# Under `vmap` both sides of a branch run, so the n²/2 values are a fallback there only while they are few.
_LARGEST_WITH_TRACED_FALLBACK = 128
# How far the probes go along a side that has no bound. Under a transform only the first is affordable.
_REACHES = 1.0, 1e-2, 30.0, 1e4
# A loop that runs until it converges, such as an ODE solver's, is quadratic only to its own tolerance.
_TOLERANCE_OF_A_LOOP = 1e-5
_NEAR_ZERO = 2.0**-20
_OWN_DERIVATIVES = {"stop_gradient", "custom_jvp_call", "custom_vjp_call"}


class Terms(NamedTuple):
    quadratic: Any
    linear: Array
    constant: Array


class _Derivatives(NamedTuple):
    """f′(x), and Cv from the derivatives at x."""

    gradient: Function
    times: Callable[[Array, Array], Array]


def expand(function: Function, size: int, lower: Any, upper: Any) -> Terms:
    """Where values are hidden, a function that is not quadratic gets a NaN constant, and so is `INVALID`."""
    if not callable(function):
        raise TypeError(f"function must be a function of one vector, not {type(function).__name__}")
    dtype = _dtype(function, size, lower, upper)
    lower, upper = (
        checks.cast(checks.real_array(*side), dtype) for side in (("lower", lower), ("upper", upper))
    )
    checks.common_batch_shape(
        lower=checks.vector_batch_shape("lower", lower, size),
        upper=checks.vector_batch_shape("upper", upper, size),
    )
    checks.require_box(lower, upper)

    def f(x: Array) -> Array:
        with jax.default_matmul_precision("highest"):
            return jnp.asarray(function(jnp.asarray(x)), dtype).reshape(())

    point, near, probes = _points(lower, upper, size)
    program = trace(f, jax.ShapeDtypeStruct((size,), dtype))[0].jaxpr
    steps = list(equations(program))
    tolerance, derivatives = _tolerance(steps, dtype), _derivatives(f, size, program.outvars[0].aval)
    by_values = jax.jit(lambda: Terms(*terms_from_values(f, size, dtype)))

    def times(_: None, v: Array) -> Array:
        assert derivatives is not None
        return derivatives.times(jnp.asarray(point), v)

    def misfit(terms: Terms, x: Array) -> tuple[Array, Array]:
        """How far f(x) is from its expansion, and how far rounding could take it."""
        matrix, linear, constant = terms
        product = times(None, x) if matrix is None else matmul(matrix, x)
        sizes = jnp.abs(product) if matrix is None else matmul(jnp.abs(matrix), jnp.abs(x))
        scale = jnp.abs(constant) + dot(jnp.abs(x), sizes + jnp.abs(linear))
        return jnp.abs(f(x) - (dot(x, product + linear) + constant)), tolerance * scale

    def fits(terms: Terms) -> Array:
        return jnp.less_equal(*lax.stop_gradient(misfit(terms, probes[0])))

    if derivatives is not None:
        terms = jax.jit(functools.partial(_terms_from_derivatives, f, derivatives))(point, near)
    elif size <= _LARGEST_DENSE:
        terms = by_values()
    else:
        raise ValueError(
            f"JAX cannot differentiate function twice, so size may be at most {_LARGEST_DENSE}, not {size}"
        )

    if is_traced((terms, lower, upper)):
        doubtful = derivatives is not None and any(step.primitive.name in _OWN_DERIVATIVES for step in steps)
        if doubtful and size <= _LARGEST_WITH_TRACED_FALLBACK:
            terms = lax.cond(fits(terms), lambda terms: terms, lambda _: by_values(), terms)
        terms = terms._replace(constant=jnp.where(fits(terms), terms.constant, jnp.nan))
    else:
        misfits = jax.jit(lambda terms, probes: lax.map(functools.partial(misfit, terms), probes))
        fault = _fault(terms, *jax.device_get(misfits(terms, probes)))
        may_use_values = fault and derivatives is not None and size <= _LARGEST_DENSE
        if may_use_values and jax.jit(lambda a, b: is_parabola(f, a, b, tolerance**0.5))(*probes[:2]):
            terms = by_values()
            fault = _fault(terms, *jax.device_get(misfits(terms, probes)))
        if fault:
            raise ValueError(fault)
    return terms._replace(quadratic=Operator(times, size)) if terms.quadratic is None else terms


def _terms_from_derivatives(f: Function, derivatives: _Derivatives, point: Array, near: Array) -> Terms:
    """C is taken at a point in general position, since at zero JAX gets the derivatives of |x|² wrong.

    The other terms are exact at zero. They are taken there unless the gradient `near` it tells otherwise.
    """
    size, zero = len(point), jnp.zeros_like(point)
    times, matrix = functools.partial(derivatives.times, point), None
    if size <= _LARGEST_DENSE:
        matrix = jax.vmap(times)(jnp.eye(size, dtype=point.dtype))
        times = functools.partial(matmul, matrix)

    at_zero, at_near = lax.stop_gradient(jax.vmap(derivatives.gradient)(jnp.stack([zero, near])))
    rise = 2 * lax.stop_gradient(times(near))
    differs = jnp.abs(at_near - rise - at_zero) > epsilon(point) ** 0.5 * (jnp.abs(at_zero) + jnp.abs(rise))
    x = jnp.where(jnp.any(differs | ~jnp.isfinite(at_zero)), near, zero)
    product = times(x)
    linear = derivatives.gradient(x) - 2 * product
    return Terms(matrix, linear, f(x) - dot(x, product + linear))


def _derivatives(f: Function, size: int, result: Any) -> _Derivatives | None:
    """By forward over reverse mode, or else by whichever one of the two the function has."""
    dtype = result.dtype

    def varying(function: Callable[..., Array]) -> Callable[..., Array]:
        """Under `shard_map`, a gradient in a point that the devices share is summed over them."""
        return lambda *vectors: function(*vary_like(vectors, result))

    def forward_gradient(x: Array) -> Array:
        def slope(i: Array) -> Array:
            return jax.jvp(f, (x,), (vary_like((jnp.arange(size) == i).astype(dtype), x),))[1]

        return lax.map(slope, jnp.arange(size), batch_size=min(size, 64))

    def forward(gradient: Function) -> _Derivatives:
        return _Derivatives(varying(gradient), varying(lambda x, v: jax.jvp(gradient, (x,), (v,))[1] / 2))

    def reverse(gradient: Function) -> _Derivatives:
        return _Derivatives(varying(gradient), varying(lambda x, v: jax.vjp(gradient, x)[1](v)[0] / 2))

    vectors = jax.ShapeDtypeStruct((1, size), dtype)
    for derivatives in (forward(jax.grad(f)), forward(forward_gradient), reverse(jax.grad(f))):
        # f itself has been traced, so an error here is JAX's refusal of this mode, which has no one type.
        try:
            program = trace(jax.vmap(derivatives.times), vectors, vectors)[0]
        except Exception:
            continue
        # Forward mode through a custom VJP traces, and fails only when it is compiled.
        if not any(step.primitive.name == "custom_lin" for step in equations(program.jaxpr)):
            return derivatives
    return None


def _dtype(function: Function, size: int, lower: Any, upper: Any) -> np.dtype:
    """The arrays in the function decide, with the bounds. A float32 argument follows any of them."""
    widest = checks.working_dtype([])
    try:
        traced, result = trace(function, jax.ShapeDtypeStruct((size,), np.float32))
    except (TypeError, ValueError):
        # A loop whose carry meets float64 data accepts nothing narrower.
        traced, result = trace(function, jax.ShapeDtypeStruct((size,), widest))
    if (
        not hasattr(result, "shape")
        or math.prod(result.shape) != 1
        or jnp.issubdtype(result.dtype, jnp.complexfloating)
    ):
        found = (
            f"{result.dtype} of shape {result.shape}" if hasattr(result, "shape") else type(result).__name__
        )
        raise ValueError(f"function must return one real number, not {found}")
    if np.float64 in (result.dtype, traced.in_avals[0].dtype):
        return widest
    return checks.working_dtype([*traced.consts, lower, upper])


def _tolerance(steps: list[Any], dtype: np.dtype) -> float:
    """How far, as a share of its terms, the function may be from a quadratic."""
    dtypes = {dtype, *(getattr(out.aval, "dtype", dtype) for step in steps for out in step.outvars)}
    coarsest = max(float(jnp.finfo(kind).eps) for kind in dtypes if jnp.issubdtype(kind, jnp.inexact))
    has_loop = any(step.primitive.name == "while" for step in steps)
    return max(4 * coarsest**0.6, _TOLERANCE_OF_A_LOOP * has_loop)


def _points(lower: Any, upper: Any, size: int) -> tuple[Any, Any, Any]:
    """In the first box of a batch: a point in general position, one as near to zero as can be, and probes.

    The probes are rows that lie within the box, and then on its faces.
    """
    xp: Any = np if isinstance(lower, np.ndarray) and isinstance(upper, np.ndarray) else jnp
    if xp is jnp:
        lower, upper = lax.stop_gradient((lower, upper))
    lower, upper = (
        xp.broadcast_to(side, (*side.shape[:-1], size)).reshape(-1, size)[0] for side in (lower, upper)
    )
    # A first box that is invalid must not spoil the terms, which the whole batch shares.
    valid = (lower <= upper) & (lower < math.inf) & (upper > -math.inf)
    lower, upper = xp.where(valid, lower, -1), xp.where(valid, upper, 1)
    anchor = xp.minimum(xp.maximum(lower, 0), upper)

    room = xp.where(upper > anchor, xp.minimum(upper - anchor, 1), xp.maximum(lower - anchor, -1))
    offset = xp.where(room == 0, 1, room) * np.random.default_rng(1).uniform(0.2, 0.8, size).astype(
        lower.dtype
    )
    near = anchor + xp.where(anchor == 0, _NEAR_ZERO * offset, offset)

    share = np.random.default_rng(0).random((3 * len(_REACHES), size)).astype(lower.dtype)
    share[len(_REACHES) :] = share[len(_REACHES) :].round()
    share[-len(_REACHES) :] = 1 - share[len(_REACHES) : -len(_REACHES)]
    reach = np.tile(np.array(_REACHES, lower.dtype), 3)[:, None]
    # A huge bound stands for none.
    low = xp.where(anchor - lower < 1e10, lower, anchor - reach)
    high = xp.where(upper - anchor < 1e10, upper, anchor + reach)
    return anchor + offset, near, low + share * (high - low)


def _fault(terms: Terms, errors: np.ndarray, rounding: np.ndarray) -> str | None:
    if not all(np.isfinite(term).all() for term in jax.tree.leaves(terms)):
        return "function or its derivatives are not finite, so it is not quadratic: check its data"
    if (wrong := ~(errors <= rounding)).any():
        return (
            f"function is not quadratic: at a point of the box it is {errors[wrong][0]:.3g} away from its "
            "second-order expansion"
        )
    return None
