"""Analytic power: published examples, and sums over dense matrices."""

from dataclasses import replace

import numpy as np
import pytest
from dense.designs import STRUCTURES, matrix, wedge
from helpers import close
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import geejax
from geejax import Analysis, Design, GeeError, Study

WEDGE = {"clusters": 12, "periods": 4, "size": 20, "schedule": "stepped-wedge"}
COHORT = {"cohort": True, "corr": STRUCTURES["block_exchangeable"], "corr_coef": [0.05, 0.025, 0.4]}
NESTED = Design(**WEDGE, corr=STRUCTURES["nested"], corr_coef=[0.025, 0.05], coef={"arm": 0.35})
RISKS = {"Intercept": special.logit(0.3), "arm": special.logit(0.2) - special.logit(0.3)}
ODDS = {"Intercept": special.logit(0.3), "period": -0.1, "arm": np.log(0.5)}


def study(design, **options):
    formula = "~ C(period) + arm" if design.periods else "~ arm"
    usual = {"formula": formula, "corr": design.corr, "hypotheses": "arm = 0"}
    return Study(design, Analysis(**usual | options))


def error(design, **options):
    return study(design, **options).analytic_power()["std_error"].item()


@pytest.mark.parametrize(
    ("design", "se", "z", "t"),
    [
        (
            Design(clusters=20, size=20, rho=0.05, coef={"arm": 0.4}),
            0.1396424,
            0.8171344,
            0.7725325,
        ),
        (
            Design(clusters=24, size=30, rho=0.03, family="binomial", coef=RISKS),
            *(0.2391667, 0.6155111, 0.5706463),
        ),
        (NESTED, 0.1317945, 0.7566890, 0.6110319),
        (replace(NESTED, **COHORT), 0.1188804, 0.8374850, 0.7103527),
        (Design(**WEDGE, **COHORT, family="binomial", coef=ODDS), 0.2999173, 0.6372769, 0.4805515),
    ],
)
def test_the_five_examples(design, se, z, t):
    """The errors match closed forms, and the wedges' z powers swdpwr 1.11."""
    table = study(design, df=["normal", "k-p"]).analytic_power()
    close(table["std_error"], [se, se], 0, 1e-7)
    close(table["power"], [z, t], 0, 1e-7)
    assert list(table["df"]) == [np.inf, design.clusters - (5 if design.periods else 2)]


@settings(max_examples=5)
@given(st.floats(0.01, 0.5), st.floats(0.1, 0.9), st.floats(-1, 1))
def test_another_working_correlation_gives_the_sandwich_at_its_limit(share, rate, slope):
    x = np.tile([-1.0, 0, 0, 2], 3)
    own = {"corr": STRUCTURES["proportional_decay"], "corr_coef": [share, rate], "cohort": True}
    small = {"clusters": 6, "periods": 3, "size": 4, "schedule": "stepped-wedge", "scale": 2}
    design = Design(**small, **own, covariates={"x": x}, coef={"arm": 1, "x": slope})
    true, (arm, period) = matrix("proportional_decay", [share, rate], 3, 4), wedge(6, 3, 4)
    working = matrix("exchangeable", [true[np.triu_indices(12, 1)].mean()], 3, 4)
    columns = np.dstack([arm, np.tile(x, (6, 1)), np.eye(3)[period]])
    solved = np.linalg.solve(working, columns)
    bread = np.linalg.inv((columns.mT @ solved).sum(0))
    wanted = bread @ (solved.mT @ (2 * true) @ solved).sum(0) @ bread
    found = error(design, formula="~ C(period) + arm + x", corr="exchangeable")
    close(found, wanted[0, 0] ** 0.5, 1e-6)


def test_unequal_sizes_and_dropout_give_the_expected_information():
    sizes, plain = np.arange(1, 200), Design(clusters=20, size=8, rho=0.1, coef={"arm": 0.4})
    information = sizes / (1 + (sizes - 1) * 0.1)
    chances = np.diff(stats.gamma.cdf(sizes + 0.5, 4, scale=2), prepend=0)
    close(error(replace(plain, size_cv=0.5)), (4 / 20 / (chances @ information)) ** 0.5, 1e-5)
    chances = -np.diff(0.8 ** np.arange(8), append=0)
    close(error(replace(plain, dropout=0.2)), (4 / 20 / (chances @ information[:8])) ** 0.5)


def test_a_cohort_loses_its_expected_share_in_each_period():
    (arm, period), person = wedge(12, 4, 8), np.tile(np.arange(8), 4)
    seen = person < 8 * 0.5 ** period[0]
    columns = np.dstack([arm, np.eye(4)[period]])[:, seen]
    true = matrix("block_exchangeable", COHORT["corr_coef"], 4, 8)[seen][:, seen]
    wanted = np.linalg.inv((columns.mT @ np.linalg.solve(true, columns)).sum(0))[0, 0] ** 0.5
    close(error(replace(NESTED, **COHORT, size=8, dropout=0.5)), wanted)


def test_totals_have_the_power_of_their_people():
    people = replace(NESTED, family="binomial", coef=ODDS, size=3000)
    totals = replace(people, size=1, trials=3000)
    close(error(totals, aggregated=True, trials="trials"), error(people))


def test_a_risk_difference_and_a_joint_test():
    design = Design(clusters=24, size=30, rho=0.03, family="binomial", coef=RISKS)
    row = study(design, link="identity").analytic_power().iloc[0]
    close([row["effect"], row["std_error"] ** 2], [-0.1, (0.21 + 0.16) * 1.87 / 360])
    table = study(NESTED, hypotheses=None, df="k-p").analytic_power().set_index("target")
    close(table.loc["C(period) = 0", "power"], 0.05)


def test_a_wedge_needs_whole_sequences():
    found = study(NESTED, df="k-p").clusters_needed(0.8, method="analytic")

    def power(clusters):
        shift, t = 0.35 / 0.1317945 * (clusters / 12) ** 0.5, stats.t(clusters - 5)
        return t.cdf(shift - t.ppf(0.975)) + t.cdf(-shift - t.ppf(0.975))

    assert found.clusters == next(k for k in range(6, 99, 3) if power(k) >= 0.8)
    close(found.tried["power"], power(found.tried["clusters"]), 1e-5)


@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        ({"dropout": {"lag(y)": 0.5}}, {}, "completely at random"),
        ({"covariates": {"x": "normal"}}, {"formula": "~ arm + x"}, "are drawn"),
        ({"coef": ODDS}, {"formula": "~ arm"}, "can give the design's means"),
        ({}, {"df": "satterthwaite"}, "needs data"),
    ],
)
@pytest.mark.filterwarnings("ignore:In this schedule more clusters")
def test_what_has_no_formula_is_refused(change, options, cause):
    with pytest.raises(GeeError, match=cause):
        study(replace(NESTED, **change), **options).analytic_power()


def test_plots():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    analytic = study(replace(NESTED, clusters=[6, 12])).analytic_power()
    keys = analytic.loc[:, :"target"].rename(columns={"reference": "df"})
    table = keys.assign(cov="md", metric="power", value=[0.4, 0.7], mc_se=0.01)
    (axes,) = geejax.plot_study(table, analytic=analytic).axes
    (curve,) = [line for line in axes.lines if line.get_label() == "analytic"]
    close(curve.get_ydata(), analytic["power"])
    (axes,) = geejax.plot_schedule(NESTED).axes
    shade = np.asarray(axes.collections[0].get_array()).reshape(3, 4, 4)[..., 0]
    assert ((shade < shade.max()) == wedge(3, 4, 1)[0]).all()
    assert axes.get_yticklabels()[0].get_text() == "0 (4 clusters)"
    pyplot.close("all")


def test_totals_of_unequal_size_carry_the_information_of_their_people():
    corr = geejax.nested("period")
    shared = {"clusters": 12, "periods": 4, "schedule": "stepped-wedge", "family": "binomial"}
    shared |= {"corr": corr, "corr_coef": [0.025, 0.05], "size_cv": 0.5}
    shared |= {"coef": {"Intercept": -0.8, "period": 0, "arm": -0.5}}
    people = Study(Design(size=50, **shared), Analysis(corr=corr))
    totals = Study(Design(size=1, trials=50, **shared), Analysis(corr=corr, aggregated=True))
    close(totals.analytic_power().std_error, people.analytic_power().std_error, 1e-6)


@pytest.mark.parametrize("cohort", [False, True])
def test_a_covariate_by_person_gives_the_dense_least_squares_error(cohort):
    period, person = np.indices((3, 5)).reshape(2, -1)
    age, same_period = np.sin(np.arange(15.0)), np.equal.outer(period, period)
    corr = geejax.block_exchangeable("period", "person") if cohort else geejax.nested("period")
    design = Design(
        clusters=4,
        size=5,
        periods=3,
        schedule="stepped-wedge",
        cohort=cohort,
        corr=corr,
        corr_coef=[0.1, 0.1, 0.4] if cohort else [0.1, 0.2],
        covariates={"age": age},
        coef={"period": 1, "arm": 1, "age": 1},
    )
    matrix = 0.1 + (0.3 * np.equal.outer(person, person) if cohort else 0.1 * same_period)
    np.fill_diagonal(matrix, 1)
    designs = [np.c_[period, period > first, age] for first in (0, 1, 0, 1)]
    information = sum(x.T @ np.linalg.solve(matrix, x) for x in designs)
    errors = Study(design, Analysis(corr=corr)).analytic_power().std_error
    close(errors, np.sqrt(np.diag(np.linalg.inv(information))))
