"""Derivatives of a solve, against finite differences and closed forms."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import reference
from jax.experimental.sparse import BCOO
from jax.flatten_util import ravel_pytree
from reference import member
from test_contract import assert_lowers

import jaxqp
from jaxqp import BoxQP, Status

inf = np.inf
C_P, D_P = jnp.array([[2.0, 1], [1, 2]]), jnp.array([-10.0, 2])
# Nested finite differences call the solve unjitted, with a step that must not change the active set.
DIFFERENCES = {"order": 2, "modes": ["fwd", "rev"], "eps": 1e-5, "atol": 1e-6, "rtol": 1e-6}


def outputs(solution):
    return solution.x, solution.value, solution.multipliers


def assert_two_orders(function, arguments):
    """What `check_grads` checks, in four programs: each pair of modes also gives the lower orders."""
    point, unravel = ravel_pytree(arguments)
    first_way, second_way = np.random.default_rng(0).standard_normal((2, len(point)))

    def forward(f, way):
        def with_derivative(x):
            orders, tangents = jax.jvp(f, (x,), (way,))
            return *orders, tangents[-1]

        return with_derivative

    def reverse(f, way):
        def with_derivative(x):
            jacobian, orders = jax.jacrev(lambda x: ((orders := f(x))[-1], orders), has_aux=True)(x)
            return *orders, jacobian @ way

        return with_derivative

    def value(x):
        return (ravel_pytree(function(*unravel(x)))[0],)

    step, tolerances = DIFFERENCES["eps"], {name: DIFFERENCES[name] for name in ("atol", "rtol")}
    for inner, outer in itertools.product((forward, reverse), repeat=2):
        orders = jax.jit(outer(inner(value, first_way), second_way))
        for order, way in enumerate((first_way, second_way)):
            difference = orders(point + step * way)[order] - orders(point - step * way)[order]
            np.testing.assert_allclose(orders(point)[order + 1], difference / (2 * step), **tolerances)


def planted(n=6, batch=(), **options):
    return jaxqp.examples.random_planted(0, n, batch=batch, condition=10, **options).problem


def matrix_free(params, x):
    return (params["matrix"] + params["matrix"].T) @ x / 2 + params["shift"] ** 2 * x


@pytest.mark.parametrize("form", ["dense", "sparse", "operator"])
def test_finite_differences_at_second_order(form):
    C, *vectors = jax.tree.leaves(planted())
    pattern = BCOO.fromdense(C)
    first, build = {
        "dense": (C, lambda C: C),
        "sparse": (pattern.data, lambda data: BCOO((data, pattern.indices), shape=C.shape)),
        "operator": ({"matrix": C, "shift": 0.05}, lambda params: jaxqp.Operator(matrix_free, 6, params)),
    }[form]
    solve = jax.jit(lambda C, *vectors: outputs(jaxqp.minimize(BoxQP(build(C), *vectors))))
    x = solve(first, *vectors)[0]
    assert (abs(x) == 1).any() and (abs(x) < 1).any()
    assert_two_orders(solve, (first, *vectors))


def test_a_search_result_that_is_not_a_vertex():
    solve = jax.jit(lambda *data: outputs(jaxqp.maximize(BoxQP(*data))))
    data = -jnp.array([[2.0, 1], [1, -1]]), jnp.array([3.0, 1]), jnp.zeros(2), jnp.ones(2), jnp.array(0.5)
    np.testing.assert_allclose(solve(*data)[0], [0.25, 1])
    assert_two_orders(solve, data)


@pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.jacrev])
def test_closed_forms_with_infinite_bounds(jacobian):
    problem = BoxQP(C_P, D_P, 0)
    x, value, _ = jacobian(lambda p: outputs(jaxqp.minimize(p)))(problem)
    assert (x.linear[0, 0], x.lower[0, 1]) == pytest.approx((-0.25, -0.5))
    np.testing.assert_allclose(
        [value.linear, value.lower, value.upper], [[2.5, 0], [0, 7], [0, 0]], atol=1e-13
    )
    np.testing.assert_allclose(value.quadratic, [[6.25, 0], [0, 0]], atol=1e-13)
    np.testing.assert_allclose(x.quadratic[0], [[-1.25, 0], [0, 0]], atol=1e-13)
    assert value.constant == 1


def test_sparse_entries_under_grad_and_vmap():
    chain = BCOO.fromdense(jnp.array([[2.0, -1, 0], [-1, 2, -1], [0, -1, 2]]))

    def value(data):
        return jaxqp.minimize(BoxQP(BCOO((data, chain.indices), shape=(3, 3)), [-2, 0, -6], 0, 2)).value

    values, gradients = jax.vmap(jax.value_and_grad(value))(jnp.stack([chain.data, chain.data]))
    np.testing.assert_allclose(values, -26 / 3)
    np.testing.assert_allclose(gradients[1], np.array([4 / 3, 5 / 3, 2])[chain.indices].prod(axis=1))


def test_batches_vmap_and_scan_agree_with_loops():
    problems = planted(batch=5)

    def loss(problem):
        return jnp.sum(jnp.sin(jaxqp.minimize(problem).x))

    one = jax.jit(jax.grad(loss))
    expected = jax.tree.map(lambda *g: np.stack(g), *(one(member(problems, i)) for i in range(5)))
    for gradient in (
        jax.grad(loss),
        jax.vmap(jax.grad(loss)),
        jax.grad(lambda p: jax.vmap(loss)(p).sum()),
        jax.grad(lambda p: jax.lax.scan(lambda total, q: (total + loss(q), None), 0.0, p)[0]),
    ):
        jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-11), gradient(problems), expected)


def test_a_failed_problem_spares_the_gradient_of_what_the_batch_shares():
    def loss(C, d, lower):
        solution = jaxqp.minimize(BoxQP(C, d, lower))
        terms = jnp.sum(solution.x + solution.multipliers, axis=-1) + solution.value
        return jnp.sum(jnp.where(solution.success, terms, 0)), solution.status

    d, lower = jnp.array([D_P, [np.nan, 0], D_P]), jnp.array([[0, 0], [0, 0], [inf, 0]])
    gradient = jax.jit(jax.grad(loss, (0, 1, 2), has_aux=True))
    (of_C, of_d, of_lower), status = gradient(C_P, d, lower)
    alone, _ = gradient(C_P, d[:1].repeat(3, 0), lower[:1].repeat(3, 0))
    assert status.tolist() == [Status.OPTIMAL, Status.INVALID, Status.INVALID]
    np.testing.assert_allclose(of_C, alone[0] / 3)
    np.testing.assert_allclose(of_d, [alone[1][0], [0, 0], [0, 0]])
    np.testing.assert_allclose(of_lower, [alone[2][0], [0, 0], [0, 0]])


@pytest.mark.parametrize("form", [lambda C: C, lambda C: jaxqp.Operator(jnp.matmul, 6, C)])
def test_scaling_tiny_cotangents_and_singular_faces(form):
    @jax.jit
    def pull_back(C, d, cotangent):
        return jax.vjp(lambda d: jaxqp.minimize(BoxQP(form(C), d)).x, d)[1](cotangent)[0]

    C, d, _, _ = reference.arrays(planted())
    unit, u = np.logspace(-20, 20, 6), np.arange(6.0)
    for size in (1, 1e-200, 0):
        found = pull_back(unit[:, None] * C * unit, unit * d, size * unit * u)
        np.testing.assert_allclose(found * unit, -size * np.linalg.solve(C, u) / 2, rtol=1e-9)

    factor = np.random.default_rng(0).normal(size=(6, 3))
    factor /= np.linalg.norm(factor, axis=1, keepdims=True)
    C = factor @ factor.T
    np.testing.assert_allclose(pull_back(C, C @ d, u), -np.linalg.pinv(C, 1e-10) @ u / 2, atol=1e-7)


def test_optax_recovers_planted_parameters_from_solutions():
    rng = np.random.default_rng(0)
    truth = {"root": np.eye(3) + 0.3 * np.tril(rng.normal(size=(3, 3))), "upper": np.array([0.4, 0.7, 0.5])}
    linear = 2 * rng.normal(size=(60, 3))

    def predict(params):
        return jaxqp.minimize(BoxQP(params["root"] @ params["root"].T, linear, -1, params["upper"])).x

    observed, optimizer = predict(truth), optax.adam(optax.cosine_decay_schedule(0.03, 600))

    def step(state, _):
        gradient = jax.grad(lambda params: jnp.mean((predict(params) - observed) ** 2))(state[0])
        move, memory = optimizer.update(gradient, state[1])
        return (optax.apply_updates(state[0], move), memory), None

    first = {"root": jnp.eye(3), "upper": jnp.ones(3)}
    (found, _), _ = jax.lax.scan(step, (first, optimizer.init(first)), length=600)
    np.testing.assert_allclose(found["root"] @ found["root"].T, truth["root"] @ truth["root"].T, atol=1e-5)
    np.testing.assert_allclose(found["upper"], truth["upper"], atol=1e-5)


@pytest.mark.parametrize("form", [lambda C: C, lambda C: jaxqp.Operator(jnp.matmul, 8, C)])
def test_gradients_lower_for_accelerators_at_the_highest_precision(form):
    C, *vectors = jax.tree.leaves(planted(8, 4, shared=True, dtype=np.float32))

    def loss(C, *vectors):
        return sum(map(jnp.sum, outputs(jaxqp.minimize(BoxQP(form(C), *vectors)))))

    assert_lowers(jax.grad(loss, range(5)), C, *vectors)


@pytest.mark.parametrize("batch", [(), (2,)])
def test_a_regular_face_never_pays_for_the_singular_one(batch):
    """XLA moves what it can out of a loop, and a callback would stop it. So the compiled program is read."""
    problem = jaxqp.examples.random_planted(0, 3, batch=batch, shared=True).problem
    gradient = jax.jit(jax.grad(lambda problem: jaxqp.minimize(problem).x.sum()))
    computations = gradient.lower(problem).compile().as_text().split("\n\n")
    (holder,) = (text for text in computations if "syevd" in text)
    name = holder.split()[0]
    assert any(name in line for text in computations for line in text.splitlines() if " conditional(" in line)
