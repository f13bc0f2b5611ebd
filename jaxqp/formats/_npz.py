"""NumPy's `.npz`: named arrays, or a matrix from SciPy's `save_npz`. Nothing is unpickled."""

import io
import math
import re
import zipfile

import numpy as np
import scipy

from jaxqp.formats._arrays import VERSION_NAME, from_arrays
from jaxqp.formats._instance import Instance
from jaxqp.formats._pairs import READINGS, Pairs, from_matrix
from jaxqp.formats._source import MOST_ENTRIES, MOST_VARIABLES, FormatError, Source, on_damage, too_large

VERSION = 3
# What has no rows is saved in this version, which earlier releases open.
VERSION_WITHOUT_ROWS = 2
# How the pickle of `np.array(None)` ends, which qpsolvers saves for each part that a problem lacks.
_NONE = re.compile(rb"\](q.|\x94)Nat(q.|\x94)b\.\Z", re.DOTALL)


def read_npz(source: Source, format: str | None) -> Instance:
    arrays = load_npz(source)
    if "status" in arrays and VERSION_NAME in arrays:
        raise FormatError("it holds a solution, not a problem: open it with jaxqp.read_solution")
    if arrays.keys() >= {"format", "shape", "data"}:
        return from_matrix(source, _scipy_matrix(source, arrays["shape"]), format)
    if format in READINGS:
        raise ValueError(f"it holds named arrays, and format {format} is for a matrix alone")
    return from_arrays(source, arrays)


def _scipy_matrix(source: Source, shape: np.ndarray) -> Pairs:
    if shape.shape != (2,) or shape[0] != shape[1]:
        raise ValueError(f"its matrix has shape {shape.ravel()[:4].tolist()}, and must be square")
    if shape.dtype.kind not in "iu" or not 1 <= shape[0] <= MOST_VARIABLES:
        raise ValueError(f"its matrix has {shape[0]} rows, outside the range 1 to {MOST_VARIABLES:,}")
    with on_damage("it is not a readable sparse matrix"):
        matrix = scipy.sparse.load_npz(io.BytesIO(source.data))
        if hasattr(matrix, "check_format"):
            matrix.check_format(full_check=True)
        if matrix.data.size > MOST_ENTRIES:
            raise ValueError(f"it has over {MOST_ENTRIES:,} entries, which is the limit")
        matrix = matrix.tocsr().tocoo()
    if matrix.dtype.kind not in "biuf" or not np.isfinite(matrix.data).all():
        raise ValueError("its matrix must hold real, finite numbers")
    rows, columns = matrix.row.astype(np.int64), matrix.col.astype(np.int64)
    return Pairs(int(shape[0]), rows, columns, matrix.data.astype(float), np.zeros_like(rows), first=0)


def load_npz(source: Source) -> dict[str, np.ndarray]:
    with on_damage("it is not a readable .npz file"):
        archive = zipfile.ZipFile(io.BytesIO(source.data))
        if sum(info.file_size for info in archive.infolist()) > source.limit:
            raise too_large(source.limit)
        loaded = {info.filename.removesuffix(".npy"): _load_npy(archive, info) for info in archive.infolist()}
    arrays = {name: array for name, array in loaded.items() if array is not None}
    version = arrays.get(VERSION_NAME, np.array(VERSION))
    if version.shape or version.dtype.kind not in "iu" or not 1 <= version <= VERSION:
        raise FormatError(
            f"its format version is {version}, and this jaxqp reads up to {VERSION}: upgrade jaxqp"
        )
    return arrays


def _load_npy(archive: zipfile.ZipFile, info: zipfile.ZipInfo) -> np.ndarray | None:
    with archive.open(info) as member:
        first = np.lib.format.read_magic(member) == (1, 0)
        shape, _, dtype = (
            np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
        )(member)
        if dtype.hasobject and not shape and _NONE.search(member.read(256)):
            return None
        if dtype.hasobject:
            raise ValueError(f"{info.filename} holds Python objects, which jaxqp never unpickles")
        if math.prod(shape) * max(dtype.itemsize, 1) > info.file_size:
            raise ValueError(f"{info.filename} claims shape {shape}, which is more than it holds")
        member.seek(0)
        array = np.lib.format.read_array(member, allow_pickle=False)
    return array.astype(array.dtype.newbyteorder("="), copy=False)
