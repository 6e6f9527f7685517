import gc
import os
from pathlib import Path

import jax
import pytest

# Tests and the processes that they start share one cache, apart from the user's.
os.environ.setdefault("JAXSURV_CACHE", str(Path(__file__).parents[1] / ".jaxsurv_cache"))
# Tests fit small tables, so compiling is nearly all their cost.
os.environ.setdefault("JAXSURV_COMPILE", "quick")
os.environ.setdefault("MPLBACKEND", "Agg")
# Tracing makes millions of objects that live on, and which the collector would visit in vain.
gc.set_threshold(200_000, 20, 20)


@pytest.fixture
def default_effort(monkeypatch):
    """Compile as users do, for a test that runs its programs long enough to earn full ones."""
    monkeypatch.delenv("JAXSURV_COMPILE")


@pytest.fixture
def x64():
    """Double precision, for tests that call the inner layers directly."""
    with jax.enable_x64(True):
        yield


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Keep a file's tests in one process, since they share compiled programs."""
    for item in items:
        if item.get_closest_marker("xdist_group") is None:
            item.add_marker(pytest.mark.xdist_group(f"{item.path.parent.name}.{item.path.stem}"))
