"""The words on one line of an edge list, whose labels may hold the marks that begin comments."""

import functools
import re

from jaxqp.formats._comments import MARKS, is_bare
from jaxqp.formats._lines import NUMBERS, Dialect, Lines, cells, is_numeral
from jaxqp.formats._source import Source

# NetworkX ends each line with a dict of the edge's attributes, after whichever delimiter it was given.
_DICT = re.compile(r"""(?<= )\{|(?<=[\s,;])"?\{(?=\})|"?\{(?=['"])""")
# A second dict means that two lines have run together.
_REST = re.compile(r'(?![^{}]*\}[^\'"{}]*\{)(.*)\}"?[\s,;]*(?:[#%!][^}]*)?$')
_ATTRIBUTE = re.compile(r"""(?:^|,)[ '"]*([^'",:]+)['"]* *: *(?:np\.\w+\()?['"]*([^'",)]*)""")


def split_attributes(line: str) -> tuple[str, dict[str, str] | None]:
    """The line without its dict, and the dict if there is one. Dicts within that are left out."""
    start = _DICT.search(line) if "{" in line else None
    if not start or not (end := _REST.fullmatch(line, start.end())):
        return line, None
    content = re.sub(r"\{[^{}]*\}", "", end[1])
    return line[: start.start()], {name: value.strip() for name, value in _ATTRIBUTE.findall(content)}


def fields(line: str) -> list[str]:
    ends, attributes = split_attributes(line)
    if attributes is None:
        # A label may hold a mark that would begin a remark, as C# does, and 5% is not the number 5.
        return cells(line, remark=r"(?<=\s)[#%!].*|(?<=\d)(?:[#!]|%(?=[ \t]*\w)).*")
    if len(labels := cells(ends)) != 2:
        labels = ends.strip().split("\t")
    # NetworkX takes a missing weight as 1.
    return [*labels, attributes.get("weight", "1")] if len(labels) == 2 else [line]


NUMBERED = Dialect(NUMBERS.skipped, fields, has_cells=True)
NAMED = Dialect(r"[#%!]+(?!\S).*|[,;]+", fields, has_cells=True)


class MarkedLabels:
    """Tells an edge whose first label begins with a mark from a comment, and notes the first in doubt."""

    def __init__(self, source: Source) -> None:
        self.source = source

    @functools.cached_property
    def _later_cells(self) -> set[str]:
        return {cell.strip() for cell in re.findall(r'[,;\t"] ?([#%!][^,;\t"\n]*)', self.source.text)}

    def is_comment(self, lines: Lines, words: list[str], width: int) -> bool:
        """A marked line is an edge if its label also stands where no comment can begin."""
        if lines.text.lstrip()[0] not in MARKS:
            return False
        if not words or is_bare(words[0].partition(" ")[0]) or not min(width, 3) <= len(words) <= width:
            return True
        if words[0] not in self._later_cells and (width != 3 or any(map(is_numeral, words))):
            doubt = f"line {lines.number} is taken as a comment. If {words[0][:40]!r} is a label, quote it"
            self.source.note(doubt, "comment")
        return words[0] not in self._later_cells
