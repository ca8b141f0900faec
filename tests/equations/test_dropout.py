"""Dropout weights, against dense NumPy and statsmodels' logistic regression."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from dense import parameters
from dense.trials import check
from helpers import close
from samples.dropout import DROPOUT, MISSED, blanked, dense_dropout, fit_dropout

import geejax


@pytest.mark.parametrize(
    ("corr", "kind", "weight"),
    [("exchangeable", "observation", None), ("decay", "observation", "w"), ("ar1", "cluster", "w")],
)
def test_estimates_and_sandwiches(corr, kind, weight):
    structure = geejax.decay("period") if corr == "decay" else corr
    shuffled = DROPOUT.sample(frac=1, random_state=0)
    found = fit_dropout(shuffled, corr=structure, dropout_weights=kind, sampling_weights=weight)
    wanted = dense_dropout(corr=corr, by_cluster=kind == "cluster", weight=weight)
    check(found, wanted)
    close(found.dropout_fit.coef, wanted.dropout_coef)
    weights = np.concatenate(wanted.omega)
    close(found.dropout_weights.sort_index()[~MISSED], weights[weights > 0])
    assert found.n_obs == (~MISSED).sum() and not found.dropout_weights[MISSED].any()
    assert found.residuals("pearson").sort_index().isna().equals(MISSED)


def test_fg_is_the_joint_one_cut_to_the_mean():
    found = fit_dropout()
    close(found.vcov("fg"), fit_dropout().vcov("fg", part="all").iloc[:4, :4])


def test_the_dropout_model_is_a_logistic_regression_on_the_visits_at_risk():
    found = fit_dropout(dropout="~ I(lag(score)**2) + lag(x) + C(period)")
    before = DROPOUT.groupby("cluster")[["score", "x"]].shift()
    risk = DROPOUT.assign(seen=1 - MISSED, last=before["score"], x=before["x"]).dropna(
        subset="last"
    )
    wanted = smf.logit("seen ~ I(last**2) + x + C(period)", risk).fit(disp=False, tol=1e-12)
    close(np.sort(found.dropout_fit.coef), np.sort(wanted.params))
    close(np.sort(found.dropout_fit.se()), np.sort(wanted.bse))
    chance = wanted.predict(risk).reindex(DROPOUT.index, fill_value=1.0)
    weights = 1 / chance.groupby(DROPOUT["cluster"]).cumprod()
    close(found.dropout_weights[~MISSED], weights[~MISSED])
    text = str(found.summary())
    assert f"from 1.00 to {weights[~MISSED].max():.2f}" in text and "lag(x)" in text


def test_cluster_weights_are_sampling_weights_and_need_no_missed_covariates():
    found = fit_dropout(blanked("x", MISSED), dropout_weights="cluster")
    plain = fit_dropout(DROPOUT.assign(w=found.dropout_weights), dropout=None, sampling_weights="w")
    close(parameters(found), parameters(plain))
    assert found.fitted.isna().equals(MISSED)


def test_a_visit_at_which_nobody_leaves_has_no_say():
    data = DROPOUT[
        ~DROPOUT["cluster"].isin(DROPOUT.loc[MISSED & (DROPOUT["period"] == 2), "cluster"])
    ]
    found = fit_dropout(data, dropout="~ I(period > 2) + lag(score) + arm")
    assert (found.dropout_weights[data["period"] == 2] - 1).abs().max() < 1e-9
    assert np.isfinite(found.se("md")).all() and "infinite coefficients" in str(found.summary())


def test_a_cluster_without_its_covariates_is_dropped_whole():
    found = fit_dropout(blanked("arm", DROPOUT["cluster"] == 3))
    close(found.coef, fit_dropout(DROPOUT.query("cluster != 3")).coef)
    assert "1 whole cluster" in str(found.summary())


def test_extreme_weights_and_no_dropout_warn():
    rng = np.random.default_rng(1)
    risk = rng.normal(size=len(DROPOUT))
    leaves = (rng.logistic(size=len(DROPOUT)) < 2 * risk - 2) & (DROPOUT["period"] > 1)
    risk[1], leaves[:4] = 4, False
    score = DROPOUT["score"].fillna(DROPOUT["x"])
    data = DROPOUT.assign(risk=risk, score=score.mask(leaves.groupby(DROPOUT["cluster"]).cummax()))
    with pytest.warns(geejax.GeeWarning, match="weights are extreme.*in cluster 1,"):
        fit_dropout(data, dropout="~ lag(score) + risk")
    with pytest.warns(geejax.GeeWarning, match="No outcome is missing"):
        found = fit_dropout(DROPOUT.assign(score=score))
    close(found.se(), fit_dropout(DROPOUT.assign(score=score), dropout=None).se())


def test_a_separated_dropout_model_keeps_the_errors_of_its_finite_coefficients():
    leavers = DROPOUT.loc[MISSED & (DROPOUT["arm"] == 1), "cluster"]
    data = DROPOUT[~DROPOUT["cluster"].isin(leavers)]
    staying = fit_dropout(data).dropout_fit
    controls = fit_dropout(data.query("arm == 0"), "score ~ x", dropout="~ lag(score)").dropout_fit
    assert staying.status == "separated"
    close(staying.se()[:2], controls.se(), 1e-5)


def test_nearly_collinear_dropout_terms_cost_the_weights_no_digits():
    data = DROPOUT.assign(year=2000.0 + DROPOUT["period"])
    by_year, by_visit = (
        fit_dropout(data, dropout=f"~ lag(score) + {terms}")
        for terms in ("year + I(year**2)", "C(period)")
    )
    close(by_year.dropout_weights, by_visit.dropout_weights)
    close(by_year.se("md"), by_visit.se("md"), 1e-6)
