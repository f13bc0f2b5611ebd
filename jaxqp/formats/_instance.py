"""What a reader returns."""

import re
from collections.abc import Iterable
from typing import Any, Literal, NamedTuple, Self

from jaxqp._core.problem import QP, BoxQP
from jaxqp.formats._source import Source

Sense = Literal["min", "max"]

PASS = "Pass --format (format= in Python)"
ONLY_LINEAR = "and jaxqp handles only bounds and linear constraints"
NO_INTEGERS = "jaxqp handles no integers beside linear constraints"

_MEANINGS = {
    "spar": "maximise",
    "spar-min": "minimise",
    "maxcut": "maximise a cut",
    "biqmac": "minimise a QUBO",
    "mqlib": "maximise a QUBO",
    "orlib": "maximise a QUBO",
    "edges": "maximise a cut, with an edge on every line",
    "coo": "minimise over bits",
    "coo-spin": "minimise over spins",
    "qplib": "take each entry as a term of ½x′Qx",
    "cutest": "take the entries as a triangle of the Hessian",
}


class _Triple(NamedTuple):
    # A union would fail the type checks of programs that read only boxes.
    problem: Any
    sense: Sense
    name: str


class Instance(_Triple):
    """A problem from a file, whether it is to be minimised ("min") or maximised ("max"), and its name.

    It unpacks into those three. The problem is a `QP` if the file has linear constraints, and else a `BoxQP`.
    `variables` is None, or what the file calls each variable or node, in order. So is `row_names` for rows.
    """

    variables: tuple[str, ...] | None = None
    row_names: tuple[str, ...] | None = None

    def __new__(
        cls,
        problem: BoxQP | QP,
        sense: Sense,
        name: str,
        variables: Iterable[str] | None = None,
        row_names: Iterable[str] | None = None,
    ) -> Self:
        instance = super().__new__(cls, problem, sense, name)
        instance.variables = None if variables is None else tuple(variables)
        instance.row_names = None if row_names is None else tuple(row_names)
        return instance

    def _replace(self, **fields: Any) -> Self:  # type: ignore[override]
        own: dict[str, Any] = {**self._asdict(), "variables": self.variables, "row_names": self.row_names}
        return type(self)(**(own | fields))


def sense_of(word: str) -> Sense | None:
    match = re.fullmatch("(min|max)(imi[sz]e|imum)?", word.lower())
    return match and ("min" if match[1] == "min" else "max")


def choose_reading(source: Source, named: str | None, usual: str, *rivals: str) -> str:
    """The format that the user named, or else the usual one, with a notice of any others that fit."""
    source.format = named or usual
    if others := [f"{rival} to {_MEANINGS[rival]}" for rival in rivals if not named and rival != usual]:
        guess = f"its convention is a guess. It is read as {usual}, to {_MEANINGS[usual]}"
        source.note(f"{guess}. {PASS} {', or '.join(others)}", "convention")
    return source.format
