"""Run by test_devices.py in a process with three CPU devices. Prints what ran where, as JSON."""

import json
from collections import defaultdict
from contextlib import contextmanager

import jax
from helpers import as_frame, stack

import geejax
from geejax.runtime import runner
from geejax.simulation.study import tasks

report, call = {}, runner.call


@contextmanager
def watched(name):
    """Note the devices that hold each kernel's results."""
    places = defaultdict(set)

    def noting(kernel, *arguments):
        result = call(kernel, *arguments)
        for leaf in jax.tree.leaves(result):
            places[kernel.function.__name__] |= {device.id for device in leaf.devices()}
        return result

    runner.call, values = noting, []
    yield values
    report[name] = {"values": values, "places": {k: sorted(own) for k, own in places.items()}}


def batch():
    """Replicates have their own designs, so a kernel may read nothing that was placed."""
    fits = geejax.fit_batch(*stack(12, own_design=True), corr="exchangeable", chunk_size=2)
    return [*fits.se().ravel(), *fits.se("md").ravel()]


def study():
    coef, covariates = {"Intercept": 0, "arm": [0, 1], "x": 0.5}, {"x": "normal"}
    design = geejax.Design(clusters=10, size=3, coef=coef, rho=0.3, covariates=covariates)
    table = geejax.Study(design, geejax.Analysis(corr="exchangeable"), reps=40).run(chunk_size=8)
    return [*table["value"], *table["used"]]


def calibration():
    y, x = stack(1)
    fit = geejax.gee("y ~ arm + x", as_frame(y[0] + x[..., 2], x), groups="id")
    return fit.calibrate("arm", reps=64, cov="robust", df="normal")["size"].tolist()


for job in (batch, study, calibration):
    with watched(f"{job.__name__} on one") as values, jax.default_device(jax.devices()[2]):
        values += job()
tasks.TASK_REPS = 16
for job in (batch, study):
    with watched(f"{job.__name__} on all") as values:
        values += job()
print(json.dumps(report))
