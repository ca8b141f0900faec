"""Other processes, interruptions, and the habits of Windows, which are simulated."""

import io
import os
import site
import sys
import threading

import jax
import pytest
from helpers import python

import geejax
from geejax import GeeError, GeeWarning
from geejax.api.command import main
from geejax.runtime import files
from geejax.runtime.runner import once
from geejax.runtime.threads import worker_pool
from geejax.simulation.study.checkpoint import reserved
from geejax.user_functions import function_digest

STUDY = geejax.Study(geejax.Design(clusters=10, size=4, coef={"arm": 0}), reps=20)


def test_a_checkpoint_serves_one_run_at_a_time(tmp_path):
    path = tmp_path / "run.json"
    with reserved(path), pytest.raises(GeeError, match="in use by another run"):
        STUDY.run(checkpoint=path)
    assert STUDY.run(checkpoint=path).equals(STUDY.run())
    assert os.listdir(tmp_path) == ["run.json"]


def refusing(monkeypatch, is_refused):
    """Make os.replace fail at some of its calls, as it does while a scanner reads the file."""
    replace, calls = os.replace, []

    def busy(source, target):
        calls.extend([target] * str(target).endswith("run.json"))
        if str(target).endswith("run.json") and is_refused(len(calls)):
            raise PermissionError(13, "Access is denied")
        replace(source, target)

    monkeypatch.setattr(os, "replace", busy)
    monkeypatch.setattr(files, "PAUSES", (0, 0))


def test_a_checkpoint_waits_for_a_reader(tmp_path, monkeypatch):
    refusing(monkeypatch, lambda call: call % 3 > 0)
    assert STUDY.run(checkpoint=tmp_path / "run.json").equals(STUDY.run())
    assert '"done": 20' in (tmp_path / "run.json").read_text()


def test_a_checkpoint_that_cannot_be_replaced_costs_no_results(tmp_path, monkeypatch):
    refusing(monkeypatch, lambda call: call > 1)
    with pytest.warns(GeeWarning, match="Access is denied. The study goes on"):
        assert STUDY.run(checkpoint=tmp_path / "run.json").equals(STUDY.run())


@pytest.mark.parametrize("progress", [None, True])
def test_a_study_needs_no_standard_error(monkeypatch, progress):
    monkeypatch.setattr(sys, "stderr", None)
    assert STUDY.run(progress=progress).equals(STUDY.run(progress=False))


def test_a_csv_table_is_utf_8_in_any_code_page(tmp_path, monkeypatch, visits):
    visits.assign(age=visits.arm.map({0: "<30", 1: "≥30"})).to_csv(path := tmp_path / "a.csv")
    monkeypatch.setattr(sys, "stdout", output := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert main(["fit", str(path), "score ~ age", "--groups", "id", "--format", "csv"]) == 0
    output.flush()
    assert "age[T.≥30]".encode() in output.buffer.getvalue()


def test_a_script_beside_an_environment_is_no_library(monkeypatch):
    monkeypatch.setattr(site, "getsitepackages", lambda: ["/project", "/project/site-packages"])
    folders = function_digest._library_folders.__wrapped__()
    assert "/project/site-packages/a.py".startswith(folders)
    assert not "/project/a.py".startswith(folders)


def test_a_forked_worker_is_refused_and_does_not_hang():
    code = """
import multiprocessing, geejax
def job():
    return geejax.sample("gaussian", [0, 0], [[1, 0], [0, 1]])
job()
with multiprocessing.get_context("fork").Pool(1) as pool:
    try:
        pool.apply_async(job).get(60)
    except geejax.GeeError as error:
        print(error)
"""
    assert 'get_context("spawn")' in python(code)


def test_workers_stop_at_their_next_launch_after_ctrl_c():
    begun, launches = threading.Event(), []

    def long_job():
        for _ in range(10**5):
            launches.append(once(jax.numpy.negative, (), 1.0))
            begun.set()

    with pytest.raises(KeyboardInterrupt), worker_pool(1) as pool:
        pool.submit(long_job)
        begun.wait(60)
        raise KeyboardInterrupt
    assert 0 < len(launches) < 10**5


def test_failed_replicates_do_not_trip_jax_s_own_checks():
    coef = {"Intercept": -2, "arm": 0}
    study = geejax.Study(geejax.Design(clusters=8, size=4, family="binomial", coef=coef), reps=40)
    for name in ("jax_debug_nans", "jax_debug_infs"):
        jax.config.update(name, True)
    try:
        assert study.run().failed.max() > 0
    finally:
        for name in ("jax_debug_nans", "jax_debug_infs"):
            jax.config.update(name, False)


def test_a_damaged_cache_heals(tmp_path):
    code = """
import warnings, geejax
warnings.simplefilter("error")
print(geejax.sample("gaussian", [0, 0], [[1, 0], [0, 1]]))
"""
    wanted = python(code, GEEJAX_CACHE=str(tmp_path))
    sizes = {entry: entry.stat().st_size for entry in tmp_path.glob("*/*-cache")}
    for entry in tmp_path.glob("*/*-*"):
        os.truncate(entry, entry.stat().st_size // 2)
    assert python(code, GEEJAX_CACHE=str(tmp_path)) == wanted
    assert sizes and all(entry.stat().st_size > 0.9 * size for entry, size in sizes.items())
