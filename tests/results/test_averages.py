"""What margins and predictions average over, and on which scale their limits are made."""

import numpy as np
import pandas as pd
import pytest
from helpers import close
from samples.panels import panel

import geejax
from geejax import GeeWarning

LEAVING = {"groups": "id", "time": "t", "dropout": "~ lag(left)", "dropout_weights": "cluster"}


@pytest.fixture
def lost():
    """x is measured at the visits, and so is lost with the outcome."""
    return panel().assign(x=lambda d: (d.x + d.t).where(d.left.notna()))


def test_a_row_without_its_covariate_has_no_prediction(lost):
    fit = geejax.gee("left ~ arm + x", lost, **LEAVING)
    pd.testing.assert_series_equal(fit.predict(), fit.predict(lost))
    assert fit.predict().isna().equals(lost.x.isna())


def test_margins_leave_out_rows_without_their_covariate(lost):
    fit = geejax.gee("left ~ arm + x", lost, **LEAVING)
    with pytest.warns(GeeWarning, match=f"leave out {lost.x.isna().sum()} missed visits"):
        means = fit.marginal_means("arm").estimate
    close(means, [fit.coef @ [1, arm, lost.x.mean()] for arm in (0, 1)])


def test_stand_ins_have_no_say_in_a_centre(lost):
    fit = geejax.gee("center(left) ~ arm + center(x)", lost, **LEAVING | {"dropout": "~ arm"})
    centred = lost.assign(left=lost.left - lost.left.mean(), x=lost.x - lost.x.mean())
    close(fit.coef, geejax.gee("left ~ arm + x", centred, **LEAVING | {"dropout": "~ arm"}).coef)


@pytest.mark.parametrize("family", ["nominal", "ordinal", "binomial"])
def test_a_table_of_counts_gives_the_margins_of_its_rows(family):
    data = panel(120).eval("old = (x > 0) * 1").eval("id = id // 3")
    data["band"] = data.band.clip(upper=1 if family == "binomial" else 2)
    counts = data.groupby(["id", "arm", "old", "band"]).size().rename("n").reset_index()
    rows = geejax.gee("band ~ arm + old", data, groups="id", family=family)
    table = geejax.gee("band ~ arm + old", counts, groups="id", family=family, weights="n")
    pd.testing.assert_frame_equal(table.marginal_means("arm"), rows.marginal_means("arm"))


def test_whole_weights_of_a_continuous_outcome_are_doubted():
    data = panel().eval("n = id % 3 + 1")
    with pytest.warns(GeeWarning, match="frequencies, pass them as sampling_weights"):
        geejax.gee("y ~ arm + x", data, groups="id", weights="n").marginal_means("arm")


@pytest.mark.parametrize(
    ("formula", "family"),
    [("rare ~ arm", "binomial"), ("rare ~ arm", "poisson"), ("band ~ arm", "ordinal")],
)
def test_a_marginal_mean_has_the_limits_of_a_prediction(formula, family):
    fit = geejax.gee(formula, panel().eval("rare = (y > 1) * 1"), groups="id", family=family)
    means, predicted = fit.marginal_means("arm"), fit.predict({"arm": [0, 1]}, interval=True)
    for end in ("conf_low", "conf_high"):
        close(means[end], np.ravel(predicted[end]))


def test_a_table_of_models_keeps_a_nominal_level_apart_from_the_covariates():
    import maketables

    data = panel(visits=2).assign(home=lambda d: np.array(["none", "own", "rent"])[d.band])
    fit = geejax.gee("home ~ arm + C(t)", data, groups="id", family="nominal")
    labels = [label for *_, label in maketables.ETable([fit]).df.index]
    assert {"own ~ arm", "rent ~ arm", "rent ~ C(t)=1"} <= set(labels)


def test_with_few_clusters_md_is_advised_unless_one_has_leverage_1():
    data = panel(4, 6)
    with pytest.warns(GeeWarning, match='single terms with cov="md"'):
        geejax.gee("y ~ C(t)", data, groups="id")
    with pytest.warns(GeeWarning, match='Only cov="model"'):
        geejax.gee("y ~ C(id) + t", data, groups="id")
