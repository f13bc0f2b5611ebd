"""A solution as a table for a spreadsheet."""

import codecs
import csv
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxqp._core.solution import Solution
from jaxqp.formats._saved import whole_or_not_at_all

_FORMULA = re.compile(r"(?!-\d+\Z)(\s*[=+\-@＝＋－＠]|[\t\r\n])")


def write_csv(path: Path, solution: Solution, names: Sequence[str] | None) -> None:
    """A row for each variable. Unnamed ones count from 1, as do the problems of a batch in a last column."""
    is_batch, size = np.ndim(solution.x) > 1, solution.x.shape[-1]
    labels = [_as_text(name) for name in names] if names else range(1, size + 1)
    values, multipliers = (
        np.reshape(np.asarray(part), (-1, size)) for part in (solution.x, solution.multipliers)
    )
    with whole_or_not_at_all(path) as file:
        table = csv.writer(codecs.getwriter("utf-8")(file, "replace"))
        table.writerow(["name", "value", "multiplier", *["problem"] * is_batch])
        for number, columns in enumerate(zip(values + 0, multipliers + 0, strict=True), 1):
            table.writerows([*row, *[number] * is_batch] for row in zip(labels, *columns, strict=True))


def _as_text(name: str) -> str:
    """An apostrophe keeps a spreadsheet from running a name. In some locales a semicolon begins a cell."""
    return ";".join(f"'{cell}" if _FORMULA.match(cell) else cell for cell in name.split(";"))
