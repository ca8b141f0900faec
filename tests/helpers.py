"""What tests in every folder use: the usual model and data, comparisons, and ways to run."""

import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import geejax
from geejax.api.command import main
from geejax.inference.covariances import Request
from geejax.runtime import compiler
from geejax.runtime.plan import Effort, Plan
from geejax.simulation.design.grid import settings
from geejax.simulation.design.padded import PaddedSetting

ROOT = Path(__file__).parents[1]
REFERENCE = ROOT / "tests" / "reference"
RESEARCH = json.loads((REFERENCE / "research.json").read_text())
CACHE_VARIABLES = ("JAX_COMPILATION_CACHE_DIR", "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS")
TERMS = ["arm", "x", "t"]
BINARY = {"family": "binomial", "corr": "exchangeable"}
MODEL = [  # that of `fit`, for the command
    "y ~ arm + x + t",
    "--groups",
    "id",
    "--time",
    "t",
    "--family",
    "binomial",
    "--corr",
    "exchangeable",
]


def fit(data, formula="y ~ arm + x + t", **options):
    """By default, the binary exchangeable model, whose kernels most tests share."""
    return geejax.gee(
        formula, data, **{"groups": "id", "time": "t", "tol": 1e-10, **BINARY, **options}
    )


def linear(data, formula="score ~ arm + x + t", **options):
    return fit(data, formula, **{"family": "gaussian", **options})


def together(fit, covs, part="mean"):
    """Compute these covariances in one kernel, where asking for each in turn would compile each."""
    requests = [Request(fit._report.estimator(cov), part != "mean") for cov in covs]
    fit._solved.covariances(requests)
    return covs


def close(found, wanted, rtol=1e-7, atol=1e-9):
    assert_allclose(
        np.asarray(found, float), np.asarray(wanted, float), rtol, atol, equal_nan=False
    )


def same(one, other):
    close(one.coef, other.coef)
    close(one.se(), other.se())
    close(one.corr_coef, other.corr_coef)


def exchangeable(rho, size):
    return np.where(np.eye(size), 1, rho)


def stack(reps, clusters=20, size=4, seed=0, own_design=False):
    """Binary outcomes and a design with three columns."""
    rng = np.random.default_rng(seed)
    x = np.ones((reps if own_design else 1, clusters, size, 3))
    x[..., 1], x[..., 2] = (np.arange(clusters) % 2)[:, None], rng.normal(size=x.shape[:3])
    noise = 0.5 * rng.normal(size=(reps, clusters, 1)) + rng.normal(size=(reps, clusters, size))
    return (noise + 0.2 * x[..., 2] > 0) * 1.0, x if own_design else x[0]


def as_frame(y, x, mask=None):
    cluster, place = np.nonzero(np.ones(y.shape, bool) if mask is None else mask)
    rows = x[cluster, place]
    return pd.DataFrame(
        {"id": cluster, "t": place + 1, "y": y[cluster, place], "arm": rows[:, 1], "x": rows[:, 2]}
    )


def quick_jit(function):
    """`jax.jit` with the compiler options of small jobs, for code that runs only a few times."""
    return jax.jit(function, compiler_options=compiler.options(Effort.QUICK))


def drawn(design, reps, seed=0, effort=Effort.QUICK):
    """The first replicates of a design of one setting, with one cluster's rows after another's."""
    (setting,) = settings(design)
    return PaddedSetting(setting, seed).generator().draws(range(reps), Plan(effort=effort))


def python(code, timeout=200, **environment):
    """What `code` prints in a new process, which does not have the run's compiled kernels."""
    command = [sys.executable, "-c", code]
    usual = {name: value for name, value in os.environ.items() if name not in CACHE_VARIABLES}
    options = {"capture_output": True, "text": True, "cwd": ROOT / "tests", "timeout": timeout}
    done = subprocess.run(command, env=usual | environment, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def command(capsys, *arguments):
    code, output = main(list(map(str, arguments))), capsys.readouterr()
    return code, output.out, output.err
