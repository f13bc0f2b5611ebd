"""Answers that share no code with jaxqp's solvers."""

import itertools
import warnings

import jax
import numpy as np
from common.exact import enumerate_minimum as enumerate_minimum

import jaxqp


def arrays(problem):
    return tuple(
        np.asarray(part, float) for part in (problem.quadratic, problem.linear, problem.lower, problem.upper)
    )


def value(C, d, x):
    return np.einsum("...i,...ij,...j->...", x, C, x) + np.sum(d * x, axis=-1)


def value_scale(C, d, x):
    """The size of the terms of f(x), to which its rounding error is proportional."""
    return value(np.abs(C), np.abs(d), np.abs(x))


def stationarity(C, d, lower, upper, x):
    """The largest violation of the first-order conditions of a minimum, relative to the gradient's terms."""
    gradient = 2 * np.einsum("...ij,...j->...i", C, x) + d
    violation = np.maximum(np.where(x > lower, gradient, 0), np.where(x < upper, -gradient, 0))
    root = np.sqrt(np.abs(np.einsum("...ii->...i", C)))
    terms = np.abs(d) + 2 * np.einsum("...ij,...j->...i", np.abs(C), np.abs(x))
    terms = terms + root * np.max(root * np.abs(x), axis=-1, keepdims=True)
    return np.max(np.maximum(violation, 0) / np.maximum(terms, 1e-300), axis=-1)


def optimum(instance):
    problem, sense, _ = instance
    vertices = np.array([*itertools.product(*np.transpose([problem.lower, problem.upper]))])
    return getattr(np, sense)(problem.value(vertices))


def quietly(verb, *arguments, **options):
    """A solve that may end without success."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxqp.SolverWarning)
        return verb(*arguments, **options)


def member(tree, index):
    return jax.tree.map(lambda leaf: leaf[index], tree)
