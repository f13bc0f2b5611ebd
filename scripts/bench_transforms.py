"""The cost of a gradient through a batch, beside qpax and jaxopt, of `from_function`, and of more devices."""

import argparse
import functools
import os
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from common import harness, peers, real_data
from jax.sharding import NamedSharding, PartitionSpec

import jaxqp


def derivatives(report: harness.Report, arguments: argparse.Namespace, problem: jaxqp.BoxQP) -> None:
    """A loss on x, which needs the linear solve, with its gradient in the matrix and the three vectors."""
    data = [jnp.asarray(part) for part in peers.Data.of(problem)]

    def ours(*data: jax.Array) -> jax.Array:
        return jaxqp.minimize(jaxqp.BoxQP.from_hessian(*data)).x

    def with_gradient(solve: Callable[..., jax.Array]) -> Callable[..., object]:
        return jax.value_and_grad(lambda *data: jnp.sum(solve(*data) ** 2), range(4))

    rivals = {"qpax": peers.qpax_solver(differentiable=True), "jaxopt": peers.boxcdqp_solver()}
    functions = {"jaxqp": with_gradient(ours), "jaxqp, solve alone": ours}
    functions |= {
        name: with_gradient(jax.vmap(solve))
        for name, solve in rivals.items()
        if solve and name in arguments.peers
    }
    compiled = {name: harness.compile_timed(function, *data) for name, function in functions.items()}
    results, seconds = harness.race(
        {name: functools.partial(run, *data) for name, (run, _) in compiled.items()}, arguments.repeats
    )

    x = np.asarray(results.pop("jaxqp, solve alone"), float)
    free = np.abs(x) < 1
    faces = np.where(free[:, :, None] & free[:, None], data[0], np.eye(x.shape[1]))
    exact = -np.linalg.solve(faces, (2 * x * free)[..., None])[..., 0]
    for name in functions:
        row = {
            "solver": name,
            "ms": 1e3 * seconds[name],
            "time / jaxqp": seconds[name] / seconds["jaxqp"],
            "error of the gradient in d": float(
                np.abs(results[name][1][1] - exact).max() / np.abs(exact).max()
            )
            if name in results
            else None,
            "compile, s": compiled[name][1],
        }
        report.row("Value and gradient, 1024 problems, n = 64", row)


def devices(report: harness.Report, arguments: argparse.Namespace, problem: jaxqp.BoxQP) -> None:
    sharded = jax.device_put(
        problem, NamedSharding(jax.make_mesh((jax.device_count(),), ("batch",)), PartitionSpec("batch"))
    )
    runs = {"one": lambda: jaxqp.minimize(problem).x, "all": lambda: jaxqp.minimize(sharded).x}
    results, seconds = harness.race(runs, arguments.repeats)
    row = {
        "devices": jax.device_count(),
        "one device, ms": 1e3 * seconds["one"],
        "speed-up": seconds["one"] / seconds["all"],
        "largest difference": float(np.abs(np.asarray(results["all"]) - results["one"]).max()),
    }
    report.row("Sharded, 1024 problems, n = 64", row)


def control(report: harness.Report, arguments: argparse.Namespace, _: jaxqp.BoxQP) -> None:
    """From 4096 states to their plans, with the problems built inside the timed function."""
    masses, states = 4, jnp.asarray(np.random.default_rng(0).standard_normal((4096, 8)))
    for horizon in (10, 30):
        C, to_linear, A, B = real_data.spring_chain(masses, horizon)

        def by_hand(state: jax.Array, C: np.ndarray = C, to_linear: np.ndarray = to_linear) -> jaxqp.BoxQP:
            return jaxqp.BoxQP(C, to_linear @ state, -0.5, 0.5)

        def rolled_out(
            state: jax.Array, A: np.ndarray = A, B: np.ndarray = B, size: int = len(C)
        ) -> jaxqp.BoxQP:
            def step(x: jax.Array, u: jax.Array) -> tuple[jax.Array, jax.Array]:
                x = A @ x + B @ u
                return x, x @ x + 0.1 * u @ u

            return jaxqp.BoxQP.from_function(
                lambda plan: jax.lax.scan(step, state, plan.reshape(-1, masses))[1].sum(), size, -0.5, 0.5
            )

        def plans(build: Callable[[jax.Array], jaxqp.BoxQP]) -> Callable[[], jax.Array]:
            return functools.partial(jax.jit(jax.vmap(lambda state: jaxqp.minimize(build(state)).x)), states)

        results, seconds = harness.race(
            {"hand": plans(by_hand), "function": plans(rolled_out)}, arguments.repeats
        )
        row = {
            "n": len(C),
            "by hand, ms": 1e3 * seconds["hand"],
            "from_function / by hand": seconds["function"] / seconds["hand"],
            "largest difference in x": float(abs(results["function"] - results["hand"]).max()),
        }
        report.row("Control of 4096 states", row)


def main() -> None:
    parts = {part.__name__: part for part in (derivatives, devices, control)}
    parser = harness.parser(__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--peers", nargs="*", choices=["qpax", "jaxopt"], default=["qpax", "jaxopt"])
    arguments = parser.parse_args()
    jax.config.update("jax_num_cpu_devices", 2 ** int(np.log2(os.cpu_count() or 1)))
    report = harness.Report(arguments, ["qpax", "jaxopt"])
    problem = jaxqp.examples.random_planted(0, 64, batch=1024).problem
    for name in arguments.parts:
        parts[name](report, arguments, problem)


if __name__ == "__main__":
    main()
