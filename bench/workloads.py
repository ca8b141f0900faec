"""Each workload checks its answers against the peer's, and then yields rows of the table."""

import itertools
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import peers
from numpy.testing import assert_allclose
from peers import Problem

import geejax

BINARY = {"family": "binomial", "corr": "exchangeable"}


class Row(NamedTuple):
    workload: str
    measure: str  # a speed-up starts with "vs"
    ratio: float
    target: float | None
    detail: str


def timed(function, repeats=5):
    """The result, the time of the first call, and the median time of the others."""
    seconds = []
    for _ in range(repeats + 1):
        begun = time.perf_counter()
        result = function()
        seconds.append(time.perf_counter() - begun)
    return result, seconds[0], float(np.median(seconds[1:]))


def latent(shape, seed=0):
    rng = np.random.default_rng(seed)
    return 0.56 * rng.normal(size=(*shape[:-1], 1)) + 0.83 * rng.normal(size=shape)


def trial_design(clusters, size):
    arm, visit = np.meshgrid(np.arange(clusters) % 2, np.arange(size), indexing="ij")
    return np.stack([np.ones_like(arm), arm, visit, arm * visit], -1).astype(float)


def frame(sizes, p, seed=0):
    """Binary outcomes in clusters of these sizes, and the formula for them."""
    rng, cluster = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    data = {f"x{j}": rng.normal(size=len(cluster)) for j in range(1, p)}
    noise = 0.4 * rng.normal(size=len(sizes))[cluster] + 0.9 * rng.normal(size=len(cluster))
    y = (0.2 * data["x1"] + noise > 0.3).astype(float)
    return "y ~ " + " + ".join(data), pd.DataFrame({"id": cluster, "y": y, **data}, copy=False)


def long_problem(data):
    x = np.c_[np.ones(len(data)), data.iloc[:, 2:]]
    wave = data.groupby("id").cumcount().to_numpy() + 1
    return Problem(data["id"].to_numpy(), wave, data["y"].to_numpy(), x, link="logit", **BINARY)


def timed_batch(y, x, options, mask=None):
    def run():
        batch = geejax.fit_batch(y, x, mask, **options)
        return batch, [batch.se(cov) for cov in options["cov"]]

    (batch, _), *seconds = timed(run)
    return batch, *seconds


def batch_beside_geepack(name, target, y, x, mask, count, options, theirs):
    batch, _, warm = timed_batch(y, x, options, mask)
    own = np.flatnonzero(batch.status == "converged")[:count]
    each = [(y[r], x[r] if x.ndim == 4 else x, None if mask is None else mask[r]) for r in own]
    answers = peers.geepack([Problem.of(*arrays, **theirs) for arrays in each])
    cov = "fij" if theirs.get("jackknife") else "robust"
    assert_allclose(batch.coef[own], [a.coef for a in answers], rtol=1e-5, atol=1e-6)
    assert_allclose(batch.se(cov)[own], [a.se for a in answers], rtol=1e-5)
    ours, peer = len(y) / warm, 1 / np.mean([answer.seconds for answer in answers])
    return Row(
        name, "vs geepack", ours / peer, target, f"{ours:,.0f} and {peer:,.1f} data sets/s"
    ), ours


def trial():
    y, x = (latent((65_536, 20, 10)) > 0) * 1.0, trial_design(20, 10)
    options, theirs = {**BINARY, "cov": ("robust", "md")}, {**BINARY, "link": "logit"}
    row, ours = batch_beside_geepack("trial", 400, y, x, None, 1000, options, theirs)
    yield row
    answers = [peers.statsmodels(Problem.of(own, x, **theirs), "bias_reduced") for own in y[:101]][
        1:
    ]
    same = geejax.fit_batch(y[1:101], x, **BINARY, moments="liang-zeger", cov="md")
    assert_allclose(same.se(), [answer.se for answer in answers], rtol=1e-5)
    peer = 1 / np.mean([answer.seconds for answer in answers])
    yield Row(
        "trial", "vs statsmodels", ours / peer, None, f"{ours:,.0f} and {peer:,.1f} data sets/s"
    )


def study():
    """Draws, fits, tests and totals, beside geepack's fits alone."""
    coef, reps = dict.fromkeys(["Intercept", "arm", "time", "arm:time"], 0), 200_000
    design = geejax.Design(clusters=20, size=10, family="binomial", rho=0.2, coef=coef)
    whole = geejax.Study(
        design, geejax.Analysis(corr="exchangeable", cov=["robust", "md"]), reps=reps
    )
    table, _, warm = timed(lambda: whole.run(progress=False), 3)
    y = geejax.sample("binomial", np.full((20, 10), 0.5), 0.2 + 0.8 * np.eye(10), size=1000)
    x = trial_design(20, 10)
    answers = peers.geepack([Problem.of(own, x, link="logit", **BINARY) for own in y])
    errors = table.query("metric == 'mean_se' and cov == 'robust'")["value"]
    assert_allclose(errors, np.mean([answer.se for answer in answers], 0), rtol=0.02)
    ours, peer = reps / warm, 1 / np.mean([answer.seconds for answer in answers])
    yield Row("study", "vs geepack", ours / peer, 300, f"{ours:,.0f} and {peer:,.1f} data sets/s")


def dental_batch():
    reps, (left, right) = 4096, np.triu_indices(32, 1)
    differ = left ^ right
    pairs = np.eye(5)[
        np.select([differ == 1, differ & 6 == 0, differ // 2 == 1, differ // 2 == 2], range(4), 4)
    ]
    rng, x = np.random.default_rng(1), np.ones((reps, 20, 32, 3))
    x[..., 1] = (np.arange(20) % 2)[:, None]
    x[..., 2] = rng.random((reps, 20, 32)) < rng.choice([4, 12, 20, 28], (reps, 20, 1)) / 32
    y = (latent(x.shape[:3]) + x @ [-0.9, 0.22, 0.2] > 0) * 1.0
    return y, x, {"family": "binomial", "corr": geejax.pairs(pairs), "cov": ("robust", "md")}, pairs


def dental():
    y, x, options, pairs = dental_batch()
    theirs = {"family": "binomial", "link": "logit", "corr": "pairs", "pairs": pairs}
    yield batch_beside_geepack("dental", 300, y, x, None, 20, options, theirs)[0]


def jackknife_batch():
    x = trial_design(50, 3)[..., :3]
    y = latent((1024, 50, 3)) + x @ [1, 3, -0.2]
    model = {"family": "gaussian", "corr": "unstructured", "corr_link": "fisherz"}
    return y, x, {**model, "cov": ("robust", "ajs", "j1s", "fij")}, model


def jackknife():
    y, x, options, model = jackknife_batch()
    theirs = {**model, "link": "identity", "jackknife": True}
    yield batch_beside_geepack("jackknife", 50, y, x, None, 40, options, theirs)[0]


def missed():
    shape = (8192, 60, 5)
    y, mask = (latent(shape) > 0) * 1.0, np.random.default_rng(2).random(shape) < 0.85
    for corr in ("ar1", "unstructured"):
        options = {"family": "binomial", "corr": corr, "cov": ("robust", "md")}
        theirs = {"family": "binomial", "corr": corr, "link": "logit"}
        name, x = f"{corr}, missed visits", trial_design(60, 5)
        yield batch_beside_geepack(name, 100, y, x, mask, 100, options, theirs)[0]


def single(formula, data, repeats=3, **options):
    return timed(
        lambda: geejax.gee(formula, data, groups="id", **BINARY, **options).tidy(), repeats
    )


def beside_geepack(formula, data, repeats=3):
    table, first, warm = single(formula, data, repeats)
    (answer,) = peers.geepack([long_problem(data)])
    assert_allclose(table["estimate"], answer.coef, rtol=1e-5, atol=1e-7)
    assert_allclose(table["std_error"], answer.se, rtol=1e-5)
    return first, warm, answer.seconds


def million():
    first, warm, peer = beside_geepack(*frame([10] * 100_000, 10), 5)
    yield Row("million", "vs geepack", peer / warm, 15, f"{warm:.2f} s and {peer:.1f} s")
    yield Row(
        "million, compiling", "vs geepack", peer / first, 3, f"{first:.2f} s and {peer:.1f} s"
    )


def wide():
    formula, data = frame([2000] * 30, 4)
    table, _, warm = single(formula, data, 9, cov="md", moments="liang-zeger")
    answer = peers.statsmodels(long_problem(data), "bias_reduced")
    assert_allclose(table["std_error"], answer.se, rtol=1e-5)
    detail = f"{warm:.3f} s and {answer.seconds:.1f} s"
    yield Row("wide", "vs statsmodels", answer.seconds / warm, 30, detail)


def columns():
    for p in (50, 200):
        first, warm, peer = beside_geepack(*frame([10] * 2000, p))
        detail = f"{warm:.2f} s and {peer:.1f} s; {first:.1f} s with compilation"
        yield Row(
            f"p = {p}, 20,000 rows", "vs geepack", peer / warm, 10 if p == 50 else None, detail
        )


def outcomes():
    _, data = frame([4] * 60, 3)
    y = latent((20_000, 60, 4)).reshape(20_000, -1).T
    options = {"groups": "id", "corr": "exchangeable"}
    table, _, warm = timed(lambda: geejax.gee_outcomes(y, "~ x1 + x2", data, **options), 3)
    base = long_problem(data)._replace(family="gaussian", link="identity")
    answers = peers.geepack([base._replace(y=own) for own in y.T[:200]])
    assert_allclose(table["std_error"][:600], np.ravel([a.se for a in answers]), rtol=1e-5)
    ours, peer = y.shape[1] / warm, 1 / np.mean([answer.seconds for answer in answers])
    yield Row(
        "20,000 outcomes",
        "vs geepack",
        ours / peer,
        None,
        f"{ours:,.0f} and {peer:,.0f} outcomes/s",
    )


def in_new_process(code):
    command = [sys.executable, "-c", code]
    done = subprocess.run(
        command, capture_output=True, text=True, timeout=900, check=True, cwd=Path(__file__).parent
    )
    return done.stdout


def scaling():
    def seconds(sizes):
        return single(*frame(sizes, 4), 5, cov="md")[2]

    base = seconds([20] * 10_000)
    for name, sizes in (("clusters", [20] * 100_000), ("cluster size", [200] * 10_000)):
        own = seconds(sizes)
        yield Row(
            f"10× the {name}",
            "time over the base's",
            own / base,
            13,
            f"{own:.3f} s and {base:.3f} s",
        )
    own = seconds([100_000, *itertools.repeat(2, 50_000)])
    yield Row(
        "100,000 among pairs",
        "time over the base's",
        own / base,
        4,
        f"{own:.3f} s and {base:.3f} s",
    )


def peak_of(code):
    """Bytes of a new process that runs this code."""
    report = 'print(next(line.split()[1] for line in open("/proc/self/status") if "VmHWM" in line))'
    return 1024 * int(in_new_process(f"import geejax, workloads as w\n{code}\n{report}"))


def _peak(sizes, p, cov):
    return peak_of(f"""
fit = geejax.gee(*w.frame({sizes}, {p}), groups="id", cov={cov!r}, **w.BINARY)
assert fit.converged and fit.se().notna().all()""")


def memory():
    peak = _peak("[10] * 10**6", 10, "robust")
    yield Row(
        "ten million rows", "peak over the design's size", peak / 8e8, 5, f"{peak / 1e9:.2f} GB"
    )
    peak = _peak("[10] * 2000", 4, "fij")
    yield Row("fij, 2,000 × 10", "peak in GiB", peak / 2**30, 2, f"{peak / 1e9:.2f} GB")


def study_memory():
    """Both are compiled with full effort, so that only their replicates differ."""
    design = "geejax.Design(clusters=10, size=5, rho=0.2, coef={'Intercept': 0, 'arm': 0})"
    few, many = (peak_of(f"geejax.Study({design}, reps={n}).run()") for n in (200_000, 20_000_000))
    detail = f"{many / 1e6:.0f} MB and {few / 1e6:.0f} MB"
    yield Row("100× the replicates", "peak over that of 200,000", many / few, 1.1, detail)


ALL = [
    trial,
    study,
    dental,
    jackknife,
    million,
    wide,
    missed,
    columns,
    outcomes,
    scaling,
    memory,
    study_memory,
]
