"""An `Operator` is the user's code: it may read state that changes, and may not be what it claims."""

import copy
import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import io_callback
from jax.experimental.sparse import BCOO
from jax.sharding import PartitionSpec

import jaxqp
from jaxqp import BoxQP, Operator, Status

C, SKEW = np.array([[2.0, 1], [1, 2]]), np.array([[2.0, 2], [0, 2]])
A = np.array([[1.0, 0], [0, 1], [1, 1]])
SCALE = [1.0]


def product(matrix, x):
    return SCALE[0] * matrix @ x


@dataclasses.dataclass
class Scaling:
    scale: object

    def product(self, _, x):
        return self.scale * x

    __call__ = product


def test_a_solve_sees_the_state_at_the_time_the_problem_was_built():
    model = Scaling(1.0)
    first = BoxQP(Operator(model.product, 2), -2)
    model.scale = 2.0
    second = BoxQP(Operator(model.product, 2), -2)
    np.testing.assert_allclose([jaxqp.minimize(p).x for p in (first, second)], [[1, 1], [0.5, 0.5]])


@pytest.mark.parametrize("shape", [(), (2,)])
@pytest.mark.parametrize(
    "build",
    [
        lambda model: BoxQP(Operator(model, 2)),
        lambda model: BoxQP(Operator(lambda scale, x: scale * x, 2, model.scale)),
        lambda model: BoxQP(Operator(lambda _, x: jax.lax.fori_loop(0, 1, lambda i, v: model(i, v), x), 2)),
        lambda model: BoxQP.from_hessian(Operator(model.product, 2)),
        lambda model: BoxQP.from_least_squares(Operator(model.product, 2), [0, 0]),
    ],
)
def test_an_array_that_changes_in_place(build, shape):
    model = Scaling(np.ones(shape))
    first, again = build(model), build(model)
    assert jax.tree.structure(first) == jax.tree.structure(again)
    model.scale *= 3
    assert build(model).value([1, 1]) in (3 * first.value([1, 1]), 9 * first.value([1, 1]))


@pytest.mark.parametrize("size", [2, 5000])
def test_the_state_behind_a_function(size):
    weights = np.ones(size)

    def cost(x):
        return jnp.sum(weights * x**2)

    first = BoxQP.from_function(cost, size)
    weights *= 3
    assert [problem.value(1) for problem in (first, BoxQP.from_function(cost, size))] == [size, 3 * size]


def test_params_stay_the_users_own():
    problem = BoxQP(Operator(product, 2, C), -2)
    operator = problem.quadratic
    for x in (np.array([1.0, 0]), np.float32([1, 0]), np.eye(2)):
        np.testing.assert_array_equal(operator.matvec(operator.params, x), C @ x)
    np.testing.assert_array_equal(
        jax.grad(lambda p: p.value([1, 2]))(problem).quadratic.params, [[1, 2], [2, 4]]
    )
    written = [BoxQP(Operator(jnp.multiply, 2, scale)) for scale in (1, 2.5, np.float64(3))]
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *written)
    assert jax.vmap(lambda p: p.value([1, 1]))(stacked).tolist() == [2, 5, 6]
    assert BoxQP(Operator(lambda order, x: x[order], 2, np.array([1, 0]))).value([1, 2]) == 4


def test_pickles_and_a_global():
    problem, fit = (
        BoxQP(Operator(product, 2, C)),
        BoxQP.from_least_squares(Operator(product, 2, A), [0, 0, 0]),
    )
    for same in (problem, fit):
        assert pickle.loads(pickle.dumps(same)).value([1, 1]) == 6
    SCALE[0] = 2.0
    try:
        assert [p.value([1, 1]) for p in (copy.deepcopy(problem), BoxQP(Operator(product, 2, C)))] == [6, 12]
        with pytest.raises(pickle.PicklingError, match="has changed"):
            pickle.dumps(problem)
    finally:
        SCALE[0] = 1.0


def with_a_type(_, x):
    return BCOO.fromdense(2 * np.eye(2), nse=2) @ x


def with_effects(_, x):
    jax.debug.callback(lambda: None, ordered=True)
    jax.lax.fori_loop(0, 1, lambda *_: jax.debug.print("", ordered=True), None)
    io_callback(lambda: None, None, ordered=True)
    return 2 * x


def with_a_callback(_, x):
    return jax.pure_callback(lambda v: 2 * v, x, x, vmap_method="sequential")


def with_a_transpose(_, x):
    return jax.custom_derivatives.linear_call(lambda _, v: 2 * v, lambda _, v: 2 * v, (), x)


def with_a_policy(_, x):
    return jax.checkpoint(lambda v: 2 * v, policy=lambda *_, **__: True)(x)


@pytest.mark.parametrize(
    "matvec", [with_a_type, with_effects, with_a_callback, with_a_transpose, with_a_policy]
)
def test_any_operation_may_be_in_a_matvec(matvec):
    problem = BoxQP(Operator(matvec, 2), -8)
    loaded = pickle.loads(pickle.dumps(problem))
    assert loaded.value([1, 2]) == -14
    if matvec is not with_a_callback:
        assert jax.tree.structure(loaded) == jax.tree.structure(problem)
    if matvec in (with_a_type, with_effects):
        np.testing.assert_allclose(jaxqp.minimize(problem).x, [2, 2])


def test_what_a_printed_program_hides_still_counts():
    def on_host(matrix):
        return lambda _, x: jax.pure_callback(matrix.dot, x, x)

    def jitted(matrix):
        return jax.jit(lambda _, x: matrix @ x)

    for make in (on_host, jitted):
        assert [BoxQP(Operator(make(k * C), 2)).value([1, 1]) for k in (1, 2)] == [6, 12]


def test_an_unchanged_closure_compiles_once():
    traces = []

    @jax.jit
    def solve(problem):
        traces.append(problem)

    for shift in (1.0, 1.0, 2.0):
        solve(BoxQP(Operator(lambda _, x, shift=shift: jnp.array(C) @ x + shift * x, 2)))
    assert len(traces) == 2


def test_a_complex_quadratic_term_means_its_real_part():
    circulant = Operator(lambda k, x: jnp.fft.ifft(k * jnp.fft.fft(x)), 2, np.fft.fft(C[0]))
    np.testing.assert_allclose(jaxqp.minimize(BoxQP(circulant, [-10, 2], 0)).x, [2.5, 0])


def test_a_complex_fit_minimises_the_modulus_of_its_misfit():
    operator = Operator(turned, 1)
    problem = BoxQP.from_least_squares(operator, [2.0], 0)
    np.testing.assert_allclose(jaxqp.minimize(problem).x, [1])
    assert pickle.loads(pickle.dumps(problem)).value([3]) == pytest.approx(abs(3 + 3j - 2) ** 2)
    with pytest.raises(ValueError, match="has 1 rows"):
        BoxQP.from_least_squares(operator, [2.0, 0])
    with pytest.raises(TypeError, match="real numbers"):
        BoxQP.from_least_squares(operator, [2j])


def turned(_, x):
    return (1 + 1j) * x


def on_two_devices(function, in_specs, out_specs):
    mesh = jax.make_mesh((2,), ("i",), (jax.sharding.AxisType.Auto,))
    return jax.shard_map(function, mesh=mesh, in_specs=in_specs, out_specs=out_specs)


def gradient_of_a_sum(w, x):
    return jax.grad(lambda x: jax.lax.psum(jnp.sum(w * x**2) / 2, "i"))(x)


def own_gradient(w, x):
    return jax.grad(lambda x: jnp.sum(w * x**2) / 2)(x)


def on_each_device(function):
    return jax.jit(on_two_devices(function, PartitionSpec("i"), PartitionSpec("i")))(np.array([1.0, 3]))


@pytest.mark.parametrize(
    "joined",
    [lambda own: jax.lax.psum(own, "i"), lambda own: jax.lax.all_gather(own, "i").sum(0)],
    ids=["psum", "all_gather"],
)
def test_devices_may_share_one_problem(joined):
    def solve(w):
        operator = Operator(lambda w, x: joined(own_gradient(w, x)), 2, w)
        return jaxqp.minimize(BoxQP(operator, -8)).x

    np.testing.assert_allclose(on_each_device(solve), 1)


@pytest.mark.parametrize(
    ("matvec", "values"),
    [
        (lambda w, x: jax.lax.psum(w * x, "i"), [8, 8]),
        (lambda w, x: jax.lax.all_gather(w * x, "i").sum(0), [8, 8]),
        (lambda w, x: w / jax.lax.psum(w, "i") * x, [0.5, 1.5]),
        (own_gradient, [2, 6]),
    ],
)
def test_a_matvec_with_one_meaning_is_taken_under_shard_map(matvec, values):
    found = on_each_device(lambda w: BoxQP(Operator(matvec, 2, w)).value(0 * w + np.ones(2))[None])
    np.testing.assert_allclose(found, values)


@pytest.mark.parametrize(
    "build",
    [
        lambda w: BoxQP(Operator(gradient_of_a_sum, 2, w), -8),
        lambda w: BoxQP(Operator(lambda w, x: jax.lax.ppermute(w * x, "i", [(0, 1), (1, 0)]), 2, w)),
        lambda w: BoxQP(Operator(lambda w, x: jax.lax.psum(w * x, "i"), 2, w), w[0]),
    ],
)
def test_devices_that_exchange_x_may_not_have_different_problems(build):
    with pytest.raises(ValueError, match="collective over 'i'"):
        on_each_device(lambda w: build(w).linear)


def test_a_collective_inside_a_matvec_is_taken():
    matvec = on_two_devices(gradient_of_a_sum, (PartitionSpec("i"), PartitionSpec()), PartitionSpec())
    np.testing.assert_allclose(jaxqp.minimize(BoxQP(Operator(matvec, 2, np.array([1.0, 3])), -8)).x, [1, 1])


def one_sided_end(_, x):
    return (2 * x - jnp.pad(x[1:], (0, 1)) - jnp.pad(x[:-1], (1, 0))).at[0].add(-x[1])


@pytest.mark.parametrize(
    ("operator", "message"),
    [
        (Operator(jnp.matmul, 2, SKEW), "not symmetric"),
        (Operator(jnp.matmul, 2, np.array([[1e8, 2], [0, 1e-8]])), "not symmetric"),
        (Operator(one_sided_end, 100_000, np.float32(0)), "not symmetric"),
        (Operator(jnp.matmul, 2, np.nan * C), "not finite"),
        (Operator(jnp.matmul, 2, C, [2, 0]), "diagonal has other signs"),
        (Operator(lambda _, x: x + 1e-6, 2), "not linear"),
        (Operator(lambda _, x: x + 1e-6 * x**3, 2), "not linear"),
        (Operator(lambda _, x: jnp.abs(x), 2), "not linear"),
        (Operator(lambda _, x: jnp.clip(x, -5, 5), 2), "not linear"),
    ],
)
def test_a_fault_is_named(operator, message):
    with pytest.raises(ValueError, match=message):
        BoxQP(operator)


def test_a_rough_diagonal_is_taken():
    solution = jaxqp.minimize(BoxQP(Operator(jnp.matmul, 2, C, [3, 1]), [-10, 2], 0, 5))
    np.testing.assert_allclose(solution.x, [2.5, 0], atol=1e-12)


def test_a_fault_in_a_fit_is_named():
    with pytest.raises(ValueError, match="not linear"):
        BoxQP.from_least_squares(Operator(lambda _, v: A @ v + 1, 2), [2, 3, 4])
    with pytest.raises(ValueError, match="not its transpose"):
        BoxQP.from_least_squares(Operator(lambda _, v: v + jax.lax.stop_gradient(v), 2), [2, 3])


def test_under_a_transform_a_fault_is_invalid_alone():
    def statuses(matrix, offset):
        fit = BoxQP.from_least_squares(Operator(lambda _, v: A @ v + offset, 2), [2, 3, 4])
        return jaxqp.minimize(BoxQP(Operator(jnp.matmul, 2, matrix), -6, 0, 5)).status, jaxqp.minimize(
            fit
        ).status

    for good, bad in jax.jit(jax.vmap(statuses))(np.stack([C, SKEW]), np.array([0.0, 1])):
        assert good <= Status.CONVERGED and bad == Status.INVALID


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_rounding_is_no_fault(dtype):
    rng = np.random.default_rng(0)
    Q, units = np.linalg.qr(rng.normal(size=(40, 40)))[0].astype(dtype), np.logspace(-8, 8, 40, dtype=dtype)
    ill = Q * np.geomspace(1, 100 * np.finfo(dtype).eps, 40, dtype=dtype) @ Q.T
    for matrix in (ill, units[:, None] * ill * units, 1e36 * ill, 1e-25 * ill, 0 * ill):
        BoxQP(Operator(jnp.matmul, 40, matrix, matrix.diagonal()))
    for matvec in (
        jnp.linalg.solve,
        lambda matrix, x: (matrix @ x + 1e4 * x) - 1e4 * x,
        lambda matrix, x: jnp.float32(matrix) @ jnp.float32(x),
        lambda matrix, x: jax.scipy.sparse.linalg.cg(lambda v: matrix @ v + 0.01 * v, x)[0],
    ):
        BoxQP(Operator(matvec, 40, ill))
    spectrum = np.linspace(0, 1, 2**16 + 1, dtype=dtype)
    BoxQP(Operator(lambda spectrum, x: jnp.fft.irfft(spectrum * jnp.fft.rfft(x)), 2**17, spectrum))
