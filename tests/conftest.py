"""Settings and fixtures of the whole suite."""

import os

import jax
import matplotlib
import pandas as pd
import pytest
from helpers import REFERENCE
from hypothesis import HealthCheck, settings

os.environ["GEEJAX_QUIET"] = "1"  # what a slow machine adds to standard error is no result
matplotlib.use("Agg")
jax.config.update("jax_numpy_rank_promotion", "raise")
settings.register_profile(
    "quick", derandomize=True, deadline=None, max_examples=12, suppress_health_check=HealthCheck
)
settings.load_profile("quick")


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
