"""Ordinal fits beside statsmodels' OrdinalGEE, and their growth with the clusters.

statsmodels models one global odds ratio of the cumulative indicators, not local odds ratios, so
the two solve different equations. They are checked to agree within a fraction of a standard error.
"""

import time
import tracemalloc

import numpy as np
import pandas as pd
from statsmodels.genmod.cov_struct import GlobalOddsRatio
from statsmodels.genmod.generalized_estimating_equations import OrdinalGEE
from workloads import Row, timed, trial_design

import geejax

ORDINAL = {"family": "ordinal", "corr": geejax.local_odds("uniform")}


def _grades(x, reps):
    below = 1 / (1 + np.exp(x @ np.full((x.shape[-1], 1), 0.1) - np.array([-1.0, 0.0, 1.0])))
    shares = np.diff(below, prepend=0, append=1)
    return geejax.sample("ordinal", shares, np.where(np.eye(4), 1, 0.5), size=reps)


def _statsmodels(y, x):
    groups, begun = np.arange(len(y)).repeat(y.shape[1]), time.perf_counter()
    model = OrdinalGEE(
        y.ravel(), x.reshape(y.size, -1), groups, cov_struct=GlobalOddsRatio("ordinal")
    )
    fit = model.fit()
    return fit.params[3:], fit.bse[3:], time.perf_counter() - begun


def _beside_statsmodels(name, x, reps):
    y = _grades(x, reps)
    batch, _, warm = timed(lambda: geejax.fit_batch(y, x, **ORDINAL), 3)
    coef, se, seconds = map(np.array, zip(*(_statsmodels(own, x) for own in y[:4]), strict=True))
    assert batch.converged.all()
    assert (np.abs(batch.coef[:4, 3:] - coef) < se / 2).all()
    ours, peer = reps / warm, 1 / np.median(seconds)
    detail = f"{ours:,.0f} and {peer:,.2f} data sets/s; statsmodels fits a global odds ratio"
    return Row(name, "vs statsmodels", ours / peer, 100, detail)


def ordinal():
    """100 clusters of 4 visits, and 4 levels."""
    x = trial_design(100, 4)[..., 1:]
    yield _beside_statsmodels("ordinal trial", x, 2048)
    own = np.random.default_rng(0).normal(size=(100, 4, 1))
    yield _beside_statsmodels("ordinal, a covariate by row", np.concatenate([x, own], 2), 256)


def ordinal_growth():
    def cost(clusters):
        x = np.random.default_rng(0).normal(size=(clusters, 4, 2))
        data = pd.DataFrame(x.reshape(-1, 2), columns=["a", "b"])
        data = data.assign(id=np.arange(clusters).repeat(4), y=_grades(x, 1).ravel())

        def fit():
            return geejax.gee("y ~ a + b", data, groups="id", **ORDINAL)

        seconds = timed(fit, 2)[2]
        tracemalloc.start()
        fit()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return seconds, peak / 1e6

    small, large = cost(5_000), cost(50_000)
    for measure, unit, few, many in zip(
        ("time", "host memory"), ("s", "MB"), small, large, strict=True
    ):
        detail = f"{many:.3g} and {few:.3g} {unit}"
        yield Row("ordinal, 10× the clusters", measure, many / few, 13, detail)


ALL = [ordinal, ordinal_growth]
