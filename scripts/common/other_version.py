"""Another checkout of jaxqp as a contestant, in a process of its own that waits for its turn."""

import json
import os
import subprocess
import sys
from pathlib import Path

_SERVER = """
import functools, json, sys, time, jax, jaxqp
jax.config.update("jax_enable_x64", True)

@functools.lru_cache(4)
def solver(sense, effort):
    verb = jaxqp.maximize if sense == "max" else jaxqp.minimize
    return jax.jit(lambda problem, key: verb(problem, jaxqp.GlobalSearch(effort), key=key))

@functools.lru_cache(1)
def compiled(path, effort):
    problem, sense, _ = jaxqp.read(path, "maxcut" if "/spin/" in path else None)
    return functools.partial(solver(sense, effort).lower(problem, jax.random.key(0)).compile(), problem)

for line in sys.stdin:
    path, effort, seed = json.loads(line)
    solve, key = compiled(path, effort), jax.random.key(seed)
    began = time.perf_counter()
    print(json.dumps([float(solve(key).value), time.perf_counter() - began]), flush=True)
"""


class OtherVersion:
    def __init__(self, checkout: Path) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-c", _SERVER],
            cwd=checkout,
            env=os.environ | {"PYTHONPATH": str(checkout.resolve())},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )

    def search(self, path: Path, effort: float, seed: int) -> tuple[float, float]:
        """The value that it finds, and the warm seconds."""
        print(json.dumps([str(path.resolve()), effort, seed]), file=self._process.stdin, flush=True)
        return tuple(json.loads(self._process.stdout.readline()))
