"""Adjusted moments, aggregated counts, and the intervals of intraclass correlations."""

import numpy as np
import pandas as pd
import pytest
from conftest import REFERENCE
from dense_trials import STRUCTURES, Trial, check, matrix
from helpers import close
from scipy import optimize, stats
from test_trial_fits import GAPPY, TERMS, by_period, fit

import geejax
from geejax.results import calibration, cell_draws

TOTALS = pd.read_csv(REFERENCE / "periods.csv").query("not (cluster < 4 and period == 3)")
PRENTICE = {"family": "binomial", "fixed_scale": 1, "corr_variance": "prentice"}


def of_totals(name, data=TOTALS, **options):
    options = {"family": "binomial", "trials": "m", "aggregated": True, **options}
    return fit(name, data, "events ~ period + treat", **options)


def test_maee_adjusts_the_earlier_period_whatever_the_order_of_the_rows():
    found = fit("proportional_decay", moments="maee", sampling_weights="w")
    check(
        found, Trial(by_period(GAPPY), "score", TERMS, "proportional_decay", maee=True, weight="w")
    )


def test_maee_with_ar1():
    data = GAPPY.drop_duplicates(["cluster", "period"])
    found = fit("ar1", data, time="period", moments="maee")
    check(found, Trial(by_period(data), "score", TERMS, "ar1", maee=True))


def test_maee_in_a_batch_with_two_kinds_of_cluster():
    rng = np.random.default_rng(0)
    cluster, period, _ = np.indices((11, 2, 3)).reshape(3, 11, 6)
    x = np.stack([np.ones((11, 6)), period, period * (cluster % 2)], -1)
    y = rng.normal(size=(2, 11, 6)) + rng.normal(size=(2, 11, 1))
    options = {"corr": STRUCTURES["nested"], "moments": "maee", "tol": 1e-10}
    batch = geejax.fit_batch(y, x, columns={"period": period}, **options)
    data = pd.DataFrame({"cluster": cluster.ravel(), "period": period.ravel(), "y": y[1].ravel()})
    trial = Trial(data.assign(on=x[..., 2].ravel()), "y", ["period", "on"], "nested", maee=True)
    theta = np.concatenate([batch.coef[1], batch.scale_coef[1], batch.corr_coef[1]])
    assert trial.imbalance(theta).max() < 1e-7
    close(batch.vcov("md", "all")[1], trial.covariances(theta)["md"], 1e-6)


@pytest.mark.parametrize("name", ["deep", "block_exchangeable"])
def test_prentice_by_cells_when_their_means_are_level(name):
    term = "team" if name == "deep" else "treat"
    found = fit(name, formula=f"y ~ {term}", **PRENTICE)
    assert not found._solved.model.visits_pairs
    check(found, Trial(GAPPY, "y", [term], name, "binomial", fixed_scale=1, prentice=True))


def test_totals_with_missed_periods():
    trial = Trial(
        TOTALS, "events", ["period", "treat"], "decay", "binomial", 1, maee=True, trials="m"
    )
    found = of_totals("decay", moments="maee")
    check(found, trial)
    assert found.scale_coef.empty
    close(np.diag(found.working_correlation()), 1)


def test_one_total_for_each_cluster_gives_the_overdispersion():
    data = TOTALS.query("period == 1").assign(m=150)
    found = fit("exchangeable", data, "events ~ 1", family="binomial", trials="m", aggregated=True)
    risk = data["events"] / 150
    inflation = 150 * risk.var(ddof=0) / (risk.mean() * (1 - risk.mean()))
    close(found.corr_coef, (inflation - 1) / 149)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("block_exchangeable", {}, "tells people apart"),
        ("ar1", {}, "tells people apart"),
        ("nested", {"trials": None}, "needs family=.binomial., and trials"),
        ("nested", {"family": "poisson"}, "needs family=.binomial., and trials"),
        ("nested", {"fixed_scale": 2}, "fixed_scale other than 1"),
        ("nested", {"moments": "liang-zeger"}, "cannot take moments"),
        ("nested", {"aggregated": "yes"}, "True or False"),
    ],
)
def test_totals_refuse(name, options, message):
    with pytest.raises(geejax.GeeError, match=message):
        of_totals(name, TOTALS.assign(person=1), **options)


def test_treatment_confounded_with_period_is_refused():
    with pytest.raises(geejax.GeeError, match="treat"):
        fit("nested", GAPPY.assign(treat=1 * (GAPPY["period"] > 2)), "score ~ C(period) + treat")


def test_icc_is_symmetric_in_fishers_transformation():
    found = fit("nested", cov="md", df="k-p")
    table, sizes = found.icc(level=0.9), GAPPY.groupby(["cluster", "period"]).size()
    close(table[["estimate", "std_error"]], found.tidy(part="corr")[["estimate", "std_error"]])
    _, rho, error, df, low, high = table.iloc[1]
    offset = max(sizes.sum() / (sizes * (sizes - 1)).sum(), error * np.sqrt(11 / 2) - rho)
    margin = stats.t.ppf(0.95, df) * error * (1 / (rho + offset) + 1 / (1 - rho))
    fisher = np.log((np.array([low, rho, high]) + offset) / (1 - np.array([low, rho, high])))
    close(np.diff(fisher), margin)
    assert f"{found.icc()['conf_high'][1]:.4f}" in str(found.summary())
    assert "use cov=md, df=k-p" in str(found.summary(cov="model"))


def test_icc_does_not_depend_on_the_link():
    plain, linked = (fit("decay", corr_link=link).icc() for link in ("identity", "fisherz"))
    close(plain.iloc[:, 1:], linked.iloc[:, 1:], 1e-6)


def test_icc_needs_an_intraclass_structure():
    with pytest.raises(geejax.GeeError, match=r'tidy\(part="corr"\)'):
        fit("independence").icc()


@pytest.mark.filterwarnings("ignore:In . of 40 replicates the estimated correlation")
def test_decay_is_found_when_the_correlation_is_lost_in_noise():
    """Every fit converges, to a least sum of squares among the rates near it."""
    y = np.random.default_rng(0).normal(size=(40, 10, 4, 10))
    period, lags = np.arange(4).repeat(10), np.abs(np.subtract.outer(*[np.arange(4)] * 2))
    options = {"corr": STRUCTURES["decay"], "columns": {"period": period}, "tol": 1e-10}
    batch = geejax.fit_batch(y.reshape(40, 10, 40), np.ones((10, 40, 1)), **options)
    assert batch.converged.all()
    for own, beta, phi, (_, rate) in zip(
        y, batch.coef, batch.scale_coef, batch.corr_coef, strict=True
    ):
        e = (own - beta) / np.sqrt(phi)
        sums = e.sum(2).T @ e.sum(2) - np.diag((e**2).sum((0, 2)))
        counts = 100 - 10 * np.eye(4)

        def loss(rho, sums=sums, counts=counts):
            return -((sums * rho**lags).sum() ** 2) / (counts * rho ** (2 * lags)).sum()

        near = (max(rate - 0.01, -10), min(rate + 0.01, 10))
        close(optimize.minimize_scalar(loss, bounds=near).x, rate, 0, 1e-3)


def test_calibrate_draws_totals():
    table = of_totals("exchangeable").calibrate("treat", reps=400, cov=["model", "md"], df="k-p")
    assert (abs(table["size"] - 0.045) < 0.035).all()


@pytest.mark.parametrize("name", ["nested", "block_exchangeable"])
def test_cells_hold_the_fitted_correlation(name):
    found, own = fit(name), GAPPY.query("cluster == 2")
    (cells,), size = cell_draws.correlations(found._solved, thinned=False), len(own)
    close(cells.dense()[:size, :size, 1], matrix(name, found.corr_coef.to_numpy(), own))


def test_calibrate_draws_by_cells_past_its_limit_on_pairs(monkeypatch):
    monkeypatch.setattr(calibration, "PAIRS", 10)
    found = fit("nested", formula="y ~ period + treat + x", family="binomial")
    table = found.calibrate("treat", reps=300, cov="md", df="k-p")
    assert abs(table["size"].iloc[0] - 0.045) < 0.04 and table["failed"].iloc[0] < 6
