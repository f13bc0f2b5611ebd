"""Each pair of JAX's transforms around a solve, against the same pair around its closed form."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqp
from jaxqp import BoxQP

C, D = np.array([[2.0, 1], [1, 2]]), np.array([-10.0, 2])


def solved(d):
    return jaxqp.minimize(BoxQP(C, d, 0, 5)).x


def closed_form(d):
    """Near D, the second variable stays on its lower bound."""
    return jnp.stack([-d[0] / 4, 0])


# Each takes a function from two numbers to two, and gives another that is used only near D.
TRANSFORMS = {
    "jit": jax.jit,
    "vmap": lambda f: lambda d: jax.vmap(f)(jnp.stack([d, 1.01 * d])).sum(axis=0),
    "grad": lambda f: jax.grad(lambda d: jnp.sum(f(d) ** 2)),
    "jvp": lambda f: lambda d: jax.jvp(f, (d,), (d,))[1],
    "cond": lambda f: lambda d: jax.lax.cond(d[0] < 0, f, jnp.sin, d),
    "scan": lambda f: lambda d: jax.lax.scan(lambda c, _: (c + 1e-3 * (y := f(c)), y), d, length=2)[1][1],
    "checkpoint": jax.checkpoint,
}


@pytest.mark.parametrize("inner", TRANSFORMS)
def test_each_pair(inner):
    """The pairs with one inner transform are one program, in which the solver is lowered a few times."""

    def pairs(solve):
        function = TRANSFORMS[inner](lambda d: jnp.sin(solve(d)) * d)
        return jax.jit(lambda d: {name: outer(function)(d) for name, outer in TRANSFORMS.items()})(D)

    found, expected = pairs(solved), pairs(closed_form)
    for outer in TRANSFORMS:
        np.testing.assert_allclose(found[outer], expected[outer], rtol=1e-11, atol=1e-11, err_msg=outer)


def test_every_triple_traces():
    for names in itertools.product(["vmap", "grad", "cond", "scan"], repeat=3):
        function = solved
        for name in names:
            function = TRANSFORMS[name](function)
        assert jax.eval_shape(function, D).shape == (2,), names


def test_a_batch_of_gradients_through_a_branch():
    def first(d):
        return jax.lax.cond(d[0] < 0, lambda d: solved(d)[0], lambda d: d[0], d)

    np.testing.assert_allclose(jax.vmap(jax.grad(first))(np.stack([D, -D])), [[-0.25, 0], [1, 0]])


@pytest.mark.parametrize("form", ["dense", "smoothed", "fit"])
def test_second_order_through_a_loop(form):
    root = np.linalg.cholesky(C).T
    solve = {
        "dense": solved,
        "smoothed": lambda d: jaxqp.minimize(BoxQP(C, d, 0, 5), smoothing=1e-12).x,
        "fit": lambda d: jaxqp.minimize(BoxQP.from_least_squares(root, d @ np.linalg.inv(root) / -2, 0, 5)).x,
    }[form]

    def loss(d):
        return jax.lax.scan(lambda c, _: (c + solve(c), None), d, length=2)[0][0] ** 2

    np.testing.assert_allclose(jax.jit(jax.hessian(loss))(D), [[0.6328125, 0], [0, 0]], atol=1e-9)


def test_a_search_and_a_bound_inside_nested_transforms():
    def total(d):
        problem = BoxQP(C, d, 0, 5)
        return jaxqp.maximize(problem).value + jaxqp.upper_bound(problem)

    def loss(d):
        return TRANSFORMS["scan"](TRANSFORMS["cond"](lambda d: jnp.stack([total(d), 0])))(d)[0]

    batch = np.stack([D, 1.1 * D])
    # The maximiser is (5, 5), and a bound counts as a constant. The first step moves d[0] by a thousandth.
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(loss)))(batch), [[5.025, 5.025]] * 2)
