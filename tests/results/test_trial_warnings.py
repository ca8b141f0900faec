"""A correlation of a trial that the data cannot give is named."""

import numpy as np
import pytest

import geejax
from geejax import GeeWarning

CLUSTER, PERIOD = np.indices((40, 4))
TOTALS = {"family": "binomial", "corr": geejax.nested("period"), "aggregated": True}


def counts(people):
    rng = np.random.default_rng(0)
    return rng.binomial(people, rng.uniform(0.2, 0.8, (40, 1)), (40, 4))


def fit(people):
    columns = {"id": CLUSTER, "period": PERIOD, "y": counts(people), "m": people + 0 * PERIOD}
    data = {name: values.ravel() for name, values in columns.items()}
    return geejax.gee("y ~ 1", data, groups="id", trials="m", **TOTALS)


def test_totals_of_one_person_have_no_correlation_within_a_period():
    with pytest.warns(GeeWarning, match="No two people .* share the correlation same period"):
        found = fit(1)
    assert "No two people" in found.summary().notes[0]
    assert list(found.corr_coef.isna()) == [False, True]
    assert fit(5).corr_coef["same period"] > 0


def test_a_batch_says_so_too():
    given = {"trials": np.ones((40, 4)), "columns": {"period": PERIOD}}
    batch = geejax.fit_batch(counts(1)[None], np.ones((40, 4, 1)), **given, **TOTALS)
    with pytest.warns(GeeWarning, match="no pair of rows informs same period"):
        assert np.isnan(batch.corr_coef).tolist() == [[False, True]]


def test_a_batch_counts_the_rates_of_decay_at_their_bound():
    y = np.random.default_rng(0).normal(size=(40, 10, 40))
    options = {"corr": geejax.decay("period"), "columns": {"period": np.arange(4).repeat(10)}}
    with pytest.warns(GeeWarning) as seen:
        batch = geejax.fit_batch(y, np.ones((10, 40, 1)), **options)
    stopped = np.isclose(abs(batch.corr_coef[:, 1]), 10).sum()
    assert any(f"its bound in {stopped} of 40 replicates" in str(own.message) for own in seen)
