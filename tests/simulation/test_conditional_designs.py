"""Random intercepts, a generator's parameters, levels as terms, and the effect that is needed."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from helpers import close
from scipy import optimize, special, stats

from geejax import Analysis, Design, GeeError, Study
from geejax.simulation.analysis import truth
from geejax.simulation.analysis.bound import BoundAnalysis
from geejax.simulation.design.grid import settings
from geejax.simulation.design.padded import PaddedSetting

COEF = {"Intercept": 0.3, "arm": 0.5, "time": 0}


def test_intercepts_of_three_levels_give_their_covariances():
    random = {"cluster": 0.5, "period": 0.7, "person": 0.9}
    design = Design(clusters=100, size=2, periods=2, cohort=True, coef={"arm": 0}, random=random)
    y = Study(design).draw(0, range(400))["y"].to_numpy().reshape(-1, 4)
    period, person = np.kron(np.eye(2), np.ones((2, 2))), np.kron(np.ones((2, 2)), np.eye(2))
    close(np.cov(y.T), 0.25 + 0.49 * period + 0.81 * person + np.eye(4), atol=0.06)


@pytest.mark.parametrize(
    ("options", "conditional"),
    [
        ({"family": "binomial"}, special.expit),
        ({"family": "binomial", "trials": 5}, lambda eta: 5 * special.expit(eta)),
        ({"family": "poisson"}, np.exp),
        (
            {"family": "ordinal", "cuts": [-1, 0.4]},
            lambda eta: special.expit(eta + 1) + special.expit(eta - 0.4),
        ),
    ],
)
def test_outcomes_have_the_integrated_mean_and_covariance(options, conditional):
    design = Design(clusters=100, size=2, coef={"arm": 1}, random={"cluster": 0.6}, **options)
    data = Study(design).draw(0, range(400)).query("arm == 1")
    y = (data["y"].cat.codes if "cuts" in options else data["y"]).to_numpy(float).reshape(-1, 2)
    nodes, weights = special.roots_hermitenorm(40)
    means = conditional(1 + 0.6 * nodes)
    for values, power in ((y.mean(1), 1), (y.prod(1), 2)):
        assert abs(values.mean() - np.average(means**power, weights=weights)) < 4 * stats.sem(
            values
        )


def estimands(design, **options):
    (setting,) = settings(design)
    return BoundAnalysis(Analysis(**options), PaddedSetting(setting, 0)).estimands[0]


@pytest.mark.parametrize(
    ("family", "stated", "wanted"),
    [
        ("gaussian", None, [0.3, 0.5, 0]),
        ("poisson", None, [np.nan, 0.5, 0]),
        ("binomial", None, [np.nan, np.nan, 0]),
        ("binomial", {"arm": 0.4}, [np.nan, 0.4, 0]),
    ],
)
def test_marginal_truths_under_random_intercepts(family, stated, wanted):
    design = Design(
        clusters=8, size=2, family=family, coef=COEF, random={"cluster": 1}, truth=stated
    )
    found = estimands(design)
    np.testing.assert_array_equal(found.truth, wanted)
    assert [test.metric for test in found.tests] == ["power", "size"]


def test_a_setting_with_intercepts_has_the_same_draws_in_a_grid():
    design = Design(clusters=[6, 8], size=[2, 3], periods=2, coef=COEF, random={"period": 1})
    grid, alone = (
        Study(d, reps=3).replicates() for d in (design, replace(design, clusters=6, size=2))
    )
    close(grid.query("clusters == 6 and size == 2")["value"], alone["value"])


def test_time_on_treatment():
    coef = {"Intercept": 0, "C(since)[T.1]": 0.2, "C(since)[T.2]": 0.6}
    design = Design(clusters=4, size=1, periods=3, schedule="stepped-wedge", coef=coef, scale=1e-20)
    data = Study(design).draw(0, 0)
    assert data["since"].tolist() == [0, 1, 2, 0, 0, 1] * 2
    close(data["y"], np.array([0, 0.2, 0.6])[data["since"]])
    close(estimands(design, formula="~ C(period) + C(since)").truth, [0, 0, 0, 0.2, 0.6])


def scaled(key, clusters, size, sd, level):
    return {"y": level + sd * jax.random.normal(key, (clusters, size)), "w": sd}


def test_a_generators_parameters_share_its_kernels(compilations):
    def run(**parameters):
        design = Design(
            clusters=50, size=2, coef={"Intercept": 0}, generate=scaled, parameters=parameters
        )
        return Study(design, Analysis(terms="w"), reps=20).run().query("metric == 'mean'")

    run(sd=1, level=0)
    compilations.clear()
    table = run(sd=[0.5, 2], level=[100, 200])
    assert not compilations
    close(table["value"], [200, 400, 50, 100], atol=0.1)
    assert table["level"].tolist() == [100, 200] * 2


@pytest.mark.parametrize(
    ("message", "fields"),
    [
        ("cannot go with rho", {"random": {"cluster": 1}, "rho": 0.2}),
        ("by period need periods", {"random": {"period": 1}}),
        ("Unknown level of random", {"random": {"ward": 1}}),
        ("keywords of generate", {"generate": scaled, "parameters": {"sd": 1}}),
        ("its own column 'rho'", {"generate": lambda *_, rho: {}, "parameters": {"rho": 1}}),
        ("level that no row has", {"coef": {"C(time)[T.5]": 1}}),
        (r"truth\['rd'\] must be a number", {"truth": {"rd": "big"}}),
    ],
)
def test_refusals(message, fields):
    with pytest.raises(GeeError, match=message):
        Design(**{"clusters": 8, "size": 2, "coef": COEF, **fields})


def test_the_effect_that_is_needed_has_a_closed_form():
    design = Design(clusters=40, size=2, rho=0.3, coef={"Intercept": 0, "arm": -2})
    study, error = Study(design, reps=1000), np.sqrt(4 * 1.3 / 80)
    found = study.effect_needed(0.9, method="analytic")
    close([found.effect, found.power], [-error * stats.norm.ppf([0.975, 0.9]).sum(), 0.9], 1e-4)
    close(study.effect_needed(0.9).effect, found.effect, 0.08)


def rates(link, intercept, arm):
    coef = {"Intercept": intercept, "arm": arm}
    return Study(Design(clusters=20, size=10, family="binomial", link=link, rho=0.05, coef=coef))


@pytest.mark.parametrize(
    "link, intercept, start",
    [("logit", -1.2, -0.01), ("logit", -1.2, -4), ("logit", -1.2, -20), ("identity", 0.3, -0.16)],
)
def test_the_least_effect_is_found_where_power_falls_again_or_means_end(link, intercept, start):
    def shortfall(arm):
        eta = intercept + np.array([0, arm])
        mean = special.expit(eta) if link == "logit" else eta
        error = np.sqrt(((mean * (1 - mean)) ** (-1 if link == "logit" else 1)).sum() * 1.45 / 100)
        return stats.norm.cdf(np.array([arm, -arm]) / error - stats.norm.ppf(0.975)).sum() - 0.8

    wanted = optimize.brentq(shortfall, -2 if link == "logit" else -0.29, 0)
    close(rates(link, intercept, start).effect_needed(method="analytic").effect, wanted, 1e-4)


def test_a_power_that_no_effect_has_is_refused():
    with pytest.raises(GeeError, match=r"No effect of this sign .* The most is 0\.6"):
        rates("logit", -1.7, -0.5).effect_needed(method="analytic")
    with pytest.raises(GeeError, match="A larger effect is refused"):
        rates("identity", 0.03, -0.01).effect_needed(method="analytic")
    with pytest.raises(GeeError, match="at or beyond a bound"):
        rates("logit", 0, -56).analytic_power()


def test_a_model_of_immediate_effects_has_no_truth_under_time_on_treatment():
    wedge = {"clusters": 6, "size": 2, "periods": 4, "schedule": "stepped-wedge"}
    design = Design(**wedge, coef={"Intercept": 0, "C(since)[T.2]": 1})
    found = estimands(design, formula="~ arm + C(period)", hypotheses="arm")
    assert np.isnan(found.truth[1]) and found.tests[0].metric == "rejection"
    padded = PaddedSetting(settings(design)[0], 0)
    for link in (None, "identity"):
        np.testing.assert_equal(truth.of_target(padded, "arm", link), (np.nan, "rejection"))


def test_a_stated_coefficient_is_also_the_effects_truth():
    (setting,) = settings(Design(clusters=6, size=2, coef={"arm": 0}, truth={"arm": 2}))
    assert truth.of_effect(setting, "mine", "arm", 0.0) == (2, "power")
