"""`jaxqp.minimize` with no options on dense convex problems, beside its peers."""

import argparse
import functools

import jax
import numpy as np
import scipy.optimize
from common import harness, peers, real_data

import jaxqp

BATCHES = [(4096, 4), (4096, 8), (4096, 16), (4096, 32), (1024, 64), (64, 256)]
PEERS = ["daqp", "qpax", "boxcdqp", "piqp", "osqp", "lbfgsb"]


def compare(
    report: harness.Report,
    arguments: argparse.Namespace,
    title: str,
    problem: jaxqp.BoxQP,
    truth: jax.Array | np.ndarray,
    rivals: dict[str, peers.Run | None],
    x0: jax.Array | None = None,
) -> None:
    def plain() -> jax.Array:
        return jaxqp.minimize(problem, x0=x0).x

    peers.COMPILE_SECONDS["jaxqp"] = harness.timed(plain)[1]
    jitted, seconds = harness.compile_timed(lambda p, x0: jaxqp.minimize(p, x0=x0), problem, x0)
    peers.COMPILE_SECONDS["jaxqp under jit"] = seconds
    contestants = {"jaxqp": plain, "jaxqp under jit": lambda: jitted(problem, x0).x}
    contestants |= {name: run for name, run in rivals.items() if run}
    results, seconds = harness.race(contestants, arguments.repeats)
    for name in contestants:
        row = {
            "solver": name,
            "µs a problem": 1e6 * seconds[name] / problem.constant.size,
            "time / jaxqp": seconds[name] / seconds["jaxqp"],
            "largest error": float(np.abs(np.asarray(results[name]) - truth).max()),
            "compile, s": peers.COMPILE_SECONDS.get(name),
        }
        report.row(title, row)


def batches(report: harness.Report, arguments: argparse.Namespace) -> None:
    makers = {
        "qpax": lambda data: peers.vmapped("qpax", peers.qpax_solver(), data),
        "boxcdqp": lambda data: peers.vmapped("boxcdqp", peers.boxcdqp_solver(), data),
    }
    for count, n in BATCHES:
        example = jaxqp.examples.random_planted(0, n, batch=count)
        data = peers.Data.of(example.problem)
        rivals = {name: (makers.get(name) or getattr(peers, name))(data) for name in arguments.peers}
        compare(report, arguments, f"{count} problems, n = {n}", example.problem, example.x, rivals)


def weak(report: harness.Report, arguments: argparse.Namespace) -> None:
    """The same batches with multipliers a hundred times smaller, so that the active set is hard to see."""
    for count, n in BATCHES:
        problem, _, _, x = jaxqp.examples.random_planted(0, n, batch=count)
        problem = jaxqp.BoxQP(problem.quadratic, problem.linear - 0.99 * problem.gradient(x), -1, 1)
        rivals = {"daqp": peers.daqp(peers.Data.of(problem))}
        compare(report, arguments, f"{count} problems, n = {n}, weak multipliers", problem, x, rivals)


def shared(report: harness.Report, arguments: argparse.Namespace) -> None:
    example = jaxqp.examples.random_planted(0, 64, batch=4096, shared=True)
    rivals = {"daqp": peers.daqp_reusing(peers.Data.of(example.problem))}
    compare(report, arguments, "One matrix, 4096 linear terms, n = 64", example.problem, example.x, rivals)


def large(report: harness.Report, arguments: argparse.Namespace) -> None:
    example = jaxqp.examples.random_planted(0, 2000, condition=1e4)
    data = peers.Data.of(example.problem)
    rivals = {"piqp": peers.piqp(data), "lbfgsb": peers.lbfgsb(data)}
    compare(report, arguments, "One problem, n = 2000, condition 1e4", example.problem, example.x, rivals)


def nnls(report: harness.Report, arguments: argparse.Namespace) -> None:
    rng = np.random.default_rng(0)
    matrix, targets = rng.random((100, 20)), rng.standard_normal((4096, 100)) + 1

    def rival() -> np.ndarray:
        return np.array([scipy.optimize.nnls(matrix, target)[0] for target in targets])

    problem = jaxqp.BoxQP.from_least_squares(matrix, targets, lower=0)
    compare(report, arguments, "NNLS, 100 x 20, 4096 targets", problem, rival(), {"scipy nnls": rival})


def control(report: harness.Report, arguments: argparse.Namespace) -> None:
    """Each state starts from its last plan, moved on by one step, after a disturbance."""
    rng, masses = np.random.default_rng(0), 4
    for horizon in (10, 20, 30):
        C, to_linear, A, B = real_data.spring_chain(masses, horizon)
        states = rng.standard_normal((4096, 2 * masses))
        plans = np.asarray(jaxqp.minimize(jaxqp.BoxQP(C, states @ to_linear.T, -0.5, 0.5)).x)
        states = states @ A.T + plans[:, :masses] @ B.T + 0.05 * rng.standard_normal(states.shape)
        problem = jaxqp.BoxQP(C, states @ to_linear.T, -0.5, 0.5)
        x0 = jax.numpy.pad(plans[:, masses:], ((0, 0), (0, masses)))
        rival = peers.daqp_reusing(peers.Data.of(problem))
        truth = rival() if rival else jaxqp.minimize(problem).x
        compare(report, arguments, f"Control, 4096 states, n = {len(C)}", problem, truth, {"daqp": rival}, x0)


def wide(report: harness.Report, arguments: argparse.Namespace) -> None:
    """Two problems with few free variables, from scikit-learn's digits."""
    if (datasets := harness.peer("sklearn.datasets")) is None:
        return
    images, classes = datasets.load_digits(return_X_y=True)
    atoms, targets = images[:1500].T.copy(), images[1500:1700]

    def rival() -> np.ndarray:
        return np.array([scipy.optimize.nnls(atoms, target)[0] for target in targets])

    problem = jaxqp.BoxQP.from_least_squares(atoms, targets, lower=0)
    compare(report, arguments, "NNLS, 64 x 1500, 200 targets", problem, rival(), {"scipy nnls": rival})

    labels, K = np.where(classes % 2, 1, -1), images @ images.T
    K = np.exp((2 * K - np.diag(K) - np.diag(K)[:, None]) / (64 * images.var()))
    problem = jaxqp.BoxQP.from_hessian(K * np.outer(labels, labels), -1, 0, 1)
    data = peers.Data.of(problem)
    truth = (peers.daqp(data) or peers.lbfgsb(data))()[0]
    compare(report, arguments, "RBF SVM dual, n = 1797", problem, truth, {"lbfgsb": peers.lbfgsb(data)})


def overhead(report: harness.Report, arguments: argparse.Namespace) -> None:
    problems = {count: jaxqp.examples.random_planted(0, 16, batch=count).problem for count in (4096, 40960)}
    one = jaxqp.examples.random_planted(0, 8).problem
    arrays = [np.asarray(leaf) for leaf in jax.tree.leaves(one)]
    jitted = jax.jit(lambda problem: jaxqp.minimize(problem).x)
    calls = {
        "plain call": lambda: jaxqp.minimize(one),
        "inside jit": lambda: jitted(one),
        "BoxQP from NumPy": lambda: jaxqp.BoxQP(*arrays),
    }
    seconds = harness.race(calls, 1000)[1]
    report.row("One warm call at n = 8, µs", {name: 1e6 * time for name, time in seconds.items()})
    runs = {str(count): functools.partial(jaxqp.minimize, problem) for count, problem in problems.items()}
    runs["vmap"] = functools.partial(jax.jit(jax.vmap(jaxqp.minimize)), problems[4096])
    seconds = harness.race(runs, arguments.repeats)[1]
    row = {
        "ten times the batch": seconds["40960"] / seconds["4096"],
        "vmap": seconds["vmap"] / seconds["4096"],
    }
    report.row("Time relative to 4096 problems, n = 16", row)


def main() -> None:
    parts = {part.__name__: part for part in (batches, weak, shared, large, nnls, control, wide, overhead)}
    parser = harness.parser(__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=PEERS, help="peers for the batches")
    arguments = parser.parse_args()
    report = harness.Report(arguments, ["daqp", "piqp", "osqp", "qpax", "jaxopt"])
    for name in arguments.parts:
        parts[name](report, arguments)


if __name__ == "__main__":
    main()
