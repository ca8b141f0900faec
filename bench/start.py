"""How soon the first answer comes: whole processes, and one small fit."""

import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import peers
from numpy.testing import assert_allclose
from workloads import BINARY, Row, frame, timed

import geejax

ROOT = Path(__file__).parents[1]
FIRST_RELEASE = "43bc6d0"


def _in_turns(commands, rounds):
    """Each process's last output and median time, after a round that fills the caches.

    A command is a folder from which to import geejax, and Python's arguments.
    """
    unset = ("GEEJAX_CACHE", "JAX_COMPILATION_CACHE_DIR", "PYTHONDONTWRITEBYTECODE")
    environment = {name: value for name, value in os.environ.items() if name not in unset}

    def process(source, *arguments):
        begun = time.perf_counter()
        output = subprocess.check_output(
            [sys.executable, *arguments],
            env=environment | {"PYTHONPATH": str(source), "GEEJAX_QUIET": "1"},
            cwd=ROOT / "bench",
            text=True,
            timeout=900,
        )
        return output, time.perf_counter() - begun

    every = [[process(*command) for command in commands] for _ in range(rounds + 1)][1:]
    seconds = np.median([[taken for _, taken in own] for own in every], 0)
    return [output for output, _ in every[-1]], seconds


def _beside_release(trial, old, folder):
    commands = [
        (source, "analysis.py", trial, *cache)
        for source, name in ((ROOT, "new"), (old, "old"))
        for cache in ((), (folder / name,))
    ]
    outputs, (own, cached, released, released_cached) = _in_turns(commands, 3)
    errors = np.array([output.splitlines()[-1].split() for output in outputs], float)
    assert_allclose(errors, errors[[2] * 4], rtol=1e-8)
    for name, measure, ours, theirs, target in (
        ("", "", own, released, 1 / 2),
        (", cached", "", cached, released, 1 / 3),
        (", cached", " with its cache", cached, released_cached, None),
    ):
        yield Row(
            f"analysis of {trial}{name}",
            f"time over 0.1.0's{measure}",
            ours / theirs,
            target,
            f"{ours:.1f} s and {theirs:.1f} s",
        )


def analysis():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        archive = subprocess.check_output(["git", "archive", FIRST_RELEASE, "geejax"], cwd=ROOT)
        subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
        for trial in ("respiratory", "seizure"):
            yield from _beside_release(trial, folder, folder / "caches")


def cold():
    read = f"import pandas; data = pandas.read_csv({str(ROOT / 'tests/reference/visits.csv')!r})"
    ours = f"""import geejax; {read}
print(geejax.gee("y ~ arm + x + t", data, groups="id", time="t", **{BINARY}).summary())"""
    theirs = f"""import statsmodels.api as sm; {read}
model = sm.GEE.from_formula("y ~ arm + x + t", "id", data, family=sm.families.Binomial(),
                            cov_struct=sm.cov_struct.Exchangeable())
print(model.fit().summary())"""
    own, peer = _in_turns([(ROOT, "-c", ours), (ROOT, "-c", theirs)], 7)[1]
    yield Row(
        "new process", "time over statsmodels'", own / peer, 1.2, f"{own:.2f} s and {peer:.2f} s"
    )


def small():
    formula, data = frame([4] * 30, 3)
    ours = partial(geejax.gee, formula, data, groups="id", **BINARY)
    turns = [(timed(ours, 50), peers.geeglm(formula, data, 50)) for _ in range(15)]
    (fit, first, _), answer = turns[0]
    assert_allclose(fit.coef, answer.coef, rtol=1e-5, atol=1e-7)
    assert_allclose(fit.se(), answer.se, rtol=1e-5)
    warm, peer = np.median([(own[2], theirs.seconds) for own, theirs in turns], 0)
    detail = f"{1e3 * warm:.1f} ms and {1e3 * peer:.1f} ms; {first:.1f} s with compilation"
    yield Row("one small fit", "vs geeglm", peer / warm, 1, detail)


ALL = [small, cold, analysis]
