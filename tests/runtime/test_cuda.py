"""`jax.export` shows what a GPU would be given."""

import dataclasses
import re

import jax
import numpy as np
import pandas as pd
import pytest
from dense.trials import STRUCTURES
from helpers import REFERENCE, as_frame, drawn, fit, stack
from samples.categories import chosen, graded
from samples.dropout import fit_dropout
from samples.released import STUDIES
from samples.trials import fit_trial, of_totals

import geejax
from geejax.runtime import runner
from geejax.tensors import linalg


def test_cusolver_gets_a_bounded_stack_of_matrices():
    """As kc on a chunk of 3,000 replicates with 1,000 clusters each."""
    with jax.enable_x64():
        stacks = jax.ShapeDtypeStruct((3000, 4, 4, 1000), float)
        exported = jax.export.export(jax.jit(jax.vmap(linalg.eigen)), platforms=["cuda"])(stacks)
    counts = re.findall(r"custom_call @cusolver.*: \(tensor<(\d+)x4x4xf64>", exported.mlir_module())
    assert max(map(int, counts)) == linalg.MOST_AT_ONCE


def usual_models():
    y, x = stack(3, own_design=True)
    covs = ["kc", "cr2", "pan", "j1s", "fij"]
    geejax.fit_batch(y, x, family="binomial", corr="ar1", cov=covs).se("md", "all")
    indefinite = pd.read_csv(REFERENCE / "indefinite.csv")
    with pytest.warns(geejax.GeeWarning):
        fit(indefinite, "cost ~ arm + x + t", family="gamma", link="log", corr="unstructured")
        fit(as_frame(np.maximum(y[0], x[0, ..., 1]), x[0]), "y ~ arm + x", link="log")
    return {"_solve", "solve_minimised", "solve_shrunk", "one_step", "_evaluate"}


def categories():
    graded().contrast("arm"), chosen().predict(interval=True)
    fit(pd.read_csv(REFERENCE / "visits.csv"), association="odds-ratio")
    return {"_solve", "_evaluate", "_average", "_predicted"}


def dropout_and_dispersion():
    fit_dropout().calibrate("period", reps=400, cov="md", df="k-p")
    fit(pd.read_csv(REFERENCE / "visits.csv"), "events ~ arm + x + t", family="negative-binomial")
    return {"_solve", "_evaluate", "draw", "fit_and_report"}


def trials():
    for name in STRUCTURES:
        fit_trial(name)
    of_totals("decay", moments="maee").icc()
    return {"_solve", "_evaluate"}


def reports():
    found = fit(pd.read_csv(REFERENCE / "trial.csv"), "y ~ arm + x", time=None, cov="kc")
    found.wild_test("arm"), found.permutation_test("arm", reps=9), found.effect("arm")
    return {"_solve", "_evaluate", "arm_means"}


def stacked():
    visits = pd.read_csv(REFERENCE / "visits.csv")
    mean = geejax.Equation(
        lambda theta, row: (row["mask"] * (row["x"] - theta["own"])).sum(),
        [0],
        name="own",
        columns="x",
        by="cluster",
    )
    fit(visits, "y ~ side", corr="independence", propensity="side ~ x", equations=mean)
    return {"_solve", "_evaluate"}


def studies():
    for design, _ in STUDIES.values():
        drawn(design, 4, seed=3)
    geejax.Study(*STUDIES["gamma"], reps=2).run()
    design = geejax.Design(clusters=6, size=2, coef={"arm": 0}, random={"cluster": 1})
    further = geejax.Analysis(estimands={"effect": geejax.effect()}, test=geejax.wild(reps=9))
    geejax.Study(design, [further, geejax.cluster_means()], reps=2).run()
    return {"prepare", "draw", "fit_and_report", "apply_method", "_each_deletion"}


def arrays_in(value):
    """Those that a kernel's key holds, at any depth."""
    if dataclasses.is_dataclass(value):
        value = tuple(getattr(value, f.name) for f in dataclasses.fields(value) if f.compare)
    if isinstance(value, tuple):
        return [array for item in value for array in arrays_in(item)]
    return [value] if isinstance(value, np.ndarray | jax.Array) else []


@pytest.mark.parametrize(
    "job", [usual_models, categories, dropout_and_dispersion, trials, reports, stacked, studies]
)
def test_every_kernel_lowers_for_cuda_without_host_callbacks(monkeypatch, job):
    lowered, call = {}, runner.call

    def exporting(kernel, layout, device, effort, *arrays):
        if kernel not in lowered:
            function = jax.jit(lambda *a: runner._over_chunk(kernel, layout, *a))
            with jax.enable_x64():
                exported = jax.export.export(function, platforms=["cuda"])(*arrays)
            lowered[kernel] = exported.mlir_module()
        return call(kernel, layout, device, effort, *arrays)

    monkeypatch.setattr(runner, "call", exporting)
    wanted = job()
    parts = [
        part for kernel in lowered for part in jax.tree.leaves((kernel.function, kernel.static))
    ]
    assert wanted <= {getattr(part, "__name__", None) for part in parts}
    assert not arrays_in(tuple(lowered))
    targets = set(re.findall(r"custom_call @(\w+)", "".join(lowered.values())))
    assert job is not usual_models or any(target.startswith("cusolver") for target in targets)
    assert not [target for target in targets if "callback" in target or "lapack" in target]
