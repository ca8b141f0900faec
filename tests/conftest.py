"""Settings and fixtures of the whole suite."""

import gc
import os

import jax
import matplotlib
import pandas as pd
import pytest
from helpers import CACHE_VARIABLES, REFERENCE
from hypothesis import HealthCheck, settings
from samples.files import read

from geejax.runtime import cache

os.environ["GEEJAX_QUIET"] = "1"  # what a slow machine adds to standard error is no result
matplotlib.use("Agg")
jax.config.update("jax_numpy_rank_promotion", "raise")
settings.register_profile(
    "quick", derandomize=True, deadline=None, max_examples=12, suppress_health_check=HealthCheck
)
settings.load_profile("quick")

LONGEST = ("test_notebooks", "test_check", "test_docs", "test_dask", "test_experiments")


def pytest_configure(config):
    """Workers, notebooks and later runs share what they compile. --cache-clear starts afresh."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads spin on the other's core
    if CACHE_VARIABLES[0] not in os.environ and hasattr(config, "cache"):
        folder = config.cache.mkdir("kernels")
        cache.remove_damaged(folder)
        for name, value in zip(CACHE_VARIABLES, (str(folder), 0), strict=True):
            os.environ[name] = str(value)
            jax.config.update(name.lower(), value)


def pytest_collection_modifyitems(items):
    """Long tests go first, so that no worker is left alone with one at the end."""
    items.sort(key=lambda item: item.path.stem not in LONGEST)


def pytest_collection_finish():
    """Imports last and tracing leaves little garbage, so most collections would only cost time."""
    gc.freeze()
    gc.set_threshold(50_000, 100)


@pytest.fixture(scope="session")
def _tables():
    return {path.stem: pd.read_csv(path) for path in REFERENCE.glob("*.csv")}


@pytest.fixture
def visits(_tables):
    return _tables["visits"].copy()


@pytest.fixture
def trial(_tables):
    return _tables["trial"].copy()


@pytest.fixture
def indefinite(_tables):
    return _tables["indefinite"].copy()


@pytest.fixture
def compilations():
    """A list that gains an entry whenever XLA compiles."""
    seen = []

    def listen(event, seconds, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(seconds)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def read_text(tmp_path):
    def run(content, *arguments, encoded="utf-8", **flags):
        (tmp_path / "a.csv").write_bytes(content.encode(encoded))
        return read(tmp_path / "a.csv", *arguments, **flags)

    return run
