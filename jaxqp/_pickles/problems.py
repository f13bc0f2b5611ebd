"""An old `BoxQP`: its five fields, its labels and, for a fit, its A and y as given and as leaves."""

from typing import Any

import jax
import numpy as np

from jaxqp._core.labels import Labels
from jaxqp._core.squares import Squares
from jaxqp._matrices import Operator
from jaxqp._matrices.gram import DenseGram, FunctionGram
from jaxqp._pickles.operators import with_snapshot

State = dict[str, Any]


def upgraded(state: State, written_in: int) -> State:
    if written_in < 4:
        state = _from_format_2(state) if written_in == 2 else _from_format_3(state)
    if state.get("_source") is not None and state.get("_squares") is None:
        state["_squares"] = state["_source"].compressed(state["constant"])
    return state


def _from_format_3(state: State) -> State:
    """Release 0.3 wrote these records as dicts."""
    own = {name: value for name, value in state.items() if name != "_continuous"}
    records: State = {"_source": Squares, "_squares": Squares, "_labels": Labels}
    return own | {name: kind(**own[name]) for name, kind in records.items() if own.get(name) is not None}


def _from_format_2(state: State) -> State:
    """Release 0.2 kept A and y as given. Its `_intact` said that they were known to agree with the fields."""
    own = {name: value for name, value in state.items() if name not in ("_squares", "_intact", "_binary")}
    if isinstance(own["quadratic"], Operator):
        own["quadratic"] = with_snapshot(own["quadratic"], own["linear"])
    if (old := state.get("_squares")) is None:
        return own
    form = own["quadratic"].matvec if isinstance(old.form, FunctionGram) else old.form
    squares = Squares(old.matrix, old.target, form)
    return own | ({"_source": squares} if state.get("_intact") else {"_squares": _as_leaves(squares, state)})


def _as_leaves(squares: Squares, state: State) -> Squares:
    """A and y in the structure that a new fit has, even if a map has made them something else."""
    if squares.matrix is None:
        return squares
    leaves: Any = squares, state["quadratic"], state["linear"], state["constant"]
    if all(isinstance(a, jax.Array | np.ndarray | np.floating) for a in jax.tree.leaves(leaves)):
        given, quadratic, linear, constant = jax.device_put(leaves)
        are_data = linear.ndim and linear.dtype.kind == "f" and given.has_batch_of(constant)
        if are_data and given.suits(quadratic, linear):
            return given.compressed(constant)
    size = squares.form.width
    return Squares(squares.matrix, squares.target, DenseGram(size + 1, size), state["constant"])
