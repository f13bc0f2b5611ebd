"""Several threads make jitted calls at once, solves and gradients, under a watchdog that ends a hang."""

import argparse
import concurrent.futures
import faulthandler
import time

import jax
import numpy as np

import jaxqp


def run(sizes: list[int], calls: int, threads: int) -> int:
    """How many calls gave the planted answer, and the gradient that goes with it."""
    solve = jax.jit(lambda problem: jaxqp.minimize(problem).x)
    gradient = jax.jit(jax.grad(lambda problem: (jaxqp.minimize(problem).x ** 2).sum()))
    jobs = []
    for n in sizes:
        problem, _, _, x = jaxqp.examples.random_planted(0, n, batch=2**15 // n, condition=10)
        alone = np.asarray(gradient(problem).linear)
        solve(problem)
        jobs.append(lambda problem=problem, x=x: np.allclose(solve(problem), x, atol=1e-4))
        jobs.append(lambda problem=problem, alone=alone: np.array_equal(gradient(problem).linear, alone))
    with concurrent.futures.ThreadPoolExecutor(threads) as pool:
        return sum(pool.map(lambda call: jobs[call * len(jobs) // calls](), range(calls)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[16, 30, 64])
    parser.add_argument("--calls", type=int, default=640)
    parser.add_argument("--threads", type=int, default=4)
    parser.add_argument("--seconds", type=int, default=600, help="after which the watchdog ends the run")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    faulthandler.dump_traceback_later(arguments.seconds, exit=True)
    began, right = time.monotonic(), run(arguments.sizes, arguments.calls, arguments.threads)
    print(f"{right} of {arguments.calls} calls were right, in {time.monotonic() - began:.0f} s")
    raise SystemExit(right != arguments.calls)


if __name__ == "__main__":
    main()
