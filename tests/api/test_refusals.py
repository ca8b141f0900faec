"""`gee` refuses options and data that it cannot use, and names the cause."""

import numpy as np
import pytest
from helpers import fit
from samples.categories import graded
from samples.dropout import DROPOUT, MISSED, blanked, fit_dropout
from samples.trials import GAPPY, TOTALS, fit_trial, of_totals

import geejax
from geejax import GeeError


def _set(column, row, value):
    return lambda d: d.assign(**{column: d[column].astype(float).mask(d.index == row, value)})


@pytest.mark.parametrize(
    "change, options, words",
    [
        (None, {"formula": "y ~ arms"}, "'arms'.*mean 'arm'"),
        (None, {"groups": "ID"}, "'ID'.*mean 'id'"),
        (None, {"groups": None}, "groups is required"),
        (None, {"famly": "poisson"}, "'famly'.*mean 'family'"),
        (None, {"corr": "exchangable"}, "mean 'exchangeable'"),
        (None, {"cov": "robst"}, "mean 'robust'"),
        (None, {"df": -1}, "df must be"),
        (None, {"formula": "y ~ arm +"}, "formula"),
        (None, {"formula": "events ~ arm"}, "'events'.*holds 5.*trials="),
        (_set("x", 7, np.inf), {}, "'x'.*row 7"),
        (_set("w", 7, -1), {"weights": "w"}, "'w'.*row 7"),
        (_set("weeks", 7, 0), {"exposure": "weeks", "link": "log"}, "'weeks'.*row 7"),
        (None, {"formula": "y ~ arm + x + I(2 * x - arm)"}, "collinear.*arm, x"),
        (_set("t", 1, 1), {"corr": "ar1"}, "Cluster 1 has two rows at time 1"),
        (
            lambda d: d[d["id"] < 8],
            {"cov": "fij", "corr": "unstructured", "formula": "x ~ t", "family": "gaussian"},
            "7 clusters and 9 parameters",
        ),
        (
            lambda d: d.assign(t=range(len(d))),
            {"corr": "unstructured"},
            "12,561 correlation parameters",
        ),
        (None, {"sampling_weights": "w"}, "constant within a cluster"),
        (None, {"moments": "liang-zeger", "corr": geejax.pairs("1 + same(side)")}, "yan-fine"),
        (lambda d: d.assign(x=np.nan), {}, "No rows are left.*x"),
    ],
)
def test_errors_name_the_cause(visits, change, options, words):
    with pytest.raises(GeeError, match=words):
        fit(change(visits) if change else visits, **options)


def test_liang_zeger_has_no_joint_covariance(visits):
    with pytest.raises(GeeError, match="yan-fine"):
        fit(visits, moments="liang-zeger").se(part="corr")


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
        fit_trial(
            "nested", GAPPY.assign(treat=1 * (GAPPY["period"] > 2)), "score ~ C(period) + treat"
        )


@pytest.mark.parametrize(
    "options, cause",
    [
        ({"corr": "exchangeable"}, "local_odds"),
        ({"family": "nominal"}, "needs ordered levels"),
        ({"family": "poisson"}, "ordinal"),
        ({"link": "log"}, "link"),
        ({"cov": "cr2"}, "how the levels are coded"),
        ({"cov": "pan"}, "how the levels are coded"),
        ({"moments": "maee"}, "cannot take moments"),
        ({"scale": "~ arm"}, "a scale model"),
        ({"dropout": "~ arm"}, "dropout"),
        ({"association": "odds-ratio"}, "binary"),
        ({"family": geejax.ordinal(1, 2, 3)}, "among the levels"),
        ({"family": geejax.ordinal(1, 2, 3, 4, 5)}, "at level 5"),
        ({"formula": "x ~ arm"}, "2 to 30 levels"),
        ({"time": "arm"}, "distinct times"),
        ({"family": "nominal", "corr": "independence", "offset": "x"}, "no offset"),
    ],
)
def test_refusals(options, cause):
    with pytest.raises(GeeError, match=cause):
        graded(**options)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (blanked("score", DROPOUT.index == 1), {}, "Cluster 1 at time 3 returns after a missed"),
        (blanked("score", DROPOUT.index < 4), {}, "Cluster 1 at time 1 has no outcome"),
        (blanked("x", MISSED), {}, "Row 11 is a missed visit with no usable value of x"),
        (blanked("x", DROPOUT.index == 1), {}, "Row 1 is a seen visit"),
        (blanked("period", MISSED), {"dropout_weights": "cluster"}, "missed visit.*time="),
        (blanked("w", MISSED), {"dropout": "~ w"}, "reads w, which is missing in row 11"),
        (DROPOUT.assign(period=DROPOUT["period"] // 2), {}, "two rows at time"),
        (DROPOUT, {"dropout": "~ score"}, r"lag\(score\)"),
        (DROPOUT, {"dropout": "~ lag(sore)"}, "outcome or a column, not 'sore'"),
        (DROPOUT.assign(other=DROPOUT["arm"]), {"dropout": "~ arm + other"}, "dropout design"),
        (DROPOUT, {"dropout": None, "dropout_weights": "cluster"}, "needs a dropout model"),
        (DROPOUT, {"dropout_weights": "subject"}, "Unknown dropout_weights"),
        (DROPOUT, {"cov": "model"}, "dropout weights depart"),
        (DROPOUT, {"df": "satterthwaite"}, "not defined under dropout"),
        (DROPOUT, {"moments": "maee"}, "yan-fine"),
    ],
)
def test_refusals_of_dropout(data, options, message):
    with pytest.raises(geejax.GeeError, match=message):
        fit_dropout(data, **options)
