"""A user's `matvec` as it was when the problem was built.

JAX keys compiled code on the identity of a function, and misses any change to the objects, arrays and globals
that the function reads. Two snapshots are equal if JAX prints the same program for both, and it has the same
numbers. Those numbers are not leaves, so a problem's `params` stay as the user gave them.
"""

import contextlib
import functools
import hashlib
import re
from collections.abc import Callable, Hashable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqp._matrices.jaxprs import detached, equations, trace
from jaxqp._tools import jax_internals
from jaxqp._tools.numerics import is_traced
from jaxqp._tools.settings import with_usual_settings

Matvec = Callable[[Any, Array], Array]

CHANGED = "what the Operator's matvec reads has changed since the problem was built"


class _Record:
    """One trace of a function."""

    def __init__(self, function: Matvec, types: Any) -> None:
        self.program, numbers = detached(trace(function, *types)[0])
        printed = str(self.program)
        self.contents = re.sub(r" at 0x\w+", "", printed), *map(_digest, numbers)
        # The text does not show what a Python object does. A callback that gives numbers must be the same
        # one. A custom derivative is a new function in each trace, so the matvec stands in for it.
        steps = equations(self.program.jaxpr)
        self.objects = [
            step.params["callback"] for step in steps if "callback" in step.params and step.outvars
        ]
        self.objects += re.findall(r"object at 0x\w+", printed)
        if re.search("<function|custom_(jvp|vjp|vmap)", printed):
            # A bound method is a new object at each look-up, but its two parts are not.
            self.objects += [id(getattr(function, part, function)) for part in ("__self__", "__func__")]


class Snapshot:
    """`function(params, x)`, traced for the `types` of those two arguments."""

    def __init__(self, function: Matvec, types: Any) -> None:
        self.function, self.types = function, types
        self._mesh = jax.sharding.get_abstract_mesh()
        self._programs: dict[Hashable, Any] = {}

    @functools.cached_property
    def record(self) -> _Record:
        record = self._trace()
        self._programs[_signature(self.types, record.program.in_avals, self._mesh)] = record.program
        return record

    def _trace(self) -> _Record:
        with jax.sharding.use_abstract_mesh(self._mesh):
            return _Record(self.function, self.types)

    def is_current(self) -> bool:
        """Whether the function still computes what it did."""
        return self.record.contents == self._trace().contents

    @with_usual_settings
    def __call__(self, params: Any, x: Any) -> Array:
        arguments = jax.tree.map(jnp.asarray, (params, x))
        program = self.program_for(jax.tree.map(jax.typeof, arguments))
        leaves = [
            leaf if leaf.dtype == wanted.dtype else leaf.astype(wanted.dtype)
            for leaf, wanted in zip(jax.tree.leaves(arguments), program.in_avals, strict=True)
        ]
        return jnp.asarray(jax_internals.eval_jaxpr(program.jaxpr, program.consts, *leaves)[0])

    def program_for(self, types: Any) -> Any:
        """Other dtypes, shapes and shardings need a new trace, for which the function must be unchanged."""
        signature = _signature(types, jax.tree.leaves(types), jax.sharding.get_abstract_mesh())
        recorded = self.record.program
        if signature not in self._programs and self.is_current():
            self._programs[signature] = detached(trace(self.function, *types)[0])[0]
        if signature in self._programs:
            return self._programs[signature]
        if signature[0] == jax.tree.structure(self.types) and all(
            given.shape == wanted.shape and np.can_cast(given.dtype, wanted.dtype)
            for given, wanted in zip(jax.tree.leaves(types), recorded.in_avals, strict=True)
        ):
            return recorded
        raise ValueError(f"{CHANGED}, so it cannot take other shapes or dtypes: build the problem again")

    def _key(self) -> tuple[Any, ...]:
        return jax.tree.structure(self.types), self.record.contents, self.record.objects

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Snapshot) and self._key() == other._key())

    def __hash__(self) -> int:
        return hash(self.record.contents[0])

    def __repr__(self) -> str:
        return f"Snapshot({self.function!r})"

    def __deepcopy__(self, _: Any) -> Self:
        return self


def snapshot(matvec: Matvec, params: Any, x: jax.ShapeDtypeStruct) -> tuple[Snapshot, Any]:
    """The function as it is now, and its params. Traced values that it closes over join the params."""
    given = jax.tree.map(jax.typeof, (params, x))

    def as_real(leaf: Any) -> Any:
        is_real = any(jnp.issubdtype(leaf.dtype, kind) for kind in (jnp.integer, jnp.floating))
        return leaf.update(dtype=x.dtype, weak_type=False) if is_real else leaf

    # Problems from one function are to stack whether a parameter was written 2 or 2.0, so the record is that
    # of real params. A function that needs its integers, say as indices, refuses those.
    frozen = Snapshot(matvec, given)
    with contextlib.suppress(Exception):
        real = Snapshot(matvec, jax.tree.map(as_real, given))
        _, frozen = real.record, real
    program = frozen.program_for(given)
    if not is_traced(program.consts):
        return frozen, params

    def closed(both: tuple[Any, Any], x: Array) -> Array:
        hoisted = iter(both[1])
        consts = [next(hoisted) if const is None else const for const in known]
        return jax_internals.eval_jaxpr(jaxpr, consts, *jax.tree.leaves(both[0]), x)[0]

    jaxpr = jax_internals.ClosedJaxpr(program.jaxpr, [None] * len(program.consts)).jaxpr
    known = [None if is_traced(const) else const for const in program.consts]
    params = params, [const for const in program.consts if is_traced(const)]
    frozen = Snapshot(closed, jax.tree.map(jax.typeof, (params, x)))
    _ = frozen.record
    return frozen, params


def _signature(tree: Any, types: list[Any], mesh: Any) -> tuple[Any, ...]:
    return jax.tree.structure(tree), tuple(leaf.update(weak_type=False) for leaf in types), mesh


def _digest(array: Any) -> Hashable:
    """What cannot be read here, such as a traced array, is known by its identity."""
    if is_traced(array) or isinstance(array, jax.Ref) or not getattr(array, "is_fully_addressable", True):
        return id(array)
    if isinstance(array, Array) and jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        with jax_internals.eval_context():
            array = jax.random.key_data(array)
    return hashlib.sha256(np.ravel(array).view(np.uint8).data).digest()
