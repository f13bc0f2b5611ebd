"""What each move of the search buys and costs: the same searches, with one move left out at a time."""

import contextlib
import statistics
import time
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
from common import harness, penalties

import jaxqp
from jaxqp._driver.padding import solved_once
from jaxqp._solvers.search.moves.bifurcation import _Couplings

_SEARCH = "jaxqp._solvers.search."
# One size for all dense problems saves compiling.
PADDED = 160


def _without_softening(model: Any, entries: Any, slope: Any, mass: Any, start: Any) -> Any:
    return _Couplings(entries, jnp.zeros_like(mass), jnp.zeros_like(mass)), slope


def _lacking(name: str) -> Callable[[Any, Any], bool]:
    return lambda model, feature: feature.name != name and not model.lacks(feature)


# What to replace, and by what.
LEFT_OUT: dict[str, tuple[str, Any] | None] = {
    "nothing": None,
    "bifurcation": (_SEARCH + "landscape.Bifurcation.of", lambda *_: None),
    "its softened mode": (_SEARCH + "moves.bifurcation._soften_stiffest_mode", _without_softening),
    "ejection chains": (_SEARCH + "moves.ejection_chains.walk", lambda _, __, x, scale, *___: (x, scale)),
    "slack bits": ("jaxqp._core.model.Model.may_have", _lacking("SLACK_BITS")),
    "clusters": ("jaxqp._core.model.Model.may_have", _lacking("CLUSTERS")),
    "crossover": (_SEARCH + "island._merges", lambda _: False),
    "Algorithm MAX": ("jaxqp._core.model.Model.may_have", _lacking("CONCAVE")),
}


def _tally(hits: list[bool]) -> str:
    return f"{sum(hits)} of {len(hits)}"


def _gap(instance: harness.Listed, effort: float) -> float:
    verb = jaxqp.maximize if instance.sense == "max" else jaxqp.minimize
    value = verb(harness.read(instance), jaxqp.GlobalSearch(effort)).value
    return abs(float(value) / instance.value - 1)


def measure() -> dict[str, Any]:
    text = jax.jit(jaxqp.maximize).lower(jaxqp.examples.random_indefinite(0, 60)).as_text()
    row: dict[str, Any] = {"operations under jit": text.count("stablehlo.")}
    began = time.perf_counter()
    with solved_once(lambda size: max(size, PADDED)):
        for name, pattern, effort in (
            ("spar", "spar/*", 1),
            ("Biq Mac", "biqmac/*", 1),
            ("spin", "spin/*", 3),
        ):
            small = [instance for instance in harness.listed(pattern) if instance.n <= PADDED]
            row[name] = _tally([_gap(instance, effort) < 1e-6 for instance in small])
        cases = [family(seed) for family in penalties.FAMILIES.values() for seed in range(8)]
        row["penalty"] = _tally(
            [c.judge(jaxqp.minimize(c.problem(), jaxqp.GlobalSearch()).x)[1] for c in cases]
        )
    gaps = [_gap(instance, 10) for instance in harness.listed("gset/G14.txt", "gset/G32.txt")]
    return row | {"G14 and G32, gap in %": 100 * statistics.mean(gaps), "s": time.perf_counter() - began}


def main() -> None:
    report = harness.Report(harness.parser(__doc__).parse_args())
    for name, patch in LEFT_OUT.items():
        jax.clear_caches()
        with contextlib.nullcontext() if patch is None else mock.patch(*patch):
            report.row("Optima found", {"left out": name, **measure()})


if __name__ == "__main__":
    main()
