"""Each of many outcomes gets what `gee` gives it alone."""

import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import close
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from samples.categories import GRADES, WORDS, Y, graded
from statsmodels.stats.multitest import multipletests

import geejax
from geejax.api import outcome_fits
from geejax.packing import padding

rng, row = np.random.default_rng(0), np.arange(120)
DATA = pd.DataFrame({"id": row // 4, "t": row % 4, "arm": row // 4 % 2, "x": rng.normal(size=120)})
DATA = DATA.assign(n=rng.integers(1, 9, 120), dose=np.array(list("abc"))[DATA["id"] % 3])
DATA["y"] = DATA["x"] + rng.normal(size=30).repeat(4) + rng.normal(size=120)
GAPS = {
    "none": row < 0,
    "scattered": rng.random(120) < 0.15,
    "a visit": DATA["t"] == 1,
    "the last visit": DATA["t"] == 3,
    "every other visit": DATA["t"] % 2 == 1,
    "a pair of visits": DATA["t"] == 3 * DATA["arm"],
    "a level": DATA["dose"] == "a",
    "an arm": DATA["arm"] == 1,
    "clusters": DATA["id"] < 4,
    "nearly all clusters": DATA["id"] > 2,
    "the largest x": DATA["x"] > 1,
    "all": row >= 0,
}
FORMULAS = [
    "~ arm + x",
    "~ dose",
    "~ arm + I(x - x.mean())",
    "~ arm + scale(x)",
    "~ arm + x + offset(np.log(n))",
]
OPTIONS = [
    {"corr": "exchangeable", "cov": "md", "df": "k-p"},
    {"corr": "ar1"},
    {"corr": "ar1", "time": "t"},
    {"corr": "unstructured", "time": "t"},
]


def assert_as_alone(data, names, formula, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", geejax.GeeWarning)
        table = geejax.gee_outcomes(names, formula, data, groups="id", **options)
        assert list(table["outcome"].unique()) == names
        for name, own in table.groupby("outcome"):
            try:
                alone = geejax.gee(f"`{name}` {formula}", data, groups="id", **options)
                want = alone.tidy()
            except geejax.GeeError:
                assert (own["status"] == "invalid-data").all(), name
                assert own["estimate"].isna().all()
                continue
            assert list(own["term"]) == list(want["term"]), name
            assert (own["status"] == alone.status).all(), name
            if alone.converged:
                assert_allclose(own[want.columns[1:]], want.iloc[:, 1:], 1e-5, 1e-7, err_msg=name)


@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.sampled_from(FORMULAS), st.sampled_from(OPTIONS), st.permutations(list(GAPS)))
def test_whatever_rows_an_outcome_lacks(formula, options, names):
    data = DATA.assign(**{name: DATA["y"].mask(GAPS[name]) for name in names})
    assert_as_alone(data, names, formula, **options)


def test_binary_outcomes_of_any_type_and_those_that_are_refused():
    event = DATA["y"] > 0
    data = DATA.assign(
        flag=event.astype("boolean").mask(GAPS["scattered"]),
        word=event.map({True: "yes", False: "no"}).mask(GAPS["clusters"]),
        three=DATA["dose"],
    )
    assert_as_alone(data, ["flag", "three", "word", "n"], "~ arm + x", family="binomial")


def test_a_row_that_spoils_one_outcome_spares_those_without_it():
    data = DATA.assign(t=DATA["t"].mask(row == 1, 0), z=DATA["y"].mask(row == 1))
    assert_as_alone(data, ["y", "z"], "~ arm + x", corr="ar1", time="t")
    with pytest.raises(geejax.GeeError, match="two rows at time"):
        geejax.gee_outcomes(["y"], "~ arm + x", data, groups="id", corr="ar1", time="t")


@pytest.mark.parametrize("corr", ["exchangeable", "ar1"])
def test_scattered_gaps_stay_in_one_batch(corr, monkeypatch):
    batches, solve = [], outcome_fits.solve
    monkeypatch.setattr(outcome_fits, "solve", lambda *a: batches.append(1) or solve(*a))
    rng = np.random.default_rng(1)
    y = DATA[["y"]].to_numpy() + rng.normal(size=(120, 300))
    y[rng.random(y.shape) < 0.1] = np.nan
    options = {"groups": "id", "time": "t", "corr": corr}
    table = geejax.gee_outcomes(y, "~ arm + np.sqrt(t)", DATA, **options)
    alone = geejax.gee("y ~ arm + np.sqrt(t)", DATA.assign(y=y[:, -1]), **options).tidy()
    assert len(batches) == 1
    assert_allclose(table[alone.columns[1:]][-3:], alone.iloc[:, 1:], 1e-5, 1e-7)


def test_leverage_1_is_flagged_where_rows_or_designs_differ():
    data = DATA.assign(z=DATA["y"].mask((DATA["arm"] == 1) & (DATA["id"] != 1)))
    with pytest.warns(geejax.GeeWarning, match="1 of 2 outcomes a cluster has leverage 1"):
        geejax.gee_outcomes(["y", "z"], "~ arm + x", data, groups="id", corr="exchangeable")


def test_many_outcomes_equal_their_single_fits(visits):
    visits["cost"], visits["flat"] = visits["cost"].mask(visits.index % 7 == 1), np.nan
    options = {"groups": "id", "time": "t", "corr": "ar1", "cov": "md", "df": "k-p"}
    with pytest.warns(geejax.GeeWarning, match="1 of 4 outcomes"):
        table = geejax.gee_outcomes(
            ["score", "cost", "events", "flat"], "~ arm + x", visits, **options
        )
    single = geejax.gee("cost ~ arm + x", visits, **options).tidy()
    close(table.loc[3:5, single.columns[1:]], single.iloc[:, 1:], 1e-6)
    arm = table[table["term"] == "arm"]
    close(arm["p_adjusted"][:3], multipletests(arm["p_value"][:3], method="fdr_bh")[1])
    assert list(arm["status"]) == ["converged"] * 3 + ["invalid-data"]


def test_many_outcomes_flag_what_one_would(indefinite):
    options = {"groups": "id", "time": "t", "family": "gamma", "link": "log"}
    with pytest.warns(geejax.GeeWarning, match="1 of 1 outcomes the estimated correlation"):
        geejax.gee_outcomes("cost", "~ arm + x + t", indefinite, corr="unstructured", **options)
    last = indefinite["id"].max()
    data = indefinite.assign(arm=1.0 * (indefinite["id"] == last))
    with pytest.warns(geejax.GeeWarning, match=f"Cluster {last} has leverage 1"):
        geejax.gee_outcomes("cost", "~ arm + x + t", data, **options)


def test_each_of_many_outcomes_has_its_own_levels():
    fit = graded()
    data = GRADES.assign(tens=10 * Y, words=pd.Categorical.from_codes(Y, WORDS, True))
    options = {"family": "ordinal", "corr": geejax.local_odds(), "groups": "id", "time": "t"}
    table = geejax.gee_outcomes(["grade", "tens", "words"], "~ arm + x + t", data, **options)
    close(table["estimate"], np.tile(fit.coef, 3), 1e-6)
    assert list(table["term"][::6]) == ["cut[1|2]", "cut[0|10]", "cut[none|mild]"]


def test_gaps_that_move_a_cluster_to_another_bucket_leave_the_bootstrap_as_it_is_alone(monkeypatch):
    monkeypatch.setattr(padding, "bucket_widths", lambda *_: [2, 4])
    data = DATA[(DATA["t"] < 2) | (DATA["id"] % 2 == 0)]
    data = data.assign(gappy=data["y"].mask((data["id"] == 10) & (data["t"] > 1)))
    options = {"groups": "id", "cov": geejax.bootstrap(reps=20)}
    table = geejax.gee_outcomes(["y", "gappy"], "~ x", data, **options)
    close(table["std_error"][2:], geejax.gee("gappy ~ x", data, **options).se())


def test_levels_that_are_spelled_alike_are_warned_of_once():
    data = GRADES.assign(words=np.array(["low", "Low", "mid", "high"])[Y])
    with pytest.warns(geejax.GeeWarning, match="Low") as caught:
        geejax.gee_outcomes(["words"], "~ arm", data, groups="id", family="nominal")
    assert sum("Low" in str(warning.message) for warning in caught) == 1
