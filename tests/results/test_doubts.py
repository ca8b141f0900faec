"""Fits and batches flag few clusters, full leverage and sparse events."""

import numpy as np
import pytest
from helpers import BINARY, linear, stack
from samples.rows import ROWS, gee, row

import geejax
from geejax import GeeWarning
from geejax.families.standard import BINOMIAL
from geejax.packing.columns import Columns
from geejax.results import sparsity


def test_few_clusters_and_full_leverage_are_flagged(trial):
    assert 'cov="md", df="k-p"' in str(linear(trial).summary())
    assert "few clusters" not in str(linear(trial, cov="md").summary())
    with pytest.warns(GeeWarning, match="4 clusters and 4 coefficients"):
        linear(trial[trial["id"].isin([1, 2, 17, 18])], corr="independence")
    with pytest.warns(GeeWarning, match="Cluster 5 has leverage 1"):
        found = linear(trial.assign(arm=trial["id"] == 5), cov="md")
    with pytest.warns(GeeWarning, match="md covariance is undefined: cluster 5"):
        assert found.se().isna().all()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ arm", {"family": "binomial", "trials": 50}, "events are sparse: only 3 of the 30"),
        ("50 - y ~ arm", {"family": "binomial", "trials": 50}, "non-events are sparse"),
        ("y ~ arm", {"family": "poisson"}, "events are sparse"),
        ("I(y + arm) ~ C(arm)", {"family": "poisson"}, "2 of the 15 clusters with arm = 0"),
    ],
)
def test_events_in_a_few_clusters_are_flagged(formula, options, message):
    data = ROWS.assign(y=np.select([ROWS["id"].isin([0, 2]), row == 4], [45, 1]))
    with pytest.warns(GeeWarning, match=message):
        gee(formula, data, **options)


def test_many_outcomes_name_those_with_sparse_events():
    data = ROWS.assign(rare=ROWS["events"].where(ROWS["id"] < 4, 0))
    with pytest.warns(GeeWarning, match="events of rare are sparse"):
        geejax.gee_outcomes(["events", "rare"], "~ arm", data, groups="id", family="poisson")


def test_a_batch_counts_its_sparse_replicates():
    y, x = stack(4)
    y[1, 4:] = 0
    with pytest.warns(GeeWarning, match="sparse in 1 of 4 replicates"):
        geejax.fit_batch(y, x, **BINARY)


def doubt(y, x, **others):
    rows = {name: values.reshape(len(values), -1) for name, values in others.items()}
    columns = Columns(y.reshape(len(y), -1), x.reshape(-1, 80, 3), **rows)
    return sparsity.doubt_of_batch(BINOMIAL, columns, 20)


@pytest.mark.parametrize("own_design", [False, True])
def test_one_arm_non_events_and_masks(own_design):
    y, x = stack(5, own_design=own_design)
    assert doubt(y, x) is None
    y[0, 1::2], y[0, 1] = 0, 1
    y[1, 3:] = 1
    assert "2 of 5" in doubt(y, x)
    mask = np.ones(y.shape, bool)
    mask[2, 4:] = y[2, 4:] == 0
    mask[2, :, 0], y[2, 4:, 0] = True, 0
    assert "3 of 5" in doubt(y, x, mask=mask)


def test_a_rare_sparse_replicate_is_passed_over():
    y, x = stack(200)
    y[0, 3:] = 0
    assert doubt(y, x) is None


@pytest.mark.filterwarnings("ignore:There are 3 clusters")
@pytest.mark.parametrize("seed", range(8))
def test_a_test_with_a_singular_covariance_is_undefined(seed):
    """Three clusters' scores add to zero, so their sandwich has rank 2."""
    rng = np.random.default_rng(seed)
    data = {"id": np.arange(30) // 10, **dict(zip("yab", rng.normal(size=(3, 30)), strict=True))}
    fitted = geejax.gee("y ~ a + b", data, groups="id")
    with pytest.warns(GeeWarning, match="test is undefined"):
        assert np.isnan(fitted.wald(np.eye(3)).p_value)
    assert np.isfinite(fitted.wald("a = 0, b = 0").p_value)
