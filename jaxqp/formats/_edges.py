"""Lists of entries that no header counts: edge lists, and dimod's COO text. Each label is a variable."""

import itertools
import re
import statistics
from collections.abc import Iterable, Iterator
from unicodedata import normalize

import numpy as np

from jaxqp._core.problem import BoxQP
from jaxqp.formats._edge_lines import NAMED, NUMBERED, MarkedLabels, fields, split_attributes
from jaxqp.formats._instance import Instance, choose_reading
from jaxqp.formats._lines import MOST_TITLE_LINES, Lines, as_float, is_number, is_numeral, is_prose
from jaxqp.formats._pairs import Collector, Pairs, from_graph, is_symmetric
from jaxqp.formats._source import MOST_VARIABLES, Source
from jaxqp.formats._table import EdgeTable, Header, find_header

VARTYPE = re.compile(r"""^[ \t"]*#.{0,200}?vartype[ \t]*[:=][ \t]*(\w+)""", re.IGNORECASE | re.MULTILINE)

_WHOLE_EDGE = re.compile(r"\S+\s+\S+\s+[-+]?[\d.]+")
# A data frame may write a column of whole numbers as 7.0 or 7e+00.
_AS_A_FLOAT = re.compile(r"[.,]|[eE]\+")
_TITLE = "line {} is taken as a title, and left out"
_TWO_NODES = "two nodes. If they are one, spell them alike"
_LARGEST_LABEL = 2**53
_OPENING_LINES = 20
_Rows = Iterable[list[str]]


def read_edges(source: Source, format: str | None) -> Instance:
    vartype = VARTYPE.search(source.text[:4096])
    stated = vartype and {"binary": "coo", "spin": "coo-spin"}.get(vartype[1].lower())
    if vartype and (not stated or (format, stated) == ("coo-spin", "coo")):
        raise ValueError(
            f"its vartype is {vartype[1][:40]}, where {'SPIN' if stated else 'BINARY or SPIN'} is needed"
        )
    header = _header(source)
    rows, lines, is_numbered = _rows_of_table(source, header) if header else _rows_of_list(source)
    pairs, is_weighted = _entries(source, rows, lines, is_numbered)
    is_named_coo = source.name.suffix.lower() == ".coo"
    named = stated if stated and format in (None, "coo") else format
    pairs = _nodes(source, pairs, is_numbered, are_indices=named != "edges" and bool(named or is_named_coo))
    may_be_coo = is_weighted and all(label.lstrip("+").isdigit() for label in pairs.labels or ())
    is_coo = is_named_coo or (may_be_coo and np.any(pairs.rows == pairs.columns))
    rivals = ("coo", "coo-spin", "edges") if may_be_coo or is_coo else ()
    if not (is_weighted or header):
        _check_first_edge(source, pairs)
    reading = choose_reading(source, named, "coo" if is_coo else "edges", *rivals)

    if reading == "edges":
        if is_symmetric(pairs):
            source.note("it lists every edge in both directions, and each is counted once")
        return from_graph(source, pairs)
    if not is_weighted:
        raise ValueError("COO text has three fields on a line, `i j bias`, and this has two")
    return Instance(_coo_problem(pairs, reading), "min", source.stem, pairs.variables())


def _coo_problem(pairs: Pairs, reading: str) -> BoxQP:
    """Entries in one place add up, as they do in dimod, and those on the diagonal are the linear biases."""
    if reading == "coo":
        return BoxQP.from_qubo(pairs.matrix())
    own = pairs.rows == pairs.columns
    fields = np.bincount(pairs.rows[own], pairs.values[own], pairs.size)
    return BoxQP.from_ising(pairs.where(~own).matrix(), fields)


def _check_first_edge(source: Source, pairs: Pairs) -> None:
    """With no weights and no header, any two words pass for an edge."""
    first, later = pairs.label(pairs.rows[0]), np.r_[pairs.rows[1:], pairs.columns[1:]]
    # Under a header that miscounts the lines, no later label would pass the first.
    if first.isdigit() and np.all(later <= pairs.rows[0]):
        source.note("its first line is taken as an edge. If that is a header `n m`, pass format maxcut")
    if _WHOLE_EDGE.fullmatch(first):
        source.note(f"{first[:40]!r} is taken as one label, not as an edge: use one delimiter throughout")


def _header(source: Source) -> Header | None:
    """Above named nodes with no weights, `u v` or `node1 node2` may be a header or an edge."""
    header = find_header(source)
    if not header or len(header.names) > 2 or not re.search(r"\b\w\b|\d", text := " ".join(header.names)):
        return header
    labels = {label for words in EdgeTable(source, header) for label in words}
    if all(map(_is_index, labels)):
        return header
    if {re.sub(r"\d+", "0", name) for name in header.names} & {re.sub(r"\d+", "0", one) for one in labels}:
        return None
    role = "an edge" if header.delimiter == " " else "a header"
    source.note(f"{text!r} on line {header.line} is taken as {role}. A first line `source,target` settles it")
    return None if header.delimiter == " " else header


def _is_index(label: str) -> bool:
    """A label such as 2D1 is a name. Fortran writes a point before its exponent."""
    return is_number(label) and ("." in label or "d" not in label.lower())


def _rows_of_table(source: Source, header: Header) -> tuple[_Rows, Lines, bool]:
    """The words of each edge, the lines that they come from, and whether the labels are numbers."""
    for line in header.titles:
        source.note(_TITLE.format(line))
    opening, table = itertools.islice(EdgeTable(source, header), _OPENING_LINES), EdgeTable(source, header)
    return table, table.lines, all(_is_index(label) for words in opening for label in words[:2])


def _rows_of_list(source: Source) -> tuple[_Rows, Lines, bool]:
    opening = [*itertools.islice(Lines(source, NUMBERED), _OPENING_LINES)]
    width = statistics.mode(map(len, reversed(opening))) if opening else 2

    def has_data(words: list[str]) -> bool:
        return len(words) == width and any(map(is_numeral, words))

    body = [*itertools.dropwhile(lambda words: not has_data(words), opening)]
    has_numbers = [all(map(_is_index, words[:2])) for words in body]
    is_numbered = bool(body) and all(has_numbers)
    lines, marked = Lines(source, NUMBERED if is_numbered else NAMED), MarkedLabels(source)
    if has_numbers[1:] and all(has_numbers[1:]) and not is_numbered:
        source.note(f"{' '.join(body[0])[:60]!r} is taken as an edge, although later labels are numbers")

    def is_title(words: list[str]) -> bool:
        is_edge = has_data(words) or (len(words) == width != 3 and not is_numbered)
        has_label = any(word in later[:2] for word in words for later in body)
        has_empty_cell = len(words) == 2 and has_label and re.search(r"[,;\t].*[,;\t]", lines.text)
        return is_prose(words) and not is_edge and not has_empty_cell

    def edges() -> Iterator[list[str]]:
        titles, has_begun = 0, False
        for words in lines:
            if marked.is_comment(lines, words, width):
                continue
            if has_begun := has_begun or titles == MOST_TITLE_LINES or not is_title(words):
                yield words
            else:
                titles += 1
                source.note(_TITLE.format(lines.number))

    return edges(), lines, is_numbered


def _entries(source: Source, rows: _Rows, lines: Lines, is_numbered: bool) -> tuple[Pairs, bool]:
    """The entries, with each label as it is spelt, and whether they have weights."""
    entries, places = Collector(lines), dict[str, int]()

    def place(label: str) -> int:
        if label not in places:
            if is_numbered:
                lines.integer(label, "an index", -_LARGEST_LABEL, _LARGEST_LABEL)
            if "\ufffd" in label:
                raise lines.error("a label has lost a letter to \ufffd: export the file again as UTF-8")
            if len(places) == MOST_VARIABLES:
                raise lines.error(f"it has over {MOST_VARIABLES:,} variables, which is the limit")
        return places.setdefault(label, len(places))

    for words in rows:
        words = entries.fields(words, "the ends of an edge, and any weight")
        if not all(words):
            raise lines.error("a cell is empty: fill it in, or delete the line")
        entries.add(place(normalize("NFC", words[0])), place(normalize("NFC", words[1])), *words[2:])
        attributes = split_attributes(lines.text)[1] or {}
        others = [name for name, value in attributes.items() if is_number(value)]
        if others and "weight" not in attributes and words == fields(lines.text):
            doubt = f"the edge on line {lines.number} has no 'weight', and is taken to weigh 1"
            source.note(f"{doubt}. If any of {str(others)[:200]} is its weight, rename it", "attribute")
    if not places:
        lines.words("the first edge")
    return entries.pairs(len(places), first=0)._replace(labels=[*places]), entries.width == 3


def _nodes(source: Source, pairs: Pairs, is_numbered: bool, are_indices: bool) -> Pairs:
    """Numbers are put in order, and names stay as they come. 007 and 7 are two labels, but one index."""
    nodes, firsts = [], dict[str, tuple[str, str]]()
    for spelling in pairs.labels or ():
        number = int(as_float(spelling)) if is_numbered else 0
        label = str(number) if is_numbered and (are_indices or _AS_A_FLOAT.search(spelling)) else spelling
        nodes.append((number, label))
        # Two labels may be one name typed in two ways, as Anna and ANNA may.
        plain = str(number) if is_numbered else normalize("NFKC", label).casefold().rstrip(".")
        first, its_label = firsts.setdefault(plain, (spelling, label))
        if first != spelling and not are_indices and (is_numbered or len(plain) > 1):
            taken = "one node. If they are two, name them apart" if label == its_label else _TWO_NODES
            source.note(f"{first[:40]!r} and {spelling[:40]!r} are taken as {taken}", "twins")
    if not is_numbered:
        return pairs
    places = {node: place for place, node in enumerate(sorted({*nodes}))}
    rows, columns = np.array([places[node] for node in nodes])[[pairs.rows, pairs.columns]]
    return pairs._replace(size=len(places), rows=rows, columns=columns, labels=[label for _, label in places])
