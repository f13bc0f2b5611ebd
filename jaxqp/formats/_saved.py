"""The files that jaxqp writes. Every later release must open them, so a change needs a new version."""

import contextlib
import dataclasses
import os
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from jaxqp._core.least_squares_storage import squares_of, with_checked_fit
from jaxqp._core.leaves import is_known_binary
from jaxqp._core.problem import QP, BoxQP
from jaxqp._core.solution import History, Pool, Solution
from jaxqp._core.squares import Squares
from jaxqp._matrices import Diagonal, Operator, SparseMatrix
from jaxqp._matrices.gram import FunctionGram
from jaxqp._matrices.rectangular import SparseRectangle
from jaxqp._matrices.sparse import entries_on_host
from jaxqp._tools.numerics import is_traced
from jaxqp._tools.settings import with_usual_settings
from jaxqp._tools.sharding import to_host
from jaxqp.formats._array_rows import SPARSE_ROWS
from jaxqp.formats._arrays import VERSION_NAME
from jaxqp.formats._instance import Instance
from jaxqp.formats._npz import VERSION, VERSION_WITHOUT_ROWS, load_npz
from jaxqp.formats._source import MOST_BYTES, MOST_ENTRIES, MOST_VARIABLES, FormatError, opened

_SOLUTION_FIELDS = [
    field.name for field in dataclasses.fields(Solution) if field.default is dataclasses.MISSING
]
_HISTORY_FIELDS = [f"history_{name}" for name in History._fields]
_POOL_FIELDS = [f"pool_{name}" for name in Pool._fields]


@with_usual_settings
def write(
    path: str | os.PathLike[str],
    item: BoxQP | QP | Instance | Solution,
    *,
    sense: str | None = None,
    name: str | None = None,
) -> None:
    """Save a problem or a solution, or a batch of either, as a versioned `.npz` file.

    The file appears whole or not at all. `read` opens a problem again, and `read_solution` a solution.

    Args:
        path: a name that ends in `.npz`.
        item: a `BoxQP`, a `QP`, an `Instance` or a `Solution`.
        sense, name: for a problem, what `read` will give. The sense is "min" (the default) or "max".
    """
    path = Path(path)
    if path.suffix.lower() != ".npz":
        raise ValueError(f"path must end in .npz, the one format that jaxqp writes, not {path.name!r}")
    labels = row_names = None
    if isinstance(item, Instance):
        sense, name, labels, row_names = (
            sense or item.sense,
            name or item.name,
            item.variables,
            item.row_names,
        )
        item = item.problem
    if not isinstance(item, BoxQP | QP | Solution) or is_traced(item):
        raise TypeError(
            f"item must be a BoxQP, QP, Instance or Solution that is not traced, not {type(item).__name__}"
        )
    if not isinstance(item, Solution):
        variables = _problem_variables(item._box, "min" if sense is None else sense, name, labels)
        if isinstance(item, QP):
            variables |= _row_variables(item, row_names)
        elif is_known_binary(item):
            variables["binary"] = True
    elif sense is not None or name is not None:
        raise ValueError("sense and name belong to a problem, not to a solution")
    else:
        variables = {
            field: getattr(item, field) for field in (*_SOLUTION_FIELDS, "condition", "row_multipliers")
        }
        variables |= dict(zip(_HISTORY_FIELDS, item.history or (), strict=False))
        variables |= dict(zip(_POOL_FIELDS, item.pool or (), strict=False))
    arrays: dict[str, Any] = {key: to_host(value) for key, value in variables.items() if value is not None}
    has_rows = arrays.keys() & {"row_lower", "row_multipliers"}
    arrays[VERSION_NAME] = np.array(VERSION if has_rows else VERSION_WITHOUT_ROWS)
    if sum(array.nbytes + 4096 for array in arrays.values()) > MOST_BYTES:
        raise ValueError(
            f"the file would be over {MOST_BYTES:,} bytes, the most that jaxqp reads: split the batch"
        )
    with whole_or_not_at_all(path) as file:
        np.savez(file, **arrays)


def read_solution(path: str | os.PathLike[str]) -> Solution:
    """A solution that `write` saved. Its fields are NumPy arrays, in the dtype that they had."""
    with opened(Path(path)) as source:
        variables: dict[str, Any] = load_npz(source)
        if missing := [name for name in (VERSION_NAME, *_SOLUTION_FIELDS) if name not in variables]:
            raise FormatError(f"it is not a solution that jaxqp wrote: it has no {missing[-1]}")
    history, pool = (
        [variables[n] for n in names if n in variables] for names in (_HISTORY_FIELDS, _POOL_FIELDS)
    )
    return Solution(
        **{name: variables[name] for name in _SOLUTION_FIELDS},
        history=History(*history) if len(history) == len(_HISTORY_FIELDS) else None,
        condition=variables.get("condition", np.full_like(variables["value"], np.nan)),
        pool=Pool(*pool) if len(pool) == len(_POOL_FIELDS) else None,
        row_multipliers=variables.get("row_multipliers"),
    )


def _problem_variables(
    problem: BoxQP, sense: str, name: str | None, labels: tuple[str, ...] | None
) -> dict[str, Any]:
    if sense not in ("min", "max"):
        raise ValueError(f"sense must be 'min' or 'max', not {sense!r}")
    if problem.linear.shape[-1] > MOST_VARIABLES or problem.linear.size > MOST_ENTRIES:
        raise ValueError(f"a problem of shape {problem.linear.shape} is over the limit of what jaxqp reads")
    variables: dict[str, Any] = {
        field: getattr(problem, field) for field in ("linear", "lower", "upper", "constant")
    }
    variables |= {"sense": sense} | ({} if name is None else {"name": str(name)})
    if labels is not None:
        if len(labels) != problem.linear.shape[-1]:
            raise ValueError(f"variables has {len(labels)} names, for {problem.linear.shape[-1]} variables")
        variables["variables"] = np.array(labels, str)
    matrix, squares = problem.quadratic, squares_of(with_checked_fit(problem))
    if squares is not None and squares.agrees is None and not isinstance(squares.form, FunctionGram):
        del variables["linear"], variables["constant"]
        return variables | {"target": squares.target} | _design_variables(squares)
    if isinstance(matrix, Operator):
        raise TypeError(
            "an Operator is a function, and cannot be saved: save the arrays that it is built from"
        )
    if isinstance(matrix, SparseMatrix):
        return variables | entries_on_host(matrix)._asdict() | {"size": matrix.size}
    return variables | (
        {"diagonal": matrix.entries} if isinstance(matrix, Diagonal) else {"quadratic": matrix}
    )


def _row_variables(problem: QP, names: tuple[str, ...] | None) -> dict[str, Any]:
    matrix, height = problem.matrix, problem.row_lower.shape[-1]
    if height > MOST_VARIABLES or problem.row_lower.size > MOST_ENTRIES:
        raise ValueError(f"rows of shape {problem.row_lower.shape} are over the limit of what jaxqp reads")
    if names is not None and len(names) != height:
        raise ValueError(f"row_names has {len(names)} names, for {height} rows")
    variables = {field: getattr(problem, field) for field in ("row_lower", "row_upper", "penalty")}
    variables["row_names"] = None if names is None else np.array(names, str)
    if not isinstance(matrix, SparseRectangle):
        return variables | {"matrix": matrix}
    return variables | dict(
        zip(SPARSE_ROWS, (matrix.rows, matrix.columns, matrix.values, height), strict=True)
    )


def _design_variables(squares: Squares) -> dict[str, Any]:
    """The A of a least-squares problem, which with y gives the other fields again."""
    if not isinstance(squares.matrix, SparseMatrix):
        return {"design": squares.matrix}
    both, width = entries_on_host(squares.matrix), squares.form.width
    rows, columns, values = (part[both.rows >= width] for part in both)
    return {"rows": rows - width, "columns": columns, "values": values, "size": width}


@contextlib.contextmanager
def whole_or_not_at_all(path: Path, mode: int = 0o666) -> Iterator[IO[bytes]]:
    """A file to write to, which takes the place of `path` once it is complete."""
    target = path.resolve()
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        partial.unlink(missing_ok=True)
