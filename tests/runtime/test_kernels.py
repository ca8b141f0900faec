"""Compiled kernels are used again, and freed when they are dropped."""

import functools
import gc

import jax
from helpers import fit, stack

import geejax
from geejax.runtime import runner


def test_refitting_on_other_data_compiles_nothing(visits, compilations):
    fit(visits).summary()
    compilations.clear()
    fit(visits.sample(frac=0.9, random_state=0).assign(x=lambda d: d["x"] ** 2), tol=1e-7).summary()
    assert not compilations


def test_dropped_kernels_free_their_machine_code(monkeypatch):
    monkeypatch.setattr(runner, "_jitted", functools.lru_cache(2)(runner._jitted.__wrapped__))
    live = []
    for clusters in (21, 22, 23):
        geejax.fit_batch(*stack(1, clusters))
        gc.collect()
        live.append(len(jax.devices()[0].client.live_executables()))
    assert live[2] <= live[0]
