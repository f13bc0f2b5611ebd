"""Binary problems, reduced to the terms of x·Cx + d·x + q with no diagonal in C."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqp._matrices import Diagonal, Operator, SparseMatrix
from jaxqp._matrices.convert import problem_dtype, scaled, to_quadratic
from jaxqp._matrices.structure.analysis import no_analysis
from jaxqp._tools import checks

Terms = tuple[Any, Any, Any]


def qubo(matrix: Any, constant: Any) -> Terms:
    """On {0, 1}, x² = x. Without its diagonal f is linear in each variable, so a vertex is optimal."""
    hollow, diagonal = _split_diagonal("matrix", matrix, constant)
    return hollow, diagonal, jnp.asarray(checks.finite_array("constant", constant, diagonal.dtype))


def ising(couplings: Any, fields: Any, constant: Any) -> Terms:
    """On {−1, 1}, s² = 1."""
    hollow, diagonal = _split_diagonal("couplings", couplings, fields, constant)
    fields = checks.finite_array("fields", fields, diagonal.dtype)
    constant = checks.finite_array("constant", constant, diagonal.dtype)
    checks.vector_batch_shape("fields", fields, diagonal.shape[-1])
    checks.common_batch_shape(couplings=diagonal.shape[:-1], constant=constant.shape)
    return hollow, jnp.asarray(fields), diagonal.sum(axis=-1) + constant


def maxcut(weights: Any) -> Terms:
    """The cut weighs Σ W_ij (1 − s_i s_j) / 4, over all i and j."""
    hollow, diagonal = _split_diagonal("weights", weights)
    if isinstance(hollow, SparseMatrix):
        total = hollow.stripes.sum((-2, -1)) + hollow.slot_values.sum((-2, -1)) + hollow.rest.values.sum(-1)
    else:
        total = hollow.entries.sum(-1) if isinstance(hollow, Diagonal) else hollow.sum((-2, -1))
    return scaled(hollow, -0.25), diagonal.dtype.type(0), total / 4


def _split_diagonal(name: str, matrix: Any, *others: Any) -> tuple[Any, Array]:
    quadratic = to_quadratic(name, matrix, problem_dtype(matrix, *others), no_analysis)
    if isinstance(quadratic, Operator):
        raise TypeError(f"{name} must be a dense or sparse matrix, not an Operator")
    if isinstance(quadratic, Diagonal):
        return Diagonal(jnp.zeros_like(quadratic.entries)), quadratic.entries
    if isinstance(quadratic, SparseMatrix):
        return dataclasses.replace(quadratic, main=jnp.zeros_like(quadratic.main)), quadratic.main
    xp: Any = np if isinstance(quadratic, np.ndarray) else jnp
    return xp.where(xp.eye(quadratic.shape[-1], dtype=bool), 0, quadratic), quadratic.diagonal(0, -2, -1)
