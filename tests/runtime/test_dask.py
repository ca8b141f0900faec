"""Studies and checks on one local Dask cluster."""

import json
import os
import signal
from dataclasses import replace

import cloudpickle
import jax
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from helpers import close
from samples.studies import STUDY, STUDY_FILE

import geejax
from geejax import Analysis, Design, GeeError, Study
from geejax.api.checking import cases
from geejax.api.command import main
from geejax.runtime import runner, scheduling
from geejax.simulation.study import checkpoint, tasks


@pytest.fixture(scope="module")
def _client():
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        yield client


@pytest.fixture
def client(_client):
    _client.wait_for_workers(2, timeout=100)
    return _client


def check(client, capsys):
    code = main(["check", "--scheduler", client.scheduler.address, "--format", "json"])
    return code, pd.DataFrame(json.loads(capsys.readouterr().out)).set_index(["worker", "check"])


def test_the_check_runs_on_each_worker(client, monkeypatch, capsys):
    first, second = sorted(client.nthreads())
    chosen = client.run(os.getpid)[first]

    def right_on_one():
        return cases.Answers([os.getpid()], [chosen], tolerance=0)

    monkeypatch.setattr(cases, "CASES", [])
    assert check(client, capsys)[0] == 0
    monkeypatch.setattr(cases, "CASES", [right_on_one])
    code, table = check(client, capsys)
    assert code == 1 and set(table["jax"]) == {jax.__version__}
    assert table["result"].xs("right on one", level=1).to_dict() == {
        first: "ok",
        second: "mismatch",
    }


@pytest.mark.parametrize("name", ["geejax", "jax", "jax_threefry_partitionable"])
def test_a_worker_with_another_environment_is_refused(client, name, monkeypatch, capsys):
    def change(value):
        if name == "geejax":
            scheduling.__version__ = value
        elif name == "jax":
            jax.__version__ = value
        else:
            jax.config.update(name, value)

    usual, (odd, sound) = scheduling.environment()[name], sorted(client.nthreads())
    other = "0.0.1" if isinstance(usual, str) else not usual
    monkeypatch.setattr(cases, "CASES", [])
    try:
        client.run(change, other, workers=[odd])
        code, table = check(client, capsys)
        client.run(change, other)
        with pytest.raises(GeeError, match=f"worker has {name} {other}, but this process has"):
            STUDY.run(client=client)
    finally:
        client.run(change, usual)
    assert code == 1 and table.loc[(odd, "versions"), name] == other
    assert list(table["result"]) == ["mismatch", "ok"] and table.index[1][0] == sound


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_large_design_travels_once_and_the_client_uses_no_device(client, monkeypatch):
    x = np.random.default_rng(0).normal(size=(1000, 1500))
    design = Design(clusters=1000, size=1500, coef={"x": 0}, covariates={"x": x})
    sizes, submit = [], client.submit

    def measured(function, *arguments, **options):
        sizes.append(len(cloudpickle.dumps((function, arguments))))
        return submit(function, *arguments, **options)

    def corner(work, task):
        return work.designs[0].covariates["x"][-1, -1]

    monkeypatch.setattr(client, "submit", measured)
    monkeypatch.setattr(jax, "local_devices", None)
    monkeypatch.setattr(
        tasks, "itemise", lambda *a: pd.DataFrame({"analysis": 1, "x": [corner(*a)]})
    )
    table = Study(design, reps=48).replicates(client=client)
    assert list(table["x"]) == [x[-1, -1]] * 6
    assert x.nbytes < sum(sizes) < 1.01 * x.nbytes and sorted(sizes)[-2] < 3000


def test_settings_share_the_kernels_of_a_user_function(client):
    def generate(key, clusters, size):
        return {"x": jax.random.normal(key, (clusters, size))}

    def kernels():
        return runner._jitted.cache_info().misses

    coef = {"Intercept": 0, "x": [0.1 * j for j in range(1, 25)]}
    design = Design(clusters=10, size=3, coef=coef, rho=0.3, generate=generate)
    study = Study(design, Analysis(cov=lambda pieces: 2 * pieces.bread), reps=8)
    before = client.run(kernels)
    table = study.run(client=client)
    compiled = [count - before[address] for address, count in client.run(kernels).items()]
    assert table["coef_x"].nunique() == 24 and 0 < max(compiled) <= 6


def test_a_study_survives_a_killed_worker_and_resumes(client, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(tasks, "TASK_REPS", 1024)
    study, path = replace(STUDY, reps=20_000), tmp_path / "run.json"
    local, merge, merged = study.run(), tasks.Totals.merge, []
    victim = min(client.run(os.getpid).values())

    def eventful(self, other):
        merged.append(other)
        if len(merged) == 3:
            os.kill(victim, signal.SIGKILL)
        if len(merged) == 30:
            raise KeyboardInterrupt
        merge(self, other)

    monkeypatch.setattr(tasks.Totals, "merge", eventful)
    monkeypatch.setattr(checkpoint.Checkpoint, "save_if_due", checkpoint.Checkpoint.save)
    with pytest.raises(KeyboardInterrupt):
        study.run(client=client, checkpoint=path)
    assert victim not in client.run(os.getpid).values()
    flags = ["--scheduler", client.scheduler.address, "--checkpoint", str(path), "--format", "json"]
    assert main(["simulate", str(STUDY_FILE), "--reps", "20000", *flags]) == 0
    assert len(merged) == 40 + 1
    assert [row["value"] for row in json.loads(capsys.readouterr().out)] == list(local["value"])


def test_the_check_reports_a_worker_that_crashes(client, monkeypatch, capsys):
    first, second = sorted(client.nthreads())
    victim = client.run(os.getpid)[first]

    def crash_on_one():
        if os.getpid() == victim:
            os._exit(1)
        return cases.Answers([1], [1])

    monkeypatch.setattr(cases, "CASES", [crash_on_one])
    code, table = check(client, capsys)
    assert code == 1 and list(table.loc[first, "result"]) == ["failed"]
    assert set(table.loc[second, "result"]) == {"ok"}


def test_equations_methods_and_both_passes_travel(client):
    def median(frame, seed):
        return {"Intercept": {"estimate": frame["y"].median(), "std_error": seed % 7 + 1}}

    own = geejax.Equation(lambda theta, row: row["y"] - theta["own"], [0], name="own", columns="y")
    methods = [geejax.cluster_means(), geejax.Method(median, name="median", host=True)]
    design = Design(
        clusters=10, size=3, coef={"Intercept": 0, "arm": [0, 1]}, random={"cluster": 1}
    )
    study = Study(design, [Analysis(equations=own, part="own"), *methods], reps=8)
    close(study.run(metrics="all", client=client)["value"], study.run(metrics="all")["value"])
