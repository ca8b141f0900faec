"""Several CPU devices show where work runs."""

import json
from pathlib import Path

import pytest
from helpers import close, python


@pytest.fixture(scope="module")
def report():
    code = Path(__file__).with_name("several_devices.py").read_text()
    return json.loads(python(code, XLA_FLAGS="--xla_force_host_platform_device_count=3"))


@pytest.mark.parametrize(
    "job, kernels",
    [("batch", ["_solve", "_evaluate"]), ("study", ["draw", "fit_and_report"])],
)
def test_several_devices_share_the_work_and_give_what_one_gives(report, job, kernels):
    one, three = report[f"{job} on one"], report[f"{job} on all"]
    assert [three["places"][name] for name in kernels] == [[0, 1, 2]] * len(kernels)
    close(three["values"], one["values"], 1e-11, 1e-13)


@pytest.mark.parametrize("job", ["batch", "study", "calibration"])
def test_every_kernel_follows_the_default_device(report, job):
    places = report[f"{job} on one"]["places"]
    assert len(places) >= 2 and places == dict.fromkeys(places, [2])
