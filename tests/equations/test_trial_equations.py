"""Fits of cluster trials, by person and as totals, against dense NumPy and closed forms."""

import numpy as np
import pandas as pd
import pytest
from dense.trials import STRUCTURES, Trial, check, matrix
from helpers import close
from samples.trials import GAPPY, TOTALS, WEDGE_TERMS, fit_trial, of_totals
from scipy import optimize

import geejax

PRENTICE = {"family": "binomial", "fixed_scale": 1, "corr_variance": "prentice"}


@pytest.mark.parametrize("name", ["deep", "decay", "block_exchangeable"])
def test_missed_periods_and_sampling_weights(name):
    check(
        fit_trial(name, sampling_weights="w"), Trial(GAPPY, "score", WEDGE_TERMS, name, weight="w")
    )


def test_liang_zeger_divides_by_the_pairs_less_p():
    found = fit_trial("block_exchangeable", moments="liang-zeger")
    e, (sums, counts) = found.residuals("standardized"), np.zeros((2, 3))
    for _, own in GAPPY.groupby("cluster"):
        kinds = np.array([matrix("block_exchangeable", unit, own, 0) for unit in np.eye(3)])
        sums += kinds @ e[own.index].to_numpy() @ e[own.index].to_numpy() / 2
        counts += kinds.sum((1, 2)) / 2
    close(found.corr_coef, sums / (counts - 4))
    with pytest.raises(geejax.GeeError, match="decay correlation has no moment estimate"):
        fit_trial("decay", moments="liang-zeger")


def test_large_cells_need_no_matrix():
    """With equal cells and one mean, the estimates are those of an analysis of variance."""
    rng = np.random.default_rng(0)
    y = rng.normal(size=(4, 2, 20_000)) + 0.3 * rng.normal(size=(4, 2, 1))
    cluster, period, _ = np.indices(y.shape).reshape(3, -1)
    data = pd.DataFrame({"cluster": cluster, "period": period, "y": y.ravel()})
    found, e = fit_trial("nested", data, "y ~ 1"), (y - y.mean()) / y.std()
    sums = e.sum(2)
    within = (sums**2 - (e**2).sum(2)).mean() / (20_000 * 19_999)
    close(found.corr_coef, [sums.prod(1).mean() / 20_000**2, within])


@pytest.mark.parametrize("name", ["deep", "block_exchangeable"])
def test_prentice_by_cells_when_their_means_are_level(name):
    term = "team" if name == "deep" else "treat"
    found = fit_trial(name, formula=f"y ~ {term}", **PRENTICE)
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
    found = fit_trial(
        "exchangeable", data, "events ~ 1", family="binomial", trials="m", aggregated=True
    )
    risk = data["events"] / 150
    inflation = 150 * risk.var(ddof=0) / (risk.mean() * (1 - risk.mean()))
    close(found.corr_coef, (inflation - 1) / 149)


@pytest.mark.filterwarnings("ignore:In . of 40 replicates the estimated correlation")
@pytest.mark.filterwarnings("ignore:The rate of decay stopped")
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
