"""One item of each kind that can be pickled, built with whichever release of jaxqp is on the path.

As a script, it writes them to the folder named for that release. See tests/test_pickles.py.
"""

import functools
import lzma
import operator
import pickle
import sys
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO

import jaxqp
from jaxqp import BoxQP

# With x ≥ 0, x·Cx + d·x is least at (2.5, 0), and ‖Ax − y‖² at (1.5, 0).
C, D = np.array([[2.0, 1], [1, 2]]), np.array([-10.0, 2])
A, Y = np.array([[1.0, 0], [1, 1], [0, 1], [0, 2]]), np.array([1.0, 2, -1, -3])
QUBO = np.array([[1.0, -6], [0, 4]])
WIDE = np.resize([1.0, 2, -1], (2, 4097))
LP = "Maximize\n obj: 3 a + b\nBounds\n 0 <= a <= 1\n 0 <= b <= 2\nEnd\n"


def band(size, offsets=(1,)):
    """Positive definite, with -1 at these distances from the diagonal."""
    entries = [2.0 * len(offsets) + 1, *[-1.0] * (2 * len(offsets))]
    return scipy.sparse.diags_array(
        entries, offsets=[0, *offsets, *(-k for k in offsets)], shape=(size, size)
    )


def star(size):
    """A hub and a few other links, which need the slots, the triplets and a plan that peels."""
    rows = np.r_[np.zeros(size - 1, int), np.arange(1, 20)]
    links = scipy.sparse.coo_array((np.ones(len(rows)), (rows, np.r_[1:size, 3:60:3])), (size, size))
    return scipy.sparse.diags_array(np.r_[size, np.full(size - 1, 4.0)]) - links - links.T


def two_bands():
    one = BCOO.from_scipy_sparse(band(6))
    return BCOO((jnp.stack([one.data, 2 * one.data]), one.indices[None]), shape=(2, 6, 6))


LONG = scipy.sparse.vstack([band(1000), scipy.sparse.eye_array(1000)])


def dense():
    return BoxQP(C, D, 0, 5)


def fit():
    return BoxQP.from_least_squares(A, Y, 0)


def instance():
    if jaxqp.__version__.startswith("0.1."):
        return jaxqp.Instance(BoxQP(np.zeros((2, 2)), [3, 1], 0, [1, 2]), "max", "model")
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "model.lp")).write_text(LP)
        return jaxqp.read(path)


def solvers():
    return [
        jaxqp.AlgorithmMax(tol=1e-5, max_steps=7),
        jaxqp.BranchAndBound(0.01, 30, max_nodes=9, progress=True),
        jaxqp.GlobalSearch(3),
        jaxqp.GradientProjection(0.125, True, tol=1e-5, max_steps=7),
        jaxqp.ProjectedCG(tol=1e-5, max_steps=7),
        jaxqp.ProjectedNewton(tol=1e-5, max_steps=7),
    ]


def names():
    return [item for name in sorted(jaxqp.__all__) if callable(item := getattr(jaxqp, name))]


PROBLEMS = {
    "dense": dense,
    "float32": lambda: BoxQP(C.astype(np.float32), D.astype(np.float32), 0, 5),
    "batch": lambda: BoxQP(np.stack([C, 2 * C]), D, 0, 5),
    "diagonal": lambda: BoxQP(jaxqp.Diagonal([2.0, 1]), D, 0, 5),
    "binary": lambda: BoxQP.from_qubo(QUBO),
    "sparse": lambda: BoxQP(band(6), -1, 0),
    "sparse-batch": lambda: BoxQP(two_bands(), -1, 0),
    "sparse-binary": lambda: BoxQP.from_qubo(band(6)),
    "sparse-grid": lambda: BoxQP(band(2025, (1, 45)), -1, 0),
    "sparse-star": lambda: BoxQP(star(300), -1, 0),
    "operator": lambda: BoxQP(jaxqp.Operator(operator.matmul, 2, C, np.diag(C)), D, 0, 5),
    "hessian": lambda: BoxQP.from_hessian(jaxqp.Operator(operator.matmul, 2, 2 * C), D, 0, 5),
    "fit": fit,
    "fit-batch": lambda: BoxQP.from_least_squares(A, np.stack([Y, 2 * Y]), 0),
    "fit-mapped": lambda: jax.tree.map(jnp.copy, fit()),
    "fit-sparse": lambda: BoxQP.from_least_squares(scipy.sparse.csr_array(A), Y, 0),
    "fit-long": lambda: BoxQP.from_least_squares(LONG, np.ones(2000), 0),
    "fit-wide": lambda: BoxQP.from_least_squares(WIDE, Y[:2], 0),
    "fit-operator": lambda: BoxQP.from_least_squares(jaxqp.Operator(operator.matmul, 2, A), Y, 0),
}
OTHERS = {
    "axes": lambda: [jax.tree.map(lambda _: 0, one) for one in (fit(), PROBLEMS["sparse"]())],
    "example": lambda: jaxqp.examples.paper_problem(4, 2),
    "instance": instance,
    "names": names,
    "optax": lambda: jaxqp.OptaxSolver(functools.partial(operator.pow, 0.5), tol=1e-5, max_steps=7),
    "quadratic": lambda: PROBLEMS["sparse"]().quadratic,
    "solvers": solvers,
    "solvers-0.2": lambda: [
        jaxqp.BranchAndBound(absolute_gap=0.5),
        jaxqp.GlobalSearch(2, time_limit=4, keep=3),
    ],
    "status": lambda: [*jaxqp.Status, jaxqp.SolverWarning("text")],
}
SOLUTIONS = {
    "solution": lambda: jaxqp.minimize(dense()),
    "solution-history": lambda: jaxqp.minimize(dense(), jaxqp.GradientProjection(), history=3),
    "solution-pool": lambda: jaxqp.minimize(BoxQP.from_qubo(QUBO), jaxqp.GlobalSearch(keep=2)),
}
SINCE_0_2 = ("fit-operator", "solvers-0.2", "solution-pool")

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    release = jaxqp.__version__.rsplit(".", 1)[0]
    (folder := Path(sys.argv[1], release)).mkdir()
    for kind, build in (PROBLEMS | OTHERS | SOLUTIONS).items():
        if release != "0.1" or kind not in SINCE_0_2:
            (folder / f"{kind}.pickle.xz").write_bytes(lzma.compress(pickle.dumps(build())))
