"""Other solvers for problems with rows, each set up as its own users would."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from common import harness
from common.public_rows import Arrays

import jaxqp


class Inequalities(NamedTuple):
    """A batch of problems that minimise ½x′Hx + d′x with Gx ≤ h."""

    H: Any
    d: Any
    G: Any
    h: Any

    @classmethod
    def random(cls, count: int, n: int, m: int) -> "Inequalities":
        """The origin is feasible, and the minimiser without rows is far outside."""
        rng = np.random.default_rng(n)
        root, d = rng.normal(size=(count, n, 2 * n)), 3 * rng.normal(size=(count, n))
        return cls(root @ root.mT / n, d, rng.normal(size=(count, m, n)), rng.uniform(0.1, 2, (count, m)))

    def on_device(self) -> "Inequalities":
        return jax.tree.map(jnp.asarray, self)


def by_jaxqp(one: Inequalities, solver: Any = None, x0: Any = None) -> jaxqp.Solution:
    return jaxqp.minimize(jaxqp.QP.from_standard_form(*one), solver, x0=x0)


def by_qpax(one: Inequalities) -> jax.Array:
    """With its default tolerance. It pays for its derivative only when that is taken."""
    return harness.peer("qpax").solve_qp_primal(one.H, one.d, one.G[:0], one.h[:0], one.G, one.h)


def gradient_of(solve: Callable[[Inequalities], jax.Array]) -> Callable[[Inequalities], Inequalities]:
    """That of ‖x‖², summed over a batch, in all the data."""
    return jax.grad(lambda batch: jnp.sum(jax.vmap(solve)(batch) ** 2))


def by_daqp(batch: Inequalities) -> harness.SelfTimed:
    """Only its time inside C counts."""
    answers = [harness.peer("daqp").solve(*one, primal_tol=1e-9) for one in zip(*batch, strict=True)]
    seconds = sum(info["setup_time"] + info["solve_time"] for *_, info in answers)
    return harness.SelfTimed(np.array([answer[0] for answer in answers]), seconds)


def piqp(arrays: Arrays, **settings: float) -> Callable[[], tuple[np.ndarray, bool]]:
    """A function that sets up and solves, and returns x and whether PIQP claims success."""
    module, dense = harness.peer("piqp"), isinstance(arrays.H, np.ndarray)
    equal = arrays.row_lower == arrays.row_upper
    other = ~equal & (np.isfinite(arrays.row_lower) | np.isfinite(arrays.row_upper))
    H, A, G = map(
        np.asfortranarray if dense else scipy.sparse.csc_matrix, (arrays.H, arrays.A[equal], arrays.A[other])
    )
    limits = arrays.row_lower[other], arrays.row_upper[other], arrays.lower, arrays.upper

    def run() -> tuple[np.ndarray, bool]:
        solver = module.DenseSolver() if dense else module.SparseSolver()
        for name, value in settings.items():
            setattr(solver.settings, name, value)
        solver.setup(H, arrays.c, A, arrays.row_lower[equal], G, *limits)
        solved = solver.solve() == module.PIQP_SOLVED
        return solver.result.x.copy(), solved

    return run


def one_sided(arrays: Arrays) -> tuple[np.ndarray, ...]:
    """The bounds and rows of a dense problem as A, b, G and h, with Ax = b and Gx ≤ h."""
    N = np.vstack([np.eye(len(arrays.c)), arrays.A])
    lower, upper = np.r_[arrays.lower, arrays.row_lower], np.r_[arrays.upper, arrays.row_upper]
    equal = lower == upper
    below, above = ~equal & np.isfinite(lower), ~equal & np.isfinite(upper)
    return N[equal], lower[equal], np.vstack([-N[below], N[above]]), np.r_[-lower[below], upper[above]]


def by_clarabel(arrays: Arrays) -> tuple[np.ndarray, jaxqp.Status]:
    """Its x for a dense problem, and its verdict in jaxqp's words."""
    module, (A, b, G, h) = harness.peer("clarabel"), one_sided(arrays)
    settings = module.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-10
    H, N = map(scipy.sparse.csc_matrix, (np.triu(arrays.H), np.vstack([A, G])))
    cones = [module.ZeroConeT(len(b)), module.NonnegativeConeT(len(h))]
    result = module.DefaultSolver(H, arrays.c, N, np.r_[b, h], cones, settings).solve()
    verdicts = {"Solved": "OPTIMAL", "PrimalInfeasible": "INFEASIBLE", "DualInfeasible": "UNBOUNDED"}
    return np.array(result.x), jaxqp.Status[
        verdicts.get(str(result.status).removeprefix("Almost"), "STALLED")
    ]


def with_slacks(arrays: Arrays, penalty: np.ndarray) -> Arrays:
    """A dense problem with hard rows, in which each elastic row has a slack variable for each side."""
    soft = np.isfinite(penalty)
    slacks, added = np.eye(len(soft))[:, soft], 2 * soft.sum()
    return arrays._replace(
        H=np.pad(arrays.H, (0, added)),
        c=np.r_[arrays.c, penalty[soft], penalty[soft]],
        lower=np.pad(arrays.lower, (0, added)),
        upper=np.pad(arrays.upper, (0, added), constant_values=np.inf),
        A=np.hstack([arrays.A, slacks, -slacks]),
    )
