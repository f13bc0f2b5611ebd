"""Trace a user's function, and keep the program that it gives."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxqp._tools import jax_internals


def trace(function: Callable[..., Any], *arguments: Any) -> tuple[Any, Any]:
    """What the function computes now, as a closed jaxpr, and the shape of its result."""
    # JAX remembers the trace of a function that it has seen, but it has not seen this lambda.
    with jax.default_matmul_precision("highest"):
        return jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(*arguments)


def equations(jaxpr: Any) -> Iterator[Any]:
    """Every equation, at any depth."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jax_internals.jaxprs_in_params(equation.params):
            yield from equations(inner)


def exchanges(jaxpr: Any) -> Iterator[tuple[str, Any]]:
    """The name and the axis of each collective that may depend on the program's inputs."""
    reached = set(jaxpr.invars)
    for outer in jaxpr.eqns:
        if any(not isinstance(atom, jax_internals.Literal) and atom in reached for atom in outer.invars):
            reached.update(outer.outvars)
            for step in equations(jaxpr.replace(eqns=[outer])):
                if (name := step.primitive.name) not in ("axis_index", "pvary"):
                    axes = jax.tree.leaves(step.params.get("axis_name", step.params.get("axes")))
                    yield from ((name, axis) for axis in axes)


def detached(program: Any) -> tuple[Any, list[Any]]:
    """A copy that can run at any later time, and all the numbers in it.

    It has its own NumPy arrays, since their owner could go on to change them. Its callbacks are unordered,
    since a solve is one operation to JAX, which cannot order what happens inside it.
    """
    numbers = []

    def own(array: Any) -> Any:
        is_on_host = hasattr(array, "__array__") and not isinstance(array, jax.Array | np.generic)
        numbers.append(np.array(array) if is_on_host else array)
        return numbers[-1]

    def copy_equation(equation: Any) -> Any:
        params = jax.tree.map(copy, equation.params, is_leaf=lambda part: not isinstance(part, tuple | dict))
        if equation.effects and "ordered" in params:
            params["ordered"] = False
        if "effect" in params:
            params["effect"] = jax_internals.unordered(params["effect"])
        effects = set(map(jax_internals.unordered, equation.effects))
        return equation.replace(invars=[*map(copy, equation.invars)], params=params, effects=effects)

    def copy_jaxpr(jaxpr: Any) -> Any:
        effects = set(map(jax_internals.unordered, jaxpr.effects))
        steps = [*map(copy_equation, jaxpr.eqns)]
        return jaxpr.replace(eqns=steps, outvars=[*map(copy, jaxpr.outvars)], effects=effects)

    def copy(part: Any) -> Any:
        if isinstance(part, jax_internals.ClosedJaxpr):
            return jax_internals.ClosedJaxpr(copy_jaxpr(part.jaxpr), [*map(own, part.consts)])
        if isinstance(part, jax_internals.Literal):
            return jax_internals.Literal(own(part.val), part.aval)
        return copy_jaxpr(part) if isinstance(part, jax_internals.Jaxpr) else part

    return copy(program), numbers
