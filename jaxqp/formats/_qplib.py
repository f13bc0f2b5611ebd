"""The `.qplib` format, as QPLIB writes it and as CUTEst exports it."""

import contextlib
import re
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from jaxqp.formats._builder import ProblemBuilder
from jaxqp.formats._instance import ONLY_LINEAR, Instance, choose_reading, sense_of
from jaxqp.formats._lines import WORDS, Lines
from jaxqp.formats._source import MOST_ENTRIES, MOST_VARIABLES, FormatError, Source


def read_qplib(source: Source, format: str | None) -> Instance:
    builder = ProblemBuilder(lines := Lines(source, WORDS))
    name = lines.words("the name")[0]
    # Nothing else tells the conventions apart, and the word may stand in a comment.
    from_cutest = format == "cutest" or "cutest" in lines.text.lower()
    if not is_type(letters := lines.words("the problem type")[0].upper()):
        raise lines.error(f"expected a three-letter problem type such as QCB, found {letters[:40]!r}")
    objective, domain, constraints = tuple(letters)
    if constraints not in "NBL":
        raise lines.error(f"type {letters} has quadratic constraints, {ONLY_LINEAR}")
    if not (sense := sense_of(word := lines.words("the sense")[0])):
        raise lines.error(f"expected minimize or maximize, found {word[:40]!r}")
    size = _count(lines, "the number of variables", 1, MOST_VARIABLES)
    has_rows = constraints == "L"
    # Each row takes memory here, so a short file must not claim millions of empty ones.
    height = (
        _count(lines, "the number of constraints", 0, min(MOST_VARIABLES, len(source.text)))
        if has_rows
        else 0
    )

    for i, j, value in () if objective == "L" else _entries(lines, "quadratic", size, size):
        # CUTEst lists a triangle of the Hessian, and QPLIB the terms of ½ Σ v x_i x_j.
        builder.products.add(i, j, value / (1 if from_cutest and i != j else 2))
    builder.linear.extend(_vector(lines, "the linear term", size))
    builder.constant = _scalar(lines, "the constant")
    terms = defaultdict[int, dict[int, float]](dict)
    for i, j, value in _entries(lines, "constraint", height, size) if has_rows else ():
        terms[i][j] = terms[i].get(j, 0) + value
    infinity = _scalar(lines, "the number that means infinity", finite=False)
    if infinity <= 0:
        raise lines.error(f"the number that means infinity is {infinity}, but must be positive")

    if has_rows:
        least, most = (
            _vector(lines, f"the {side}-hand sides", height, infinity) for side in ("left", "right")
        )
        for i in range(height):
            builder.add_row(str(i + 1), 0, terms[i], least[i], most[i])
    for side, bounds, end in (("lower", builder.lower, 0), ("upper", builder.upper, 1)):
        bounds.extend([end] * size if domain == "B" else _vector(lines, f"the {side} bounds", size, infinity))
    # A variable's type is 0 if it is continuous, 1 if it is an integer, and 2 if it is binary.
    types = _vector(lines, "the variable types", size) if domain in "MG" else np.full(size, domain != "C")
    builder.integer.update(np.flatnonzero(types).tolist())
    for index in np.flatnonzero(types == 2).tolist():
        builder.make_binary(index)
    instance = builder.instance(sense, name)
    # The start is not used, but a file that ends before it has been cut short.
    _vector(lines, "the starting point", size)
    is_known = from_cutest or re.fullmatch(r"QPLIB_\d+", name, re.IGNORECASE)
    if not is_known and builder.products.places[::2] != builder.products.places[1::2]:
        choose_reading(source, format, "qplib", "cutest")
    variables = row_names = None
    # Many files end before the names, and nothing in that last part changes the problem.
    with contextlib.suppress(FormatError):
        for length in (height, size) if has_rows else (size,):
            _vector(lines, "the starting multipliers", length)
        variables = _names(lines, size)
        row_names = instance.row_names and _names(lines, height)
    return instance._replace(variables=variables, row_names=row_names)


def _entries(lines: Lines, kind: str, height: int, width: int) -> Iterator[tuple[int, int, float]]:
    """A count, and that many entries of a matrix. The indices that it gives are from 0."""
    count = _count(lines, f"the number of {kind} entries", 0, MOST_ENTRIES)
    for k in range(count):
        row, column, word = lines.fields(f"{kind} entry {k + 1} of {count}", 3, remarks=True)
        i, j = lines.integer(row, "an index", 1, height), lines.integer(column, "an index", 1, width)
        yield i - 1, j - 1, lines.real(word, "a value")


def _names(lines: Lines, size: int) -> list[str] | None:
    given = dict(_name(lines) for _ in range(_count(lines, "names", 0, size)))
    return [given.get(number, number) for number in map(str, range(1, size + 1))] if given else None


def _name(lines: Lines) -> tuple[str, str]:
    """A name is a whole word, whatever marks it holds."""
    lines.words("a name")
    number, name = lines.exactly(lines.text.split(), "a name", 2, remarks=True)
    return number, name


def is_type(word: str) -> bool:
    return re.fullmatch("[LDCQ][CBMIG][NBLDCQ]", word, re.IGNORECASE) is not None


def _count(lines: Lines, what: str, least: int, most: int) -> int:
    return lines.integer(lines.fields(what, 1, remarks=True)[0], what, least, most)


def _scalar(lines: Lines, what: str, finite: bool = True) -> float:
    return lines.real(lines.fields(what, 1, remarks=True)[0], what, finite)


def _vector(lines: Lines, what: str, size: int, infinity: float | None = None) -> np.ndarray:
    """A default, a count, and that many exceptions. Given `infinity`, entries that large are infinite."""
    finite = infinity is None
    vector = np.full(size, _scalar(lines, f"the default of {what}", finite))
    count = _count(lines, f"the number of entries of {what}", 0, size)
    for k in range(count):
        index, value = lines.fields(f"{what}, entry {k + 1} of {count}", 2, remarks=True)
        vector[lines.integer(index, "an index", 1, size) - 1] = lines.real(value, "a value", finite)
    return np.where(np.abs(vector) >= (infinity or np.inf), np.copysign(np.inf, vector), vector)
