"""Predictions and margins apply levels, offsets, exposure and trials as the fit did."""

import pickle

import dense
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import TERMS, close, fit
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import geejax
from geejax import GeeError, GeeWarning

rng, row = np.random.default_rng(0), np.arange(120)
ROWS = pd.DataFrame({"id": row // 4, "arm": row // 4 % 2, "dose": row // 4 % 3 + 1})
ROWS = ROWS.assign(x=rng.normal(size=120), n=rng.permutation(np.arange(120) % 8 + 1))
ROWS["y"] = ROWS["dose"] + ROWS["x"] + rng.normal(size=120)
ROWS["events"] = rng.poisson(ROWS["n"] * np.exp(0.3 * ROWS["x"]))
EXPOSED = [
    ("", {"exposure": "n"}),
    (" + offset(np.log(n))", {}),
    (" + offset(np.log(n) / 2) + offset(log(sqrt(n)))", {}),
]


def gee(formula, data=ROWS, **options):
    return geejax.gee(formula, data, groups="id", **options)


def test_a_factor_with_numbers_for_levels_stays_a_factor():
    fit = gee("y ~ dose", ROWS.assign(dose=pd.Categorical(ROWS["dose"])))
    means = ROWS.groupby("dose")["y"].mean()
    close(fit.predict({"dose": [3.0, 1.0]}), means[[3, 1]])
    close(fit.marginal_means("dose")["estimate"], means)
    close(fit.marginal_effects()["estimate"], means[[2, 3]] - means[1])
    with pytest.raises(GeeError, match="level of 'dose'.*2.5"):
        fit.marginal_means({"dose": 2.5})


@settings(max_examples=8)
@given(st.integers(0, 1000), st.sampled_from(["arm + x", "arm + I(x > 0)", "arm + np.exp(x / 3)"]))
def test_aggregated_and_expanded_rows_give_one_margin(seed, side):
    draw = np.random.default_rng(seed)
    short = ROWS.assign(x=ROWS["x"] + ROWS["n"] / 4 - 1)
    short["y"] = draw.binomial(short["n"], 1 / (1 + np.exp(-short["x"])))
    long = short.loc[short.index.repeat(short["n"])]
    long = long.assign(y=long.groupby(level=0).cumcount() < long["y"])
    fits = [
        gee(f"y ~ {side}", long, family="binomial"),
        gee(f"y ~ {side}", short, family="binomial", trials="n"),
        gee(f"y / n ~ {side}", short, family="binomial", weights="n"),
    ]
    tables = [
        pd.concat([f.marginal_means("arm"), f.contrast("arm", kind="ratio"), f.marginal_effects()])
        for f in fits
    ]
    for table in tables[1:]:
        close(table[["estimate", "std_error"]], tables[0][["estimate", "std_error"]], 1e-6)


@pytest.mark.parametrize(("terms", "options"), EXPOSED)
def test_setting_a_variable_sets_the_exposure_made_of_it(terms, options):
    fit = gee("events ~ n" + terms, family="poisson", **options)
    (a, b), n = fit.coef, np.array([1, 8])
    close(fit.marginal_means({"n": n})["estimate"], n * np.exp(a + b * n))
    slope = np.mean(np.exp(a + b * ROWS["n"]) * (1 + b * ROWS["n"]))
    close(fit.marginal_effects("n")["estimate"], slope, 1e-5)


@pytest.mark.parametrize(("terms", "options"), EXPOSED)
def test_margins_at_unit_exposure_are_rates(terms, options):
    fit = gee("events ~ arm" + terms, family="poisson", **options)
    totals = ROWS.groupby("arm")[["events", "n"]].sum()
    close(fit.marginal_means({"arm": None, "n": 1})["estimate"], totals["events"] / totals["n"])


@pytest.mark.parametrize(("terms", "options"), EXPOSED)
def test_an_exposure_is_counted_once(terms, options):
    fit = gee("events ~ x" + terms, family="poisson", **options)
    close(fit.predict(ROWS, exposure="n"), fit.fitted)
    close(fit.predict(ROWS, offset=np.log(ROWS["n"])), fit.fitted)
    with pytest.warns(GeeWarning, match="on top of"):
        close(fit.predict(ROWS, offset=1), fit.fitted * np.e)


def test_an_exposure_given_twice_at_the_fit_warns():
    with pytest.warns(GeeWarning, match="exposure.*twice"):
        gee("events ~ x + offset(np.log(n))", family="poisson", exposure="n")


def test_an_exposure_under_a_link_that_it_does_not_multiply_warns():
    with pytest.warns(GeeWarning, match="exposure.*identity link"):
        gee("y ~ x", exposure="n")


@pytest.mark.parametrize("step", ["I(n > 4)", "I(x > 0)", "pd.qcut(x, 2)", "np.where(n > 1, 1, 0)"])
def test_the_effect_of_a_step_is_its_height(step):
    fit = gee(f"y ~ {step}")
    close(fit.marginal_effects()[["estimate", "std_error"]].iloc[0], fit.tidy().iloc[1, 1:3])


@pytest.mark.parametrize("threshold", [1, 4])
def test_a_slope_beside_a_step_says_that_it_leaves_the_step_out(threshold):
    fit = gee(f"y ~ n + I(n > {threshold})")
    with pytest.warns(GeeWarning, match="step in 'n'"):
        close(fit.marginal_effects()["estimate"], fit.coef["n"], 1e-6)


def test_kinks_and_sharp_bends_are_not_steps():
    fit = gee("y ~ x + I(x * (x > 0))")
    close(fit.marginal_effects()["estimate"], fit.coef.iloc[1:] @ [1, (ROWS["x"] > 0).mean()])
    skewed = np.exp(6 * ROWS["x"])
    fit = gee("y ~ np.log(z)", ROWS.assign(z=skewed))
    close(fit.marginal_effects()["estimate"], fit.coef.iloc[1] * np.mean(1 / skewed), 1e-4)


def test_a_vector_from_outside_the_data_does_not_follow_new_rows():
    outside = ROWS["x"].to_numpy()
    fit = geejax.gee("y ~ I(outside * n)", ROWS, groups="id")
    close(fit.predict(), fit.coef.iloc[0] + fit.coef.iloc[1] * outside * ROWS["n"])
    with pytest.warns(GeeWarning, match="column of the data"):
        fit.predict(ROWS[::-1])


@pytest.mark.parametrize(
    ("family", "link", "end", "edge"),
    [("poisson", "sqrt", "conf_low", 0), ("gamma", "inverse", "conf_high", np.inf)],
)
def test_an_interval_that_passes_a_links_pole_ends_at_the_edge(family, link, end, edge):
    fit = gee("events + 1 ~ x", family=family, link=link)
    near_zero = (0.01 * fit.coef["Intercept"] - fit.coef["Intercept"]) / fit.coef["x"]
    row = fit.predict({"x": [near_zero]}, interval=True).iloc[0]
    assert row[end] == edge and row["conf_low"] < row["estimate"] < row["conf_high"]


def test_prediction_keeps_knots_levels_and_offsets(visits):
    visits["site"] = np.array(["a", "b", "c"])[visits["id"] % 3]
    found = fit(visits, "events ~ bs(x, df=4) + site", family="poisson", exposure="weeks")
    new = visits[visits["site"] == "b"].iloc[::-3].drop(columns="events")
    close(pickle.loads(pickle.dumps(found)).predict(new), found.fitted[new.index])
    close(found.predict(new, exposure=1) * new["weeks"], found.fitted[new.index])
    assert found.predict(new.assign(x=np.nan)).isna().all()
    with pytest.raises(geejax.GeeError, match="'zz'"):
        found.predict(new.assign(site="zz"))


def test_intervals_and_marginal_effects_equal_statsmodels(visits):
    formula = "y ~ arm + x + t"
    found = fit(visits, formula, moments="liang-zeger")
    peer = smf.gee(
        formula,
        "id",
        visits,
        family=sm.families.Binomial(),
        cov_struct=sm.cov_struct.Exchangeable(),
    )
    peer = peer.fit(ctol=1e-12)
    close(
        found.predict(visits[:5], interval=True),
        peer.get_prediction(visits[:5]).summary_frame(),
        1e-6,
    )
    effects, wanted = found.marginal_effects(), peer.get_margeff(dummy=True)
    close(effects["estimate"], wanted.margeff, 1e-6)
    close(effects["std_error"], wanted.margeff_se, 1e-5)


def test_standardised_risks_by_the_delta_method(visits):
    found, x = fit(visits), np.c_[np.ones(len(visits)), visits[TERMS]]

    def risks(beta):
        return np.array(
            [np.mean(1 / (1 + np.exp(-np.where(np.arange(4) == 1, a, x) @ beta))) for a in (0, 1)]
        )

    beta, matrix = found.coef.to_numpy(), found.vcov("md").to_numpy()
    slope = dense.derivative(risks, beta)
    means = found.marginal_means("arm", cov="md")
    close(means["estimate"], risks(beta))
    close(means["std_error"] ** 2, np.diag(slope @ matrix @ slope.T))
    ratio = risks(beta)[1] / risks(beta)[0]
    gradient = np.diff(slope / risks(beta)[:, None], axis=0)[0]
    row = found.contrast("arm", kind="ratio", cov="md", df="k-p").iloc[0]
    high = ratio * np.exp(stats.t.ppf(0.975, 46) * np.sqrt(gradient @ matrix @ gradient))
    close(row[["estimate", "df", "conf_high"]], [ratio, 46, high])
