"""Solves under each of JAX's strict and debugging settings, in a mesh, and exported."""

import contextlib
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from test_contract import SOLVERS

import jaxqp
from jaxqp import BoxQP, Status

C, D, X = np.array([[2.0, 1], [1, 2]]), np.array([-10.0, 2]), [2.5, 0]
ROOT = np.linalg.cholesky(C).T
TARGET = -np.linalg.solve(ROOT.T, D) / 2
FORMS = {
    "dense": lambda: BoxQP(C, D, 0, 5),
    "batch": lambda: BoxQP(C, [D, D], 0, 5),
    "sparse": lambda: BoxQP(scipy.sparse.csr_array(C), D, 0, 5),
    "diagonal": lambda: BoxQP(jaxqp.Diagonal(np.diag(C)), D, 0, 5),
    "operator": lambda: BoxQP(jaxqp.Operator(jnp.matmul, 2, C), D, 0, 5),
    "function": lambda: BoxQP.from_function(lambda x: jnp.sum((ROOT @ x - TARGET) ** 2), 2, 0, 5),
    "fit": lambda: BoxQP.from_least_squares(ROOT, TARGET, 0, 5),
    "sparse fit": lambda: BoxQP.from_least_squares(scipy.sparse.csr_array(ROOT), TARGET, 0, 5),
}
SETTINGS = {
    "rank promotion": lambda: jax.numpy_rank_promotion("raise"),
    "dtype promotion": lambda: jax.numpy_dtype_promotion("strict"),
    "nans": lambda: jax.debug_nans(True),
    "infinities": lambda: jax.debug_infs(True),
    "key reuse": lambda: jax.debug_key_reuse(True),
    "transfers": lambda: jax.transfer_guard("disallow"),
    "no jit": jax.disable_jit,
}
# These are slow, and cost one more compilation each, so they are switched on together.
CHECKS = jax.checking_leaks, lambda: jax.enable_checks(True), lambda: jax.default_prng_impl("rbg")
SADDLE = jaxqp.examples.random_indefinite(0, 30)


def p(d):
    return BoxQP(C, d, 0, 5)


@contextlib.contextmanager
def together(settings):
    with contextlib.ExitStack() as stack:
        for setting in settings:
            stack.enter_context(setting())
        yield


def under_each_setting(run):
    """The results on the host. The first run compiles under all settings at once."""
    with together(SETTINGS.values()):
        yield jax.device_get(run())
    for setting in SETTINGS.values():
        with setting():
            yield jax.device_get(run())


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_each_form_under_each_setting(form):
    def run():
        solution = jaxqp.minimize(problem := form())
        assert "OPTIMAL" in repr(solution) or "CONVERGED" in repr(solution)
        return solution.x, problem.gradient(solution.x), problem.project(-1), solution.condition

    for x, gradient, corner, _ in under_each_setting(run):
        np.testing.assert_allclose(x - X, 0, atol=1e-12)
        np.testing.assert_allclose(gradient[..., 0], 0, atol=1e-11)
        assert not corner.any()


@pytest.mark.parametrize("name", [*SOLVERS, "proof"])
def test_each_solver_under_each_setting(name):
    verb, expected = (jaxqp.maximize, [0, 5]) if name in ("max", "search", "proof") else (jaxqp.minimize, X)
    solver = jaxqp.BranchAndBound() if name == "proof" else SOLVERS[name].solver
    linear, key = D if verb is jaxqp.minimize else [-30, 2], jax.random.key(1)
    for solution in under_each_setting(lambda: verb(p(linear), solver, x0=[0, 1], key=key)):
        assert solution.success
        np.testing.assert_allclose(solution.x, expected, atol=1e-9)


def test_a_search_and_a_bound_under_each_setting():
    def run():
        solution = jaxqp.maximize(SADDLE, jaxqp.GlobalSearch(keep=2), history=3)
        return solution.value, jaxqp.upper_bound(p(D))

    value = float(run()[0])
    for found, bound in under_each_setting(run):
        assert found == value and 110 <= bound < 110.1


def test_files_and_plots_under_the_settings(tmp_path):
    from matplotlib.figure import Figure

    with together(SETTINGS.values()):
        jaxqp.write(tmp_path / "p.npz", FORMS["sparse"]())
        solution = jaxqp.minimize(jaxqp.read(tmp_path / "p.npz").problem, history=3)
        figure = jaxqp.plot.convergence(solution, axes=Figure().subplots(2))
    np.testing.assert_allclose(solution.x, X, atol=1e-12)
    assert np.nanmin(figure.axes[0].lines[0].get_ydata()) == pytest.approx(-12.5)


@pytest.mark.parametrize("form", ["dense", "operator", "fit"])
def test_transforms_under_the_settings(form):
    """With debug_nans, JAX looks at every leaf that the user's own jit returns."""
    build = {
        "dense": p,
        "operator": lambda d: BoxQP(jaxqp.Operator(jnp.matmul, 2, C), d, 0, 5),
        "fit": lambda d: BoxQP.from_least_squares(ROOT, jnp.linalg.solve(ROOT.T, d) / -2, 0, 5),
    }[form]

    def first(d):
        solution = jaxqp.minimize(build(d), smoothing=1e-12 * (form == "dense"))
        return solution.x[0], solution

    batch, settings = jax.device_put(np.stack([D, D])), SETTINGS.keys() - {"infinities", "no jit"}
    with together([*(SETTINGS[name] for name in settings), *CHECKS]):
        gradient, solution = jax.device_get(jax.jit(jax.vmap(jax.grad(first, has_aux=True)))(batch))
    np.testing.assert_allclose(gradient, [[-0.25, 0]] * 2, atol=1e-9)
    assert solution.success.all() and np.isnan(solution.condition).all() == (form == "operator")


@pytest.mark.parametrize("kind", [AxisType.Explicit, AxisType.Auto], ids=["explicit", "auto"])
def test_inside_a_mesh(kind):
    mesh, expected = jax.make_mesh((2,), ("x",), (kind,)), jaxqp.maximize(SADDLE).value
    with jax.set_mesh(mesh):
        for problem in (SADDLE, jax.device_put(SADDLE, NamedSharding(mesh, PartitionSpec()))):
            assert jaxqp.maximize(problem).value == pytest.approx(float(expected), rel=1e-12)
        np.testing.assert_allclose(jaxqp.minimize(FORMS["fit"]()).x, X, atol=1e-12)
        np.testing.assert_allclose(jax.grad(lambda d: jaxqp.minimize(p(d)).x[0])(D), [-0.25, 0])
        assert jaxqp.maximize(p(D), jaxqp.BranchAndBound()).value == 110 <= jaxqp.upper_bound(p(D)) < 110.1


@pytest.mark.parametrize(
    ("batch", "solver"),
    [((), None), (37, None), ((), jaxqp.GlobalSearch(30)), ((), jaxqp.BranchAndBound())],
    ids=["one", "batch", "search", "proof"],
)
def test_the_result_stays_where_the_problem_is(batch, solver):
    device, example = jax.devices()[2], jaxqp.examples.random_planted(0, 3, batch=batch)
    solution = jaxqp.minimize(jax.device_put(example.problem, device), solver)
    assert {leaf.device for leaf in jax.tree.leaves(solution)} == {device}
    np.testing.assert_allclose(solution.x, example.x, atol=1e-9)


def test_an_export_runs_in_a_new_process(tmp_path):
    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b, 2"), float)
    exported = jax.export.export(jax.jit(jax.vmap(lambda d: jaxqp.minimize(p(d), history=2))))(shape)
    (tmp_path / "solve").write_bytes(exported.serialize())
    program = (
        "import sys, jaxqp, jax; jax.config.update('jax_enable_x64', True);"
        "solve = jax.export.deserialize(bytearray(open(sys.argv[1], 'rb').read())).call;"
        "found = [solve(jax.numpy.array([[-10.0, 2]] * b)) for b in (1, 19)];"
        "assert all(isinstance(s, jaxqp.Solution) and abs(s.x - jax.numpy.array([2.5, 0])).max() < 1e-12"
        " for s in found)"
    )
    subprocess.run([sys.executable, "-c", program, tmp_path / "solve"], check=True)


@pytest.mark.parametrize("form", ["batch", "diagonal", "sparse", "fit"])
def test_an_export_takes_a_problem(form):
    problem = FORMS[form]()
    again = jax.export.deserialize(jax.export.export(jax.jit(jaxqp.minimize))(problem).serialize())
    np.testing.assert_allclose(again.call(problem).x - np.array(X), 0, atol=1e-12)


def test_a_symbolic_batch_of_gradients_searches_and_bounds():
    def everything(d):
        gradient = jax.grad(lambda d: jaxqp.minimize(p(d)).x[:, 0].sum())(d)
        return gradient, jaxqp.maximize(p(d)).value, jaxqp.upper_bound(p(d))

    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b, 2"), float)
    exported = jax.export.export(jax.jit(everything), platforms=["cpu", "cuda", "tpu"])(shape)
    gradient, value, bound = exported.call(np.tile(D, (3, 1)))
    np.testing.assert_allclose(gradient, [[-0.25, 0]] * 3)
    assert (value == 110).all() and (abs(bound - 110.05) <= 0.05).all()


@pytest.mark.parametrize("solver", [None, jaxqp.ProjectedCG()], ids=["newton", "cg"])
def test_a_bad_step_of_a_warm_started_loop_spoils_that_step_alone(solver):
    def step(x, d):
        solution = jaxqp.minimize(p(d), solver, x0=x)
        return solution.x, solution

    solutions = jax.lax.scan(step, np.zeros(2), np.array([D, [np.nan, 0], D]))[1]
    assert solutions.status.tolist() == [Status.OPTIMAL, Status.INVALID, Status.OPTIMAL]
    np.testing.assert_allclose(solutions.x[2], X, atol=1e-12)
