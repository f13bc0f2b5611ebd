"""What an installer is told."""

import tomllib
from pathlib import Path

from packaging.requirements import Requirement


def test_the_optax_that_cannot_be_imported_is_excluded():
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))["project"]
    [optax] = (one for one in map(Requirement, project["dependencies"]) if one.name == "optax")
    assert [*optax.specifier.filter(["0.2.6", "0.2.7", "0.2.8"])] == ["0.2.6", "0.2.8"]
