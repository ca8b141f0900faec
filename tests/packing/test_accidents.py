"""No meaning is taken in silence from an accident of spelling, of order or of export."""

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import close, quick_jit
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


@pytest.mark.parametrize("spelling", ["${}.50", "{},000", "{} %", "{}.5 mg/L", "€ {}"])
def test_amounts_that_became_a_factor_warn(spelling):
    data = panel().assign(cost=lambda d: [spelling.format(j % 7 + 1) for j in d.index])
    with pytest.warns(GeeWarning, match="'cost' holds text.*factor with 7 levels"):
        geejax.gee("y ~ cost", data, groups="id")
    assert len(geejax.gee("y ~ C(cost)", data, groups="id").coef) == 7


@pytest.mark.parametrize("spelling", ["0{}", "site {}", "{0}0-{0}9"])
def test_labels_with_digits_are_levels(spelling):
    data = panel().assign(site=lambda d: [spelling.format(j % 7 + 1) for j in d.index])
    assert len(geejax.gee("y ~ site", data, groups="id").coef) == 7


@pytest.mark.parametrize("spelling", ["week_{}_arm_1", "cycle 1 day {}", "v2.0 month {}"])
def test_labels_that_differ_in_one_of_their_numbers_are_at_those_times(spelling):
    data = panel().assign(week=lambda d: np.array([0, 2, 4, 12])[d.t])
    data["event"] = data.week.map(spelling.format)
    fits = [geejax.gee("y ~ arm", data, groups="id", time=t, corr="ar1") for t in ("event", "week")]
    close(*(fit.corr_coef for fit in fits))


@pytest.mark.parametrize("corr", ["independence", "exchangeable"])
def test_a_covariate_of_the_first_visit_alone_is_named(corr):
    data = panel().assign(smoker=lambda d: d.arm.where(d.t == 0))
    with pytest.warns(GeeWarning, match="one row left, since smoker is blank"):
        geejax.gee("y ~ smoker", data, groups="id", corr=corr)


def test_a_lag_in_arrays_skips_the_visits_that_were_not_planned():
    data = panel()
    planned = (data.t != 1) | (data.id % 2 == 0)
    options = {"dropout": "~ lag(x) + center(x)", "tol": 1e-10}
    wanted = geejax.gee("left ~ t", data[planned], groups="id", time="t", **options).coef
    y, t, mask = (np.reshape(a.to_numpy(), (40, 4)) for a in (data.left, data.t, planned))
    design = np.stack([1.0 + 0 * t, t], -1)
    options["columns"] = {"x": data.x.where(planned, 99).to_numpy().reshape(40, 4)}
    close(geejax.fit_batch(y[None], design, mask, **options).coef[0], wanted)
    with pytest.raises(geejax.GeeError, match=r"reads lag\(x\), but the visit before"):
        geejax.fit_batch(np.stack([y, y]), design, np.stack([mask, mask | True]), **options)

    def traced(mask):
        return geejax.fit_arrays(y, design, mask, **options)

    with jax.enable_x64():
        close(quick_jit(lambda: traced(mask).coef)(), wanted)
        assert not quick_jit(traced)(mask).converged
