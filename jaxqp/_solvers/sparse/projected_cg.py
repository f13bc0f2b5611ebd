"""The convex solver for sparse, matrix-free and very large problems, `ProjectedCG`.

It takes preconditioned conjugate gradient steps and projects each on the box. If those are slow and the
matrix is sparse, it goes on to a multigrid preconditioner or to a factorisation, as `routes` decides.

References: Polak and Ribière (1969) for the directions, and Moré and Toraldo (1991) for conjugate gradients
with projected searches.
"""

import dataclasses

from jax import Array

from jaxqp._core.model import Model
from jaxqp._solvers.base import Needs, OnFit, Outcome, Solver
from jaxqp._solvers.curvature import screen
from jaxqp._solvers.options import Options
from jaxqp._solvers.sparse.convex import solve_convex
from jaxqp._solvers.sparse.routes import inspect_sparse

MOST_STEPS = 100_000


@dataclasses.dataclass(frozen=True, kw_only=True)
class ProjectedCG(Solver):
    """Preconditioned conjugate gradients with a projected step, for convex problems. It needs only products.

    The preconditioner is the diagonal, or a multigrid cycle if a sparse matrix comes from a mesh. Where they
    do not soon finish and a sparse factorisation is affordable, that takes over. Success is `OPTIMAL` where
    diagonal dominance, least squares or a factorisation proves convexity, and otherwise `CONVERGED`.

    Args:
        tol: the residual to reach. The default follows the dtype.
        max_steps: the cap on steps, 100,000 by default. Least squares goes on by QR sooner, where it can.

    >>> import jaxqp, scipy.sparse
    >>> chain = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(3, 3))
    >>> print(jaxqp.minimize(jaxqp.BoxQP(chain, [-2, 0, -6], 0, 2), jaxqp.ProjectedCG()).x.round(4))
    [1.3333 1.6667 2.    ]
    """

    tol: float | None = None
    max_steps: int | None = None

    def __post_init__(self) -> None:
        self._check_stopping()

    def _needs(self, size: int) -> Needs:
        return Needs(16 * size, on_fit=OnFit.NOTHING, inspect=inspect_sparse)

    def _run(self, model: Model, start: Array, seed: Array, options: Options) -> Outcome:
        start, status = screen(model, start, model.times(start))
        return solve_convex(model, start, status, options.with_default_steps(MOST_STEPS))
