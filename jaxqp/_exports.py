"""Names under which `jax.export` serialises a function that takes a problem or returns a solution.

The names stand in users' files, so they never change.
"""

import contextlib
import json
from collections.abc import Callable
from typing import Any

import jax

from jaxqp._core.problem import QP, BoxQP
from jaxqp._core.solution import History, Pool, Solution
from jaxqp._core.squares import Squares
from jaxqp._matrices import Diagonal, Operator, SparseMatrix
from jaxqp._matrices.gram import DenseGram, SparseGram
from jaxqp._matrices.pattern import Offsets, Skeleton
from jaxqp._matrices.rectangular import SparseRectangle
from jaxqp._matrices.sparse import Symbolic, Triplets
from jaxqp._matrices.structure.coarsening import Hierarchy, Level
from jaxqp._matrices.structure.direct import Elimination, LeadingColumns
from jaxqp._matrices.structure.normal_equations import NormalEquations
from jaxqp._matrices.structure.saddle_analysis import SaddleAnalysis

_TUPLES: dict[str, Any] = {
    "History": History,
    "Pool": Pool,
    "Triplets": Triplets,
    "Symbolic": Symbolic,
    "LeadingColumns": LeadingColumns,
    "Hierarchy": Hierarchy,
    "Level": Level,
    "Skeleton": Skeleton,
    "NormalEquations": NormalEquations,
}


def register() -> None:
    # JAX gives out a name once in a process, so after a second import the classes of the first keep theirs.
    with contextlib.suppress(ValueError):
        for name, kind in _TUPLES.items():
            jax.export.register_namedtuple_serialization(kind, serialized_name=f"jaxqp.{name}")
        _node("BoxQP", BoxQP, BoxQP.tree_unflatten)
        _node("QP", QP, QP.tree_unflatten)
        _node(
            "SparseRectangle",
            SparseRectangle,
            lambda shape, leaves: SparseRectangle(*leaves[:3], *shape, *leaves[3:]),
        )
        _node("SaddleAnalysis", SaddleAnalysis, lambda _, leaves: SaddleAnalysis(*leaves))
        # The constructor has defaults for the fields that an older export lacks.
        _node("Solution", Solution, lambda _, fields: Solution(*fields))
        _node("Diagonal", Diagonal, lambda _, leaves: Diagonal(*leaves))
        _node("Offsets", Offsets, lambda offsets, _: Offsets(offsets))
        _node("Elimination", Elimination, lambda static, leaves: Elimination(*leaves, *static))
        _node("SparseMatrix", SparseMatrix, _sparse_matrix)
        _node("Squares", Squares, _squares, lambda static: _described(static[0]))
        _node("Operator", Operator, _operator, lambda static: _described(static[0]))


def _node(name: str, kind: Any, build: Callable[..., Any], plain: Callable[[Any], Any] = lambda s: s) -> None:
    """`plain` makes the static part fit for JSON, and `build` takes that and the children."""
    jax.export.register_pytree_node_serialization(
        kind,
        serialized_name=f"jaxqp.{name}",
        serialize_auxdata=lambda static: json.dumps(plain(static)).encode(),
        deserialize_auxdata=json.loads,
        from_children=build,
    )


def _sparse_matrix(static: list[Any], children: Any) -> SparseMatrix:
    main, stripes, slot_values, slot_columns, rest, symbolic = children
    return SparseMatrix(main, stripes, slot_values, slot_columns, rest, tuple(static[0]), symbolic)


def _squares(form: list[Any], children: Any) -> Squares:
    matrix, target, *rest = children
    return Squares(matrix, target, _gram(*form), *rest)


def _operator(form: list[Any], children: Any) -> Operator:
    return Operator(_gram(*form), form[1], *children)


def _gram(height: int, width: int, is_sparse: bool = False) -> DenseGram | SparseGram:
    return SparseGram(height, width) if is_sparse else DenseGram(height, width)


def _described(matvec: Any) -> list[Any]:
    """The arguments of `_gram`. The function of a fit to an array or a sparse matrix is plain data."""
    if not isinstance(matvec, DenseGram | SparseGram):
        raise ValueError(
            "an Operator holds a Python function, so it cannot be an argument or a result of a serialised "
            "export: pass its params, and build the Operator and the problem inside the exported function"
        )
    return [matvec.height, matvec.width, isinstance(matvec, SparseGram)]
