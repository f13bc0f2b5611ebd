"""The numbers and the labels of a table, such as a pandas frame or series. No such library is imported."""

import inspect
import re
from typing import Any

import jax
import numpy as np

from jaxqp._tools import checks


def is_table(value: Any) -> bool:
    """Whether this is another library's array, which may have labels and may mix types."""
    return hasattr(value, "__array__") and not isinstance(value, np.ndarray | np.generic | jax.Array)


def _has(table: Any, attribute: str) -> bool:
    """Unlike `hasattr`, this does not find the labels that pandas and xarray serve as attributes."""
    return inspect.getattr_static(table, attribute, None) is not None


def labels_of(table: Any) -> list[Any]:
    """The labels of each axis, or None for an axis that has none. The list ends with the last axis."""
    if _has(table, "dims") and _has(table, "indexes"):
        return [table.indexes.get(axis) for axis in table.dims]
    index = table.index if _has(table, "index") and not callable(table.index) else None
    return [index, table.columns] if _has(table, "columns") else [index]


def dimensions_of(table: Any) -> list[Any]:
    """The name of each axis, or None for one that xarray has only numbered."""
    names = table.dims if _has(table, "dims") else []
    return [None if re.fullmatch(r"dim_\d+", str(name)) else name for name in names]


def comparable(label: Any) -> Any:
    """The label, with None for one that is missing. NaN, NaT and NA do not equal themselves."""
    if isinstance(label, tuple):
        return tuple(map(comparable, label))
    try:
        return label if label == label else None
    except TypeError:
        return None


def numbers_of(name: str, table: Any) -> np.ndarray:
    """The entries, in a dtype that holds those of every column."""
    if _has(table, "isna") and (missing := np.asarray(table.isna())).any():
        place = zip(labels_of(table), np.argwhere(missing)[0].tolist(), strict=False)
        where = ", ".join(repr(i if labels is None else list(labels)[i]) for labels, i in place)
        raise ValueError(f"{name} has a missing value at [{where}]: drop it or fill it")
    # pandas falls back on objects for booleans beside numbers, and for its nullable types.
    types = set(table.dtypes) if _has(table, "columns") and _has(table, "iloc") else set()
    types = {getattr(kind, "numpy_dtype", kind) for kind in types}
    if types and all(isinstance(kind, np.dtype) and kind.kind in "biuf" for kind in types):
        return table.to_numpy(np.result_type(*types))
    return checks.host_array(table)
