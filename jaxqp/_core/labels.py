"""Labelled data is matched by its labels, or refused. It is never paired by position against them."""

import dataclasses
import math
import numbers
import reprlib
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxqp._matrices import Diagonal, Operator
from jaxqp._matrices.dataframes import comparable, dimensions_of, is_table, labels_of, numbers_of
from jaxqp._tools import checks


class Labels(NamedTuple):
    """What a problem remembers of the labels of its variables, and of its last batch axis.

    `dimensions` pairs the name of each named dimension with what it runs over.
    """

    variables: Sequence[Any] | None = None
    batch: Sequence[Any] | None = None
    dimensions: tuple[tuple[Any, str], ...] = ()


@dataclasses.dataclass
class Axis:
    """An axis that several arguments share. The first of them that has labels gives it its labels.

    Once it is `fixed`, other orders are rearranged. Until then they are refused, since nothing says which
    of them the answer and the arguments without labels follow.
    """

    labels: Any = None
    owner: str = "the problem"
    fixed: bool = False

    def fix(self) -> None:
        self.fixed = self.labels is not None

    def kept(self) -> Sequence[Any] | None:
        """The labels without the table that they came from."""
        return self.labels if self.labels is None or isinstance(self.labels, range) else tuple(self.labels)

    def order(self, owner: str, labels: Any) -> list[int] | None:
        """Where each of this axis's labels is among these, or None if nothing has to move."""
        if self.labels is None:
            self.labels, self.owner = labels, owner
        if labels is self.labels or (hasattr(labels, "equals") and labels.equals(self.labels)):
            return None
        ours, theirs = [*map(comparable, self.labels)], [*map(comparable, labels)]
        if ours == theirs:
            return None
        if is_default(ours) or is_default(theirs):
            # Row numbers name nothing, unless the other side has the same numbers in other places.
            if not _disagree(ours, theirs):
                if is_default(ours):
                    self.labels, self.owner, self.fixed = labels, owner, False
                return None
        elif self.fixed and len(set(ours)) == len(ours) == len(theirs) and set(ours) == set(theirs):
            place = {label: i for i, label in enumerate(theirs)}
            return [place[label] for label in ours]
        pairs = enumerate(zip(ours, theirs, strict=False))
        first = next((f": at position {i}, {b!r} meets {a!r}" for i, (a, b) in pairs if a != b), "")
        raise ValueError(
            f"the labels of {owner}, {reprlib.repr(theirs)}, do not match those of {self.owner}, "
            f"{reprlib.repr(ours)}{first}. Reindex one of them, or pass an array to pair them by position"
        )


class Axes:
    """The axes of one problem. Each method returns its argument with plain arrays in place of tables."""

    def __init__(self, known: Labels | None = None) -> None:
        variables, batch, dimensions = known or Labels()
        self.variables, self.batch = (Axis(axis, fixed=axis is not None) for axis in (variables, batch))
        self.rows, self.dimensions = Axis(), dict(dimensions)

    def labels(self) -> Labels:
        return Labels(self.variables.kept(), self.batch.kept(), tuple(self.dimensions.items()))

    def square(self, name: str, matrix: Any) -> Any:
        """A quadratic term in any of its forms, whose labels set the order of the variables."""
        if isinstance(matrix, Diagonal):
            matrix = Diagonal(self.vector(name, matrix.entries))
        elif isinstance(matrix, Operator):
            matrix = _with_plain_params(
                dataclasses.replace(matrix, diagonal=self.vector(name, matrix.diagonal))
            )
        else:
            matrix = self._matched(name, matrix, "variables", "variables")
        self.variables.fix()
        return matrix

    def design(self, name: str, matrix: Any) -> Any:
        """The matrix of a fit, whose labels set the order of the rows and of the variables."""
        if isinstance(matrix, Operator):
            return _with_plain_params(matrix)
        matrix = self._matched(name, matrix, "variables", "rows")
        self.rows.fix()
        self.variables.fix()
        return matrix

    def vector(self, name: str, value: Any) -> Any:
        return self._matched(name, value, "variables")

    def target(self, name: str, value: Any) -> Any:
        return self._matched(name, value, "rows")

    def scalar(self, name: str, value: Any) -> Any:
        return self._matched(name, value)

    def bounds(self, lower: Any, upper: Any) -> tuple[Any, Any]:
        """Both sides of the box, with infinities in place of None."""
        if upper is math.inf and _reads_as_both_sides(lower):
            warnings.warn(
                f"lower={reprlib.repr(lower)} is taken as lower bounds alone, but it also reads as SciPy's "
                "(lower, upper) pairs. Pass the upper bounds as upper, or upper=None if there are none",
                stacklevel=4,
            )
        lower, upper = checks.bound(-math.inf, lower), checks.bound(math.inf, upper)
        # Only the default itself draws the warning, so one constructor can pass these on to another.
        return self.vector("lower", lower), self.vector("upper", float("inf") if upper is math.inf else upper)

    def _matched(self, name: str, value: Any, *own: str) -> Any:
        """`own` are the axes that follow the batch, from the last back. The value may be a list of tables."""
        if isinstance(value, list | tuple) and not set(map(type, value)) <= {int, float}:
            return [self._matched(name, entry, *own) for entry in value]
        if not is_table(value):
            return value
        array = numbers_of(name, value)
        roles = [
            *(f"the {axis}" for axis in own),
            *(f"batch axis {i + 1} from the end" for i in range(array.ndim)),
        ]
        for dimension, role in zip(dimensions_of(value)[::-1], roles, strict=False):
            if dimension is not None and (named := self.dimensions.setdefault(dimension, role)) != role:
                raise ValueError(
                    f"the dimension {dimension!r} of {name} runs over {named} by its name, but over {role} "
                    "by its position. Transpose so that batch dimensions come first, or pass an array"
                )
        parts = ["the columns of ", "the rows of ", "the batch of "] if array.ndim > 1 else [""]
        for back, (axis, labels, part) in enumerate(
            zip((*own, "batch"), labels_of(value)[::-1], parts, strict=False)
        ):
            if labels is not None and (order := getattr(self, axis).order(part + name, labels)) is not None:
                array = array.take(order, axis=-1 - back)
        return array


def _reads_as_both_sides(lower: Any) -> bool:
    """Whether SciPy would take this as a box, though its shape may suit a lower bound or a batch of them."""
    try:
        shape = np.shape(lower) if isinstance(lower, list | np.ndarray) else None
        if shape in ((1, 2), (2, 2)) or (isinstance(lower, tuple) and set(map(type, lower)) == {tuple}):
            lower = tuple(zip(*lower, strict=True))
        if not isinstance(lower, tuple):
            return False
        low, high = lower
        low, high = np.asarray(checks.bound(-math.inf, low)), np.asarray(checks.bound(math.inf, high))
        return bool(np.all(low <= high) and np.any(low < high))
    except (TypeError, ValueError):
        return False


def is_default(labels: Sequence[Any]) -> bool:
    """Whether these are the row numbers that a table gets when it is given no labels."""
    return all(
        checks.is_number(type(label), numbers.Integral) and label == i for i, label in enumerate(labels)
    )


def _disagree(ours: list[Any], theirs: list[Any]) -> bool:
    place = {label: i for i, label in enumerate(ours)}
    return any(place.get(label, i) != i for i, label in enumerate(theirs))


def _with_plain_params(operator: Operator) -> Operator:
    params = jax.tree.map(
        lambda leaf: numbers_of("params", leaf) if is_table(leaf) else leaf, operator.params
    )
    return dataclasses.replace(operator, params=params)
