"""Edge lists under a header, as spreadsheets and data frames save them. Columns are found by their names."""

import csv
import functools
import itertools
import math
import re
from collections.abc import Iterator
from typing import NamedTuple

from jaxqp.formats._columns import choose_columns, is_header, is_known, is_weight
from jaxqp.formats._comments import MARKS
from jaxqp.formats._edge_lines import NUMBERED, MarkedLabels, fields, split_attributes
from jaxqp.formats._lines import MOST_TITLE_LINES, Dialect, Lines, as_float, is_numeral, is_prose, split_at
from jaxqp.formats._source import FormatError, Source

_WHOLE_LINES = Dialect("[,;]+", lambda line: [line], has_cells=True)
_MOST_OPENING_LINES = 200
_TOTAL = re.compile(r"(?i)(grand )?(totals?|sum):?")
_C_COMMENT = re.compile(r" *[cC](?: |$)")
# A mark before a digit is part of a label, as in Room #1.
_REMARK = re.compile(r"(?<=\s)[#%!](?!\d)|(?<=\d)(?:[#!](?!\d)|%(?!\s*$))")


class Header(NamedTuple):
    """The `delimiter` is a blank where any run of blanks parts the cells. `fits` is of the first row."""

    line: int
    delimiter: str
    names: list[str]
    fits: bool = True
    titles: tuple[int, ...] = ()


def find_header(source: Source) -> Header | None:
    """The line that names the columns, under any titles or as the comment just above the first row."""
    lines = Lines(source, _WHOLE_LINES)
    opening = [(lines.number, lines.text) for _ in itertools.islice(lines, _MOST_OPENING_LINES)]
    body = [(number, text) for number, text in opening if text.lstrip()[0] not in MARKS and fields(text)]
    for place, (number, text) in enumerate(body[: MOST_TITLE_LINES + 1]):
        below = [text for _, text in body[place + 1 : place + 2]]
        header, second = _as_header(number, text, below), below and _as_header(number, below[0], [])
        # Of a header in two rows, the upper one names groups of columns.
        if header and not (second and _count_known(second) > _count_known(header)):
            # A line above with the same layout is an edge, and then so is this one.
            if any(_is_like(above, header) for _, above in body[:place]):
                return None
            if header.fits or all(map(is_known, header.names)) or header.delimiter != " ":
                return header._replace(titles=tuple(line for line, _ in body[:place]))
        if not is_prose(fields(text)):
            break
    if not body or not (place := opening.index(body[0])):
        return None
    number, text = opening[place - 1]
    header = _as_header(number, text.lstrip().lstrip(MARKS + " "), [body[0][1]])
    if not header or not header.fits or _count_known(header) < max(3, len(header.names) - 1):
        return None
    # Columns in the usual order need no header, and a comment may only seem to be one.
    return None if len(header.names) == 3 and is_weight(header.names[2]) else header


def _count_known(header: Header) -> int:
    return sum(map(is_known, header.names))


def _as_header(number: int, text: str, below: list[str]) -> Header | None:
    for delimiter in ";\t, " if split_attributes(text)[1] is None else "":
        names = _trimmed(_split(text, delimiter))
        # Several tabs in a row align columns, and a line that begins with c is a comment in DIMACS.
        is_other = (delimiter == "\t" and "" in names[1:]) or (delimiter in " \t" and names[:1] == ["c"])
        if (delimiter in text or delimiter == " ") and not is_other and is_header(names, delimiter != " "):
            header = Header(number, delimiter, names)
            width = len(_row(below[0], header)) if below else len(names)
            if delimiter != " ":
                # A quoted cell may take the rest of the row to the next line.
                return header._replace(fits=width >= min(3, len(names)) or below[0].count('"') % 2 == 1)
            # With blanks, pandas and R write nothing that shows above their column of row numbers.
            if width == len(names) + 1 > 3 and text[0] in ' "':
                return header._replace(names=["", *names])
            return header._replace(fits=width == len(names))
    return None


def _is_like(text: str, header: Header) -> bool:
    cells = fields(text) if header.delimiter == " " else _split(text, header.delimiter)
    has_number = len(cells) == 2 or any(map(is_numeral, cells))
    return len(_trimmed(cells)) == len(header.names) and has_number


def _split(text: str, delimiter: str) -> list[str]:
    """The cells of a line, with the empty ones, and without any remark in the last."""
    if delimiter == " ":
        return fields(text)
    cells = split_at(text, delimiter)
    if cells and not text.rstrip().endswith('"'):
        value = re.split(r"\s[#%!]", cells[-1])[0]
        cells[-1] = value if is_numeral(value.strip()) else _REMARK.split(cells[-1])[0]
    return [cell.strip() for cell in cells]


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: max((place + 1 for place, cell in enumerate(cells) if cell), default=0)]


def _row(text: str, header: Header) -> list[str]:
    """A row that does not fit the header's delimiter may be typed with another, or end in a remark."""
    cells, width = _split(text, header.delimiter), len(header.names)
    if len(cells) < width or any(cells[width:]):
        loose = fields(text)
        is_typed = len(cells) == 1 or header.delimiter == "\t" or _REMARK.search(text)
        if is_typed and len(loose) == width:
            return loose
    return cells


class EdgeTable:
    """Its rows come once, as the two ends of an edge and any weight. `lines` is at the last of them."""

    def __init__(self, source: Source, header: Header) -> None:
        self.source, self.header, self.marked = source, header, MarkedLabels(source)
        self.lines = Lines(source, _WHOLE_LINES)
        self.columns = choose_columns(header.names, header.line, self._has_numbers, source.note)

    def __iter__(self) -> Iterator[list[str]]:
        lines, names = self.lines, self.header.names
        for cells in self._records(lines):
            if len(cells) > len(names) or (len(cells) < len(names) and self.header.delimiter == " "):
                fix = ": quote a cell that holds a comma, and write a point for a decimal comma"
                raise lines.error(
                    f"expected the {len(names)} columns of line {self.header.line}, "
                    f"found {lines.text.strip()[:60]!r}{fix if ',' in lines.text else ''}"
                )
            if cells == names:
                raise lines.error(f"the header of line {self.header.line} is repeated: delete this line")
            if _TOTAL.fullmatch(cells[0]) and self._sums_up(cells):
                doubt = f"the row {cells[0]!r} holds the sum of the weights"
                if 0 not in self.columns:
                    raise lines.error(f"{doubt}: delete it")
                self.source.note(f"{doubt}, but is taken as an edge. If it is a total, delete it")
            for place in self.columns:
                if place >= len(cells) or not cells[place]:
                    cause = f"the cell under {names[place][:40]!r} is empty: fill it in, or delete the row"
                    raise lines.error(cause)
            yield [cells[place] for place in self.columns]

    def _sums_up(self, row: list[str]) -> bool:
        return self._weight_in(row) != 0 and math.isclose(2 * self._weight_in(row), self._sum, rel_tol=1e-3)

    @functools.cached_property
    def _sum(self) -> float:
        return sum(map(self._weight_in, self._records()))

    def _weight_in(self, cells: list[str]) -> float:
        words = [cells[place] for place in self.columns[2:] if place < len(cells)]
        return sum(map(as_float, filter(is_numeral, words)))

    def _has_numbers(self, place: int) -> bool:
        return any(place < len(cells) and is_numeral(cells[place]) for cells in self._records())

    @functools.cached_property
    def _is_all_numbers(self) -> bool:
        """Then c is no label, and begins a comment as in any list of numbers."""
        lines = Lines(self.source, NUMBERED)
        opening = [*itertools.islice((words for words in lines if lines.number > self.header.line), 20)]
        return bool(opening) and all(is_numeral(word) for words in opening for word in words)

    def _records(self, given: Lines | None = None) -> Iterator[list[str]]:
        for _ in (lines := given or Lines(self.source, _WHOLE_LINES)):
            if lines.number <= self.header.line or (_C_COMMENT.match(lines.text) and self._is_all_numbers):
                continue
            if lines.text.lstrip()[0] in MARKS:
                cells = _trimmed(_row(lines.text, self.header))
                if self.marked.is_comment(lines, cells, len(self.header.names)):
                    continue
            if cells := _trimmed(_row(self._whole_record(lines).replace("−", "-"), self.header)):
                yield cells

    def _whole_record(self, lines: Lines) -> str:
        """A quoted cell may go on over several lines."""
        start, parts = lines.number, [lines.text]
        if '"' not in lines.text or self.header.delimiter == " ":
            return lines.text

        def pieces() -> Iterator[str]:
            yield parts[0]
            for _ in lines:
                parts.append(lines.text)
                yield lines.text
            raise csv.Error

        try:
            next(csv.reader(pieces(), delimiter=self.header.delimiter, skipinitialspace=True))
        except csv.Error:
            raise FormatError('a quoted cell does not end: close it with "', start) from None
        lines.number, lines.text = start, " ".join(parts)
        return lines.text
