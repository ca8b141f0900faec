"""How soon the first answer comes: whole processes, and one small fit."""

import os
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

import numpy as np
import peers
from numpy.testing import assert_allclose
from workloads import BINARY, Row, frame, timed

import geejax

ROOT = Path(__file__).parents[1]
FIRST_RELEASE, LAST_RELEASE = "43bc6d0", "cbb71d2"
TIMED = {  # programs that define `run`, which gives standard errors
    "trial": """y, x = (latent((65_536, 20, 10)) > 0) * 1.0, trial_design(20, 10)
run = lambda: geejax.fit_batch(y, x, **BINARY, cov=("robust", "md")).se("md")[0]""",
    "million": """formula, data = frame([10] * 100_000, 10)
run = lambda: geejax.gee(formula, data, groups="id", **BINARY).tidy()["std_error"]""",
    **{
        name: f"""y, x, options, _ = {name}_batch()
run = lambda: geejax.fit_batch(y, x, **options).se()[0]"""
        for name in ("dental", "jackknife")
    },
}
ON_REQUEST = """import sys, time
from workloads import *
{}
print(flush=True)
for _ in sys.stdin:
    begun = time.perf_counter()
    errors = run()
    print(time.perf_counter() - begun, *errors, flush=True)"""


def _environment(source):
    unset = ("GEEJAX_CACHE", "JAX_COMPILATION_CACHE_DIR", "PYTHONDONTWRITEBYTECODE")
    kept = {name: value for name, value in os.environ.items() if name not in unset}
    return kept | {"PYTHONPATH": str(source), "GEEJAX_QUIET": "1"}


def _call_by_call(program, sources, calls):
    """For each source and call, its time and results. Live processes take turns at each call."""
    command = [sys.executable, "-c", ON_REQUEST.format(program)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with ExitStack() as stack:
        started = (
            subprocess.Popen(command, env=_environment(s), cwd=ROOT / "bench", **pipes)
            for s in sources
        )
        processes = list(map(stack.enter_context, started))
        for process in processes:
            process.stdout.readline()

        def call(process):
            print(file=process.stdin, flush=True)
            return process.stdout.readline().split()

        steps = ((-1) ** number for number in range(calls))
        return np.array([[*map(call, processes[::s])][::s] for s in steps], float).swapaxes(0, 1)


def _in_turns(commands, rounds):
    """Each process's outputs and median time, after a round that fills the caches.

    A command is a folder from which to import geejax, and Python's arguments.
    """

    def process(source, *arguments):
        begun = time.perf_counter()
        output = subprocess.check_output(
            [sys.executable, *arguments],
            env=_environment(source),
            cwd=ROOT / "bench",
            text=True,
            timeout=900,
        )
        return output, time.perf_counter() - begun

    def turn(step):
        """Every other round goes backward, so that the machine's drift favours no command."""
        return [process(*command) for command in commands[::step]][::step]

    every = [turn((-1) ** number) for number in range(rounds + 1)][1:]
    seconds = np.median([[taken for _, taken in runs] for runs in every], 0)
    return [[output for output, _ in runs] for runs in zip(*every, strict=True)], seconds


def _last_numbers(outputs):
    """The numbers on each output's last line, by command and round."""
    return np.array([[text.splitlines()[-1].split() for text in runs] for runs in outputs], float)


@contextmanager
def _source_of(commit):
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit, "geejax"], cwd=ROOT)
        subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
        yield Path(folder)


def _beside_release(trial, old, folder):
    commands = [
        (source, "analysis.py", trial, *cache)
        for source, name in ((ROOT, "new"), (old, "old"))
        for cache in ((), (folder / name,))
    ]
    outputs, (own, cached, released, released_cached) = _in_turns(commands, 3)
    errors = _last_numbers(outputs)
    assert_allclose(errors, errors[[2] * 4], rtol=1e-8)
    for name, measure, ours, theirs, target in (
        ("", "", own, released, 0.35),
        (", cached", "", cached, released, 0.2),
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
    with _source_of(FIRST_RELEASE) as folder:
        for trial in ("respiratory", "seizure"):
            yield from _beside_release(trial, folder, folder / "caches")


def release():
    """That nothing has become slower since the last release."""

    def row(name, ours, theirs):
        detail = f"{ours:.2f} s and {theirs:.2f} s"
        return Row(name, "time over the last release's", ours / theirs, 1, detail)

    with _source_of(LAST_RELEASE) as old:
        for name, program in TIMED.items():
            new, was = np.stack([_call_by_call(program, (ROOT, old), 8) for _ in range(3)], 1)
            assert_allclose(new[..., 1:], was[..., 1:], rtol=1e-8)
            yield row(name, new[:, 1:, 0].mean(), was[:, 1:, 0].mean())
            yield row(f"{name}, compiling", new[:, 0, 0].mean(), was[:, 0, 0].mean())
        for trial in ("respiratory", "seizure"):
            outputs, seconds = _in_turns([(at, "analysis.py", trial) for at in (ROOT, old)], 8)
            assert_allclose(*_last_numbers(outputs), rtol=1e-8)
            yield row(f"analysis of {trial}", *seconds)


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


ALL = [small, cold, analysis, release]
