"""Studies of trial designs give back what the designs state."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from dense.designs import STRUCTURES
from helpers import close, drawn

import geejax
from geejax import Analysis, Design, GeeError, Study
from geejax.simulation.design.grid import settings

WEDGE = {"clusters": 12, "periods": 3, "size": 4, "schedule": "stepped-wedge", "coef": {"arm": 0.5}}
FORMULA = "~ C(period) + arm"


def rows(table, metric):
    return table[table["metric"] == metric].set_index("target")


def test_a_cohort_with_unequal_sizes_and_dropout_gives_back_its_parameters():
    corr, alpha = STRUCTURES["block_exchangeable"], [0.15, 0.05, 0.4]
    design = Design(**WEDGE, cohort=True, corr=corr, corr_coef=alpha, size_cv=0.2, dropout=0.1)
    options = {"corr": corr, "moments": "maee", "cov": "md"}
    analysis = Analysis(formula=FORMULA, part="all", hypotheses="arm = 0", df="k-p", **options)
    study = Study(replace(design, clusters=40), analysis, reps=800)
    table = study.run()
    bias, errors = rows(table, "bias"), rows(table, "empirical_se")
    names = ["corr:same period", "corr:same cluster", "corr:same person"]
    close((rows(table, "mean")["value"] - bias["value"])[names], alpha)
    assert (bias["value"].abs() < 4 * bias["mc_se"]).all() and not table["failed"].any()
    assert rows(table, "coverage")["value"][names].between(0.88, 0.99).all()
    close(errors["value"]["arm"], study.analytic_power()["std_error"].item(), 0.08)


def test_totals_are_analysed_with_the_designs_trials():
    own = {"size": 1, "family": "binomial", "trials": 30, "corr": STRUCTURES["nested"]}
    design = Design(**WEDGE | own, corr_coef=[0.05, 0.1])
    options = {"corr": design.corr, "aggregated": True}
    found = Study(design, Analysis(formula=FORMULA, part="all", **options), reps=2).replicates()
    (setting,), y = settings(design), drawn(design, 1).y[0]
    columns = {
        name: np.broadcast_to(v, setting.shape).T.ravel() for name, v in setting.fixed.items()
    }
    frame = pd.DataFrame(columns | {"y": y, "cluster": np.arange(12).repeat(3)})
    fit = geejax.gee(
        f"y {FORMULA}", frame, groups="cluster", family="binomial", trials="trials", **options
    )
    estimates = rows(found[found["replicate"] == 0], "estimate")["value"]
    close(
        estimates[["arm", "corr:same cluster", "corr:same period"]],
        [fit.coef["arm"], *fit.corr_coef],
        1e-5,
    )


def test_dropout_weights_remove_the_bias_of_informative_dropout():
    coef, leaving = {"Intercept": 0, "time": 0.2}, {"Intercept": -1.5, "lag(y)": 0.7}
    design = Design(clusters=200, size=3, rho=0.6, coef=coef, dropout=leaving)
    analyses = [Analysis(name="plain"), Analysis(name="weighted", dropout="~ lag(y) + arm")]
    bias = rows(Study(design, analyses, reps=200).run(), "bias").loc["time"].set_index("analysis")
    assert bias["value"]["plain"] < -0.05
    assert abs(bias["value"]["weighted"]) < 3.5 * bias["mc_se"]["weighted"] < 0.02
    with pytest.raises(GeeError, match="several people in a period"):
        Study(Design(**WEDGE, cohort=True), replace(analyses[1], formula="~ period + arm")).run()


def test_the_default_analysis_takes_the_exposure():
    coef, days = {"Intercept": -1, "arm": 0.3}, {"days": [1.0, 2, 5]}
    design = Design(
        clusters=20, size=3, family="poisson", coef=coef, covariates=days, exposure="days"
    )
    row = Study(design).analytic_power().iloc[0]
    close([row["effect"], row["std_error"] ** 2], [0.3, (np.e + np.exp(0.7)) / 80])
