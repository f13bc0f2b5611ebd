"""Read words and numbers from a text file line by line, with errors that say where and why."""

import csv
import functools
import math
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

from jaxqp.formats._source import FormatError, Source

_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)([ed][+-]?\d+)?|inf|infinity)", re.IGNORECASE | re.ASCII)
_REMARK = "[#%!].*"
# 5% is not the number 5 and a remark.
_REMARK_AFTER_CELLS = r"(?:[#!]|(?<!\d)%|%(?=[ \t]*\w)).*"
_MARK = re.compile('[#%!,;"]')
_OTHER_COMMA = re.compile(r"(?<!\d),|,(?!\d)")
# The mark in 1,234 or 1.234 may set off thousands.
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([,.])\d{3}")
_DECIMAL_CELL = re.compile(r'(?<![^;\t"\n]) *([-+−]?\d+([,.])\d+(?:[eE][+-]?\d+)?) *(?![^;\t"\n])')
_DELIMITER = re.compile('[;\t"]')
MOST_TITLE_LINES = 5


class Dialect(NamedTuple):
    """`skipped` matches what holds nothing, from the first mark on a line. `split` gives a line's words.

    With `has_cells`, a number between semicolons, tabs or quotes may have a decimal comma.
    """

    skipped: str
    split: Callable[[str], list[str]]
    has_cells: bool = False


def cells(line: str, remark: str = _REMARK_AFTER_CELLS) -> list[str]:
    """Split at blanks, semicolons or commas. Between digits, and beside blanks, a comma is a decimal one."""
    if _MARK.search(line):
        line = re.sub(f'("[^"]*")|{remark}', r"\1", line).replace("\t", " ").strip()
    if "," not in line and ";" not in line and '"' not in line:
        return line.split()
    bare = re.sub('"[^"]*"', "x", line)
    by_comma = _OTHER_COMMA.search(bare) or ("," in bare and " " not in bare)
    delimiter = ";" if ";" in bare else "," if by_comma else " "
    return [cell.strip() for cell in split_at(line.rstrip(",; "), delimiter)]


def split_at(line: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return [line]


WORDS = Dialect(_REMARK, lambda line: re.sub(_REMARK, "", line).split())
NUMBERS = Dialect(rf"{_REMARK}|[,;]+|[cC](?![^\s,;]).*", cells, has_cells=True)


class Lines:
    """The lines of a file that hold something. `text` is the last one read, and `number` its place."""

    def __init__(self, source: Source, dialect: Dialect = NUMBERS) -> None:
        self.number, self.text = 0, ""
        self._content, self._has_cells = source.text, dialect.has_cells
        self._remaining = self._split(source.text, dialect)

    @staticmethod
    def _split(text: str, dialect: Dialect) -> Iterator[tuple[int, str, list[str]]]:
        number, position = 1, 0
        # One match passes a long run of empty lines, which a loop in Python would take minutes over.
        for match in re.finditer(rf"(?:\s+|{dialect.skipped}){{1,1000}}|(.+)", text):
            if match[1] and (words := dialect.split(match[1].replace("−", "-"))):
                number, position = number + text.count("\n", position, match.start()), match.start()
                yield number, text[text.rfind("\n", 0, position) + 1 : match.end()], words

    def __iter__(self) -> Iterator[list[str]]:
        for number, text, words in self._remaining:
            self.number, self.text = number, text
            yield words

    def error(self, cause: str) -> FormatError:
        return FormatError(cause, self.number)

    def after_title(self, what: str, count: int) -> list[str]:
        """The first line that is no title, of `count` fields."""
        words = self.words(what)
        for _ in range(MOST_TITLE_LINES):
            if not is_prose(words):
                break
            words = self.words(what)
        return self.exactly(words, what, count)

    def words(self, what: str) -> list[str]:
        if (words := next(iter(self), None)) is None:
            raise self.error(f"the file ends before {what}" if self.number else "the file is empty")
        return words

    def fields(self, what: str, count: int, remarks: bool = False) -> list[str]:
        return self.exactly(self.words(what), what, count, remarks)

    def exactly(self, words: list[str], what: str, count: int, remarks: bool = False) -> list[str]:
        """A line of `count` fields. With `remarks`, anything may follow but numbers alone."""
        surplus = len(words) > count and (not remarks or all(map(is_number, words[count:])))
        if len(words) < count or surplus:
            found = " ".join(words)[:60]
            raise self.error(f"expected {what} ({count} field{'s' * (count > 1)}), found {found!r}")
        return words[:count]

    def require_end(self, what: str, marks: str = "") -> None:
        if any(not words[0].startswith((*marks,)) for words in self):
            raise self.error(f"the file goes on after {what}")

    def real(self, word: str, what: str, finite: bool = True) -> float:
        number = self._with_point(word, what) if self._has_cells and _DELIMITER.search(self.text) else word
        if not is_number(number):
            hint = ": write a point for a decimal comma" if is_numeral(word) else ""
            if not hint and re.fullmatch(r"[+-]?\d{1,3}([,.'’\s]\d{3})+([,.]\d+)?", word):
                hint = ": write it with no mark between thousands"
            raise self.error(f"{what} is {word[:40]!r}, which is not a number{hint}")
        value = as_float(number)
        if finite and math.isinf(value):
            raise self.error(f"{what} is {word[:40]}, but must be finite")
        return value

    def _with_point(self, word: str, what: str) -> str:
        """Whether 1,234 is a fraction shows only in the file's other numbers."""
        if grouped := _GROUPED.fullmatch(word):
            marks = self._decimal_marks
            if marks != {","} if grouped[1] == "," else "," in marks:
                whole = word.replace(grouped[1], "")
                raise self.error(
                    f"{what} is {word}, which may have a decimal mark or one between thousands: "
                    f"write {word}0 for the fraction, or else {whole}"
                )
        return word.replace(",", ".")

    @functools.cached_property
    def _decimal_marks(self) -> set[str]:
        """The marks of the cells that can only be fractions. A line `3,2` is two cells."""
        return {
            cell[2]
            for line in self._content.split("\n")
            if _DELIMITER.search(line)
            for cell in _DECIMAL_CELL.finditer(line)
            if not _GROUPED.fullmatch(cell[1].lstrip("−"))
        }

    def integer(self, word: str, what: str, least: int, most: int) -> int:
        value = self.real(word, what)
        if not value.is_integer():
            raise self.error(f"{what} is {word[:40]}, which is not a whole number")
        if not least <= value <= most:
            raise self.error(f"{what} is {word[:40]}, outside the range {least} to {most:,}")
        return int(value)


def is_number(word: str) -> bool:
    return len(word) < 400 and _NUMBER.fullmatch(word) is not None


def is_numeral(word: str) -> bool:
    """Whether it is a number, with a decimal point or a decimal comma."""
    return is_number(word.replace(",", "."))


def as_float(numeral: str) -> float:
    return float(numeral.lower().replace(",", ".").replace("d", "e"))


def is_prose(words: list[str]) -> bool:
    return not is_number(words[0]) or sum(not is_number(word) for word in words) > 1
