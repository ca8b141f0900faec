"""Rival methods in a study, its drawn data sets, and its further measures."""

import json
from dataclasses import replace

import jax
import numpy as np
import pytest
from helpers import close, command
from scipy import stats

import geejax
from geejax import Analysis, Design, GeeError, GeeWarning, Method, Study
from geejax.simulation.study import tasks

DESIGN = Design(
    clusters=[8, 10], size=3, rho=0.3, dropout=0.2, coef={"Intercept": 0.2, "arm": 0.5, "time": 0.1}
)
GEE = Analysis(cov="md", df=["k-p", "pan-wall"], estimands={"late": "arm + 2*time - 1"}, name="GEE")


def t_test(frame, seed):
    means = frame.dropna().groupby(["arm", "cluster"])["y"].mean()
    test = stats.ttest_ind(means[1], means[0])
    estimate = means[1].mean() - means[0].mean()
    return {"arm": {"estimate": estimate, "std_error": estimate / test.statistic, "df": test.df}}


STUDY = Study(
    DESIGN, [GEE, geejax.cluster_means(), Method(t_test, name="host", host=True)], reps=30
)


@pytest.fixture(scope="module")
def table():
    return STUDY.run(metrics="all")


@pytest.fixture(scope="module")
def rows():
    return STUDY.replicates(intervals=True)


def test_a_drawn_data_set_gives_its_replicates_numbers(rows):
    data = STUDY.draw(0, [4, 7])
    assert list(data) == ["replicate", "cluster", "y", "arm", "time"] and data["y"].hasnans
    fit = geejax.gee("y ~ arm + time", data[data["replicate"] == 7], groups="cluster", cov="md")
    own = rows.query("clusters == 8 and replicate == 7 and analysis == 'GEE'")
    for df in GEE.df:
        wanted = {
            "arm": fit.tidy(df=df).iloc[1],
            "late": fit.combination("arm + 2*time - 1", df=df).iloc[0],
        }
        for target, numbers in wanted.items():
            found = own[own["target"].isin([target, f"{target} = 0"]) & own["df"].isin(["", df])]
            names = ["estimate", "std_error", "df", "conf_low", "conf_high", "p_value"]
            close(found.set_index("metric")["value"][names], numbers[names], 1e-6)
    close(own.query("metric == 'truth'")["value"], [0.2, 0.5, 0.1, -0.3])


def test_the_device_and_the_host_agree_with_scipy(table, rows):
    for frame in (table, rows):
        device, host = (frame[frame["analysis"] == name] for name in ("cluster means", "host"))
        assert device["metric"].tolist() == host["metric"].tolist()
        close(device["value"], host["value"])
    assert {"bias", "coverage", "power", "mse"} <= set(table.query("analysis == 'host'")["metric"])


@pytest.mark.parametrize("where", ["analysis == 'host'", "analysis == 'GEE' and df != 'k-p'"])
def test_the_further_measures_against_their_formulas(where, table, rows):
    where += " and clusters == 10 and target == 'arm'"
    each = rows.query(where).pivot(index="replicate", columns="metric", values="value")
    found, n = table.query(where).set_index("metric")[["value", "mc_se"]], len(each)
    squares, variance, width = (
        (each.estimate - 0.5) ** 2,
        each.std_error**2,
        each.conf_high - each.conf_low,
    )
    rms, spread, mean = variance.mean() ** 0.5, each.estimate.std(), each.estimate.mean()
    covers = ((each.conf_low < mean) & (mean < each.conf_high)).mean()
    close(found.loc["mse"], [squares.mean(), squares.sem()])
    close(found.loc["rms_se"], [rms, np.sqrt(variance.var() / (4 * n * rms**2))])
    error = rms / spread * np.sqrt(variance.var() / (4 * n * rms**4) + 1 / (2 * n - 2))
    close(found.loc["se_error"], [rms / spread - 1, error])
    close(found.loc["centred_coverage"], [covers, np.sqrt(covers * (1 - covers) / n)])
    close(found.loc["width"], [width.mean(), width.sem()])


def test_a_checkpoint_holds_both_passes_and_continues(table, tmp_path, monkeypatch):
    path = tmp_path / "run.json"
    replace(STUDY, reps=20).run(metrics="all", checkpoint=path)
    close(STUDY.run(metrics="all", checkpoint=path)["value"], table["value"])
    monkeypatch.setattr(tasks.StudyRun, "prepared", None)
    close(STUDY.run(metrics="all", checkpoint=path)["value"], table["value"])
    usual = STUDY.run(checkpoint=path)
    close(usual["value"], table[table["metric"].isin(usual["metric"])]["value"])
    assert "mse" not in set(usual["metric"]) and json.loads(path.read_text())["version"] == 2


def test_a_failing_replicate_ends_no_study():
    def fragile(frame, seed):
        number = frame["replicate"][0]
        return {
            "mine": {"estimate": np.nan if number == 5 else 1 / int(number % 4), "p_value": 0.01}
        }

    study = Study(
        replace(DESIGN, truth={"mine": 0}), Method(fragile, name="odd", host=True), reps=12
    )
    with pytest.warns(GeeWarning, match="'odd' raised an error, first in .*ZeroDivision") as caught:
        found = study.run().query("clusters == 8").set_index("metric")
    assert len(caught) == 1
    assert found.loc[["bias", "size"], "failed"].tolist() == [4, 4]  # three errors and a NaN
    close(found.loc[["bias", "size"], "value"], [(2 + 3 / 2 + 3 / 3) / 8, 1])


def test_a_changed_method_meets_no_old_kernel_or_checkpoint(tmp_path):
    shift = [0.0]

    def noise(data, key):
        return {"z": {"estimate": jax.random.normal(key) + shift[0]}}

    study = Study(replace(DESIGN, clusters=8), Method(noise, name="noise"), reps=400)
    before = study.run(checkpoint=tmp_path / "run.json")
    assert before["metric"].tolist() == ["mean", "empirical_se"]
    close(before["value"], [0, 1], atol=0.2)
    shift[0] = 3.0
    close(study.run()["value"], before["value"] + [3, 0])
    with pytest.raises(GeeError, match="different study"):
        study.run(checkpoint=tmp_path / "run.json")


@pytest.mark.parametrize(
    ("message", "function"),
    [
        ("Unknown covariate 'x'", lambda data, key: data["x"]),
        ("a dict by target", lambda data, key: {"estimate": 1.0}),
        ("Did you mean 'std_error'", lambda data, key: {"arm": {"estimate": 1, "stderr": 1}}),
        (r"has shape \(8,\)", lambda data, key: {"arm": {"estimate": data["y"].mean(1)}}),
        ("jax.numpy", lambda data, key: {"arm": {"estimate": np.median(data["y"])}}),
    ],
)
def test_a_mistake_names_the_method(message, function):
    with pytest.raises(GeeError, match=f"^The method 'mine' failed.*{message}"):
        Study(DESIGN, Method(function, name="mine"), reps=2).run()


def test_a_difference_of_means_is_not_a_log_odds_ratio():
    design = Design(clusters=8, size=3, family="binomial", coef={"arm": [0, 1]}, truth={"rd": 0.23})
    methods = [geejax.cluster_means(), geejax.cluster_means(target="rd", name="named")]
    found = Study(design, methods, reps=20).run()
    metrics = found.groupby(["analysis", "coef_arm"])["metric"].agg(set)
    assert {"size", "bias"} <= metrics["cluster means", 0]
    assert metrics["cluster means", 1] == {"mean", "empirical_se", "mean_se", "power"}
    named = found.query("analysis == 'named' and coef_arm == 1").set_index("metric")["value"]
    close(named["mean"] - named["bias"], 0.23)


def test_a_true_value_for_no_target_is_reported():
    design = Design(clusters=8, size=3, family="binomial", coef={"arm": 1}, truth={"r": 0.23})
    with pytest.warns(GeeWarning, match="truth names r, which no analysis .* targets are rd"):
        Study(design, geejax.cluster_means(target="rd", name="named"), reps=20).run()


def test_one_true_value_for_two_scales_is_reported():
    design = Design(clusters=8, size=3, family="binomial", coef={"arm": 1}, truth={"arm": 0.8})
    logit = Method(lambda *_: {"arm": {"estimate": [1.0]}}, name="logit", host=True)
    with pytest.warns(GeeWarning, match="one value for arm, .* different links"):
        table = Study(design, [logit, geejax.cluster_means()], reps=20).run()
    close(table.query("analysis == 'logit' and metric == 'bias'")["value"], [0.2])


def test_cluster_means_that_differ_by_rounding_give_no_estimate():
    trial = {"clusters": 15, "size": 5, "periods": 3, "schedule": np.eye(3), "rho": 0.1}
    study = Study(Design(**trial, coef={"Intercept": 2, "arm": 1}), geejax.cluster_means(), reps=4)
    assert set(study.run()["failed"]) == {4}


def test_a_covariate_cannot_stand_for_the_replicates_numbers():
    design = replace(DESIGN, clusters=8, covariates={"replicate": np.ones((8, 3))})
    with pytest.raises(GeeError, match="their own column 'replicate'"):
        Study(design).draw()


def test_a_papers_table(table):
    own = table.query("target == 'arm' and df != 'pan-wall'")
    wide = geejax.study_table(own, ["bias", "coverage"], rows="clusters", digits=3)
    wanted = own.query("clusters == 10 and analysis == 'GEE' and metric == 'bias'").iloc[0]
    assert wide.shape == (2, 6)
    assert wide.loc["10", ("bias", "GEE")] == f"{wanted['value']:.3f} ({wanted['mc_se']:.3f})"
    assert r"\multicolumn{3}{c}{coverage}" in wide.to_latex() and "cluster means" in wide.to_html()
    assert geejax.study_table(table, "bias", rows="clusters").index.names == ["clusters", "target"]
    with pytest.raises(GeeError, match="Unknown metric 'bais'"):
        geejax.study_table(table, "bais")


def test_the_nested_loop_and_the_zip(table, rows):
    own = table.query("analysis == 'host'")
    bias, coverage, _ = geejax.plot_study(own, kind="nested-loop", metric=["bias", "coverage"]).axes
    close(bias.lines[0].get_ydata()[::2], own.query("metric == 'bias'")["value"])
    assert [axes.lines[-1].get_ydata()[0] for axes in (bias, coverage)] == [0, 0.95]
    first, _ = geejax.plot_study(rows.query("analysis == 'host'"), kind="zip").axes
    assert f"{coverage.lines[0].get_ydata()[0]:.1%} cover" in first.get_title()
    assert len(first.collections[0].get_segments()) == 30


def test_a_study_file_and_the_command(tmp_path, capsys):
    (path := tmp_path / "study.toml").write_text(
        """reps = 4
        design = {clusters = 8, size = 3, coef = {arm = 0}, random = {cluster = 1}, truth = {a = 1}}
        [[analysis]]
        test = ["wald", {wild = {reps = 9}}]
        estimands = {a = {effect = "arm"}}
        [[analysis]]
        cluster_means = "arm"
        name = "t test"
        """
    )
    design = Design(clusters=8, size=3, coef={"arm": 0}, random={"cluster": 1}, truth={"a": 1})
    analysis = Analysis(test=["wald", geejax.wild(reps=9)], estimands={"a": geejax.effect("arm")})
    wanted = Study(design, [analysis, geejax.cluster_means(name="t test")], reps=4).run(
        metrics="all"
    )
    code, out, _ = command(capsys, "simulate", path, "--metrics", "all", "--format", "json")
    assert code == 0
    close([row["value"] for row in json.loads(out)], wanted["value"])
    path.write_text(
        'design = {clusters = 8, size = 3, coef = {arm = 0}}\nanalysis.propensity = "arm ~ exit()"'
    )
    with pytest.raises(GeeError, match="exit"):
        Study.from_toml(path)


def test_a_setting_in_which_a_method_gives_nothing_keeps_a_row():
    def picky(frame, seed):
        return {"arm": {"estimate": 1}} if frame["cluster"].max() > 7 else None

    study = Study(DESIGN, Method(picky, name="picky", host=True), reps=3)
    assert study.run().groupby("clusters")["failed"].agg(list).tolist() == [[3], [0, 0, 0]]
    assert study.replicates().groupby("clusters").size().tolist() == [3, 3]


@pytest.mark.parametrize("host", [False, True])
def test_numbers_out_of_range_count_as_failures(host):
    wrong = {
        "arm": {"estimate": 0.6, "std_error": -1.0},
        "time": {"estimate": np.inf, "std_error": 1.0},
        "other": {"p_value": 2.0},
    }
    method = Method(lambda data, key: wrong, name="wrong", host=host)
    found = Study(replace(DESIGN, clusters=8), method, reps=2).run().query("used > 0")
    assert set(found["target"]) == {"arm"} and set(found["metric"]) == {
        "mean",
        "bias",
        "empirical_se",
    }


def test_rivals_share_a_panel_and_keep_their_colours(table):
    own = table.query("target == 'arm = 0' and df != 'pan-wall'")
    (legend,) = (figure := geejax.plot_study(own)).legends
    assert len(figure.axes) == 1 and legend.texts[1].get_text() == "analysis = cluster means"
    panels = geejax.plot_study(table, kind="nested-loop", metric="bias").axes[:-1]
    assert len(panels) == 4 and {axes.lines[0].get_color() for axes in panels} == {"C0"}
