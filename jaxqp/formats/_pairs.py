"""What a list of entries (i, j, v) means: a graph to cut, or a QUBO."""

import array
from typing import Any, NamedTuple

import numpy as np

from jaxqp._core.problem import BoxQP
from jaxqp._matrices.convert import assemble
from jaxqp.formats._instance import Instance, choose_reading
from jaxqp.formats._lines import Lines
from jaxqp.formats._source import MOST_ENTRIES, FormatError, Source

# The formats that say what a matrix means, however the file lists it.
QUBOS = ("biqmac", "mqlib")
READINGS = ("maxcut", *QUBOS)


class Pairs(NamedTuple):
    """Entries with indices from 0. The file numbers them from `first`, or has `labels`. Line 0 is no line."""

    size: int
    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    line_numbers: np.ndarray
    first: int = 1
    labels: list[str] | None = None

    def label(self, index: int) -> str:
        return self.labels[index] if self.labels else str(index + self.first)

    def variables(self) -> list[str] | None:
        return None if self.first == 1 and not self.labels else [*map(self.label, range(self.size))]

    def where(self, kept: np.ndarray) -> "Pairs":
        rows, columns, values = self.rows[kept], self.columns[kept], self.values[kept]
        return self._replace(rows=rows, columns=columns, values=values, line_numbers=self.line_numbers[kept])

    def matrix(self) -> Any:
        return assemble(self.rows, self.columns, self.values, self.size)


class Collector:
    """Entries (i, j, v) as they are read. It grows with what a file holds, never with what it claims."""

    def __init__(self, lines: Lines) -> None:
        self.lines, self.width = lines, 0
        self.places, self.values, self.line_numbers = array.array("q"), array.array("d"), array.array("q")

    def fields(self, words: list[str], what: str) -> list[str]:
        """Weights are on every line or on none, so that a line which has lost its own is noticed."""
        self.width = self.width or (2 if len(words) == 2 else 3)
        if (self.width, len(words), len(self.values)) == (2, 3, 1):
            cause = f"this entry has no weight, but that on line {self.lines.number} has"
            raise FormatError(f"{cause}: give all one, or none", self.line_numbers[0])
        return self.lines.exactly(words, what, self.width)

    def add(self, row: int, column: int, value: float | str = 1) -> None:
        if len(self.values) == MOST_ENTRIES:
            raise self.lines.error(f"it has over {MOST_ENTRIES:,} entries, which is the limit")
        self.places.extend((row, column))
        self.values.append(self.lines.real(value, "a value") if isinstance(value, str) else value)
        self.line_numbers.append(self.lines.number)

    def add_numbered(self, words: list[str], least: int, most: int) -> None:
        row, column = (self.lines.integer(word, "an index", least, most) for word in words[:2])
        self.add(row, column, *words[2:])

    def read(self, count: int, width: int, least: int, most: int) -> None:
        for k in range(count):
            self.add_numbered(self.lines.fields(f"entry {k + 1} of {count}", width), least, most)

    def pairs(self, size: int, first: int) -> Pairs:
        rows, columns = np.asarray(self.places).reshape(-1, 2).T - first
        return Pairs(size, rows, columns, np.asarray(self.values), np.asarray(self.line_numbers), first)


def is_symmetric(pairs: Pairs) -> bool:
    """Whether there are entries off the diagonal, and each has an equal one that mirrors it."""
    off = pairs.where(pairs.rows != pairs.columns)
    places, mirrors = off.rows * off.size + off.columns, off.columns * off.size + off.rows
    one, other = np.argsort(places), np.argsort(mirrors)
    same = np.array_equal(places[one], mirrors[other]) and np.array_equal(off.values[one], off.values[other])
    return same and len(places) > 0


def require_once(pairs: Pairs) -> Pairs:
    """A pair listed twice may mean a sum or a full symmetric matrix, which differ by a factor of two."""
    keys = np.minimum(pairs.rows, pairs.columns) * pairs.size + np.maximum(pairs.rows, pairs.columns)
    order = np.argsort(keys, kind="stable")
    repeats = np.flatnonzero(np.diff(keys[order]) == 0)
    if not len(repeats):
        return pairs
    first, again = order[repeats[0] : repeats[0] + 2]
    pair = f"the pair {pairs.label(pairs.rows[again])[:40]} {pairs.label(pairs.columns[again])[:40]}"
    if not pairs.line_numbers[again]:
        raise FormatError(f"{pair} is listed twice, but the matrix is not symmetric")
    cause = f"{pair} is already on line {pairs.line_numbers[first]}: list each once"
    raise FormatError(cause, pairs.line_numbers[again])


def mirrored(half: Pairs) -> Pairs:
    """The symmetric matrix of which each pair is listed once."""
    off = require_once(half).where(half.rows != half.columns)
    rows, columns = np.r_[half.rows, off.columns], np.r_[half.columns, off.rows]
    values = np.r_[half.values, off.values]
    return half._replace(rows=rows, columns=columns, values=values, line_numbers=np.zeros_like(rows))


def from_whole(source: Source, pairs: Pairs, reading: str) -> Instance:
    matrix = pairs.matrix()
    problem = BoxQP.from_maxcut(matrix) if reading == "maxcut" else BoxQP.from_qubo(matrix)
    return Instance(problem, "min" if reading == "biqmac" else "max", source.stem, pairs.variables())


def from_graph(source: Source, pairs: Pairs) -> Instance:
    """A loop is in no cut. Every edge is listed once, or every edge in both directions."""
    edges = pairs.where(pairs.rows < pairs.columns if is_symmetric(pairs) else pairs.rows != pairs.columns)
    return from_whole(source, mirrored(edges), "maxcut")


def from_matrix(source: Source, pairs: Pairs, format: str | None) -> Instance:
    """A matrix alone is a graph if it can be one and has no diagonal, and else the Q of x′Qx."""
    pairs = pairs.where(pairs.values != 0)
    is_graph = (
        is_symmetric(pairs) or np.all(pairs.rows <= pairs.columns) or np.all(pairs.rows >= pairs.columns)
    )
    has_diagonal = np.any(pairs.rows == pairs.columns) and np.any(pairs.values != 1)
    usual, rivals = "maxcut" if is_graph and not has_diagonal else "biqmac", READINGS if is_graph else QUBOS
    reading = choose_reading(source, format if format in READINGS else None, usual, *rivals)
    return from_graph(source, pairs) if reading == "maxcut" else from_whole(source, pairs, reading)
