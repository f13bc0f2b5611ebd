"""`jaxqp solve`: from files to answers."""

import argparse
import functools
import json
import os
import time
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxqp
from jaxqp._cli import progress
from jaxqp._cli.cache import Cache
from jaxqp._cli.choice import may_be_convex
from jaxqp._cli.conflict import conflict, with_names
from jaxqp._cli.table import write_csv
from jaxqp._driver import padding
from jaxqp._kinds import kind_of
from jaxqp._proof.quadratic import MOST_VARIABLES
from jaxqp._tools import interrupts
from jaxqp._tools.padding import bucket
from jaxqp.formats._read import read_quietly

_EFFORT = 10


class _Run(NamedTuple):
    solution: jaxqp.Solution
    solver: str
    times: dict[str, float | None]


def run_solve(arguments: argparse.Namespace, cache: Cache) -> int:
    """Solve each file. A bad one does not stop the others, and the exit code is the worst of all."""
    jax.config.update("jax_enable_x64", not arguments.float32)
    try:
        if (arguments.prove or arguments.time_limit) and arguments.effort is not None:
            progress.say("--effort is not used in a proof or with a time limit")
        outputs = _outputs(arguments.files, arguments.output)
    except (OSError, ValueError) as error:
        return _refuse(error)

    codes: list[int] = []
    for path, output in zip(arguments.files, outputs, strict=True):
        with padding.solved_once(_bucket), interrupts.counted() as presses:
            codes.append(_solve_file(path, output, arguments, cache))
        # One Ctrl-C ends a file's proof or timed search. Any other ends the run, once that file is saved.
        if len(codes) < len(outputs) and presses.count > bool(arguments.prove or arguments.time_limit):
            raise KeyboardInterrupt
    return max(codes)


def _bucket(size: int) -> int:
    """A file is solved once, so a few milliseconds of padding are worth any compilation that they save."""
    return size if size > 256 else bucket(size, 1, least=32 if size <= 32 else 128)


def _outputs(files: list[Path], output: Path | None) -> list[Path | None]:
    """Where each solution goes. Whatever is wrong with that shows before any work is done."""
    if output is None:
        return [None] * len(files)
    if output.suffix.lower() in (".npz", ".csv") and not output.is_dir():
        folder, paths = output.parent, [output] * len(files)
    elif output.suffix and not output.is_dir():
        raise ValueError(f"--output {output}: expected a name that ends in .npz or .csv, or a folder")
    else:
        folder, paths = output, [output / f"{path.name}.solution.npz" for path in files]
    targets = {path.resolve() for path in paths}
    if len(targets) < len(paths):
        raise ValueError(f"--output {output}: several files need a folder, and names that differ")
    if targets & {path.resolve() for path in files}:
        raise ValueError(f"--output {output} would overwrite an input")
    folder.mkdir(parents=True, exist_ok=True)
    if not os.access(folder, os.W_OK):
        raise ValueError(f"--output {output}: the folder cannot be written to")
    return [*paths]


def _solve_file(path: Path, output: Path | None, arguments: argparse.Namespace, cache: Cache) -> int:
    began, read = time.perf_counter(), functools.partial(read_quietly, path, arguments.format)
    try:
        instance, format, notices = progress.wait(f"{path}: reading", read)
    except (OSError, ValueError) as error:
        return _refuse(error)
    reading = time.perf_counter() - began
    for topic, notice in notices.items():
        # A spar file leaves only its sense open.
        if not (arguments.sense and (format, topic) == ("spar", "convention")):
            progress.say(f"{path}: {notice}")
    problem, sense = instance.problem, arguments.sense or instance.sense
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jaxqp.SolverWarning)
            solution, solver, spent = _solve(path, problem, sense, arguments, cache)
    except ValueError as error:
        return _refuse(f"{path}: {error}")

    about = {"file": str(path), "name": instance.name, "format": format, "sense": sense}
    about |= {"n": solution.x.shape[-1], "solver": solver}
    if isinstance(problem, jaxqp.QP):
        about |= {"m": problem.row_lower.shape[-1], "violation": _plain(problem.violation(solution.x))}
        about |= {"conflict": conflict(instance, solution)}
    report = (_as_json if arguments.json else _as_text)(about, solution, {"read_seconds": reading} | spent)
    code = 0 if np.all(solution.success) else 1
    # Saving comes first, as printing ends the command if nobody reads on.
    try:
        if output is not None and output.suffix.lower() == ".csv":
            write_csv(output, solution, instance.variables)
        elif output is not None:
            jaxqp.write(output, solution)
    except (OSError, ValueError) as error:
        code = _refuse(error)
    print(report, flush=True)
    return code


def _solve(
    path: Path, problem: jaxqp.BoxQP | jaxqp.QP, sense: str, arguments: argparse.Namespace, cache: Cache
) -> _Run:
    verb, key = jaxqp.minimize if sense == "min" else jaxqp.maximize, jax.random.key(arguments.seed)
    limit, convex_solver = arguments.time_limit, kind_of(problem).default_solver(problem, 1)

    def timed(solver: Any) -> _Run:
        began, before = time.perf_counter(), cache.seconds
        solution = jax.device_get(verb(problem, solver, key=key))
        # A proof compiles in some threads while it works in others.
        compiling = None if isinstance(solver, jaxqp.BranchAndBound) else cache.seconds - before
        solving = time.perf_counter() - began - (compiling or 0)
        return _Run(solution, type(solver).__name__, {"compile_seconds": compiling, "solve_seconds": solving})

    def attempt(solver: Any) -> _Run:
        return progress.wait(f"{path}: compiling and running {type(solver).__name__}", lambda: timed(solver))

    def search() -> _Run:
        if not limit:
            return attempt(jaxqp.GlobalSearch(arguments.effort or _EFFORT))
        with progress.of_search(str(path), limit):
            return timed(jaxqp.GlobalSearch(time_limit=limit))

    if isinstance(problem, jaxqp.QP):
        if arguments.prove:
            raise ValueError("it has linear constraints, which no proof takes: leave out --prove")
        if not (arguments.search or limit):
            convex = attempt(convex_solver)
            if not np.any(convex.solution.status == jaxqp.Status.NONCONVEX):
                return convex
        return search()
    may_prove, is_too_large = limit and not arguments.search, problem.linear.shape[-1] > MOST_VARIABLES
    if arguments.prove or (may_prove and (not is_too_large or may_be_convex(problem, sense))):
        return timed(jaxqp.BranchAndBound(time_limit=limit, progress=True))
    if not (arguments.search or limit) and may_be_convex(problem, sense):
        convex = attempt(convex_solver)
        if not np.any(convex.solution.status == jaxqp.Status.NONCONVEX):
            return convex
    return search()


def _plain(array: Any) -> Any:
    """JSON has no infinity and no NaN."""
    return np.where(np.isfinite(array), np.asarray(array).astype(object), None).tolist()  # type: ignore[call-overload]


def _as_json(about: dict[str, Any], solution: jaxqp.Solution, times: dict[str, Any]) -> str:
    fields = {
        name: _plain(getattr(solution, name))
        for name in ("value", "success", "bound", "gap", "residual", "steps")
    }
    status = np.array([code.name for code in jaxqp.Status])[np.asarray(solution.status)].tolist()
    return json.dumps(about | {"status": status} | fields | times, allow_nan=False)


def _as_text(about: dict[str, Any], solution: jaxqp.Solution, times: dict[str, Any]) -> str:
    shape, body = f"n = {about['n']}", str(solution)
    if "m" in about:
        shape, worst = f"{shape}, m = {about['m']}", np.max(np.array(about["violation"], float), initial=0)
        body = f"{with_names(body, about['conflict'])}\n  violation {worst:.2g}"
    heading = "{file}: {name}, format {format}, {0}, {sense}imize by {solver}".format(shape, **about)
    spent = ", ".join(
        f"{name.removesuffix('_seconds')} {value:.3g}" for name, value in times.items() if value is not None
    )
    return f"{heading}\n{body}\n  seconds   {spent}"


def _refuse(error: Exception | str) -> int:
    named = isinstance(error, OSError) and error.filename
    progress.say(" ".join((f"{error.filename}: {error.strerror}" if named else str(error)).splitlines()))  # type: ignore[union-attr]
    return 2
