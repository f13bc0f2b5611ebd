"""Problems written as functions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint

import jaxqp
from jaxqp import BoxQP, Status

A, B, STEPS = np.array([[1, 0.1], [-0.2, 1.01]]), np.array([0.005, 0.1]), 8


def rollout(state, effort=0.1):
    def cost(inputs):
        def step(x, u):
            x = A @ x + B * u
            return x, x @ x + effort * u**2

        return jax.lax.scan(step, state, inputs)[1].sum()

    return BoxQP.from_function(cost, STEPS, -1, 1)


def condensed(state, effort=0.1):
    powers = [np.linalg.matrix_power(A, k) for k in range(STEPS + 1)]
    G = np.block(
        [[(powers[max(i - j, 0)] @ B * (j <= i))[:, None] for j in range(STEPS)] for i in range(STEPS)]
    )
    drift = np.vstack(powers[1:]) @ state
    return BoxQP(G.T @ G + effort * np.eye(STEPS), 2 * G.T @ drift, -1, 1, drift @ drift)


def test_a_rollout_equals_its_condensed_form():
    state = np.array([1.0, -0.5])
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-14), rollout(state), condensed(state))


def test_it_works_under_jit_vmap_and_grad_and_a_batch_shares_its_matrix():
    states = np.random.default_rng(0).normal(size=(3, 2))
    assert jax.eval_shape(jax.vmap(lambda s: rollout(s).quadratic, out_axes=None), states).shape == (8, 8)

    def gradients(build):
        def loss(state, effort):
            return build(state, effort).value(np.linspace(-1, 1, STEPS))

        return jax.jit(jax.vmap(jax.value_and_grad(loss, (0, 1)), (0, None)))(states, 0.3)

    jax.tree.map(np.testing.assert_allclose, gradients(rollout), gradients(condensed))


@pytest.mark.parametrize(
    "function",
    [
        lambda x: jnp.sum(x**2 + 1e-4 * x**3),
        lambda x: jnp.sum(jnp.abs(x)),
        lambda x: jnp.sum(x**2 + jnp.maximum(x - 0.97, 0)),
        lambda x: jnp.sum(jnp.floor(x)),
        lambda x: jnp.linalg.norm(x),
    ],
)
def test_a_function_that_is_not_quadratic_is_refused(function):
    with pytest.raises(ValueError, match="not quadratic"):
        BoxQP.from_function(function, 2, -1, 1)


def test_under_a_transform_only_that_problem_is_invalid():
    def solve(cubic):
        return jaxqp.minimize(BoxQP.from_function(lambda x: x @ x + cubic * x[0] ** 3, 2, -1, 1)).status

    assert jax.vmap(solve)(np.array([0, 0.5])).tolist() == [Status.OPTIMAL, Status.INVALID]


def test_offset_data_in_float32_is_quadratic_and_keeps_its_dtype():
    X = jnp.float32(1e3 + np.random.default_rng(0).normal(size=(500, 3)))
    problem = BoxQP.from_function(lambda w: jnp.sum((X @ w - X[:, 0]) ** 2), 3, lower=0)
    assert problem.linear.dtype == np.float32
    np.testing.assert_allclose(problem.quadratic, np.float64(X).T @ np.float64(X), rtol=1e-5)


def test_a_large_one_is_never_made_dense():
    problem, x = BoxQP.from_function(lambda x: jnp.sum(jnp.diff(x) ** 2) + x[0], 50_000), np.arange(50_000.0)
    assert isinstance(problem.quadratic, jaxqp.Operator) and problem.value(x) == 49_999


def in_a_while_loop(v):
    def add(state):
        return state[0] + 1, state[1] + v[state[0]] ** 2

    return jax.lax.while_loop(lambda state: state[0] < 2, add, (0, 0.0))[1]


def on_the_host(v):
    return jax.pure_callback(lambda v: np.asarray(v @ v), jax.ShapeDtypeStruct((), v.dtype), v)


SQUARED_NORMS = {
    "NaN at zero": lambda v: jnp.linalg.norm(v) ** 2,
    "wrong at zero": lambda v: jnp.sum(jnp.abs(jnp.fft.fft(v)) ** 2) / 2,
    "wrong slope at zero": lambda v: v @ v + jnp.sum(jax.nn.relu(v) - jax.nn.relu(-v) - v),
    "wrong everywhere": lambda v: v @ jax.lax.stop_gradient(v),
    "forward mode only": in_a_while_loop,
    "no derivative": on_the_host,
}


@pytest.mark.parametrize("name", SQUARED_NORMS)
def test_a_quadratic_is_taken_however_it_is_written(name):
    def terms(weight):
        problem = BoxQP.from_function(lambda v: weight * SQUARED_NORMS[name](v) - 2 * v.sum() + 5, 2)
        return jnp.concatenate([problem.quadratic.ravel(), problem.linear, problem.constant[None]])

    for found in (terms(3.0), jax.jit(terms)(3.0)):
        np.testing.assert_allclose(found, [3, 0, 0, 3, -2, -2, 5], atol=1e-14)


def test_a_derivative_that_is_nan_at_zero_spares_the_gradient_in_the_data():
    def value(weight):
        return BoxQP.from_function(lambda v: jnp.linalg.norm(weight * v) ** 2, 2).value([1, 2])

    assert jax.jit(jax.grad(value))(3.0) == pytest.approx(30)


def test_a_misfit_through_an_ode_solver():
    def misfit(start):
        return jnp.sum((odeint(lambda y, _: -y, start, jnp.array([0.0, 1]))[-1] - np.exp(-1)) ** 2)

    problem = BoxQP.from_function(misfit, 2)
    np.testing.assert_allclose(np.linalg.solve(problem.quadratic, -problem.linear / 2), [1, 1], rtol=1e-6)


def test_misuse_is_named():
    with pytest.raises(ValueError, match=r"one real number, not float32 of shape \(2,\)"):
        BoxQP.from_function(lambda x: x**2, 2)
    with pytest.raises(TypeError, match="function must be"):
        BoxQP.from_function(np.eye(2), 2)
    with pytest.raises(ValueError, match="lower has shape"):
        BoxQP.from_function(jnp.sum, 2, lower=[0, 0, 0])
