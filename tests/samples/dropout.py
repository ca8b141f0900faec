"""A trial whose people leave by their last outcome."""

import numpy as np
import pandas as pd
from dense.trials import Trial
from helpers import REFERENCE

import geejax

DROPOUT = pd.read_csv(REFERENCE / "dropout.csv")
DROPOUT = DROPOUT.rename(columns={"id": "cluster", "visit": "period"})
DROPOUT = DROPOUT.assign(w=1 + DROPOUT["cluster"] % 3)
MISSED = DROPOUT["score"].isna()
DROPOUT_TERMS, STAYING = ["arm", "period", "x"], ["lag", "arm"]


def fit_dropout(data=DROPOUT, formula="score ~ arm + period + x", **options):
    usual = {"corr": "exchangeable", "dropout": "~ lag(score) + arm", "time": "period"}
    return geejax.gee(formula, data, groups="cluster", tol=1e-10, **usual | options)


def dense_dropout(data=DROPOUT, corr="exchangeable", **options):
    return Trial(data, "score", DROPOUT_TERMS, corr, staying=STAYING, **options)


def blanked(column, rows):
    return DROPOUT.assign(**{column: DROPOUT[column].mask(rows)})


def dropout_arrays():
    x = np.c_[np.ones(len(DROPOUT)), DROPOUT[DROPOUT_TERMS]].reshape(150, 4, 4)
    options = {"corr": "exchangeable", "dropout": "~ lag(y) + arm", "tol": 1e-10}
    return DROPOUT["score"].to_numpy().reshape(150, 4).copy(), x, options
