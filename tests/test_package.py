"""jaxqp is an ordinary package."""

import doctest
import inspect
import subprocess
import sys
from pathlib import Path

import pytest

import jaxqp

DEFINED = [name for name in jaxqp.__all__ if callable(getattr(jaxqp, name))]

IMPORT_TWICE = """
import pickle, sys
import jax

sys.modules["cvxpy"] = sys.modules["dimod"] = sys.modules["matplotlib"] = None
hooks = [*sys.meta_path], [*sys.path_hooks]
import jaxqp as first

assert hooks == (sys.meta_path, sys.path_hooks)
# JAX refuses this once it has started a device.
jax.config.update("jax_num_cpu_devices", 3)
data = pickle.dumps(first.BoxQP([[2.0]], -4))
for name in [name for name in sys.modules if name.partition(".")[0] == "jaxqp"]:
    del sys.modules[name]
import jaxqp

problem = pickle.loads(data)
assert type(problem) is jaxqp.BoxQP is not first.BoxQP
assert abs(jaxqp.minimize(problem).value + 2) < 1e-6
assert pickle.loads(pickle.dumps(problem)).value([1]) == -2

assert not {"jaxqp.cvxpy", "jaxqp.dimod"} & sys.modules.keys()
"""


def test_it_imports_twice_with_no_hook_and_no_optional_package():
    subprocess.run([sys.executable, "-c", IMPORT_TWICE], check=True)


@pytest.mark.parametrize("name", DEFINED)
def test_the_source_of_a_public_name_can_be_shown(name):
    item = getattr(jaxqp, name)
    assert f"{'class' if inspect.isclass(item) else 'def'} {name}" in inspect.getsource(item)
    assert inspect.getsourcefile(inspect.unwrap(item)) == sys.modules[item.__module__].__file__


def test_doctest_finds_an_example_once():
    modules = jaxqp, sys.modules[jaxqp.BoxQP.__module__]
    found = [test.name for module in modules for test in doctest.DocTestFinder().find(module)]
    assert sum(name.endswith("BoxQP.from_qubo") for name in found) == 1


def test_it_offers_no_class_or_function_but_those_that_it_lists():
    offered = [name for name, item in vars(jaxqp).items() if callable(item) and not name.startswith("_")]
    assert sorted(offered) == sorted(DEFINED)


def test_no_stand_in_for_an_old_module_hides_a_file():
    root = Path(jaxqp.__file__).parents[1]
    modules = {name: module for name, module in sys.modules.items() if name.startswith("jaxqp.")}
    paths = [root.joinpath(*name.split(".")) for name, module in modules.items() if module.__spec__ is None]
    assert root / "jaxqp" / "_problem" in paths
    assert not [path for path in paths if path.with_suffix(".py").exists() or (path / "__init__.py").exists()]
