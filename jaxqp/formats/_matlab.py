"""Matlab's `.mat`, versions 4 to 7: named arrays, or one struct of them."""

import io
import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy

from jaxqp.formats._array_rows import ROW_MATRICES, ROW_VECTORS, SPARSE_ROWS
from jaxqp.formats._arrays import ALIASES, LABELS, SPARSE, VECTORS, from_arrays
from jaxqp.formats._instance import Instance
from jaxqp.formats._source import MOST_ENTRIES, Source, on_damage, too_large

_HEADER_BYTES, _MATRIX, _COMPRESSED = 128, 14, 15
_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_SPARSE_CLASS, _OPAQUE = 5, 17
# Cells, structs, objects and functions.
_CONTAINERS = (1, 2, 3, 16, _OPAQUE)
_MOST_DEPTH = 16
# The fields of quadprog's problem structure that do not change the problem.
_SETTINGS = ("x0", "solver", "options")


def is_version_4(data: bytes) -> bool:
    """It has no signature, but begins with a type code, a shape, a flag and the length of a name."""
    for order in "<>" if len(data) >= 20 else "":
        code, _, _, imaginary, length = struct.unpack_from(f"{order}5I", data)
        if code < 1053 and imaginary < 2 and 1 < length < 256 and data[19 + length : 20 + length] == b"\0":
            return True
    return False


def read_mat(source: Source, format: str | None) -> Instance:
    if source.data.startswith((b"MATLAB 7.3", b"# Created by Octave")):
        raise ValueError("it is a version 7.3 file, or Octave's text: save it again with save(..., '-v7')")
    with on_damage("it is not a readable .mat file"):
        loaded = _load(source)
    for name, value in loaded.items():
        if value.dtype.kind in "OV":
            raise ValueError(f"{name} is a cell array, an object or a further struct: expected plain arrays")
        if name in (*SPARSE, *SPARSE_ROWS):
            raise ValueError(f"{name} is for .npz files: store a Matlab sparse matrix instead")
    return from_arrays(source, _batch_first(loaded))


def _load(source: Source) -> dict[str, Any]:
    if is_version_4(source.data):
        for name, shape, kind in scipy.io.whosmat(io.BytesIO(source.data)):
            if max(shape) > MOST_ENTRIES or (kind != "sparse" and math.prod(shape) > len(source.data)):
                raise ValueError(f"{name} claims shape {shape}, which is more than it holds")
    else:
        _require_whole(source)
    with warnings.catch_warnings():
        warnings.simplefilter("error", scipy.io.matlab.MatReadWarning)
        loaded = scipy.io.loadmat(io.BytesIO(source.data), spmatrix=False)
    loaded = {name: value for name, value in loaded.items() if name[:2] != "__"}
    if len(loaded) == 1 and (only := next(iter(loaded.values()))).dtype.names and only.size == 1:
        loaded = {name: only[name].item() for name in only.dtype.names}
    for value in loaded.values():
        if hasattr(value, "check_format"):
            value.check_format()
    return {name: value for name, value in loaded.items() if math.prod(value.shape) and name not in _SETTINGS}


def _batch_first(arrays: dict[str, Any]) -> dict[str, Any]:
    """In Matlab everything has two axes or more, and those of a batch come last."""
    height = max(arrays["target"].shape) if "target" in arrays else None

    def matrix(name: str, value: Any) -> Any:
        if value.ndim < 3:
            return value
        # An array that SciPy saved from a batch has it first, which shows where nothing else fits.
        first, last = value.shape[:2], value.shape[-2:]
        is_square_last = name not in ROW_MATRICES and first[0] != first[1] and last[0] == last[1]
        if first[0] != height == last[0] if name == "design" else is_square_last:
            return value
        return np.moveaxis(value, (0, 1), (-2, -1))

    def vector(name: str, value: Any) -> Any:
        if scipy.sparse.issparse(value):
            if math.prod(value.shape) > MOST_ENTRIES:
                raise ValueError(f"{name} has shape {value.shape}: expected a vector or a scalar")
            value = value.toarray()
        if name in LABELS and value.dtype.kind == "U":
            return np.strings.rstrip(value)
        if value.ndim > 2 and value.shape[0] == 1:
            value = value.swapaxes(0, 1)
        if name in (*VECTORS, *ROW_VECTORS, "diagonal") and (value.ndim > 2 or min(value.shape) > 1):
            return np.moveaxis(value[:, 0] if value.shape[1] == 1 else value, 0, -1)
        return value.ravel() if name == "diagonal" else value.squeeze()

    rules = dict.fromkeys(("quadratic", "hessian", "H", "P", "design", *ROW_MATRICES), matrix)
    return {name: rules.get(name, vector)(ALIASES.get(name, name), value) for name, value in arrays.items()}


def _require_whole(source: Source) -> None:
    """Walk the variables of the file, before SciPy keeps any."""
    order, room = "<" if source.data[126:128] == b"IM" else ">", source.limit
    for kind, body in _elements(memoryview(source.data)[_HEADER_BYTES:], order):
        if kind == _COMPRESSED:
            unpacked = zlib.decompressobj().decompress(body, room + 1)
            if (room := room - len(unpacked)) < 0:
                raise too_large(source.limit)
            kind, body = next(_elements(memoryview(unpacked), order), (0, body))
        if kind == _MATRIX:
            _require_sound(body, order, _MOST_DEPTH)


def _require_sound(body: memoryview, order: str, depth: int) -> None:
    """SciPy allocates whatever shape an array claims, and crashes on a type that it does not know."""
    if not len(body):
        return
    (_, flags), *parts = _elements(body, order)
    word = struct.unpack_from(f"{order}I", flags)[0]
    kind, is_complex = word & 0xFF, bool(word & 0x800)
    shape = (1, 1) if kind == _OPAQUE else tuple(np.frombuffer(parts[0][1], f"{order}i4").tolist())
    if max(shape) > MOST_ENTRIES or (kind != _SPARSE_CLASS and math.prod(shape) > len(body)):
        raise ValueError(f"an array claims shape {shape}, which is more than it holds")
    types = {inner for inner, _ in parts} - ({_MATRIX} if kind in _CONTAINERS else set())
    is_whole = kind in _CONTAINERS or len(parts) == (5 if kind == _SPARSE_CLASS else 3) + is_complex
    if not (
        depth and is_whole and len(flags) == 8 and len(shape) > 1 and min(shape) >= 0 and types <= _TYPES
    ):
        raise ValueError("an array is damaged, or nested too deeply")
    for inner, part in parts:
        if inner == _MATRIX:
            _require_sound(part, order, depth - 1)


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """The type and the content of each tagged element. One of four bytes or fewer shares its tag's eight."""
    while len(data):
        kind, length = struct.unpack_from(f"{order}II", data) if len(data) >= 8 else (0, 0)
        start, kind, length = (4, kind & 0xFFFF, kind >> 16) if kind >> 16 else (8, kind, length)
        if (end := start + length) > len(data):
            raise ValueError("the file is cut short")
        yield kind, data[start:end]
        data = data[end if kind == _COMPRESSED else end + -end % 8 :]
