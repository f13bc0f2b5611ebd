"""The rows among named arrays, in the conventions of jaxqp, OSQP, qpsolvers and quadprog."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxqp._core.problem import QP, BoxQP
from jaxqp.formats._source import MOST_ENTRIES, MOST_VARIABLES


class _Block(NamedTuple):
    """The names of some rows. They have this meaning only in a file that has the names `beside`."""

    matrix: str
    lower: str | None
    upper: str
    beside: tuple[str, ...] = ()
    penalty: str | None = None


# Inequalities come before equalities.
_BLOCKS = (
    _Block("matrix", "row_lower", "row_upper", penalty="penalty"),
    _Block("A", "row_lower", "row_upper", penalty="penalty"),
    _Block("A", "l", "u", ("P",)),
    _Block("G", None, "h"),
    _Block("A", None, "b", ("H", "f")),
    _Block("Aineq", None, "bineq"),
    _Block("A", "b", "b", ("P", "q")),
    _Block("Aeq", "beq", "beq"),
)
ROW_MATRICES = {block.matrix for block in _BLOCKS}
ROW_VECTORS = {name for block in _BLOCKS for name in (block.lower, block.upper, block.penalty) if name}
SPARSE_ROWS = ("matrix_rows", "matrix_columns", "matrix_values", "matrix_height")
# OSQP's test problems write infinity as 1e20, to which some have added a range.
_OSQP_INFINITY = 9e19


def with_rows(box: BoxQP, given: dict[str, Any]) -> BoxQP | QP:
    problem: BoxQP | QP = box
    left = {name: value for name, value in given.items() if name in ROW_MATRICES | ROW_VECTORS}
    for block in _BLOCKS:
        names = block.matrix, block.lower, block.upper, block.penalty
        if block.matrix in left and left.keys() & names[1:3] and given.keys() >= {*block.beside}:
            try:
                problem = _subject_to(problem, block, *(left.get(name or "") for name in names))
            except ValueError as error:
                raise ValueError(f"in the rows of {block.matrix}, {error}") from None
            left = {name: value for name, value in left.items() if name not in names}
    if left:
        raise ValueError(
            f"it does not say what rows are meant by {', '.join(left)}: name them matrix, row_lower and "
            "row_upper. A and b are Ax = b beside P and q, and Ax <= b beside H and f"
        )
    return problem


def _subject_to(problem: BoxQP | QP, block: _Block, matrix: Any, lower: Any, upper: Any, penalty: Any) -> QP:
    shapes = [np.shape(vector)[:-1] for vector in (lower, upper, penalty)]
    own = problem.row_lower.shape[:-1] if isinstance(problem, QP) else problem.constant.shape
    batch = np.broadcast_shapes(own, matrix.shape[:-2], *shapes)
    height = math.prod(matrix.shape[-2:-1])
    if height > MOST_VARIABLES or height * math.prod(batch) > MOST_ENTRIES:
        raise ValueError(f"there are {height:,} in a batch of shape {batch}, which is over the limit")
    if block.lower == "l":
        lower, upper = map(_widened, (lower, upper))
    return problem.subject_to(matrix, lower, upper, penalty=penalty)


def _widened(limits: np.ndarray | None) -> np.ndarray | None:
    if limits is None or limits.dtype.kind != "f":
        return limits
    return np.where(np.abs(limits) > _OSQP_INFINITY, np.copysign(np.inf, limits), limits)
