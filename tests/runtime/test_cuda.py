"""`jax.export` shows what a GPU would be given."""

import re

import jax
import numpy as np
import pytest
from helpers import as_frame, fit, stack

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


def test_every_kernel_lowers_for_cuda_without_host_callbacks(monkeypatch, indefinite):
    lowered, call = {}, runner.call

    def exporting(kernel, layout, device, effort, *arrays):
        if kernel not in lowered:
            function = jax.jit(lambda *a: runner._over_chunk(kernel, layout, *a))
            with jax.enable_x64():
                exported = jax.export.export(function, platforms=["cuda"])(*arrays)
            lowered[kernel] = exported.mlir_module()
        return call(kernel, layout, device, effort, *arrays)

    monkeypatch.setattr(runner, "call", exporting)
    y, x = stack(3, own_design=True)
    geejax.fit_batch(
        y, x, family="binomial", corr="ar1", cov=["kc", "cr2", "pan", "j1s", "fij"]
    ).se("md", "all")
    with pytest.warns(geejax.GeeWarning):
        fit(indefinite, "cost ~ arm + x + t", family="gamma", link="log", corr="unstructured")
        fit(as_frame(np.maximum(y[0], x[0, ..., 1]), x[0]), "y ~ arm + x", link="log")
    geejax.sample("poisson", [1, 2], [[1, 0.3], [0.3, 1]], size=2)
    design = geejax.Design(
        clusters=20, size=3, family="binomial", coef={"x": 0.2}, covariates={"x": "normal"}
    )
    geejax.Study(design, reps=2).run()
    names = {kernel.function.__name__ for kernel in lowered}
    assert names >= {
        "_solve",
        "_minimise",
        "_one_step",
        "_evaluate",
        "own",
        "prepare",
        "draw",
        "share_of_draws",
        "add",
    }
    targets = set(re.findall(r"custom_call @(\w+)", "".join(lowered.values())))
    assert any(target.startswith("cusolver") for target in targets)
    assert not [target for target in targets if "callback" in target or "lapack" in target]
