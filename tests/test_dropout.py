"""Dropout weights, against dense NumPy and statsmodels' logistic regression."""

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from conftest import REFERENCE
from dense import parameters
from dense_trials import Trial, check
from helpers import close

import geejax

DATA = pd.read_csv(REFERENCE / "dropout.csv").rename(columns={"id": "cluster", "visit": "period"})
DATA = DATA.assign(w=1 + DATA["cluster"] % 3)
MISSED = DATA["score"].isna()
TERMS, STAYING = ["arm", "period", "x"], ["lag", "arm"]


def fit(data=DATA, formula="score ~ arm + period + x", **options):
    usual = {"corr": "exchangeable", "dropout": "~ lag(score) + arm", "time": "period"}
    return geejax.gee(formula, data, groups="cluster", tol=1e-10, **usual | options)


def trial(data=DATA, corr="exchangeable", **options):
    return Trial(data, "score", TERMS, corr, staying=STAYING, **options)


def blanked(column, rows):
    return DATA.assign(**{column: DATA[column].mask(rows)})


@pytest.mark.parametrize(
    ("corr", "kind", "weight"),
    [("exchangeable", "observation", None), ("decay", "observation", "w"), ("ar1", "cluster", "w")],
)
def test_estimates_and_sandwiches(corr, kind, weight):
    structure = geejax.decay("period") if corr == "decay" else corr
    shuffled = DATA.sample(frac=1, random_state=0)
    found = fit(shuffled, corr=structure, dropout_weights=kind, sampling_weights=weight)
    wanted = trial(corr=corr, by_cluster=kind == "cluster", weight=weight)
    check(found, wanted)
    close(found.dropout_fit.coef, wanted.dropout_coef)
    weights = np.concatenate(wanted.omega)
    close(found.dropout_weights.sort_index()[~MISSED], weights[weights > 0])
    assert found.n_obs == (~MISSED).sum() and not found.dropout_weights[MISSED].any()
    assert found.residuals("pearson").sort_index().isna().equals(MISSED)


def test_fg_is_the_joint_one_cut_to_the_mean():
    found = fit()
    close(found.vcov("fg"), fit().vcov("fg", part="all").iloc[:4, :4])


def test_the_dropout_model_is_a_logistic_regression_on_the_visits_at_risk():
    found = fit(dropout="~ I(lag(score)**2) + lag(x) + C(period)")
    before = DATA.groupby("cluster")[["score", "x"]].shift()
    risk = DATA.assign(seen=1 - MISSED, last=before["score"], x=before["x"]).dropna(subset="last")
    wanted = smf.logit("seen ~ I(last**2) + x + C(period)", risk).fit(disp=False, tol=1e-12)
    close(np.sort(found.dropout_fit.coef), np.sort(wanted.params))
    close(np.sort(found.dropout_fit.se()), np.sort(wanted.bse))
    chance = wanted.predict(risk).reindex(DATA.index, fill_value=1.0)
    weights = 1 / chance.groupby(DATA["cluster"]).cumprod()
    close(found.dropout_weights[~MISSED], weights[~MISSED])
    text = str(found.summary())
    assert f"from 1.00 to {weights[~MISSED].max():.2f}" in text and "lag(x)" in text


def test_a_jackknife_fits_the_dropout_model_again():
    theta = fit().refits("fij", "all").loc[3].to_numpy()
    assert trial(DATA.query("cluster != 3")).imbalance(theta).max() < 1e-7


def test_cluster_weights_are_sampling_weights_and_need_no_missed_covariates():
    found = fit(blanked("x", MISSED), dropout_weights="cluster")
    plain = fit(DATA.assign(w=found.dropout_weights), dropout=None, sampling_weights="w")
    close(parameters(found), parameters(plain))
    assert found.fitted.isna().equals(MISSED)


def test_a_visit_at_which_nobody_leaves_has_no_say():
    data = DATA[~DATA["cluster"].isin(DATA.loc[MISSED & (DATA["period"] == 2), "cluster"])]
    found = fit(data, dropout="~ I(period > 2) + lag(score) + arm")
    assert (found.dropout_weights[data["period"] == 2] - 1).abs().max() < 1e-9
    assert np.isfinite(found.se("md")).all() and "infinite coefficients" in str(found.summary())


def test_a_cluster_without_its_covariates_is_dropped_whole():
    found = fit(blanked("arm", DATA["cluster"] == 3))
    close(found.coef, fit(DATA.query("cluster != 3")).coef)
    assert "1 whole cluster" in str(found.summary())


def test_extreme_weights_and_no_dropout_warn():
    rng = np.random.default_rng(1)
    risk = rng.normal(size=len(DATA))
    leaves = (rng.logistic(size=len(DATA)) < 2 * risk - 2) & (DATA["period"] > 1)
    risk[1], leaves[:4] = 4, False
    score = DATA["score"].fillna(DATA["x"])
    data = DATA.assign(risk=risk, score=score.mask(leaves.groupby(DATA["cluster"]).cummax()))
    with pytest.warns(geejax.GeeWarning, match="weights are extreme.*in cluster 1,"):
        fit(data, dropout="~ lag(score) + risk")
    with pytest.warns(geejax.GeeWarning, match="No outcome is missing"):
        found = fit(DATA.assign(score=score))
    close(found.se(), fit(DATA.assign(score=score), dropout=None).se())


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (blanked("score", DATA.index == 1), {}, "Cluster 1 at time 3 returns after a missed"),
        (blanked("score", DATA.index < 4), {}, "Cluster 1 at time 1 has no outcome"),
        (blanked("x", MISSED), {}, "Row 11 is a missed visit with no usable value of x"),
        (blanked("x", DATA.index == 1), {}, "Row 1 is a seen visit"),
        (blanked("period", MISSED), {"dropout_weights": "cluster"}, "missed visit.*time="),
        (blanked("w", MISSED), {"dropout": "~ w"}, "reads w, which is missing in row 11"),
        (DATA.assign(period=DATA["period"] // 2), {}, "two rows at time"),
        (DATA, {"dropout": "~ score"}, r"lag\(score\)"),
        (DATA, {"dropout": "~ lag(sore)"}, "outcome or a column, not 'sore'"),
        (DATA.assign(other=DATA["arm"]), {"dropout": "~ arm + other"}, "dropout design"),
        (DATA, {"dropout": None, "dropout_weights": "cluster"}, "needs a dropout model"),
        (DATA, {"dropout_weights": "subject"}, "Unknown dropout_weights"),
        (DATA, {"cov": "model"}, "dropout weights depart"),
        (DATA, {"df": "satterthwaite"}, "not defined under dropout"),
        (DATA, {"moments": "maee"}, "yan-fine"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises(geejax.GeeError, match=message):
        fit(data, **options)


def arrays():
    x = np.c_[np.ones(len(DATA)), DATA[TERMS]].reshape(150, 4, 4)
    options = {"corr": "exchangeable", "dropout": "~ lag(y) + arm", "tol": 1e-10}
    return DATA["score"].to_numpy().reshape(150, 4).copy(), x, options


def test_a_batch_takes_a_formula_or_a_design_and_marks_a_return():
    y, x, options = arrays()
    returning, wanted = y.copy(), fit()
    returning[0, 1] = np.nan
    with pytest.warns(geejax.GeeWarning, match="1 invalid-data"):
        batch = geejax.fit_batch([y, returning], x, names=["one", *TERMS], **options)
    design = np.stack([x[..., 0], np.roll(y, 1, 1), x[..., 1]], -1)
    for found in (batch, geejax.fit_batch(y[None], x, **options | {"dropout": design})):
        close(found.coef[0], wanted.coef)
        close(found.se()[0], wanted.se())
    with pytest.raises(geejax.GeeError, match="nobody may return"):
        geejax.fit_batch([returning] * 2, x, names=["one", *TERMS], **options)
    with pytest.raises(geejax.GeeError, match="only as itself"):
        geejax.fit_batch([y], x, dropout="~ I(lag(y) > 5)")


def test_derivatives_pass_through_the_dropout_model():
    y, x, options = arrays()

    def effect(y):
        return geejax.fit_arrays(y, x, columns={"arm": x[..., 1]}, **options).coef[1]

    with jax.enable_x64():
        slope = np.asarray(jax.grad(effect)(y))
    ends = [fit(DATA.assign(score=DATA["score"] + h * (DATA.index == 9))) for h in (-1e-4, 1e-4)]
    close(slope[2, 1], (ends[1].coef["arm"] - ends[0].coef["arm"]) / 2e-4, 1e-5)


def test_calibrate_draws_the_dropout_too():
    table = fit().calibrate("period", reps=400, cov="md", df="k-p")
    assert abs(table["size"].iloc[0] - 0.05) < 0.035 and not table["failed"].any()
    assert "as the fitted dropout model says" in table.assumptions
