"""The draws' uniform and normal numbers are those of `jax.random`, whatever the padding."""

import jax
import numpy as np
import pytest
from helpers import close, quick_jit
from scipy import special

from geejax.simulation.draws.noise import Places, threshold


@pytest.mark.parametrize("partitionable", [True, False])
def test_the_numbers_are_those_of_jax(partitionable):
    with jax.enable_x64(), jax.threefry_partitionable(partitionable):
        key, places = jax.random.key(5), Places.of(300, 70)
        assert np.array_equal(places.uniform(key), jax.random.uniform(key, (300, 70)))
        close(places.normal(key), jax.random.normal(key, (300, 70)), 0, 1e-11)


def test_padding_repeats_the_first_row_and_cluster():
    rows, clusters = np.array([0, 1, 0, 2, 3, 0]), np.array([0, 1, 2, 0])
    places = Places._make(np.asarray(a, np.uint32) for a in (rows, clusters, 4, 3))
    with jax.enable_x64():
        found = quick_jit(lambda key: places.stacked(2).uniform(key))(key := jax.random.key(1))
        wanted = np.asarray(jax.random.uniform(key, (2, 4, 3)))
    assert np.array_equal(found, wanted[:, rows][..., clusters].reshape(12, 4))


def test_the_threshold_is_the_normal_quantile():
    tail = np.logspace(-16, -0.31, 500)
    chance = np.r_[tail, np.linspace(0.001, 0.999, 999), 1 - tail[1:]]
    with jax.enable_x64():
        close(quick_jit(threshold)(chance), special.ndtri(chance), 0, 2e-12)
