"""A stepped wedge, by person and as totals."""

import pandas as pd
from dense.trials import STRUCTURES
from helpers import REFERENCE

import geejax

WEDGE_TERMS = ["period", "treat", "x"]
WEDGE = pd.read_csv(REFERENCE / "wedge.csv").assign(team=lambda data: data["person"] // 4)
# Two clusters miss a period, and the rows are in no order.
GAPPY = WEDGE.query("not (cluster in (2, 5) and period == 2)").sample(frac=1, random_state=0)
GAPPY = GAPPY.assign(w=1 + GAPPY["cluster"] % 3)
TOTALS = pd.read_csv(REFERENCE / "periods.csv").query("not (cluster < 4 and period == 3)")


def fit_trial(name, data=GAPPY, formula="score ~ period + treat + x", **options):
    corr = STRUCTURES.get(name, name)
    return geejax.gee(formula, data, groups="cluster", corr=corr, tol=1e-10, **options)


def by_period(data):
    return data.sort_values("period", kind="stable")


def of_totals(name, data=TOTALS, **options):
    options = {"family": "binomial", "trials": "m", "aggregated": True, **options}
    return fit_trial(name, data, "events ~ period + treat", **options)
