"""No meaning is taken in silence from an accident of spelling, of order or of export."""

import numpy as np
import pandas as pd
import pytest
from helpers import close
from samples.panels import panel

import geejax
from geejax import GeeWarning


def weighted(data, **options):
    return geejax.gee("left ~ t", data, groups="id", dropout="~ lag(left)", **options)


def test_dropout_warns_of_visits_that_only_the_alphabet_orders():
    data, names = panel(), ["baseline", "post", "followup", "close"]
    data["left"] = data.y.mask((data.t > 0) & (data.id % 3 == 0))
    data["visit"] = np.array(names)[data.t]
    with pytest.warns(GeeWarning, match="alphabet was used: baseline, close, followup, post"):
        weighted(data, time="visit")
    data["visit"] = pd.Categorical(data.visit, names, ordered=True)
    close(weighted(data, time="visit").coef, weighted(data, time="t").coef)


def test_dropout_warns_of_leavers_whose_rows_just_stop():
    data = panel()
    leavers = data.id[data.left.isna()].unique()
    export = data[data.left.notna() | (data.id == leavers[0])]
    with pytest.warns(GeeWarning, match=f"In {len(leavers) - 1} of 40 clusters the rows stop"):
        weighted(export, time="t")


def test_a_late_start_is_not_taken_for_leaving():
    data = panel()
    complete = data.id[data.groupby("id").left.transform("count") == 4].iloc[0]
    assert weighted(data[(data.id != complete) | (data.t > 0)], time="t").converged


def graded(formula, data, family="ordinal"):
    return geejax.gee(formula, data, groups="id", family=family)


def test_ordinal_levels_in_order_of_appearance_warn():
    data, names = panel(), np.array(["low", "medium", "high"])
    data.loc[:2, "band"] = [1, 2, 0]
    data["grade"] = pd.Categorical(names[data.band], ["medium", "high", "low"])
    with pytest.warns(GeeWarning, match="medium < high < low. That order was used"):
        graded("grade ~ arm", data.assign(arm=data.arm.mask(data.index == 0)))
    data["grade"] = pd.Categorical(names[data.band], names)
    close(graded("grade ~ arm", data).coef, graded("band ~ arm", data).coef)


def test_a_factor_on_the_left_gives_the_outcome_its_levels():
    data = panel().assign(grade=lambda d: np.array(["low", "medium", "high"])[d.band])
    wanted = graded("band ~ arm", data).coef
    pd.testing.assert_series_equal(graded("factor(band) ~ arm", data).coef, wanted)
    close(graded("factor(grade, levels=c('low', 'medium', 'high')) ~ arm", data).coef, wanted)
    with pytest.raises(geejax.GeeError, match="no declared order"):
        graded("factor(grade) ~ arm", data)
    with pytest.raises(geejax.GeeError, match="several columns"):
        graded("factor(band) ~ arm", data, "gaussian")
    moved = graded("relevel(band, ref=2) ~ arm", data, "nominal").coef
    pd.testing.assert_series_equal(moved, graded("band ~ arm", data, geejax.nominal(2, 0, 1)).coef)
