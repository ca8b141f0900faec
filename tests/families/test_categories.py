"""The estimates of ordinal and nominal fits, and how such fits end."""

import numpy as np
import pandas as pd
import pytest
from helpers import close
from hypothesis import given
from hypothesis import strategies as st
from samples.categories import GRADES, ID, chosen, graded

import geejax
from geejax import GeeWarning


def test_association_and_names():
    fit = graded()
    assert list(fit.coef.index) == ["cut[1|2]", "cut[2|3]", "cut[3|4]", "arm", "x", "t"]
    close(fit.corr_coef, [0.457103], 2e-6)
    close(fit.local_odds_ratios(), np.full((3, 3), np.exp(0.457103)), 2e-6)
    close(graded(corr=geejax.local_odds("time")).corr_coef, [2.121243, 1.118791, 0.638428], 2e-6)
    assert "1 < 2 < 3 < 4" in str(fit.summary())


@given(st.permutations(["bus", "car", "walk"]))
def test_a_nominal_fit_does_not_depend_on_its_baseline(levels):
    one, other = chosen(), chosen(family=geejax.nominal(levels))
    close(other.fitted[one.fitted.columns], one.fitted, 1e-6)
    close(other.anova()["statistic"], one.anova()["statistic"], 1e-6)
    assert list(other.anova()["df_num"]) == [2, 2]
    assert other.coef.index[1] == f"arm[{levels[1]}]"


def test_flawed_data_get_a_status():
    steady = GRADES.assign(grade=ID % 4)
    with pytest.warns(GeeWarning, match="too sparse"):
        assert graded(steady).status == "sparse-table"
    assert graded(steady, corr=geejax.local_odds("time", add=0.5)).converged
    with pytest.warns(GeeWarning, match="separation.*x"):
        assert (
            graded(GRADES.assign(grade=pd.qcut(GRADES["x"], 4, labels=False))).status == "separated"
        )
    noise = np.random.default_rng(0).integers(0, 4, len(GRADES))
    swings = np.where(noise[::-1] > 0, np.where(GRADES["t"] <= 2, ID % 4, 3 - ID % 4), noise)
    pairs = GRADES.assign(grade=swings)[GRADES["t"].isin([2, 3])]
    with pytest.warns(GeeWarning, match="negative association"):
        assert graded(pairs, corr=geejax.local_odds("time")).status == "negative-association"
    assert graded(pairs).corr_coef.iloc[0] < -0.3
