"""Hard convex jobs on x ≥ 0, beside the dense solvers of PIQP and jaxnnls, and a small sparse derivative."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from common import harness, peers

import jaxqp


def _pixels(reach: float, side: int) -> np.ndarray:
    return np.stack(np.meshgrid(*[np.linspace(-reach, reach, side)] * 2), -1).reshape(-1, 2)


def lensed_image(side: int = 38, smoothness: float = 100) -> tuple[np.ndarray, np.ndarray]:
    """H and d of the normal equations for a lensed source's pixels and 40 profiles of the lens's own light.

    There are 1,484 variables, and the condition number is 5e10.
    """
    source, image = _pixels(1, side), _pixels(2, 64)
    radius = np.linalg.norm(image, axis=1)[:, None]
    traced = image - 1.2 * image / radius + 0.1 * image * [1, -1]
    mapping = np.exp(-((traced[:, None] - source) ** 2).sum(-1) / (2 * 0.06**2))
    profiles = np.exp(-(radius**2) / (2 * np.geomspace(0.03, 3, 40) ** 2))
    A = np.c_[mapping / (mapping.sum(1, keepdims=True) + 1e-3), profiles] / 0.02
    truth = np.r_[np.exp(-((source - 0.1) ** 2).sum(1) / 0.05), 0.1 * np.exp(-(np.linspace(-2, 2, 40) ** 2))]
    y = A @ truth + np.random.default_rng(0).normal(size=len(A))
    step, eye = scipy.sparse.diags([1.0, -1.0], [0, 1], shape=(side - 1, side)), scipy.sparse.eye(side)
    slopes = scipy.sparse.vstack([scipy.sparse.kron(step, eye), scipy.sparse.kron(eye, step)])
    roughness = scipy.linalg.block_diag(smoothness * (slopes.T @ slopes).toarray(), np.zeros((40, 40)))
    return A.T @ A + roughness + np.diag(np.repeat([1e-8, 1e-3], [side**2, 40])), -A.T @ y


def split_lasso(rows: int = 100, columns: int = 400, weight: float = 0.01) -> tuple[np.ndarray, np.ndarray]:
    """The lasso in x⁺ and x⁻, with `weight` as a share of the least penalty that gives x = 0."""
    rng = np.random.default_rng(0)
    A = rng.normal(size=(rows, columns)) / rows**0.5
    y, both = A[:, :15] @ rng.normal(size=15) + 0.05 * rng.normal(size=rows), np.c_[A, -A]
    return both.T @ both, weight * np.abs(A.T @ y).max() - both.T @ y


def option_step(n: int = 500) -> jaxqp.BoxQP:
    """One implicit time step of an American option."""
    H = scipy.sparse.diags_array([-2.8, 6.6, -2.8], offsets=[-1, 0, 1], shape=(n, n))
    return jaxqp.BoxQP.from_hessian(H, np.where(np.arange(n) < 0.4 * n, 1.0, -1.0), 0)


def main() -> None:
    arguments = harness.parser(__doc__).parse_args()
    report = harness.Report(arguments, ["piqp", "jaxnnls"])
    for make in (lensed_image, split_lasso):
        H, d = make()
        problem = jaxqp.BoxQP.from_hessian(H, d, 0)
        solve, wait = harness.compile_timed(jaxqp.minimize, problem)
        rivals = {"PIQP": peers.piqp(peers.Data.of(problem))}
        if module := harness.peer("jaxnnls"):
            rivals["jaxnnls"] = functools.partial(jax.jit(module.solve_nnls), jnp.asarray(H), jnp.asarray(-d))
        contestants = {"jaxqp": functools.partial(solve, problem)} | {k: v for k, v in rivals.items() if v}
        results, seconds = harness.race(contestants, arguments.repeats)
        ours, own = results.pop("jaxqp"), seconds.pop("jaxqp")
        row = {"problem": make.__name__, "status": jaxqp.Status(ours.status).name, "steps": int(ours.steps)}
        row |= {"compiling, s": wait, "ms": 1e3 * own}
        for name, result in results.items():
            row[f"{name}'s time over that"] = seconds[name] / own
            row[f"{name}'s value above jaxqp's"] = float(problem.value(result[0]) - ours.value)
        report.row("Under jit", row)

    problem = option_step()

    def loss(linear: jax.Array) -> jax.Array:
        return jnp.sum(jaxqp.minimize(dataclasses.replace(problem, linear=linear)).x ** 2)

    functions = {"solve": jax.jit(loss), "gradient": jax.jit(jax.grad(loss))}
    calls = {name: functools.partial(function, problem.linear) for name, function in functions.items()}
    seconds = harness.race(calls, 10 * arguments.repeats)[1]
    row = {"solve, ms": 1e3 * seconds["solve"], "gradient, in solves": seconds["gradient"] / seconds["solve"]}
    report.row("option_step", row)


if __name__ == "__main__":
    main()
