"""Binary outcomes whose association is an odds ratio."""

import numpy as np
import pandas as pd
import pytest
from helpers import close, exchangeable, fit
from samples.categories import GRADES

import geejax


def alternating(data=GRADES, formula="y ~ arm + x + t", **options):
    return fit(data, formula, **{"association": "odds-ratio", "cov": ["model", "robust"]} | options)


def test_a_saturated_model_gives_the_table_s_odds_ratio_and_woolf_s_error():
    counts = np.array([[30, 9], [14, 21]])
    y = np.repeat(np.argwhere(counts), counts.ravel(), 0)
    data = pd.DataFrame({"id": np.arange(len(y)).repeat(2), "t": [1, 2] * len(y), "y": y.ravel()})
    found = alternating(data, "y ~ t", corr="unstructured").tidy("robust", part="corr")
    close(found["estimate"], [np.log(30 * 21 / (9 * 14))])
    close(found["std_error"], [np.sqrt((1 / counts).sum())])


def test_toeplitz_is_the_pair_design_of_its_lags():
    one = alternating(corr="toeplitz")
    other = alternating(
        corr=geejax.pairs(lambda a, b: np.eye(3)[abs(a["t"].to_numpy() - b["t"].to_numpy()) - 1])
    )
    close([*one.coef, *one.corr_coef], [*other.coef, *other.corr_coef], 1e-6)
    assert "log odds ratio" in str(one.summary())


def test_an_odds_ratio_that_four_rows_cannot_share_is_shrunk():
    """Most pairs disagree, and at even odds the correlation is Yule's Y, here below -1/3."""
    clusters = [[0, 1], [1, 0]] * 16 + [[0, 0], [1, 1]] * 2 + [[0, 1, 1, 0]]
    ids = np.arange(len(clusters)).repeat(list(map(len, clusters)))
    with pytest.warns(geejax.GeeWarning, match="not positive definite"):
        found = alternating({"id": ids, "y": np.concatenate(clusters)}, "y ~ 1", time=None)
    assert found.converged and found.status == "correlation-shrunk"
    close(found.coef, [0])
    close(found.corr_coef, [2 * np.log(6 / 36)])
    close(found.working_correlation(36), exchangeable(-0.95 / 3, 4))


def test_an_infinite_odds_ratio_gets_a_status():
    with pytest.warns(geejax.GeeWarning, match="too sparse"):
        assert alternating(GRADES.assign(y=GRADES["id"] // 2 % 2)).status == "sparse-table"


@pytest.mark.parametrize(
    "options, cause",
    [
        ({"corr": "ar1"}, "linear model for log odds"),
        ({"family": "poisson"}, "binary"),
        ({"moments": "liang-zeger"}, "cannot take moments"),
        ({"corr_link": "fisherz"}, "corr_link"),
        ({"association": "odds"}, "odds-ratio"),
        ({"data": GRADES.assign(y=GRADES["y"] / 2)}, "must be 0 or 1"),
    ],
)
def test_refusals(options, cause):
    with pytest.raises(geejax.GeeError, match=cause):
        alternating(**options)
