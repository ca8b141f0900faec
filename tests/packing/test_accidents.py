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
