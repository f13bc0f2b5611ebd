"""Each recipe in docs/migrating.md, as it is written: on a box against SciPy, else against its library."""

import re
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import jaxqp

PAGE = (Path(__file__).parents[2] / "docs" / "migrating.md").read_text(encoding="utf-8")
WITH_ROWS, RECIPES = (
    dict(re.findall(r"^\| (\w+: .*) \| `(.*)` \|$", part, re.MULTILINE)) for part in PAGE.split("| on a box")
)

rng = np.random.default_rng(0)
A, y = rng.normal(size=(9, 5)), 3 * rng.normal(size=9)
H, d, lower, upper = A.T @ A, -A.T @ y, np.full(5, -0.5), np.full(5, 0.7)
BOUNDED = scipy.optimize.lsq_linear(A, y, (lower, upper), method="bvls")
NAMES = {"jaxqp": jaxqp, "BoxQP": jaxqp.BoxQP, "scipy": scipy, "A": A, "y": y, "l": lower, "u": upper}
NAMES |= {"Q": H, "H": H, "P": scipy.sparse.csc_matrix(H), "c": d, "q": d, "d": d, "x0": np.zeros(5)}


@pytest.mark.parametrize("there", RECIPES, ids=lambda there: there.split("(")[0])
def test_a_recipe(there):
    solution = eval(f"jaxqp.minimize({RECIPES[there]})", NAMES)
    if "nnls" in there:
        x, norm = scipy.optimize.nnls(A, y)
        value = norm**2
    else:
        x, value = BOUNDED.x, 2 * BOUNDED.cost if "lsq_linear" in there else BOUNDED.cost - y @ y / 2
    np.testing.assert_allclose(solution.x, x, atol=1e-10)
    assert solution.value == pytest.approx(value)


def data_with_rows(there):
    """Every recipe gets four rows, so that few programs compile. The penalty leaves one of them broken."""
    rows, limits = np.random.default_rng(1).normal(size=(4, 5)), np.array([0.1, -0.3, 0.2, 0.4])
    split = 4 if "elastic" in there else 3 if "G, h" in there else 0
    data = {"G": rows[:split], "h": limits[:split], "A": rows[split:], "b": limits[split:]}
    data |= {"l": limits - 0.5, "u": limits, "lb": lower, "ub": upper, "penalty": 1.0}
    data |= {"Q": H, "P": H, "c": d, "q": d, "R": A, "s": y, "name": "highs"}
    if there.startswith("OSQP"):
        data |= {name: scipy.sparse.csc_matrix(data[name]) for name in "PA"}
    return data


def by_library(there, data):
    """Its x, and its multipliers in the order of jaxqp's rows where the page speaks of them."""
    library, call = re.fullmatch(r"(\w+): `(.*)`", there).groups()
    module = pytest.importorskip(library.lower())
    if library == "OSQP":
        solver = module.OSQP()
        eval(f"solver.{call[:-1]}, verbose=False, polishing=True)", data | {"solver": solver})
        result = solver.solve(raise_error=True)
        return result.x, result.y
    result = eval(f"module.{call}", data | {"module": module})
    if library == "jaxopt":
        return jax.tree.leaves(result.params.primal)[0], None
    if isinstance(result, tuple):
        return result[0], None if "elastic" in call else np.concatenate(result[2:4])
    return result, None


# The other libraries warn of their own age, of solvers that they lack, and of dense matrices.
@pytest.mark.filterwarnings("ignore", "error::jaxqp.SolverWarning")
@pytest.mark.parametrize("there", WITH_ROWS, ids=lambda there: there.split("(")[0])
def test_a_recipe_with_rows(there):
    data = data_with_rows(there)
    solution = eval(f"jaxqp.minimize({WITH_ROWS[there]})", vars(jaxqp) | {"jaxqp": jaxqp} | data)
    x, multipliers = by_library(there, data)
    # By default they stop at a residual of 1e-3.
    np.testing.assert_allclose(solution.x, x, atol=3e-3)
    assert np.count_nonzero(solution.row_multipliers) >= 2
    if "elastic" in there:
        assert (data["G"] @ x - data["h"]).max() > 0.1
    if multipliers is not None:
        np.testing.assert_allclose(solution.row_multipliers, -multipliers, atol=1e-3)


def test_no_recipe_is_missed_and_the_bounds_matter():
    assert len(RECIPES) + len(WITH_ROWS) == PAGE.count("| `BoxQP") + PAGE.count("| `QP")
    assert 0 < np.count_nonzero(BOUNDED.active_mask) < 5


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csc_matrix, scipy.sparse.csc_array])
def test_the_whole_matrix_from_a_triangle(form):
    whole = eval(re.search(r"upper triangle U, pass `(.*?)`", PAGE)[1], NAMES | {"U": form(np.triu(H))})
    assert jaxqp.BoxQP.from_hessian(whole).value(d) == pytest.approx(d @ H @ d / 2)
