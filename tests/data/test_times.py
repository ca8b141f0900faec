"""The lags that numbers, dates and labels give."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from geejax import GeeError, GeeWarning, decay, pairs
from geejax.data.clock import Clock
from geejax.data.frames import Table, settled
from geejax.data.schedule import Schedule


def schedule(time, groups=None):
    column = settled(Table({"t": time}).column("t"))
    return Schedule.sort([pd.Series(groups or [1] * len(column))], Clock.read(column))


def lags(time, groups=None):
    """In the order of the rows given."""
    found = schedule(time, groups)
    lag, _, unit = found.lags("ar1")
    return list(lag[np.argsort(found.original(np.arange(len(lag))))]), unit


@pytest.mark.parametrize(
    "labels",
    [
        ["Day -7", "Day -6", "Day 0", "Day 3"],
        ["Day −7", "day −6", "Day 0", "Day +3"],
        ["D-7", "D-6", "D0", "D3"],
        ["Day-7", "Day-6", "Day 0", "Day 3"],
        ["Day -11", "Day -10", "Day -4", "Day -1"],
        ["visit-1", "visit-2", "visit-8", "visit-11"],
        ["visit - 1", "visit - 2", "visit - 8", "visit - 11"],
        ["-1 week", "0 weeks", "6 weeks", "9 weeks"],
        ["2020Q4", "2021Q1", "2022Q3", "2023Q2"],
        ["Dec 2020", "Jan 2021", "July 2021", "Oct 2021"],
        ["2020-12", "2021-01", "2021-07", "2021-10"],
        ["2020-W53", "2021-W01", "2021-W07", "2021-W10"],
        ["2020-12-31", "1 Jan 2021", "January 7th, 2021", "Sun 10-Jan-21"],
        [202012, 202101, 202107, 202110],
        [20201231, 20210101, 20210107, 20210110],
        [200000, 200001, 200007, 200010],
    ],
)
def test_labels_that_hold_times(labels):
    assert lags(labels)[0] == [0, 1, 7, 10]


def test_labels_without_distances_are_only_sorted():
    labels = ["Baseline", "Week 4", "Week 12"]
    assert schedule(labels[::-1]).visit_labels() == labels
    for unclear in (labels, ["visit-1", "visit 2"]):
        with pytest.raises(GeeError, match="needs the distances"):
            lags(unclear)


def test_a_declared_order_overrules_the_numbers_in_labels():
    weeks = ["week 51", "week 52", "week 1"]
    with pytest.warns(GeeWarning, match="not the order of their numbers"):
        assert lags(pd.Categorical(weeks, weeks, ordered=True)) == ([0, 1, 2], "1 level")
    assert lags(pd.Categorical(weeks, ordered=True))[0] == [50, 51, 0]


@pytest.mark.parametrize(
    "step, unit",
    [
        ("MS", "1 month"),
        ("ME", "1 month"),
        ("BMS", "1 month"),
        ("BME", "1 month"),
        ("QE", "3 months"),
        ("YS", "1 year"),
        ("28D", "28 days"),
        ("30D", "30 days"),
    ],
)
def test_calendar_steps(step, unit):
    days = pd.date_range("2019-11-01", periods=8, freq=step)
    assert lags(days[[0, 1, 3, 7]]) == ([0, 1, 3, 7], unit)


@settings(max_examples=50)
@given(st.lists(st.dates(pd.Timestamp("1990").date(), pd.Timestamp("2030").date()), min_size=1))
def test_each_cluster_may_have_its_own_day_of_the_month(starts):
    days = [start + pd.DateOffset(months=n) for start in starts for n in (0, 1, 4)]
    groups = list(np.repeat(range(len(starts)), 3))
    assert lags(days, groups) == ([0, 1, 4] * len(starts), "1 month")


ZONED = {
    "pandas": lambda days: days,
    "polars": pl.from_pandas,
    "arrow": pa.array,
    "arrow-backed": lambda days: pd.arrays.ArrowExtensionArray(pa.array(days)),
    "objects": lambda days: days.astype(object),
    "categorical": lambda days: days.astype("category"),
    "text": lambda days: days.astype(str),
    "offsets": lambda days: [pd.Timestamp(day) for day in days.astype(str)],
}


@pytest.mark.parametrize("kind", ZONED)
@pytest.mark.parametrize("start", ["2021-03-28", "2021-10-31"])
@pytest.mark.parametrize("step, unit", [("D", "1 day"), ("h", "1 hour")])
def test_a_change_of_the_clocks(kind, start, step, unit):
    days = pd.Series(pd.date_range(start, periods=5, freq=step, tz="Europe/Berlin"))
    assert lags(ZONED[kind](days)) == ([0, 1, 2, 3, 4], unit)


def test_each_cluster_may_have_its_own_time_of_day():
    days = [f"2021-03-{day} {time}" for time in ("08:15", "09:40") for day in (27, 28, 30)]
    zoned = pd.to_datetime(days).tz_localize("Europe/Berlin")
    assert lags(zoned, [1, 1, 1, 2, 2, 2]) == ([0, 1, 3] * 2, "1 day")


@pytest.mark.parametrize(
    "spelling",
    [
        *("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%m-%y", "%m/%d/%y", "%Y/%m/%d", "%Y%m%d"),
        *("%d %b %Y", "%d%b%Y", "%B %d, %Y", "%d-%b-%y", "%d%b%Y:%H:%M:%S", "%m/%d/%Y %I:%M %p"),
        "%Y-%m-%dT%H:%M:%SZ",
    ],
)
def test_date_spellings(spelling):
    days = pd.date_range("2024-01-22", periods=5, freq="7D")[[0, 1, 2, 4]]
    assert lags(days.strftime(spelling)) == ([0, 1, 2, 4], "7 days")


def test_afternoons_follow_mornings():
    hours = ["1/22/2024 12:00 AM", "1/22/2024 11:00 AM", "1/22/2024 12:00 PM", "1/22/2024 1:00 PM"]
    assert lags(hours) == ([0, 11, 12, 13], "1 hour")


@pytest.mark.parametrize("days", [["01/02/2024", "01/03/2024"], ["24/01/22", "24/01/29"]])
def test_dates_with_two_meanings_are_not_guessed(days):
    with pytest.raises(GeeError, match="--date-format"):
        lags(days)


@pytest.mark.parametrize("kind", ZONED)
def test_pairs_of_dates_differ_by_whole_days(kind):
    days = pd.Series(pd.date_range("2021-03-27", periods=3, tz="Europe/Berlin"))
    frame = Table({"day": ZONED[kind](days)}).frame(["day"])
    binding = pairs("0 + absdiff(day)").bind(schedule([1, 2, 3]), frame)
    assert list(binding.pairs.ravel()) == [1, 2, 1]


def test_periods_a_month_apart_decay_by_one_lag():
    months = pd.date_range("2021-01-01", periods=4, freq="MS").repeat(2)
    frame = pd.DataFrame({"id": np.repeat([1, 2], 8), "period": np.tile(months, 2)})
    binding = decay("period").bind(Schedule.sort([frame["id"]], None), frame)
    assert binding.time[:8].tolist() == [0, 0, 1, 1, 2, 2, 3, 3] and binding.time_unit == "1 month"
