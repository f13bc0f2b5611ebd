"""What a search works out from its problem once, before the first round."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqp._core.features import Feature
from jaxqp._core.model import Model
from jaxqp._matrices import DenseMatrix
from jaxqp._matrices.rows import AnyRows, MatrixRows, SparseRows, sparse_rows
from jaxqp._solvers.search.budget import LARGEST_SMALL, LARGEST_TINY
from jaxqp._solvers.search.enumeration import MOST_FOR_VERTICES
from jaxqp._solvers.search.feature_detection import strong_couplings
from jaxqp._solvers.search.moves.bifurcation import Bifurcation
from jaxqp._solvers.search.moves.slack_bits import Registers, find_registers
from jaxqp._tools.numerics import divide


class Landscape(NamedTuple):
    """It holds no copy of the problem's own matrix.

    Attributes:
        near: a finite box in which to search.
        dense: the entries of a small matrix that is not stored so.
        strong: which pairs are strongly coupled, if they may form clusters, and whether they do.
        largest: a bound on what one flip can change.
        penalised: from 0 to 1, how much the problem looks like constraints written as penalties.
    """

    near: tuple[Array, Array]
    dense: DenseMatrix | None
    sparse: SparseRows | None
    bifurcation: Bifurcation | None
    registers: Registers | None
    strong: tuple[Array, Array] | None
    largest: Array
    penalised: Array

    @classmethod
    def of(cls, model: Model, box: tuple[Array, Array], given: Model) -> "Landscape":
        small = model.size <= LARGEST_SMALL
        dense = (
            DenseMatrix(model.matrix.dense()) if small and not isinstance(model.matrix, DenseMatrix) else None
        )
        sparse, matrix = None if small else sparse_rows(model.matrix), dense or model.matrix
        near, strong, registers = dataclasses.replace(model.on_box(*box), matrix=matrix), None, None
        if LARGEST_TINY < model.size <= LARGEST_SMALL and model.may_have(Feature.CLUSTERS):
            strong = strong_couplings(jnp, matrix.dense(), given.lower, given.upper)
        largest, penalised = _sizes(near, *box)
        if model.may_have(Feature.SLACK_BITS) and model.size > MOST_FOR_VERTICES:
            registers = find_registers(near, sparse or AnyRows(matrix))
            penalised = jnp.where(registers.slots > 0, 1, penalised)
        bifurcation = Bifurcation.of(model, *box) if model.size > LARGEST_TINY else None
        return cls(box, dense, sparse, bifurcation, registers, strong, largest, penalised)

    def stored(self, model: Model) -> Model:
        return model if self.dense is None else dataclasses.replace(model, matrix=self.dense)

    def rows(self, model: Model) -> MatrixRows:
        return AnyRows(model.matrix) if self.sparse is None else self.sparse


def _sizes(model: Model, lower: Array, upper: Array) -> tuple[Array, Array]:
    """A constraint that few of many be chosen leaves a slope at the centre that rivals all the couplings."""
    centre, radius = lower / 2 + upper / 2, upper / 2 - lower / 2
    slope = jnp.abs(radius * model.gradient(model.times(centre)) / 2)
    total = slope + model.matrix.off_diagonal_norms(radius)[0] * radius
    mean = divide(jnp.sum(divide(slope, total)), jnp.sum(radius > 0, dtype=slope.dtype))
    largest = 4 * jnp.max(total + model.weights * radius * radius)
    return largest, jnp.clip((mean - 0.2) / 0.15, 0, 1).astype(jnp.float32)
