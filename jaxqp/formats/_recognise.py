"""Tell how a file is laid out, from its content and then from its extension."""

import itertools
import re
from collections.abc import Iterator

import numpy as np

from jaxqp.formats import _edges, _lists, _matlab, _mps, _qplib
from jaxqp.formats._edge_lines import NUMBERED
from jaxqp.formats._instance import PASS, sense_of
from jaxqp.formats._lines import Dialect, Lines, as_float, is_numeral, is_prose
from jaxqp.formats._source import ZIP, FormatError, Source
from jaxqp.formats._table import find_header

_OPENING_LINES = 12
_ANY_COMMENT = Dialect(r"[*#%!\\].*", lambda line: re.sub(r"[#%!\\].*", "", line).lower().split())
_MATLAB = (b"MATLAB 5", b"MATLAB 7", b"# Created by Octave")


def layout_of(source: Source, by_name: str | None) -> str | None:
    """`by_name` is the layout that the extension suggests."""
    if source.data.startswith(ZIP):
        return "npz"
    if source.data.startswith(_MATLAB) or _matlab.is_version_4(source.data):
        return "mat"
    if by_name in ("npz", "mat") and b"\0" in source.data[:4096]:
        return by_name
    header = find_header(source) if by_name in (None, "edges") else None
    # A table's labels may be keywords, but a list of an LP file's variables may also look like a header.
    if header and header.fits:
        return by_name or _by_keywords(source) or "edges"
    return _by_keywords(source) or _by_numbers(source, by_name) or by_name


def _body(source: Source) -> Iterator[list[str]]:
    """The lines of a list of numbers, after any title."""
    return itertools.dropwhile(is_prose, Lines(source))


def _by_keywords(source: Source) -> str | None:
    start = source.text[:4096]
    if _lists.BANNER.search(start):
        return "mtx"
    if _edges.VARTYPE.search(start):
        return "edges"
    lines = [*itertools.islice(Lines(source, _ANY_COMMENT), _OPENING_LINES)]
    if not lines:
        raise FormatError("the file is empty")
    firsts = [words[0] for words in lines] + ["", ""]
    if any(
        _qplib.is_type(one) and next_one.startswith(("minimi", "maximi"))
        for one, next_one in itertools.pairwise(firsts[1:])
    ):
        return "qplib"
    # A title may begin with a keyword, but then only numbers follow.
    if len(lines) > 1 and not any(map(is_prose, lines[1:])):
        return None
    if firsts[0].upper() in _mps.OPENINGS or ["rows"] in lines:
        return "mps"
    has_sense = [sense_of(words[0].rstrip(":")) for words in lines]
    is_alone = any(is_sense and len(words) == 1 for is_sense, words in zip(has_sense, lines, strict=True))
    has_end = re.search(r"(?i)\bend\b|;", source.text.rstrip()[-4096:])
    return "lp" if is_alone or (has_sense[0] and has_end) else None


def _by_numbers(source: Source, by_name: str | None) -> str | None:
    lines = [*itertools.islice(Lines(source, NUMBERED), _OPENING_LINES)]
    for words in lines:
        if words[0].lower() == "p" and len(words) > 3 and words[1].isalpha():
            return "qubo" if words[1].lower() == "qubo" else "dimacs"
    body = [*itertools.dropwhile(is_prose, lines)]
    widths = [len(words) for words in body]
    if not body:
        is_weighted = len(lines) > 1 and all(len(words) == 3 and is_numeral(words[2]) for words in lines[1:])
        return "edges" if is_weighted and not by_name else None
    if by_name in ("qplib", "lp", "mps") and (len(body) < len(lines) or any(map(is_prose, body))):
        return None
    if widths[0] == 1:
        # In a spar file every later line has n numbers.
        is_list = widths[1:3] == [2, 3] or (widths[1:] == [2] and body[0] != ["2"])
        return "orlib" if is_list and by_name != "spar" else "spar"
    if widths[:2] == [2, 2] and by_name != "pairs":
        return "pairs" if _counts_its_lines(source, body[0]) else "edges"
    if widths[0] == 2:
        return "edges" if by_name == "edges" and len(body) == 1 else "pairs"
    return "edges" if widths[0] == 3 and by_name in (None, "edges") else None


def _counts_its_lines(source: Source, first: list[str]) -> bool:
    """Whether the first line of an unweighted graph is a header `n m`, and not an edge."""
    if not all(word.isdecimal() and len(word) < 19 for word in first):
        return False
    size, claimed = map(int, first)
    edges = itertools.islice(_body(source), 1, claimed + 2)
    fits = [all(word.isdecimal() and float(word) <= size for word in edge) for edge in edges]
    return len(fits) == claimed and all(fits)


def check_for_lookalikes(source: Source, layout: str | None) -> None:
    """Two kinds of file that jaxqp does not read can pass for a list of edges."""
    if layout in (None, "pairs", "edges") and _is_metis(source):
        raise ValueError(
            "it is laid out as a METIS graph, with a line for each node's neighbours, which jaxqp does not "
            f"read: save it with a line for each edge. {PASS} maxcut or edges if it has that already"
        )
    rows = [*itertools.islice(_body(source), 4)] if layout in ("pairs", "edges") else []
    if len(rows) not in (2, 3) or any(len(row) != len(rows) or not all(map(is_numeral, row)) for row in rows):
        return
    if _edges.VARTYPE.search(source.text[:4096]) or find_header(source):
        return
    matrix = np.array([[*map(as_float, row)] for row in rows])
    advice = f"{PASS} edges, coo or maxcut for a list. Save a matrix as Matrix Market or .npz"
    has_form = any(np.array_equal(matrix, form) for form in (matrix.T, np.triu(matrix), np.tril(matrix)))
    if layout == "edges" and (has_form or np.any(matrix[:, :2] != np.abs(matrix[:, :2]).round())):
        raise ValueError(f"it could be a square matrix or a list of edges. {advice}")
    source.note(f"that it is a list of edges, and not a square matrix, is a guess. {advice}")


def _is_metis(source: Source) -> bool:
    """`n m`, any flags for sizes and weights, then lines of neighbours with every edge at both its ends."""
    rows = _body(source)
    header = re.fullmatch(r"(\d{1,9}) (\d{1,9})(?: ([01]{1,3})(?: (\d{1,3}))?)?", " ".join(next(rows, ())))
    # A triangle is the same graph either way.
    if not header or header[0] == "3 3":
        return False
    has_sizes, has_node_weights, has_weights = map(int, (header[3] or "").zfill(3))
    start, neighbours = has_sizes + has_node_weights * int(header[4] or 1), list[list[float]]()
    for count, words in enumerate(rows, 1):
        if count > int(header[1]) or not all(map(is_numeral, words)):
            return False
        if words[start:]:
            neighbours.append([*map(as_float, words[start :: 1 + has_weights])])
    # A node with no neighbours has an empty line, and is on no other.
    nodes = sorted({node for row in neighbours for node in row})
    arcs = {(node, other) for node, row in zip(nodes, neighbours, strict=False) for other in row}
    return len(nodes) == len(neighbours) > 0 and all(i != j and (j, i) in arcs for i, j in arcs)
