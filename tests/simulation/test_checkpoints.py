"""A study resumes from its checkpoint of either version, and from no other."""

import json
import shutil
import subprocess
import sys
import types
from dataclasses import replace

import jax
import pandas as pd
import pytest
from helpers import REFERENCE
from samples.studies import STUDY, STUDY_FILE

import geejax
from geejax import Design, GeeError, Study


@pytest.fixture(scope="module")
def table():
    return STUDY.run()


def test_a_killed_run_resumes_to_the_same_table(tmp_path):
    """The process ends with no clean-up, right after it has saved its first task."""
    path, reps = tmp_path / "run.json", 100_000
    code = f"""
import os
from geejax.api.command import main
from geejax.simulation.study.checkpoint import Checkpoint
Checkpoint.save_if_due = lambda self: (self.save(), os._exit(9))
main(["simulate", {str(STUDY_FILE)!r}, "--checkpoint", {str(path)!r}, "--reps", "{reps}"])
"""
    assert subprocess.run([sys.executable, "-c", code], timeout=300).returncode == 9
    assert 0 < sum(setting["done"] for setting in json.loads(path.read_text())["settings"]) < reps
    study = replace(STUDY, reps=reps)
    pd.testing.assert_frame_equal(study.run(checkpoint=path), study.run(), check_exact=True)


def test_a_version_1_checkpoint_still_resumes_and_others_are_refused(table, tmp_path):
    path = shutil.copy(REFERENCE / "checkpoint-v1.json", tmp_path)
    pd.testing.assert_frame_equal(STUDY.run(checkpoint=path), table)
    with pytest.raises(GeeError, match="different study"):
        replace(STUDY, seed=2).run(checkpoint=path)
    (other := tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(GeeError, match="not a geejax checkpoint"):
        STUDY.run(checkpoint=other)
    assert other.read_text() == "mine"


def test_more_replicates_continue_a_checkpoint_of_either_version(tmp_path):
    path = shutil.copy(REFERENCE / "checkpoint-v1.json", tmp_path)
    for reps in (12_000, 13_000):
        longer = replace(STUDY, reps=reps)
        pd.testing.assert_frame_equal(longer.run(checkpoint=path), longer.run())
    with pytest.raises(GeeError, match="already holds 13,000 replicates"):
        STUDY.run(checkpoint=path)


def test_a_version_1_setting_with_other_true_values_is_run_again(table, tmp_path):
    text = (REFERENCE / "checkpoint-v1.json").read_text().replace("power", "size")
    (path := tmp_path / "run.json").write_text(text)
    with pytest.warns(geejax.GeeWarning, match="Setting 2 .* run again"):
        pd.testing.assert_frame_equal(STUDY.run(checkpoint=path), table)


def test_a_changed_function_is_a_different_study(tmp_path):
    def study(spread):
        def generate(key, clusters, size):
            return {"y": spread * jax.random.normal(key, (clusters, size))}

        return Study(
            Design(clusters=10, size=3, coef={"Intercept": 0, "arm": 0}, generate=generate), reps=2
        )

    study(1.0).run(checkpoint=tmp_path / "run.json")
    with pytest.raises(GeeError, match="different study"):
        study(2.0).run(checkpoint=tmp_path / "run.json")


def test_so_is_a_change_in_a_module_that_the_function_reads(tmp_path):
    constants = types.ModuleType("constants")
    constants.SPREAD = 1.0

    def generate(key, clusters, size):
        return {"y": constants.SPREAD * jax.random.normal(key, (clusters, size))}

    design = Design(clusters=10, size=3, coef={"Intercept": 0, "arm": 0}, generate=generate)
    Study(design, reps=2).run(checkpoint=tmp_path / "run.json")
    constants.SPREAD = 2.0
    with pytest.raises(GeeError, match="a value that a function reads changed"):
        Study(design, reps=2).run(checkpoint=tmp_path / "run.json")
