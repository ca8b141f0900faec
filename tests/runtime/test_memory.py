"""How work is cut to fit a device, and what happens when it does not fit."""

import threading
import time
import weakref
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BINARY, close, stack
from hypothesis import given, settings
from hypothesis import strategies as st

import geejax
from geejax.inference.covariances import Request
from geejax.runtime import runner
from geejax.runtime.interpreter import no_collection
from geejax.runtime.plan import BYTES_A_NUMBER, CACHE_NUMBERS, Plan
from geejax.runtime.runner import Kernel
from geejax.runtime.threads import cores
from geejax.simulation.experiment import chunks

STUDY = geejax.Study(
    geejax.Design(clusters=10, size=3, coef={"Intercept": 0, "arm": 1}, rho=0.3), reps=20
)


@dataclass(frozen=True)
class Accelerator:
    id: int
    memory: int = 2**34
    platform = "gpu"

    def memory_stats(self):
        return {"bytes_limit": self.memory}


def on(devices, **options):
    class Faked(Plan):
        def devices(self):
            return devices

    return Faked(**options)


class Crowd:
    """Counts the most threads that were inside at once."""

    def __init__(self, answer):
        self.inside, self.most, self.lock, self.answer = 0, 0, threading.Lock(), answer

    def visit(self, *_):
        with self.lock:
            self.inside += 1
            self.most = max(self.most, self.inside)
        time.sleep(0.01)
        with self.lock:
            self.inside -= 1
        return self.answer


@settings(max_examples=300)
@given(st.integers(1, 10**7), st.floats(10, 1e6), st.integers(1, 8), st.integers(30, 37))
def test_an_accelerator_gets_even_chunks_that_fit(count, numbers, devices, power):
    size = on([Accelerator(j, 2**power) for j in range(devices)]).chunk(numbers, count)
    chunks, fitting = -(-count // size), 2**power / BYTES_A_NUMBER / numbers
    assert size <= fitting and chunks <= 2 * count / int(fitting) + devices
    assert chunks * size - count <= count / 7 + devices


@pytest.mark.parametrize("count", [3, 64, 150])
def test_a_long_batch_runs_in_slabs_whatever_is_left_for_the_last_launch(count):
    plan, numbers, rows = Plan(is_long=True), CACHE_NUMBERS / 16, np.arange(2.0 * count)
    assert plan.launch(numbers, count) == (64, 16)
    arguments = (rows.reshape(count, 2), np.array([[10.0, 1]]))
    found = runner.run(Kernel(jnp.dot, ()), arguments, count, plan, numbers)
    close(found, 10 * rows[::2] + rows[1::2], 0)


def test_a_count_just_above_a_power_of_two_is_hardly_padded():
    assert 2**16 < on([Accelerator(0)]).chunk(100, 2**16 + 1) <= 1.125 * 2**16


def test_an_accelerator_holds_two_chunks_of_a_batch_however_many_threads_are_asked(monkeypatch):
    crowd = Crowd([np.zeros(1)])
    monkeypatch.setattr(runner, "call", crowd.visit)
    monkeypatch.setattr(runner, "placed", lambda tree, _: tree)
    plan = on([Accelerator(0)], threads=32, chunk_size=1)
    runner.run(Kernel(abs, ()), (np.zeros(32),), 32, plan, 1)
    assert 1 <= crowd.most <= 2


@pytest.mark.parametrize("method", ["sums", "results"])
@pytest.mark.parametrize("accelerated", [True, False])
def test_the_threads_of_a_worker_take_turns_on_a_device(method, accelerated, monkeypatch):
    task = getattr(STUDY._start(Plan(), None).prepared(0).experiment, method)
    crowd, threads = Crowd(task(range(8), 8, Plan().sized(1))), 8 * cores()
    monkeypatch.setattr(chunks.Experiment, f"_{method}", crowd.visit)
    plan = on([Accelerator(0)] if accelerated else jax.devices("cpu"))
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(lambda _: task(range(8), 8, plan), range(threads)))
    assert 1 <= crowd.most <= (2 if accelerated else 2 * cores())


def test_a_setting_is_freed_without_waiting_for_the_garbage_collector():
    """A study of large clusters makes few objects, so it may collect only once a minute."""
    coef, covariates = {"Intercept": 0, "x": 0.2}, {"x": "normal(0, 1)"}
    design = geejax.Design(clusters=10, size=3, family="binomial", coef=coef, covariates=covariates)
    with no_collection():
        (bound,) = geejax.Study(design)._start(Plan(), None).prepared(0).analyses.values()
        held = list(map(weakref.ref, (bound, bound.compiled, bound.padded)))
        del bound
        assert [each() for each in held] == [None] * 3


@pytest.mark.parametrize("kind", [jax.errors.JaxRuntimeError, ValueError])  # JAX raises both
def test_a_chunk_that_exhausts_memory_is_halved(kind, monkeypatch):
    def jobs():
        batch = geejax.fit_batch(*stack(20), **BINARY, chunk_size=4)
        return batch.se(), STUDY.run(chunk_size=4)["value"], STUDY.replicates()["value"]

    def small_device(kernel, layout, device, effort, common, own):
        chunk = common[-2:-1] if kernel.function.__name__ == "draw" and kernel.of_chunk else own
        if any(len(a) > 4 for a in chunk if a is not None):
            refused.add(kernel.function.__name__)
            raise kind("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 9 GiB")
        return call(kernel, layout, device, effort, common, own)

    monkeypatch.setattr(Plan, "chunk", lambda *_: 4)
    wanted, call, refused = jobs(), runner.call, set()
    monkeypatch.setattr(Plan, "chunk", lambda *_: 16)
    monkeypatch.setattr(runner, "call", small_device)
    for found, own in zip(jobs(), wanted, strict=True):
        close(found, own, 1e-12)
    assert refused >= {"_solve", "_evaluate", "draw"}


def test_one_fit_that_is_too_large_is_refused_and_other_errors_pass():
    def petabytes(a):  # more than any address space, so nothing is ever allocated
        return jnp.broadcast_to(a, (2**54,))

    with pytest.raises(geejax.GeeError, match="does not fit in the device's memory"):
        runner.run(Kernel(petabytes, ()), (np.zeros(2),), 2, Plan(chunk_size=2), 1)
    with pytest.raises(ValueError, match="invalid literal"):
        runner.within_memory(lambda size: int("many"), 2)


@pytest.mark.parametrize(
    "corr, size, p, cov",
    [("ar1", 30, 3, "robust"), ("exchangeable", 4, 30, "md"), ("unstructured", 8, 3, "robust")],
)
def test_the_memory_of_a_joint_covariance_is_estimated(corr, size, p, cov, monkeypatch):
    """Two chunks must fit in what a plan allows, and should use a fair part of it."""

    class Measured(Exception):
        pass

    def measure(kernel, layout, device, effort, *arrays):
        with jax.enable_x64():
            lowered = jax.jit(lambda *a: runner._over_chunk(kernel, layout, *a)).lower(*arrays)
        own = lowered.compile().memory_analysis()
        raise Measured(own.temp_size_in_bytes + own.argument_size_in_bytes)

    rng = np.random.default_rng(0)
    y, x = rng.normal(size=(2, 50, size)), rng.normal(size=(50, size, p))
    batch = geejax.fit_batch(y, x, rng.random(y.shape) < 0.9, corr=corr, chunk_size=2)
    assert np.isfinite(batch.corr_coef).all()  # the search for unseen pairs is another kernel
    monkeypatch.setattr(runner, "call", measure)
    with pytest.raises(Measured) as caught:
        batch.vcov(cov, "all")
    solved, request = batch._solved, Request(batch._report.estimator(cov), True)
    allowed = 2 * BYTES_A_NUMBER * solved.problem.footprint * solved.weight([request])
    assert allowed / 64 < caught.value.args[0] < allowed / 2
