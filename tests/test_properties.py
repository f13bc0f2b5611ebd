"""The invariants on awkward data: singular matrices, equal and infinite bounds, n = 1, extreme scales."""

import numpy as np
import pytest
import reference
from hypothesis import given, note, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from reference import quietly
from test_contract import SOLVERS

from jaxqp import BoxQP, OptaxSolver, Status


@st.composite
def awkward_problems(draw, n, dtype):
    def integers(shape, low, high):
        return draw(arrays(np.int64, shape, elements=st.integers(low, high), fill=st.nothing())).astype(float)

    factor = integers((n, draw(st.integers(0, n))), -3, 3)
    C, d = factor @ factor.T, integers(n, -9, 9)
    if draw(st.integers(0, 4)) == 0:
        C = C - np.outer(*[integers(n, -2, 2)] * 2)
    lower = integers(n, -3, 3)
    upper = lower + integers(n, 0, 4)
    kind = integers(n, 0, 9) * draw(st.booleans())
    lower, upper = np.where(kind >= 8, -np.inf, lower), np.where((kind == 7) | (kind == 8), np.inf, upper)
    # Powers of two keep a singular matrix exactly singular.
    reach = 60 if dtype == np.float64 else 15
    unit, worth = 2 ** integers(n, -reach, reach), 2.0 ** draw(st.integers(-reach, reach))
    return (C, d, lower, upper), integers(n, -5, 5), unit, worth


@pytest.mark.parametrize(("n", "dtype"), [(1, np.float64), (4, np.float64), (4, np.float32)])
@settings(max_examples=200, deadline=None, derandomize=True, database=None)
@given(st.data())
def test_invariants(n, dtype, data):
    (C, d, lower, upper), *others = data.draw(awkward_problems(n, dtype))
    boxes = [(lower.clip(-reach), upper.clip(None, reach)) for reach in (1e5, 1e6)]
    minima = {s: [reference.enumerate_minimum(s * C, s * d, *box)[0] for box in boxes] for s in (1, -1)}
    for name, solve in SOLVERS.items():
        note(name)
        assert_invariants(solve, dtype, C, d, lower, upper, *others, *minima[solve.sign])


def assert_invariants(solve, dtype, C, d, lower, upper, x0, unit, worth, near, far):
    """`near` and `far` are the minima with infinite bounds put at 1e5 and at 1e6."""
    scaled = worth * np.outer(unit, unit) * C, worth * unit * d, lower / unit, upper / unit
    solution = quietly(solve, BoxQP(*(part.astype(dtype) for part in scaled)), x0=x0 / unit)
    x, value = np.asarray(solution.x, float) * unit, solve.sign * float(solution.value) / worth
    convex, status = np.linalg.eigvalsh(C)[0] > -1e-9, Status(int(solution.status))
    C, d, start = solve.sign * C, solve.sign * d, np.clip(x0, lower, upper)
    error = 100 * np.finfo(dtype).eps * (reference.value_scale(C, d, np.abs(x) + np.abs(start)) + 1)

    assert status != Status.INVALID
    assert (lower <= x).all() and (x <= upper).all()
    assert value == pytest.approx(reference.value(C, d, x), abs=error)
    assert value <= reference.value(C, d, start) + error

    unbounded = far < near - 100
    if solution.success:
        assert reference.stationarity(C, d, lower, upper, x) <= (1e-10 if dtype == np.float64 else 1e-5)
    if status == Status.OPTIMAL:
        assert not unbounded and value <= near + error + 1e-3 * np.isinf([lower, upper]).any()
    bound = solve.sign * float(solution.bound) / worth
    assert bound == -np.inf if unbounded else bound <= far + error + 1e-3 * np.isinf([lower, upper]).any()
    # Where all terms of f(x) vanish, no gap is small beside them, and the bound is left infinite.
    if status == Status.OPTIMAL and np.isfinite([lower, upper]).all() and reference.value_scale(C, d, x):
        assert bound > near - 1e4 * error
    if status == Status.NONCONVEX:
        assert not convex
    if status == Status.UNBOUNDED:
        assert unbounded
    if convex and isinstance(solve.solver, OptaxSolver):
        # No one learning rate suits every scale, so it may give up, but it may not claim a success.
        assert not (solution.success and unbounded)
    elif convex:
        assert solution.success != unbounded
