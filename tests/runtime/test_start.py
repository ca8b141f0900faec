"""The first answer: how much is compiled, what the cache keeps, and what a wait shows."""

import json
import time

from helpers import close, python

from geejax.runtime import waiting

SESSION = """
import json, geejax, jax, jax.numpy as jnp
from geejax.engine import solver
events, init = [], solver._init
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
jax.monitoring.register_event_listener(lambda name, **_: events.append(name))
solver._init = lambda *a: events.append("traced") or init(*a)
data = geejax.load_dataset("seizure")
fit = geejax.gee("seizures ~ trt + base", data, groups="id", family="poisson", corr="exchangeable")
fit.summary(), fit.diagnostics(), fit.contrast("trt"), fit.wald("trt"), fit.anova()
errors = list(fit.se("kc"))
counts = [sum(word in name for name in events) for word in ("backend_compile", "traced", "misses")]
own = fit.se(lambda pieces: FACTOR * pieces.bread) / fit.se("model")
print(json.dumps([errors, counts, list(own)]))
"""


def test_a_second_process_neither_traces_nor_compiles_and_sees_a_changed_function(tmp_path):
    def session(factor):
        return json.loads(python(f"FACTOR = {factor}\n{SESSION}", GEEJAX_CACHE=str(tmp_path)))

    (errors, (kernels, traced, _), doubled), (again, (_, *repeated), tripled) = map(session, (4, 9))
    assert kernels <= 7 and traced == 1  # the solver, four results, and probes of XLA's options
    assert again == errors and repeated == [0, 0]
    close(doubled, [2] * 3), close(tripled, [3] * 3)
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
