"""What the benchmarks share: options, fair timing, and tables that name their hardware."""

import argparse
import csv
import fnmatch
import functools
import importlib
import importlib.metadata
import json
import os
import platform
import re
import statistics
import time
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import jax

import jaxqp

REFERENCE = Path(__file__).parents[1] / "reference"


def parser(description: str | None) -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(description=description)
    result.add_argument("--dtype", choices=["float32", "float64"], default="float64")
    result.add_argument("--repeats", type=int, default=7, help="timed rounds, of which the median is shown")
    result.add_argument("--json", type=Path, metavar="FILE", help="also write the tables to this file")
    return result


@functools.cache
def peer(name: str) -> ModuleType | None:
    """The module, or None with a note if it is not installed."""
    try:
        return importlib.import_module(name)
    except ImportError:
        print(f"{name} is not installed: skipped")
        return None


class SelfTimed(NamedTuple):
    """A result, and the seconds that a peer says it spent on it."""

    result: Any
    seconds: float


def timed(function: Callable[[], Any]) -> tuple[Any, float]:
    """The function's result, once it is ready, and the seconds that it took."""
    began = time.perf_counter()
    result = jax.block_until_ready(function())
    return result if isinstance(result, SelfTimed) else (result, time.perf_counter() - began)


def race(contestants: dict[str, Callable[[], Any]], repeats: int) -> tuple[dict[str, Any], dict[str, float]]:
    """Each contestant's result and median warm seconds. They take turns, so that noise falls on all."""
    results = {name: timed(run)[0] for name, run in contestants.items()}
    seconds: dict[str, list[float]] = {name: [] for name in contestants}
    for _ in range(repeats):
        for name, run in contestants.items():
            seconds[name].append(timed(run)[1])
    return results, {name: statistics.median(times) for name, times in seconds.items()}


def compile_timed(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """The compiled function, and the seconds that tracing and compiling took."""
    return timed(lambda: jax.jit(function).lower(*arguments).compile())


class Report:
    """Prints Markdown tables row by row, under a line that says what they were measured on."""

    def __init__(self, arguments: argparse.Namespace, packages: Iterable[str] = ()) -> None:
        jax.config.update("jax_enable_x64", arguments.dtype == "float64")
        self.path = arguments.json
        self.tables: dict[str, list[dict[str, Any]]] = {}
        self.setting = {
            "processor": f"{_processor()}, {os.cpu_count()} cores",
            "device": f"{jax.device_count()} x {jax.devices()[0].device_kind}",
            "dtype": arguments.dtype,
            "python": platform.python_version(),
            **_versions(["jaxqp", "jax", "numpy", "scipy", *packages]),
        }
        print("; ".join(f"{name} {value}" for name, value in self.setting.items()))

    def row(self, table: str, cells: dict[str, Any]) -> None:
        if table not in self.tables:
            print(f"\n{table}\n\n| {' | '.join(cells)} |\n|{'---|' * len(cells)}")
        self.tables.setdefault(table, []).append(cells)
        print(f"| {' | '.join(map(_show, cells.values()))} |", flush=True)
        if self.path:
            self.path.write_text(
                json.dumps({"setting": self.setting, **self.tables}, indent=1, default=float)
            )


def _show(cell: Any) -> str:
    if not isinstance(cell, float):
        return "-" if cell is None else str(cell)
    return f"{cell:.0f}" if 100 <= abs(cell) < 1e7 else f"{cell:.3g}"


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.processor() or platform.machine())


def _versions(packages: Iterable[str]) -> dict[str, str]:
    versions = {}
    for package in packages:
        try:
            versions[package] = importlib.metadata.version(package)
        except importlib.metadata.PackageNotFoundError:
            continue
    return versions


class Listed(NamedTuple):
    """A public instance and its published or reference value."""

    path: Path
    n: int
    sense: str
    value: float
    kind: str

    @property
    def name(self) -> str:
        return re.sub(r"\.(in|txt|sparse|qplib|qplib\.zip)$", "", self.path.name)


def data_folder() -> Path:
    return Path(os.environ.get("JAXQP_DATA") or Path(__file__).parents[2] / "build" / "data")


def references(name: str, folder: Path, patterns: Iterable[str]) -> list[dict[str, str]]:
    """The rows of a table in `scripts/reference` whose file matches a pattern. Each file must be there."""
    with (REFERENCE / name).open() as file:
        rows = [row for row in csv.DictReader(file) if any(fnmatch.fnmatch(row["file"], p) for p in patterns)]
    if missing := [row["file"] for row in rows if not (folder / row["file"]).exists()]:
        raise SystemExit(f"{folder} lacks {missing[0]}: run scripts/fetch_instances.py, or set JAXQP_DATA")
    return rows


def listed(*patterns: str) -> list[Listed]:
    """The public problems on a box whose relative path matches one of the patterns."""
    return [
        Listed(data_folder() / row["file"], int(row["n"]), row["sense"], float(row["value"]), row["kind"])
        for row in references("boxes.csv", data_folder(), patterns)
    ]


def read(instance: Listed) -> jaxqp.BoxQP:
    with warnings.catch_warnings():
        # A wrong guess at the convention would show against the listed value.
        warnings.simplefilter("ignore", UserWarning)
        return jaxqp.read(instance.path).problem
