"""The first answer: how much is compiled, what the cache keeps, and what a wait shows."""

import json
import time

import numpy as np
from helpers import close, python

from geejax.runtime import compiler, runner, waiting

SESSION = """
import json, geejax, jax, jax.numpy as jnp
from geejax.solver import loop
events, init = [], loop._init
def note(name, seconds, fun_name="", **_):
    if "lambda" not in fun_name:  # probes of XLA's options, which depend on its release
        events.append(name)
jax.monitoring.register_event_duration_secs_listener(note)
jax.monitoring.register_event_listener(lambda name, **_: events.append(name))
loop._init = lambda *a: events.append("traced") or init(*a)
data = geejax.load_dataset("seizure")
fit = geejax.gee("seizures ~ trt + base", data, groups="id", family="poisson", corr="exchangeable")
fit.summary(), fit.diagnostics(), fit.contrast("trt"), fit.wald("trt"), fit.anova()
errors = list(fit.se("kc"))
counts = [sum(word in name for name in events) for word in ("backend_compile", "traced", "misses")]
own = fit.se(lambda pieces: FACTOR * pieces.bread) / fit.se("model")
print(json.dumps([errors, counts, list(own)]))
"""

ANALYSIS = """
import json, geejax, jax
names, counts = [], []
def note(event, seconds, fun_name="", **_):
    if "backend_compile" in event and "lambda" not in fun_name:
        names.append(fun_name)
jax.monitoring.register_event_duration_secs_listener(note)
data, options = geejax.load_dataset("seizure"), dict(groups="id", time="period", family="poisson")
geejax.gee("seizures ~ trt", data, corr="exchangeable", **options).summary()
counts.append(len(names))
fit = geejax.gee("seizures ~ trt + age", data, corr="exchangeable", cov="md", **options)
counts.append(len(names))
fit.side_by_side()
counts.append(len(names))
geejax.compare("seizures ~ trt + age", data, corr=["independence", "exchangeable"], **options)
counts.append(len(names))
fit.calibrate("trt", reps=50, cov="md")
print(json.dumps([*counts, len(names)]))
"""


def test_each_call_of_an_analysis_compiles_few_kernels():
    """Those that are compiled ahead, on stand-in numbers, must be the ones that are then used."""
    first, second, table, comparison, calibration = np.diff([0, *json.loads(python(ANALYSIS))])
    assert first == 2  # the solver and a covariance
    assert second == 1  # one more term needs no new solver
    assert table == 3  # two kinds of refit, and all the covariances
    assert comparison == 3  # one new solver, and each model's criteria
    assert calibration == 5  # nor does the fit under the hypothesis


def test_a_rehearsal_runs_only_during_compilation_and_its_error_is_dropped():
    started = []

    def rehearsal():
        started.append(True)
        raise ValueError("stand-in numbers")

    def doubled(values):
        return 2 * values

    for _ in range(2):
        with compiler.meanwhile(rehearsal):
            assert runner.once(doubled, (), np.ones(2)).tolist() == [2, 2]
        assert started == [True]


def test_a_second_process_neither_traces_nor_compiles_and_sees_a_changed_function(tmp_path):
    def session(factor):
        return json.loads(python(f"FACTOR = {factor}\n{SESSION}", GEEJAX_CACHE=str(tmp_path)))

    (errors, (kernels, traced, _), doubled), (again, (_, *repeated), tripled) = map(session, (4, 9))
    assert kernels <= 5 and traced == 1  # the solver and four results
    assert again == errors and repeated == [0, 0]
    close(doubled, [2] * 3)
    close(tripled, [3] * 3)
    for path in tmp_path.rglob("trace-*"):
        path.write_bytes(path.read_bytes()[:200])
    assert session(4)[0] == errors


def test_only_a_long_wait_is_shown(monkeypatch, capsys):
    monkeypatch.delenv("GEEJAX_QUIET")
    monkeypatch.setattr(waiting, "PATIENCE", 1e9)
    with waiting.activity("fitting"):
        time.sleep(0.25)
    monkeypatch.setattr(waiting, "PATIENCE", 0)
    with waiting.activity(None), waiting.activity("compiling"):
        time.sleep(0.25)
    assert capsys.readouterr().err == ""
    with waiting.activity("fitting"), waiting.activity("compiling"):
        while not (shown := capsys.readouterr()).err:
            time.sleep(0.05)
    assert shown.err.startswith("geejax: fitting") and not shown.out
