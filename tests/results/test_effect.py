"""A trial's standardised effect, against MRStdLCRT's values, closed forms and a loop of fits."""

import numpy as np
import pandas as pd
import pytest
from helpers import REFERENCE, RESEARCH, close
from samples.panels import panel
from scipy import special, stats

import geejax
from geejax import GeeError, GeeWarning

WEDGE = pd.read_csv(REFERENCE / "wedge.csv")
EVERY = ["person", "cluster", "period", "cell"]
UNEQUAL = (
    panel(9, 8).query("t <= 2 + id % 5").eval("w = 1 + id % 4").eval("event = (id + band + t) % 2")
)


def wedge(outcome="score", data=WEDGE, **options):
    return geejax.gee(f"{outcome} ~ C(period) + treat + x", data, groups="cluster", **options)


def parallel(formula, data=UNEQUAL, **options):
    return geejax.gee(formula, data, groups="id", tol=1e-10, **options)


def jackknifed(estimator, data, groups="id"):
    deleted = np.array([estimator(data[data[groups] != k]) for k in data[groups].unique()])
    return estimator(data), (len(deleted) - 1) * np.cov(deleted.T, bias=True)


def test_the_reference_values():
    table = wedge().effect("treat", period="period", average=EVERY)
    close(table[["estimate", "std_error"]].T, list(RESEARCH["effect_of_score"].values()), 1e-6)
    clusters = WEDGE["cluster"].nunique()
    close(table["p_value"], 2 * stats.t.sf(abs(table["statistic"]), clusters - 1))
    assert "same chance of each treatment in a period" in repr(table)
    ratio = wedge("y", family="binomial").effect(
        "treat", period="period", average=EVERY, kind="ratio"
    )
    on_log_scale = [np.log(ratio["estimate"]), ratio["std_error"] / ratio["estimate"]]
    close(on_log_scale, list(RESEARCH["effect_of_y"].values()), 1e-6)


@pytest.mark.parametrize("formula", ["y ~ arm", "y ~ 1"])
def test_without_covariates_any_model_gives_the_plain_means(formula):
    def plain(data):
        people = data.groupby("arm")["y"].mean()
        clusters = data.groupby(["arm", "id"])["y"].mean().groupby("arm").mean()
        return np.array([people[1] - people[0], clusters[1] - clusters[0]])

    table = parallel(formula, corr="exchangeable").effect("arm", average=["person", "cluster"])
    estimate, vcov = jackknifed(plain, UNEQUAL)
    close(table["estimate"], estimate)
    close(table.attrs["vcov"], vcov)
    t = np.diff(estimate)[0] / np.sqrt([-1, 1] @ vcov @ [-1, 1])
    close(table.attrs["test"].p_value, 2 * stats.t.sf(abs(t), 8))


def test_three_weighted_arms_against_a_loop_of_fits():
    data = UNEQUAL.assign(arm=np.array(["c", "a", "b"])[UNEQUAL["id"] % 3])
    options = {"family": "binomial", "sampling_weights": "w"}

    def log_odds_ratios(data):
        fit, means = parallel("event ~ arm + x", data, **options), []
        weight = data["w"] / data.groupby("id")["w"].transform("size")
        for arm in "abc":
            predicted, own = fit.predict(data.assign(arm=arm)), weight * (data["arm"] == arm)
            residual = np.average(data["event"] - predicted, weights=own)
            means.append(special.logit(np.average(predicted, weights=weight) + residual))
        return np.array(means[1:]) - means[0]

    fit = parallel("event ~ arm + x", data.sample(frac=1, random_state=0), **options)
    table, (logs, vcov) = (
        fit.effect("arm", average="cluster", kind="odds-ratio"),
        jackknifed(log_odds_ratios, data),
    )
    assert list(table["contrast"]) == ["b vs a", "c vs a"]
    close(np.log(table["estimate"]), logs)
    close(table["std_error"] / table["estimate"], np.sqrt(vcov.diagonal()))


def test_totals_and_levels_have_the_effect_of_their_rows():
    options = {"period": "period", "average": EVERY}
    totals = WEDGE.groupby(["cluster", "period", "treat"])["y"].agg(["sum", "size"]).reset_index()
    model = {"groups": "cluster", "family": "binomial"}
    wanted = geejax.gee("y ~ period + treat", WEDGE, **model).effect("treat", **options)
    found = geejax.gee("sum ~ period + treat", totals, trials="size", **model).effect(
        "treat", **options
    )
    levels = geejax.gee("y ~ period + treat", WEDGE, groups="cluster", family="ordinal").effect(
        "treat", **options
    )
    for table in (found, levels[levels["level"] == 1]):
        close(table[["estimate", "std_error"]], wanted[["estimate", "std_error"]], 1e-6)
        close(table.attrs["test"].statistic, wanted.attrs["test"].statistic, 1e-5)
        assert table.attrs["test"].df_num == 3


def test_clusters_of_one_size_have_one_effect(tmp_path):
    table = parallel("y ~ arm + x", panel(10)).effect("arm", average=["person", "cluster"])
    close(table["estimate"][0], table["estimate"][1])
    assert table.attrs["test"].p_value == 1
    table.to_parquet(tmp_path / "effect.parquet")
    assert pd.read_parquet(tmp_path / "effect.parquet").attrs["test"]["p_value"] == 1


@pytest.mark.filterwarnings("ignore:.*leverage:geejax.GeeWarning")
def test_a_failed_deletion_is_named_and_counted():
    fit = parallel("y ~ arm + I(id == 4)")
    with pytest.warns(GeeWarning, match=r"the effect failed in 1 of 9 deletions \(cluster 4\)"):
        assert fit.effect("arm").attrs["failed"] == 1


@pytest.mark.parametrize(
    ("variable", "options", "cause"),
    [
        ("treat", {}, "varies within cluster 1.*pass period="),
        ("x", {"period": "period"}, "varies within cluster 1 in period"),
        ("treat", {"average": "cell"}, "with period="),
        ("treat", {"average": "people"}, "Unknown average"),
        ("late", {"period": "period"}, "No period has every value"),
        ("lone", {}, "Without cluster 1 "),
        ("one", {}, "has 1"),
    ],
)
def test_requests_that_have_no_answer_say_why(variable, options, cause):
    data = WEDGE.assign(late=WEDGE["period"] > 2, lone=WEDGE["cluster"] == 1, one=1)
    with pytest.raises(GeeError, match=cause):
        wedge(data=data).effect(variable, **options)


def test_dropout_weights_are_not_ignored():
    with pytest.raises(GeeError, match="cannot allow for dropout"):
        parallel("left ~ arm", panel(), dropout="~ lag(left)").effect("arm")


def test_dropped_rows_and_an_exposure_are_spoken_of():
    assert "completely at random" in parallel("left ~ arm").effect("arm").assumptions
    with pytest.warns(GeeWarning, match="not rates"):
        parallel("band ~ arm", family="poisson", exposure="w").effect("arm")


def test_another_column_that_carries_the_treatment_is_noticed():
    labelled = UNEQUAL.assign(label=UNEQUAL["arm"].map({0: "usual", 1: "new"}))
    with pytest.raises(GeeError, match="Other terms of the model determine 'label'"):
        parallel("y ~ arm", labelled).effect("label")
    start = WEDGE["period"].where(WEDGE["treat"] == 1).groupby(WEDGE["cluster"]).transform("min")
    data = WEDGE.assign(x=(WEDGE["period"] - start + 1).clip(lower=0))
    with pytest.warns(GeeWarning, match="x alone tells the treatments apart"):
        wedge(data=data).effect("treat", period="period")
