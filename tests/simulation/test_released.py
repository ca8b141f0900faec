"""Users publish seeds and keep checkpoints, so draws and digests stay those of version 0.2.0."""

import json
import shutil
from dataclasses import replace

import pandas as pd
import pytest
from helpers import REFERENCE, close, drawn
from samples.dropout import fit_dropout
from samples.released import CHECKPOINTED, STUDIES, fingerprint

from geejax.simulation.design.identity import digest
from geejax.simulation.papers.reproduction import PAPERS
from geejax.user_functions.function_digest import state_digest

RELEASED = json.loads((REFERENCE / "released.json").read_text())


def digests(designs, analyses):
    return [digest([designs, analyses]), state_digest([designs, analyses])]


@pytest.mark.parametrize("name", STUDIES)
def test_a_study_keeps_its_digests_and_its_draws(name):
    design, analysis = STUDIES[name]
    assert digests([design], [analysis]) == RELEASED["digests"][name]
    close(fingerprint(drawn(design, 4, seed=3)), RELEASED["draws"][name], 1e-9)


@pytest.mark.parametrize("name", PAPERS)
def test_a_paper_keeps_its_digests(name):
    study = PAPERS[name].studies()[0]
    assert digests(study.designs, [study.analyses]) == RELEASED["digests"][name]


def test_a_calibration_keeps_its_draws():
    table = fit_dropout().calibrate("period", reps=400, cov="md", df=["k-p", 2], alpha=0.5)
    close(table["size"], RELEASED["calibration"])


def test_a_version_2_checkpoint_resumes(tmp_path):
    path = shutil.copy(REFERENCE / "checkpoint-v2.json", tmp_path)
    longer = replace(CHECKPOINTED, reps=128)
    pd.testing.assert_frame_equal(longer.run(checkpoint=path), longer.run())
