"""What the structures of cluster trials read from a table, and what they refuse."""

import numpy as np
import pandas as pd
import pytest

import geejax
from geejax.data.schedule import Schedule

COHORT = geejax.block_exchangeable("period", "person")
DECAYING = geejax.proportional_decay("period", "person")


def cohort(periods=(0, 1, 2), people=3, clusters=4):
    columns = {"cluster": range(clusters), "period": periods, "person": range(people)}
    index = pd.MultiIndex.from_product(columns.values(), names=columns)
    return index.to_frame(index=False).assign(y=np.sin(np.arange(len(index))))


def bound(corr, data):
    return corr.bind(Schedule.sort([data["cluster"]], None), data)


@pytest.mark.parametrize(
    ("corr", "data", "message"),
    [
        (COHORT, cohort().iloc[[*range(36), 14]], "cluster 1, person 2 appears twice in period 1"),
        (DECAYING, cohort().iloc[[*range(36), 0]], "person 0 appears twice in period 0"),
        (COHORT, cohort().assign(person=range(36)), r'seen in two periods.*nested\("period"\)'),
        (COHORT, cohort(people=1), r'has two people.*nested\("person"\)'),
        (DECAYING, cohort(people=1), "has one person.*ar1"),
        (geejax.decay("period"), cohort(periods=[1]), "more than one period"),
        (geejax.decay("period"), cohort(periods=[0, 2], people=1), "cannot tell its two"),
        (geejax.decay("period"), cohort(periods=list("abc")), "distances between periods"),
        (geejax.decay("week"), cohort(), "week"),
        (geejax.nested("period", "person"), cohort(), "No pair of rows is in the same person"),
    ],
)
def test_refusals(corr, data, message):
    with pytest.raises(geejax.GeeError, match=message):
        geejax.gee("y ~ 1", data, groups="cluster", corr=corr)


def test_the_columns_are_distinct_names():
    for make in (lambda: geejax.decay(3), lambda: geejax.block_exchangeable("t", "t")):
        with pytest.raises(geejax.GeeError, match="distinct column names"):
            make()


def test_pairs_are_counted_without_being_listed():
    people = 30_000
    binding = bound(COHORT, cohort(people=people, clusters=2))
    assert list(binding.names) == ["same period", "same cluster", "same person"]
    assert binding.counts.tolist() == [
        3 * people * (people - 1),
        6 * people * (people - 1),
        6 * people,
    ]


def test_lags_are_in_the_periods_common_step():
    binding = bound(geejax.decay("period"), cohort(periods=[12, 3, 6], people=2))
    assert binding.time[:6].tolist() == [3, 3, 0, 0, 1, 1]
    assert binding.time_unit == "3"


def test_labels_matter_only_within_a_cluster():
    data = cohort()
    apart = data.assign(person=data["person"] + 100 * data["cluster"])
    assert bound(COHORT, apart).structure == bound(COHORT, data).structure
    assert np.array_equal(bound(COHORT, apart).labels, bound(COHORT, data).labels)


def test_numbered_labels_are_in_the_order_of_their_numbers():
    data = cohort(periods=[9, 10, 11])
    named = data.assign(period=("week " + data["period"].astype(str)).astype("category"))
    nested = geejax.nested("period")
    assert np.array_equal(bound(nested, named).labels, bound(nested, data).labels)
