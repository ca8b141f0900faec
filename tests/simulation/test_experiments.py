"""A study's totals are made on the device, and equal those of its replicates one by one."""

import jax
import numpy as np
import pytest
from helpers import close, drawn
from scipy import stats

from geejax import Analysis, Design, Study, bootstrap, cluster_means, fit_batch
from geejax.runtime import runner
from geejax.simulation.experiment.analyses import CompiledAnalysis

DESIGN = Design(
    clusters=12,
    size=3,
    family="binomial",
    rho=0.3,
    dropout=0.1,
    coef={"Intercept": 0, "arm": 0, "x": 0.2},
    covariates={"x": "bernoulli(0.5)"},
)
ANALYSIS = Analysis(corr=["exchangeable", "ar1"], cov="md", df=["k-p", "pan-wall"], criteria="cic")


def test_totals_equal_those_of_the_replicates_with_stragglers_and_rescues():
    study = Study(DESIGN, ANALYSIS, reps=1100)  # more than a chunk
    table, rows = study.run(), study.replicates()
    assert table["shrunk"].any() and table["failed"].any()
    keys = ["working", "cov", "df", "target"]
    for metrics, item, function in [
        (["mean"], "estimate", "mean"),
        (["empirical_se"], "estimate", "std"),
        (["mean_se"], "std_error", "mean"),
        (["coverage"], "covered", "mean"),
        (["size", "power"], "p_value", lambda p: (p.dropna() < 0.05).mean()),
    ]:
        found = table[table["metric"].isin(metrics)].set_index(keys)
        each = rows[rows["metric"] == item].groupby(keys)["value"]
        close(found["value"], each.agg(function)[found.index])
        close(found["used"], each.count()[found.index])
    cic = rows.query("metric == 'criterion'").pivot(
        index="replicate", columns="working", values="value"
    )
    chosen = table.query("metric == 'selected' and working == 'ar1'")["value"]
    close(chosen, [(cic.dropna()["ar1"] < cic.dropna()["exchangeable"] - 1e-7).mean()])


def test_a_further_replicate_moves_a_few_bytes_even_with_rescues(monkeypatch):
    analyses = [ANALYSIS, Analysis(corr="unstructured", name="other"), cluster_means()]
    moved, call, put, to_host = [], runner.call, jax.device_put, np.asarray

    def count(tree, kind):
        moved.extend(leaf.nbytes for leaf in jax.tree.leaves(tree) if isinstance(leaf, kind))

    monkeypatch.setattr(runner, "call", lambda *a: count(a[4:], np.ndarray) or call(*a))
    monkeypatch.setattr(jax, "device_put", lambda *a: count(a[0], np.ndarray) or put(*a))
    monkeypatch.setattr(np, "asarray", lambda *a, **k: count(a[0], jax.Array) or to_host(*a, **k))

    def traffic(reps):
        moved.clear()
        assert Study(DESIGN, analyses, reps=reps).run()["shrunk"].any()
        return sum(moved)

    traffic(1024)
    assert 4 <= (traffic(2048) - traffic(1024)) / 1024 < 16


@pytest.mark.filterwarnings("ignore::geejax.GeeWarning")
@pytest.mark.parametrize("cov, reps", [("md", 400), ("fij", 24), ("j1s", 24)])
def test_rescues_and_refits_stay_on_the_device_and_equal_a_batch_s(cov, reps, monkeypatch):
    coef = {"Intercept": 0, "time": 0}
    design = Design(clusters=7, size=3, family="binomial", rho=0.5, dropout=0.2, coef=coef)
    draws, x = drawn(design, reps), np.tile(np.c_[np.ones(3), np.arange(3)], (7, 1, 1))
    y, mask = (values.reshape(reps, 7, 3) for values in (draws.y, draws.mask))
    batch = fit_batch(y, x, mask, family="binomial", corr="unstructured", cov=cov)
    assert (batch.status == "correlation-shrunk").sum() > 2

    monkeypatch.setattr(CompiledAnalysis, "solve", None)
    rows = Study(design, Analysis(corr="unstructured", cov=cov), reps=reps).replicates()
    rows = rows.query("target == 'time'").set_index("metric")
    assert list(rows.loc["estimate", "status"]) == list(batch.status)
    for metric, wanted in (("estimate", batch.coef), ("std_error", batch.se())):
        close(rows.loc[metric, "value"][batch.converged], wanted[batch.converged, 1], 1e-5, 1e-7)


@pytest.mark.parametrize("cov", ["fij", "j1s"])
def test_totals_of_joint_jackknives_equal_those_of_the_replicates(cov):
    design = Design(clusters=10, size=3, rho=0.3, coef={"Intercept": 0, "arm": 0})
    study = Study(design, Analysis(corr="exchangeable", cov=cov, part="all"), reps=8)
    found = study.run().query("metric == 'mean_se'").set_index("target")["value"]
    each = study.replicates().query("metric == 'std_error'").groupby("target")["value"]
    close(found, each.mean()[found.index])


def test_a_replicate_that_loses_clusters_has_its_own_df_and_bootstrap():
    def generate(key, clusters, size):
        kept = jax.random.uniform(key, (clusters, 1)) < 0.6
        return {"mask": kept | (np.arange(clusters) < 4)[:, None]}

    design = Design(clusters=10, size=3, rho=0.3, coef={"Intercept": 0}, generate=generate)
    cov, reps = bootstrap(reps=20), 24
    analysis = Analysis(cov=cov, df="k-p", hypotheses="Intercept = 0")
    study, draws = Study(design, analysis, reps=reps), drawn(design, reps)
    y, mask = draws.y.reshape(reps, 10, 3), draws.mask.reshape(reps, 10, 3)
    clusters = mask.any(2).sum(1)
    errors = []
    for kept in (values[rows.any(1)].mean(1) for values, rows in zip(y, mask, strict=True)):
        picks = [
            np.random.default_rng([0, b]).integers(len(kept), size=len(kept)) for b in range(20)
        ]
        errors.append(kept[np.array(picks)].mean(1).std(ddof=1))
    statistic = (y * mask).sum((1, 2)) / (3 * clusters) / errors
    assert clusters.min() < 7
    close(study.run().query("metric == 'mean_se'")["value"], [np.mean(errors)])
    p_values = study.replicates().query("metric == 'p_value'")["value"]
    close(p_values, 2 * stats.t.sf(abs(statistic), clusters - 1))


def test_a_constant_chance_of_dropout_does_not_read_a_masked_outcome():
    def masks(fill):
        def generate(key, clusters, size):
            return {"y": np.where(np.arange(size) == 1, fill, 1.0), "mask": np.arange(size) != 1}

        design = Design(clusters=200, size=4, coef={"Intercept": 0}, dropout=0.3, generate=generate)
        return drawn(design, 20).mask.reshape(-1, 4).mean(0)

    close(masks(np.nan), masks(0.0))
    close(masks(np.nan), [1, 0, 0.7**2, 0.7**3], atol=0.03)
