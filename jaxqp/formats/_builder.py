"""From the variables, terms and rows that an LP, MPS or QPLIB file declares, to a problem."""

import array
import math
from typing import NamedTuple

import numpy as np
import scipy

from jaxqp._core.problem import BoxQP
from jaxqp._matrices.convert import dense_if_best
from jaxqp.formats._instance import NO_INTEGERS, Instance, Sense
from jaxqp.formats._lines import Lines
from jaxqp.formats._pairs import Collector
from jaxqp.formats._source import MOST_VARIABLES, FormatError

# An integer's bound may miss a whole number by this much, as in HiGHS and SCIP.
INTEGRALITY_TOLERANCE = 1e-6
# CPLEX, Gurobi and HiGHS all take a bound this large as no bound.
_INFINITE = 1e20
_FREE = -math.inf, math.inf


class _Row(NamedTuple):
    name: str | None
    line: int
    terms: dict[int, float]
    least: float
    most: float

    @property
    def title(self) -> str:
        return f"row {self.name[:40]}" if self.name else "this row"


class ProblemBuilder:
    """Variables are numbered as they first appear, and have 0 ≤ x until they are given other bounds.

    A file that gives whole vectors, with no names, extends `linear`, `lower` and `upper` itself.
    """

    def __init__(self, lines: Lines) -> None:
        self.products, self.constant = Collector(lines), 0.0
        self.places: dict[str, int] = {}
        self.linear, self.lower, self.upper = array.array("d"), array.array("d"), array.array("d")
        self.integer: set[int] = set()
        self._last_lines: dict[int, int] = {}
        self._limits: list[tuple[int, float, float]] = []
        self._rows: list[_Row] = []

    def variable(self, name: str, line: int) -> int:
        index = self.places.setdefault(name, len(self.places))
        if index == MOST_VARIABLES:
            raise FormatError(f"it has over {MOST_VARIABLES:,} variables, which is the limit", line)
        if index == len(self.linear):
            self.linear.append(0)
            self.lower.append(0)
            self.upper.append(math.inf)
        self._last_lines[index] = line
        return index

    def set_bounds(self, index: int, least: float | None = None, most: float | None = None) -> None:
        """Each replaces an earlier bound on its side, and the default."""
        if least is not None:
            self.lower[index] = _widened(least)
        if most is not None:
            self.upper[index] = _widened(most)

    def make_binary(self, index: int) -> None:
        """It keeps its other bounds, wherever they stand in the file."""
        self.integer.add(index)
        self._limits.append((index, 0, 1))

    def add_row(
        self,
        name: str | None,
        line: int,
        terms: dict[int, float],
        least: float = -math.inf,
        most: float = math.inf,
    ) -> None:
        """least ≤ Σ terms ≤ most."""
        terms = {index: coefficient for index, coefficient in terms.items() if coefficient}
        self._rows.append(row := _Row(name, line, terms, _widened(least), _widened(most)))
        if row.least > row.most or row.least == math.inf or row.most == -math.inf:
            raise FormatError(f"{row.title} can never hold", line)

    def instance(self, sense: Sense, name: str) -> Instance:
        """If no row ties variables together, the rows are bounds. Otherwise each of them stays a row."""
        ties = (row for row in self._rows if len(row.terms) > 1 and (row.least, row.most) != _FREE)
        if (tie := next(ties, None)) is None:
            self._make_rows_bounds()
            return Instance(self._box_problem(), sense, name, self.places or None)
        if self.integer:
            cause = f"variable {self._name(min(self.integer))} is an integer, and {tie.title} is a constraint"
            raise FormatError(f"{cause}: {NO_INTEGERS}", tie.line)
        names, _, terms, least, most = zip(*self._rows, strict=True)
        columns, values = [j for row in terms for j in row], [v for row in terms for v in row.values()]
        starts, shape = np.cumsum([0, *map(len, terms)]), (len(terms), len(self.linear))
        matrix = dense_if_best(scipy.sparse.csr_array((values, columns, starts), shape))
        problem = self._box_problem().subject_to(matrix, np.array(least, float), np.array(most, float))
        labels = [own or str(number) for number, own in enumerate(names, 1)] if any(names) else None
        return Instance(problem, sense, name, self.places or None, labels)

    def _make_rows_bounds(self) -> None:
        """They hold beside a variable's own."""
        for row in self._rows:
            if not row.terms and not row.least <= 0 <= row.most:
                raise FormatError(f"{row.title} can never hold", row.line)
            for index, coefficient in row.terms.items():
                ends = row.least / coefficient, row.most / coefficient
                self._limits.append((index, min(ends), max(ends)))

    def _box_problem(self) -> BoxQP:
        """The box problem with the same optimum as the one in which the integers are binary.

        On two values a and b, x² = (a + b)x − ab. That makes f linear in the variable, so a bound is optimal.
        """
        if not (size := len(self.linear)):
            raise FormatError("it has no variables")
        integer, products = np.isin(np.arange(size), [*self.integer]), self.products.pairs(size, first=0)
        lower, upper = self._box(integer)
        # Modelling tools carry a constant in a fixed variable, which leaves a binary problem binary.
        binary = bool(integer.any() and np.all(integer | (lower == upper)))
        is_square = (products.rows == products.columns) & (binary | integer[products.rows])
        places, values = products.rows[is_square], products.values[is_square]
        a, b = lower[places], upper[places]
        linear = np.asarray(self.linear) + np.bincount(places, values * (a + b), size)
        constant = self.constant - np.sum(values * a * b)
        return BoxQP(products.where(~is_square).matrix(), linear, lower, upper, constant)

    def _box(self, integer: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = given = np.array([self.lower, self.upper])
        for index, least, most in self._limits:
            lower[index], upper[index] = max(lower[index], least), min(upper[index], most)
        # Adding 0 turns −0 into 0.
        lower = np.where(integer, np.ceil(lower - INTEGRALITY_TOLERANCE) + 0.0, lower)
        upper = np.where(integer, np.floor(upper + INTEGRALITY_TOLERANCE), upper)
        for is_bad, cause in (
            (integer & (upper > lower + 1), "is a general integer, and jaxqp handles only binary ones"),
            ((lower > upper) | (lower == np.inf) | (upper == -np.inf), "has no value between its bounds"),
        ):
            if is_bad[index := int(np.argmax(is_bad))]:
                cause = f"variable {self._name(index)} {cause} ({given[0, index]:g} to {given[1, index]:g})"
                raise FormatError(cause, self._last_lines.get(index, self.products.lines.number))
        return lower, upper

    def _name(self, index: int) -> str:
        return [*self.places][index][:40] if self.places else str(index + 1)


def _widened(bound: float) -> float:
    return math.copysign(math.inf, bound) if abs(bound) >= _INFINITE else bound
