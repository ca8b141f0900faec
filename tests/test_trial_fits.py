"""Fits of cluster trials, against dense NumPy and against each other."""

import numpy as np
import pandas as pd
import pytest
from conftest import REFERENCE
from dense import parameters
from dense_trials import STRUCTURES, Trial, check, matrix
from helpers import close

import geejax

TERMS = ["period", "treat", "x"]
WEDGE = pd.read_csv(REFERENCE / "wedge.csv").assign(team=lambda data: data["person"] // 4)
# Two clusters miss a period, and the rows are in no order.
GAPPY = WEDGE.query("not (cluster in (2, 5) and period == 2)").sample(frac=1, random_state=0)
GAPPY = GAPPY.assign(w=1 + GAPPY["cluster"] % 3)


def fit(name, data=GAPPY, formula="score ~ period + treat + x", **options):
    corr = STRUCTURES.get(name, name)
    return geejax.gee(formula, data, groups="cluster", corr=corr, tol=1e-10, **options)


def by_period(data):
    return data.sort_values("period", kind="stable")


@pytest.mark.parametrize("name", ["deep", "decay", "block_exchangeable"])
def test_missed_periods_and_sampling_weights(name):
    check(fit(name, sampling_weights="w"), Trial(GAPPY, "score", TERMS, name, weight="w"))


def test_nested_is_a_pair_regression_in_every_result():
    nested, pairs = fit("nested"), fit(geejax.pairs("1 + same(period)"))
    close(nested.corr_coef, pairs.corr_coef.cumsum())
    close(nested.criteria(), pairs.criteria())
    close(nested.diagnostics("row"), pairs.diagnostics("row"), atol=1e-8)
    close(nested.vcov("cr2"), pairs.vcov("cr2"))


def test_jackknife_refits_are_fits_without_the_cluster():
    whole = fit("proportional_decay")
    without = Trial(GAPPY.query("cluster != 3"), "score", TERMS, "proportional_decay")
    assert without.imbalance(whole.refits("fij", "all").loc[3].to_numpy()).max() < 1e-7
    own = GAPPY.query("cluster == 2")
    wanted = matrix("proportional_decay", whole.corr_coef.to_numpy(), own)
    close(whole.working_correlation(2), wanted)


def test_liang_zeger_divides_by_the_pairs_less_p():
    found = fit("block_exchangeable", moments="liang-zeger")
    e, (sums, counts) = found.residuals("standardized"), np.zeros((2, 3))
    for _, own in GAPPY.groupby("cluster"):
        kinds = np.array([matrix("block_exchangeable", unit, own, 0) for unit in np.eye(3)])
        sums += kinds @ e[own.index].to_numpy() @ e[own.index].to_numpy() / 2
        counts += kinds.sum((1, 2)) / 2
    close(found.corr_coef, sums / (counts - 4))
    with pytest.raises(geejax.GeeError, match="decay correlation has no moment estimate"):
        fit("decay", moments="liang-zeger")


def test_masks_may_differ_between_replicates():
    rng = np.random.default_rng(0)
    cluster, period, person = np.indices((10, 3, 4)).reshape(3, 10, 12)
    x = np.stack([np.ones((10, 12)), period, period > cluster % 2, rng.normal(size=(10, 12))], -1)
    y = rng.normal(size=(3, 10, 12)) + np.tile(rng.normal(size=(3, 10, 4)), 3)
    mask = rng.random(y.shape) < 0.8
    mask[1, 0, :4] = mask[2, 3] = False
    columns = {"period": period[0], "person": person[0]}
    batch = geejax.fit_batch(
        y, x, mask, corr=STRUCTURES["proportional_decay"], columns=columns, tol=1e-10
    )
    for r, own in enumerate(mask):
        data = pd.DataFrame(x[own][:, 1:], columns=TERMS)
        data = data.assign(cluster=cluster[own], person=person[own], y=y[r][own])
        theta = np.concatenate([batch.coef[r], batch.scale_coef[r], batch.corr_coef[r]])
        assert Trial(data, "y", TERMS, "proportional_decay").imbalance(theta).max() < 1e-7


def test_an_indefinite_estimate_is_shrunk_as_the_dense_one_is():
    """Pairs in small cells disagree, which a large cell could not."""
    rng = np.random.default_rng(0)
    small = pd.DataFrame(
        np.indices((40, 2, 2)).reshape(3, -1).T, columns=["cluster", "period", "j"]
    )
    small["y"] = np.repeat(rng.normal(size=80), 2) * (2 * small["j"] - 1) + rng.normal(size=160) / 3
    large = pd.DataFrame({"cluster": 99, "period": [0] * 7 + [1], "y": rng.normal(size=8)})
    data = pd.concat([small, large], ignore_index=True)
    with pytest.warns(geejax.GeeWarning, match="not positive definite"):
        nested, pairs = (
            fit(c, data, "y ~ 1") for c in ("nested", geejax.pairs("1 + same(period)"))
        )
    assert nested.status == "correlation-shrunk"
    close(np.linalg.eigvalsh(nested.working_correlation(99))[0], 0.05, 1e-5)
    close(parameters(nested)[:2], parameters(pairs)[:2], 1e-6)


def test_large_cells_need_no_matrix():
    """With equal cells and one mean, the estimates are those of an analysis of variance."""
    rng = np.random.default_rng(0)
    y = rng.normal(size=(4, 2, 20_000)) + 0.3 * rng.normal(size=(4, 2, 1))
    cluster, period, _ = np.indices(y.shape).reshape(3, -1)
    data = pd.DataFrame({"cluster": cluster, "period": period, "y": y.ravel()})
    found, e = fit("nested", data, "y ~ 1"), (y - y.mean()) / y.std()
    sums = e.sum(2)
    within = (sums**2 - (e**2).sum(2)).mean() / (20_000 * 19_999)
    close(found.corr_coef, [sums.prod(1).mean() / 20_000**2, within])
