"""A problem is an ordinary pytree: it stacks, and a loop or a branch can replace any of its fields."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from jax import lax

import jaxqp
from jaxqp import BoxQP, Diagonal, Operator

RNG = np.random.default_rng(0)
C, D = np.array([[2.0, 1], [1, 2]]), np.array([-10.0, 2])
A, Y = np.array([[1.0, 0], [2, 1], [3, 5]]), np.array([1.0, 2, 4])


def stack(*problems):
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *problems)


def test_fits_with_different_numbers_of_rows_stack():
    data = [(RNG.normal(size=(rows, 4)), RNG.normal(size=rows)) for rows in (9, 14, 3)]
    found = jaxqp.minimize(stack(*(BoxQP.from_least_squares(*pair, lower=0) for pair in data)))
    np.testing.assert_allclose(found.value, [scipy.optimize.nnls(*pair)[1] ** 2 for pair in data], atol=1e-12)


def test_a_carried_fit_and_a_branch():
    def step(problem, given):
        problem = replace(problem, upper=given[0])
        problem = lax.cond(given[1], lambda p: replace(p, lower=p.lower - 1), lambda p: p, problem)
        return problem, jaxqp.minimize(problem).x

    y, given = np.array([1.0, 2, -4]), (np.array([0.25, 0.5, 9]), np.array([False, True, False]))
    expected = [scipy.optimize.lsq_linear(A, y, box, "bvls").x for box in ((0, 0.25), (-1, 0.5), (-1, 9))]
    found = lax.scan(step, BoxQP.from_least_squares(A, y, lower=0), given)[1]
    np.testing.assert_allclose(found, expected, atol=1e-12)


def test_a_carried_qubo():
    problem = lax.fori_loop(
        0, 3, lambda _, p: replace(p, linear=p.linear - 1), BoxQP.from_qubo([[1, 4], [0, 2]])
    )
    assert jaxqp.minimize(problem, jaxqp.GlobalSearch()).value == -2


def test_kinds_mixed():
    problems = stack(BoxQP.from_ising([[0, 1], [1, 0]], 0.5), BoxQP([[0, -1], [-1, 0]], 0, -1, 1))
    assert jaxqp.maximize(problems).value.tolist() == [3, 2]


KINDS = {
    "plain": lambda: BoxQP(C, D, -1, 1),
    "float32": lambda: BoxQP(Operator(jnp.multiply, 2, 2.0), np.float32(D), -1, 1),
    "batch": lambda: BoxQP([C, 2 * C], D, -1, 1),
    "binary": lambda: BoxQP.from_qubo(C),
    "diagonal": lambda: BoxQP(Diagonal([1, 2]), [D, -D], -1, 1),
    "sparse": lambda: BoxQP(scipy.sparse.csr_array(C), D, -1, 1),
    "operator": lambda: BoxQP(Operator(jnp.matmul, 2, C, 2), [D, -D], -1, 1),
    "hessian": lambda: BoxQP.from_hessian(Operator(lambda scale, x: scale * (C @ x), 2, 3.0), D, -1, 1),
    "fit": lambda: BoxQP.from_least_squares(A, Y, -1, 1),
    "fits": lambda: BoxQP.from_least_squares([A, 2 * A], Y, -1, 1),
    "targets": lambda: BoxQP.from_least_squares(A, [Y, -Y], -1, 1),
    "boxes": lambda: BoxQP.from_least_squares(A, Y, -1, [[1, 1], [2, 2]]),
    "sparse fit": lambda: BoxQP.from_least_squares(scipy.sparse.csr_array(A), [Y, -Y], -1, 1),
    "operator fit": lambda: BoxQP.from_least_squares(Operator(jnp.matmul, 2, A), Y, -1, 1),
}
FIELDS = "quadratic", "linear", "lower", "upper", "constant"


def doubled(problem, name):
    def double(leaf):
        return 2 * leaf if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf

    return replace(problem, **{name: jax.tree.map(double, getattr(problem, name))})


@pytest.mark.parametrize("kind", KINDS)
def test_every_field_can_be_replaced_in_a_loop_and_a_branch(kind):
    problem, x = KINDS[kind](), np.array([0.5, -2])
    for name in FIELDS:
        assert jax.tree.structure(doubled(problem, name)) == jax.tree.structure(problem)

    def turn(index, problem):
        return lax.switch(index, [lambda p, name=name: doubled(p, name) for name in FIELDS], problem)

    # Doubling the A of a fit that is not dense multiplies A′A by four.
    square = replace(problem, linear=0, constant=0).value(x) * (" fit" in kind)
    found = jax.jit(lambda p: lax.fori_loop(0, 5, turn, p).value(x))(problem)
    np.testing.assert_allclose(found, 2 * (problem.value(x) + square), rtol=1e-13)


def test_flattening_computes_and_changes_nothing(monkeypatch):
    problem = BoxQP.from_least_squares(A, Y, 0)
    before = dict(vars(problem))
    monkeypatch.setattr("jaxqp._core.squares._compressed", None)
    assert len(jax.tree.leaves(problem)) == 8
    assert vars(problem).keys() == before.keys() and all(
        vars(problem)[name] is before[name] for name in before
    )


@pytest.mark.parametrize("order", [1, -1])
def test_replace_may_pass_its_keywords_in_any_order(order):
    fit = BoxQP.from_least_squares(A, Y, 0)
    keywords = {"_original": fit} | {name: getattr(fit, name) for name in FIELDS} | {"upper": 0.25}
    found = BoxQP(**dict([*keywords.items()][::order]))
    assert "least squares" in repr(found) and found.upper.tolist() == [0.25, 0.25]
    for new, old in zip(jax.tree.leaves(found)[5:], jax.tree.leaves(fit)[5:], strict=True):
        np.testing.assert_array_equal(new, old)
