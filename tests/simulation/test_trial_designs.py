"""Trial designs as users state them, and studies of them."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from dense_designs import STRUCTURES
from helpers import close, drawn

import geejax
from geejax import Analysis, Design, GeeError, GeeWarning, Study
from geejax.simulation import labels
from geejax.simulation.design import settings

WEDGE = {"clusters": 12, "periods": 3, "size": 4, "schedule": "stepped-wedge", "coef": {"arm": 0.5}}
FORMULA = "~ C(period) + arm"
STUDY_FILE = """
[design]
clusters = 6
size = 4
schedule = [[0, 1, 1], [0, nan, 1], [0, 0, 1]]
cohort = true
size_cv = [0, 0.3]
corr = [{ nested = "period" }, { proportional_decay = ["period", "person"] }]
corr_coef = [[0.05, 0.1], [0.1, 0.2]]
dropout = { Intercept = -2, "lag(y)" = [0, 0.5] }
coef = { arm = 1 }
"""


def rows(table, metric):
    return table[table["metric"] == metric].set_index("target")


def test_schedules():
    def arms(schedule):
        (setting,) = settings(Design(**WEDGE | {"schedule": schedule, "periods": 4, "size": 1}))
        return setting.fixed["arm"].T[:4].tolist()

    assert arms("stepped-wedge") == [[0, 1, 1, 1], [0, 0, 1, 1], [0, 0, 0, 1], [0, 1, 1, 1]]
    assert arms("crossover") == [[0, 1, 0, 1], [1, 0, 1, 0]] * 2
    assert arms("parallel") == [[0] * 4, [1] * 4] * 2


def test_a_file_states_a_grid_whose_labels_tell_it_apart(tmp_path):
    (path := tmp_path / "study.toml").write_text(STUDY_FILE)
    (design,) = Study.from_toml(path).designs
    every = settings(design)
    table = labels.of([design], every)
    varied = [name for name in table if table[name].nunique(dropna=False) > 1]
    assert varied == ["size_cv", "true_corr", "corr_coef", "dropout_lag(y)"]
    assert len(table.drop_duplicates()) == len({own.key for own in every}) == 16
    assert every[0].roster.used.sum(0).tolist() == [12, 8, 12] * 2


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"periods": 2}, "confounded with period"),
        ({"schedule": [[0, 1, np.nan], [0, np.nan, 0]]}, "confounded with period"),
        ({"schedule": [[0, 1], [0, 0]]}, "2 columns, but periods is 3"),
        ({"schedule": "steped-wedge"}, "Did you mean 'stepped-wedge'"),
        ({"periods": None}, "needs the number of periods"),
        ({"corr": STRUCTURES["nested"]}, "2 numbers.*same cluster, same period"),
        ({"corr": STRUCTURES["decay"], "rho": 0.1}, "as corr_coef"),
        ({"corr": STRUCTURES["block_exchangeable"], "corr_coef": [0.1] * 3}, "cohort=True"),
        ({"corr": "ar1", "size": 1000}, "correlation of each pair"),
        ({"dropout": {"lag(z)": 1}}, "Unknown covariate"),
        ({"corr": geejax.nested("ward"), "corr_coef": [0.1, 0.2]}, "corr reads 'ward'"),
        ({"trials": 5}, "binomial"),
        ({"family": "binomial", "trials": 2.5}, "whole number"),
        ({"exposure": 2}, "log link"),
        ({"size_cv": -1}, "size_cv"),
    ],
)
def test_bad_designs(change, cause):
    with pytest.raises(GeeError, match=cause):
        Design(**WEDGE | change)


def test_a_label_cannot_hide_a_column():
    with pytest.warns(GeeWarning, match="own column 'rho'"):
        Design(**WEDGE, labels={"rho": "low"})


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
        Study(Design(**WEDGE, cohort=True), analyses[1]).run()


def test_the_default_analysis_takes_the_exposure():
    coef, days = {"Intercept": -1, "arm": 0.3}, {"days": [1.0, 2, 5]}
    design = Design(
        clusters=20, size=3, family="poisson", coef=coef, covariates=days, exposure="days"
    )
    row = Study(design).analytic_power().iloc[0]
    close([row["effect"], row["std_error"] ** 2], [0.3, (np.e + np.exp(0.7)) / 80])
