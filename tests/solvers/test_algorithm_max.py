import jax
import numpy as np
import pytest
import reference
from common.paper_numpy import PaperMax
from reference import member, quietly

import jaxqp
from jaxqp import AlgorithmMax, BoxQP, Status
from jaxqp._core.model import Model
from jaxqp._solvers.algorithm_max import box

SMALLEST_FAILURE = BoxQP([[6, 0, 2], [0, 2, 0], [2, 0, 5]], [-2, 4, 0], -1, 1)


def random_problems(count, n):
    C, d, _, _ = reference.arrays(jaxqp.examples.random_convex(n, n, batch=count))
    rng = np.random.default_rng(0)
    return BoxQP(C, d, -rng.uniform(0.2, 2, d.shape), rng.uniform(0.2, 2, d.shape))


@jax.jit
def probes(problem, z, directions):
    f = Model.of(problem)
    gradient = f.gradient(f.times(z))
    each = jax.vmap(lambda h: box.probe(f, z, gradient, h, f.times(h)))(directions)
    best = box._or_better_axis(f, z, gradient, jax.tree.map(lambda field: field[-1], each))
    return each, box.coordinate_thetas(f, z, gradient), best


@pytest.mark.parametrize("local_maximum", [True, False])
def test_points_programmes_and_thetas_match_the_paper(local_maximum):
    problems, rng = random_problems(30, 9), np.random.default_rng(1)
    for i in range(30):
        problem = member(problems, i)
        paper = PaperMax(*reference.arrays(problem))
        z = np.where(rng.random(9) < 0.5, paper.a, paper.b)
        z = paper.local_maximiser(z) if local_maximum else z
        directions = paper.directions(z)
        y, u, theta = map(
            np.array, zip(*(paper.probe(z, paper.gradient(z), h) for h in directions), strict=True)
        )
        each, coordinate_thetas, best = probes(problem, z, np.array(directions))
        np.testing.assert_allclose(each.y, y, atol=1e-12)
        np.testing.assert_array_equal(each.u, u)
        np.testing.assert_allclose(each.theta, theta, atol=1e-11)
        np.testing.assert_allclose(coordinate_thetas, theta[:-1], atol=1e-11)
        np.testing.assert_allclose(best.y, y[theta.argmax()], atol=1e-12)
        np.testing.assert_array_equal(best.u, u[theta.argmax()])
        np.testing.assert_allclose([paper.f(point) for point in np.array(each.y)], paper.f(z), atol=1e-11)


def test_whole_runs_match_the_paper():
    problems = random_problems(300, 9)
    solution = jaxqp.maximize(problems, AlgorithmMax())
    assert (solution.status == Status.CONVERGED).all()
    escapes = 0
    for i, data in enumerate(zip(*reference.arrays(problems), strict=True)):
        paper = PaperMax(*data)
        np.testing.assert_array_equal(solution.x[i], paper.solve(np.zeros(9)))
        escapes += not np.array_equal(solution.x[i], paper.local_maximiser(np.zeros(9)))
    assert escapes > 50


def test_it_is_a_heuristic():
    solution = jaxqp.maximize(SMALLEST_FAILURE, AlgorithmMax(), x0=1)
    assert (solution.value, solution.status, solution.bound) == (19, Status.CONVERGED, np.inf)
    assert SMALLEST_FAILURE.value([-1, 1, -1]) == 23
    each, _, _ = probes(SMALLEST_FAILURE, np.ones(3), -2 * np.vstack([np.eye(3), np.ones(3)]))
    assert (each.theta < 0).all()


@pytest.mark.parametrize(
    ("C", "d", "lower", "upper", "value"),
    [
        pytest.param(np.eye(3), 0, -1, 2, 12, id="zero gradient at the start"),
        pytest.param([[1, -1, 0], [-1, 1, 0], [0, 0, 0]], 0, -1, 1, 4, id="zero gradient at a vertex"),
        pytest.param(np.zeros((3, 3)), [3, 0, -2], -2, 4, 16, id="no curvature"),
        pytest.param(np.ones((3, 3)), [1, 0, 0], [-1, 1, -1], 1, 10, id="equal bounds"),
        pytest.param(
            np.diag([1, 0, 0]), [1, -1, 0], [-1, -2, -np.inf], [1, np.inf, np.inf], 4, id="harmless infinity"
        ),
    ],
)
def test_cases_that_the_paper_leaves_out(C, d, lower, upper, value):
    solution = jaxqp.maximize(BoxQP(C, d, lower, upper), AlgorithmMax(), x0=0)
    assert (solution.value, solution.status) == (value, Status.CONVERGED)


@pytest.mark.parametrize(
    ("C", "d", "upper", "status"),
    [
        (np.eye(3), [0, 0, -50], [1, 1, np.inf], Status.UNBOUNDED),
        (np.diag([1, 1, 0]), 1, [1, 1, np.inf], Status.UNBOUNDED),
        (np.diag([1, 1, -1]), 1, 1, Status.NONCONVEX),
        ([[1, -3, 0], [-3, 1, 0], [0, 0, 1]], 1, 1, Status.NONCONVEX),
    ],
)
def test_problems_that_it_cannot_solve(C, d, upper, status):
    assert quietly(jaxqp.maximize, BoxQP(C, d, -1, upper), AlgorithmMax(), x0=0).status == status


def test_no_temporary_is_as_large_as_the_matrix():
    problem = jaxqp.examples.paper_problem(1, 1000).problem
    compiled = jax.jit(lambda p: jaxqp.maximize(p, AlgorithmMax())).lower(problem).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < problem.quadratic.nbytes / 10
