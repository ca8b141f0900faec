"""Ordinal and nominal draws, in samples, studies and calibrations."""

import numpy as np
import pandas as pd
import pytest
from helpers import close, drawn, exchangeable
from scipy import special, stats

import geejax

SHARES = np.array([[0.2, 0.5, 0.3], [0.6, 0.1, 0.3]])
COUNT = 100_000


def joint(family, rho):
    y = geejax.sample(family, np.tile(SHARES, (COUNT, 1, 1)), exchangeable(rho, 2))[0]
    return pd.crosstab(y[:, 0], y[:, 1], normalize=True)


def test_ordinal_draws_have_their_margins_and_polychoric_correlation():
    table = joint(geejax.ordinal(1, 2, 5), 0.6)
    assert list(table.index) == [1, 2, 5]
    cuts = special.ndtri(SHARES.cumsum(1).clip(max=1 - 1e-12))
    normal = stats.multivariate_normal(cov=exchangeable(0.6, 2))
    wanted = [[normal.cdf([a, b]) for b in cuts[1]] for a in cuts[0]]
    close(table.cumsum().cumsum(axis=1), wanted, 0, 0.006)


def test_nominal_draws_have_their_margins_and_favour_one_level():
    close(joint("nominal", 0), np.outer(*SHARES), 0, 0.006)
    table = joint("nominal", 0.7).to_numpy()
    close([table.sum(1), table.sum(0)], SHARES, 0, 0.006)
    assert (np.diag(table) > 1.3 * SHARES.prod(0)).all()


DESIGNS = {
    "ordinal": ({"cuts": [-1, 0.5], "coef": {"arm": 0.6, "time": 0.0}}, [-1, 0.5, 0.6, 0]),
    "nominal": (
        {"coef": {"Intercept[1]": 0.3, "arm[2]": -0.5, "time[1]": 0}},
        [0.3, 0, 0, 0, -0.5, 0],
    ),
}


@pytest.mark.parametrize("family", DESIGNS)
def test_a_study_fits_what_gee_does_and_knows_the_truth(family):
    fields, true = DESIGNS[family]
    design = geejax.Design(clusters=120, size=3, family=family, rho=0.5, **fields)
    corr = geejax.local_odds("uniform" if family == "ordinal" else "time")
    study = geejax.Study(design, geejax.Analysis(corr=corr), reps=100)
    rows, table = study.replicates(), study.run()
    estimates = rows.loc[rows["metric"] == "estimate", "value"].to_numpy().reshape(-1, 100).T
    cluster, time = np.indices((120, 3)).reshape(2, -1)
    data = {"id": cluster, "arm": cluster % 2, "time": time, "y": drawn(design, 1).y[0]}
    fit = geejax.gee("y ~ arm + time", data, groups="id", family=family, corr=corr)
    close(estimates[0], fit.coef, 1e-5, 1e-7)
    close(estimates.mean(0), true, 0, 0.1)
    close(table.loc[table["metric"] == "bias", "value"], estimates.mean(0) - true, 1e-6)
    tests = table[table["metric"].isin(["size", "power"])]
    assert dict(zip(tests["target"], tests["metric"], strict=True)) == {
        "arm = 0": "power",
        "time = 0": "size",
    }


@pytest.mark.parametrize("family", DESIGNS)
def test_a_calibration_recovers_the_latent_correlation(family):
    y = geejax.sample(family, np.tile(SHARES[0], (250, 4, 1)), exchangeable(0.6, 4))[0]
    cluster = np.arange(250).repeat(4)
    data = {"id": cluster, "arm": cluster % 2, "y": y.ravel()}
    fit = geejax.gee("y ~ arm", data, groups="id", family=family)
    table = fit.calibrate("arm", reps=300, cov=["model", "robust"], df="normal")
    close(float(table.assumptions.split("exchangeable at ")[1][:4]), 0.6, 0, 0.1)
    assert table["size"][0] > 0.12 > 0.09 > table["size"][1] > 0.02


@pytest.mark.parametrize(
    "fields, cause",
    [
        ({"family": "ordinal"}, "has cuts"),
        ({"family": "ordinal", "cuts": [1, 0]}, "must rise"),
        ({"family": geejax.ordinal(1, 2), "cuts": [0, 1]}, "3 levels"),
        ({"family": "nominal"}, r"'arm\[1\]'"),
        ({"cuts": [0]}, "ordinal"),
    ],
)
def test_designs_that_are_refused(fields, cause):
    with pytest.raises(geejax.GeeError, match=cause):
        geejax.Design(clusters=10, size=2, coef={"arm": 0}, **fields)


def test_probabilities_must_sum_to_one():
    with pytest.raises(geejax.GeeError, match="sum to 1"):
        geejax.sample("ordinal", 2 * SHARES, np.eye(2))
