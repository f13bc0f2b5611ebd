import gc
from pathlib import Path

import jax
import pytest
from common import harness


@pytest.fixture
def listed():
    """Looks up public instances by path pattern."""
    if not harness.data_folder().exists():
        pytest.skip("the public instances are not there: run scripts/fetch_instances.py, or set JAXQP_DATA")
    return harness.listed


@pytest.fixture(autouse=True, scope="module")
def release_compiled_code():
    """Each compiled kernel takes memory mappings, of which Linux lets a process hold about 65,000."""
    yield
    mappings = Path("/proc/self/maps")
    if not mappings.exists() or mappings.read_bytes().count(b"\n") > 15_000:
        jax.clear_caches()
        gc.collect()


def pytest_collection_modifyitems(items):
    """Workers take whole files in this order, so the short ones come last and no worker waits long."""
    folders = ("docs", "tests", "solvers", "driver")
    items.sort(
        key=lambda item: folders.index(name) if (name := item.path.parent.name) in folders else len(folders)
    )
