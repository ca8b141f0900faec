"""Ordinal and nominal outcomes at four visits."""

import pandas as pd
from dense import multinomial
from helpers import REFERENCE

import geejax

GRADES = pd.read_csv(REFERENCE / "categories.csv")
X = GRADES[["arm", "x", "t"]].to_numpy()
Y = GRADES["grade"].to_numpy() - 1
ID = GRADES["id"].to_numpy()
WORDS = ["none", "mild", "bad", "awful"]


def graded(data=GRADES, formula="grade ~ arm + x + t", **options):
    usual = {"family": "ordinal", "corr": geejax.local_odds("uniform"), "cov": ["robust", "model"]}
    return geejax.gee(
        formula, data, **{"groups": "id", "time": "t", "tol": 1e-10} | usual | options
    )


def chosen(data=GRADES, formula="travel ~ arm + x", **options):
    return graded(
        data, formula, **{"family": "nominal", "corr": geejax.local_odds("time")} | options
    )


def pieces_of(fit, coef=None, strength=None):
    coef = fit.coef.to_numpy() if coef is None else coef
    log_odds = multinomial.uniform(fit.corr_coef.iloc[0] if strength is None else strength, 4)
    return multinomial.pieces(multinomial.cumulative_logit, coef, X, Y, ID, log_odds)
