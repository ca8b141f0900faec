"""A study's table, against closed forms and direct fits."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from helpers import close, drawn
from samples.studies import STUDY, cell
from scipy import stats

import geejax
from geejax import Analysis, Design, GeeError, Study
from geejax.runtime.plan import Effort
from geejax.simulation.design.grid import settings
from geejax.simulation.study import tasks


def near(row, wanted):
    assert abs(row["value"] - wanted) < 3.5 * row["mc_se"]


@pytest.fixture(scope="module")
def table():
    return STUDY.run()


def test_two_gaussian_arms_have_closed_forms(table):
    spread, cut = np.sqrt((1 + 2 * 0.3) / 3 * 2 / 5), stats.t.ppf(0.975, 8)
    near(cell(table, coef_arm=0, cov="robust", df="normal", metric="size"), 0.1177)
    near(cell(table, coef_arm=0, cov="df", df="k-p", metric="size"), 0.05)
    near(
        cell(table, coef_arm=1, cov="df", df="k-p", metric="power"),
        stats.ncf.sf(cut**2, 1, 8, spread**-2),
    )
    near(cell(table, coef_arm=1, cov="df", df="k-p", target="arm", metric="coverage"), 0.95)
    near(cell(table, coef_arm=1, target="arm", metric="bias"), 0)
    near(cell(table, coef_arm=1, target="arm", metric="empirical_se"), spread)
    near(
        cell(table, coef_arm=1, cov="df", target="arm", metric="mean_se"),
        spread * stats.chi.mean(8) / 8**0.5,
    )
    assert len(geejax.plot_study(table, x="coef_arm").axes[0].containers) == 4


def test_chunks_threads_tasks_and_other_settings_change_nothing(table, monkeypatch):
    monkeypatch.setattr(tasks, "TASK_ROWS", 2**15)
    alone = replace(STUDY, designs=replace(STUDY.designs[0], coef={"Intercept": 0, "arm": 1}))
    close(
        alone.run(chunk_size=100, threads=1)["value"],
        table.loc[table["coef_arm"] == 1, "value"],
        1e-9,
    )


def test_replicates_and_selections_equal_direct_fits():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(12, 3)) + rng.normal(size=(12, 1)) / 2
    x = rng.normal(size=(12, 3))
    mask = rng.random((12, 3)) < 0.9
    design = Design(
        clusters=12,
        size=3,
        coef={"Intercept": 0, "x": 0},
        generate=lambda *_: {"y": y, "x": x, "mask": mask},
    )
    study = Study(design, Analysis(corr=["exchangeable", "ar1"], cov="md", criteria="qic"), reps=2)
    rows = study.replicates()
    data = {"id": np.nonzero(mask)[0], "t": np.nonzero(mask)[1], "y": y[mask], "x": x[mask]}
    direct = geejax.gee("y ~ x", data, groups="id", time="t", corr="ar1", cov="md")
    close(
        cell(rows, replicate=1, working="ar1", metric="p_value")["value"], direct.wald("x").p_value
    )
    qic = geejax.compare(
        "y ~ x", data, groups="id", time="t", corr=["exchangeable", "ar1"]
    ).set_index("corr")["qic"]
    close(cell(rows, replicate=0, working="ar1", metric="criterion")["value"], qic["ar1"])
    assert cell(study.run(), working=qic.idxmin(), metric="selected")["value"] == 1


def test_random_covariates_dropout_and_unequal_sizes():
    covariates = {"x": "normal(1, 2)", "c": "bernoulli(0.3) per cluster"}
    coef = {"Intercept": 0.2, "x": 0.1, "c:time": 0.2}
    design = Design(
        clusters=10,
        size={2: 0.4, 4: 0.6},
        family="poisson",
        coef=coef,
        rho=0.3,
        dropout=0.2,
        covariates=covariates,
    )
    (setting,) = settings(design)
    draws = jax.tree.map(
        lambda a: a.reshape(3000, 10, 4).swapaxes(1, 2), drawn(design, 3000, effort=Effort.FULL)
    )
    assert list(setting.sizes) == [2] * 4 + [4] * 6
    close(draws.mask.mean((0, 2)), 0.8 ** np.arange(4), 0.03)
    x, c = draws.covariates["x"], draws.covariates["c"]
    close([x.mean(), x.std(), c.mean()], [1, 2, 0.3], 0.03)
    mean = np.exp(0.2 + 0.1 * x + 0.2 * c * np.arange(4)[:, None])
    e = (draws.y - mean) / np.sqrt(mean)
    close(np.einsum("rjk,rlk->jl", e, e) / 30_000, np.where(np.eye(4), 1, 0.3), 0, 0.03)


def test_failures_are_counted_by_cause():
    design = Design(clusters=6, size=3, family="binomial", coef={"Intercept": -1.5, "arm": 0})
    row = cell(Study(design, reps=1000).run(), metric="size")
    empty_arm = (1 / (1 + np.exp(-1.5))) ** 9
    assert row["failed"] == row["failed_separated"] == 1000 - row["used"]
    assert abs(row["failed"] / 1000 - (1 - (1 - empty_arm) ** 2)) < 0.05


def test_an_impossible_random_design_is_refused():
    design = Design(
        clusters=10, size=3, family="binomial", coef={"x": 2}, rho=0.6, covariates={"x": "normal"}
    )
    with pytest.raises(GeeError, match="Replicate 0 cannot be drawn.*feasible bounds"):
        Study(design, reps=5).run()


def test_clusters_needed_matches_the_t_test():
    def power(k):
        return stats.ncf.sf(stats.f.ppf(0.95, 1, k - 2), 1, k - 2, k / 4 * 3 / 1.6 * 1.5**2)

    design = Design(clusters=10, size=3, coef={"Intercept": 0, "arm": 1.5}, rho=0.3)
    goal = (power(8) + power(10)) / 2
    assert (
        Study(design, Analysis(cov="df", df="k-p"), reps=3000).clusters_needed(goal).clusters == 10
    )
