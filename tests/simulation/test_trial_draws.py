"""The draws of trial designs have the stated means, variances and Pearson correlations."""

from dataclasses import replace

import numpy as np
import pytest
from dense.designs import STRUCTURES, matrix, wedge
from helpers import close, drawn, exchangeable
from scipy import special, stats

import geejax
from geejax import Design, GeeError, Study
from geejax.runtime.plan import Effort
from geejax.simulation.design.grid import settings
from geejax.simulation.draws.target import CellCorrelation

REPS, K, T, M = 10_000, 4, 3, 12
ARM, PERIOD = wedge(K, T, M)
X = np.tile(np.linspace(-1, 1, M), T)
WEDGE = {"clusters": K, "periods": T, "size": M, "schedule": "stepped-wedge", "cohort": True}
COEF = {"Intercept": -0.4, "arm": 0.8, "C(period)[T.2]": -0.3}
ETA = -0.4 + 0.8 * ARM - 0.3 * (PERIOD == 2)
LAWS = {
    "gaussian": (lambda eta: eta, np.ones_like),
    "binomial": (special.expit, lambda mean: mean * (1 - mean)),
    "poisson": (np.exp, lambda mean: mean),
}


def by_cluster(values, clusters=K):
    return values.reshape(len(values), clusters, -1)


def check_moments(e, wanted):
    """`e` is standardised. Pairs that have one true correlation are pooled, for a sharp test."""
    close(e.mean(0), 0, 0, 4.5 / len(e) ** 0.5)
    products = np.einsum("rkj,rkl->jl", e, e, optimize=True) / (len(e) * e.shape[1])
    close(products, wanted, 0, 4 / len(e) ** 0.5)
    for value in np.unique(wanted):
        close(products[wanted == value].mean(), value, 0, 0.8 / len(e) ** 0.5)


@pytest.mark.parametrize(
    ("family", "name", "alpha", "slope", "scale"),
    [
        ("gaussian", "proportional_decay", [0.2, 0.6], 0.5, 2.0),
        ("gaussian", "nested", [-0.02, 0.05], 0.5, 2.0),
        ("binomial", "block_exchangeable", [0.15, 0.08, 0.4], 0.0, 1.0),
        ("binomial", "decay", [0.2, 0.5], 0.0, 1.0),
        ("binomial", "block_exchangeable", [0.15, 0.08, 0.3], 0.6, 1.0),
        ("poisson", "proportional_decay", [0.2, 0.3], 0.4, 1.0),
        ("poisson", "proportional_decay", [0.2, 0.6], 0.4, 1.0),  # too strong to be thinned
        ("poisson", "nested", [0.1, 0.2], 0.0, 1.5),
    ],
)
def test_moments(family, name, alpha, slope, scale):
    own = {"family": family, "corr": STRUCTURES[name], "corr_coef": alpha, "scale": scale}
    design = Design(**WEDGE, **own, coef=COEF | {"x": slope}, covariates={"x": X})
    y, mean = by_cluster(drawn(design, REPS).y), LAWS[family][0](ETA + slope * X)
    check_moments((y - mean) / np.sqrt(scale * LAWS[family][1](mean)), matrix(name, alpha, T, M))
    if family == "poisson" and scale == 1:
        close((y == 0).mean(0), np.exp(-mean), 0, 0.02)


def test_a_drawn_covariate_and_an_exposure():
    covariates = {"x": "uniform(-1, 1)", "days": "uniform(1, 2)"}
    design = Design(
        **WEDGE,
        family="poisson",
        corr=STRUCTURES["nested"],
        corr_coef=[0.1, 0.2],
        coef=COEF | {"x": 0.3},
        covariates=covariates,
        exposure="days",
    )
    draws = drawn(design, REPS // 20)
    x, days = (by_cluster(draws.covariates[name]) for name in covariates)
    mean = days * np.exp(ETA + 0.3 * x)
    check_moments((by_cluster(draws.y) - mean) / np.sqrt(mean), matrix("nested", [0.1, 0.2], T, M))


def test_thousands_in_a_period_need_no_matrix():
    """Here the latent correlations of cells with their own means would be indefinite."""
    design = Design(**WEDGE | {"size": 3000}, family="binomial", rho=0.1, coef=COEF)
    assert isinstance(settings(design)[0].corr, CellCorrelation)
    mean = special.expit(ETA[:, ::M])
    cells = drawn(design, 500, effort=Effort.FULL).y.reshape(500, K, T, -1).mean(3)
    e = (cells - mean) / np.sqrt(mean * (1 - mean))
    close(e.mean(), 0, 0, 0.025)
    close(np.einsum("rkt,rku->tu", e, e) / (500 * K), np.full((T, T), 0.1), 0.1)


def test_totals_have_the_correlation_of_their_people():
    own = {"size": 1, "cohort": False, "family": "binomial", "trials": 40, "size_cv": 0.4}
    design = Design(**WEDGE | own, corr=STRUCTURES["decay"], corr_coef=[0.1, 0.5], coef=COEF)
    draws, mean = drawn(design, REPS), special.expit(ETA[:, ::M])
    people = by_cluster(draws.covariates["trials"])
    close([people.mean(), people.std()], [40, 16], 0.01)
    e = (by_cluster(draws.y) / people - mean) / np.sqrt(mean * (1 - mean))
    wanted = 0.1 * 0.5 ** np.abs(np.subtract.outer(range(T), range(T)))
    wanted += np.eye(T) * 0.9 * (1 / people).mean()
    close(np.einsum("rkt,rku->tu", e, e) / (REPS * K), wanted, 0, 0.002)


def test_successes_in_trials_and_a_structure_of_pairs():
    trials, alpha = np.array([2, 5, 9, 20]), [0.4, 0.1]
    own = {"corr": geejax.m_dependent(2), "corr_coef": alpha, "covariates": {"n": trials}}
    design = Design(
        clusters=K, size=4, family="binomial", trials="n", coef={"Intercept": -1}, **own
    )
    y, mean = by_cluster(drawn(design, REPS).y), special.expit(-1)
    wanted = np.array([1, *alpha, 0])[np.abs(np.subtract.outer(range(4), range(4)))]
    check_moments((y - trials * mean) / np.sqrt(trials * mean * (1 - mean)), wanted)
    close((y == 1).mean((0, 1)), stats.binom.pmf(1, trials, mean), 0, 0.007)


def test_sizes_vary_and_people_leave_by_their_last_outcome():
    schedule = [[0, np.nan, 1, 1], [0, 0, 0, 1]]
    leaving = {"Intercept": -1.5, "lag(y)": 0.7, "lag(y):arm": -0.4}
    own = {"size": 6, "size_cv": 0.5, "cohort": True, "rho": 0.1, "dropout": leaving}
    draws = drawn(Design(clusters=2, schedule=schedule, coef={"arm": 1}, **own), REPS)
    y, seen, planned = (a.reshape(REPS, 2, 4, -1) for a in (draws.y, draws.mask, draws.planned))
    sizes = planned.sum(3)
    assert (sizes == sizes[..., :1]).all() and sizes.min() == 1
    close((sizes <= 4).mean(), stats.gamma.cdf(4.5, 4, scale=1.5), 0, 0.01)
    close([sizes.mean(), sizes.std()], [6, (9 + 1 / 12) ** 0.5], 0.015)
    assert (seen[:, :, 0] == planned[:, :, 0]).all() and not seen[:, 0, 1].any()
    for cluster, before, now, slope in [(0, 0, 2, 0.3), (1, 1, 2, 0.7)]:
        at_risk = seen[:, cluster, before]
        assert not seen[:, cluster, now][~at_risk].any()
        last = y[:, cluster, before][at_risk]
        surprise = ~seen[:, cluster, now][at_risk] - special.expit(-1.5 + slope * last)
        close([surprise.mean(), (surprise * last).mean()], [0, 0], 0, 0.004)


def test_infeasible_correlations_are_refused_with_their_bounds():
    nested = {**WEDGE, "corr": STRUCTURES["nested"]}
    with pytest.raises(GeeError, match=f"feasible bound is {-1 / (T * M - 1):.4g}"):
        Design(**nested, corr_coef=[-0.1, -0.1], coef=COEF)
    design = Design(**nested, corr_coef=[0.3, 0.3], family="binomial", coef={"arm": 3})
    with pytest.raises(GeeError, match=f"bounds are .* and {np.exp(-1.5):.4f}"):
        Study(design, geejax.Analysis(formula="~ C(period) + arm"), reps=2).run()


@pytest.mark.parametrize("family", LAWS)
def test_the_quickest_method_draws_rho_without_a_matrix(family):
    plain = {"clusters": K, "size": M, "family": family, "rho": 0.15}
    design = Design(**plain, coef={"Intercept": -0.4, "arm": 0.8}, method=[None, "quickest"])
    by_matrix, quickest = settings(design)
    assert isinstance(by_matrix.corr, np.ndarray) and isinstance(quickest.corr, CellCorrelation)
    assert quickest.columns["rho"] == 0.15
    mean = LAWS[family][0](-0.4 + 0.8 * (np.arange(K) % 2)[:, None])
    y = by_cluster(drawn(replace(design, method="quickest"), REPS).y)
    check_moments((y - mean) / np.sqrt(LAWS[family][1](mean)), exchangeable(0.15, M))
