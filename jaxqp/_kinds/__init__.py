"""A folder for each kind of problem, with its check of a solver's claim and its derivatives."""

from typing import Any

from jaxqp._kinds.base import Kind
from jaxqp._kinds.box import BOX
from jaxqp._kinds.rows import ROWS


def kind_of(problem: Any) -> Kind:
    return BOX if problem._rows is None else ROWS
