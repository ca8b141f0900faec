"""Value labels, missing values and dates of Stata, SPSS and SAS files."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from geejax import GeeWarning
from geejax.data import files

DOSES = {1: "placebo", 2: "low", 3: "high"}
BINARY = {"family": "binomial"}


def read(path, formula="y ~ x", options=None, **flags):
    return files.read(str(path), files.Hints.for_model(formula, ["id"], options or {}, **flags))


@pytest.fixture(params=["dta", "sav"])
def labelled(request, tmp_path):
    """The column x, as read for a model from a file in which it has these codes and labels."""

    def run(codes, labels, *model, name="x", **flags):
        path = tmp_path / f"a.{request.param}"
        data = pd.DataFrame({"id": 1, "y": 1.0, name: codes})
        write = getattr(pyreadstat, f"write_{request.param}")
        write(data, str(path), variable_value_labels={name: labels})
        return read(path, *model, **flags)[name]

    return run


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ C(x)", "y ~ .", "y ~ C(x, Treatment('low'))"])
def test_labels_make_a_factor_in_the_order_of_the_codes(labelled, formula):
    found = labelled([3, 1, 2], DOSES, formula)
    assert list(found) == ["high", "placebo", "low"]
    assert list(found.cat.categories) == list(DOSES.values())


@pytest.mark.parametrize(
    "model",
    [
        ["x ~ y"],
        ["y ~ np.log(x)"],
        ["y ~ I(x == 2)"],
        ["y ~ C(x, Treatment(2))"],
        ["y ~ 1", {"weights": "x"}],
        ["x ~ 1", {**BINARY, "trials": "y"}],
    ],
)
def test_codes_stay_where_the_model_needs_numbers(labelled, model):
    assert list(labelled([3, 1, 2], DOSES, *model)) == [3, 1, 2]


def test_a_shared_label_joins_neither_ids_nor_levels(labelled):
    twice = {1: "Smith", 2: "Smith"}
    assert list(labelled([1, 2], twice, "y ~ 1", name="id")) == [1, 2]
    assert list(labelled([1, 2], twice)) == ["Smith (1)", "Smith (2)"]


def test_a_measurement_with_one_label_stays_a_number(labelled):
    with pytest.warns(GeeWarning, match="label on only some values.*99 = 'refused'"):
        assert list(labelled([5, 99], {99: "refused"})) == [5, 99]
    for code in ("99", "refused"):
        assert list(labelled([5, 99], {99: "refused"}, na=[code]).dropna()) == [5]


def test_a_labelled_outcome_names_its_event(labelled):
    found = labelled([1, 0], {0: "well", 1: "ill"}, "x ~ y", BINARY)
    assert list(found.cat.categories) == ["well", "ill"]
    with pytest.warns(GeeWarning, match=r"event is x = 'No'.*I\(x == 1\)"):
        labelled([1, 2], {1: "Yes", 2: "No"}, "x ~ y", BINARY)
    assert list(labelled([1, 2], {1: "Yes", 2: "No"}, "I(x == 1) ~ y", BINARY)) == [1, 2]


@pytest.mark.parametrize("formula", ["y ~ 1", "y ~ x"])
def test_labelled_visits_keep_their_spacing(labelled, formula):
    by_code = {0: "start", 4: "middle", 12: "end"}
    assert list(labelled([0, 4, 12], by_code, formula, {"time": "x"})) == [0, 4, 12]
    by_label = {1: "Week 0", 2: "Week 4", 3: "Week 12"}
    assert list(labelled([1, 2, 3], by_label, formula, {"time": "x"})) == list(by_label.values())


def test_declared_missing_values(tmp_path):
    data = pd.DataFrame({"id": 1, "y": [1.0, 2, 3], "x": [1.0, 2, 99]})
    labels = {"x": {1: "a", 2: "b", 99: "refused"}}
    pyreadstat.write_sav(
        data, str(tmp_path / "a.sav"), missing_ranges={"x": [99]}, variable_value_labels=labels
    )
    data["x"] = pd.Series([1.0, 2.0, "a"], dtype=object)
    pyreadstat.write_dta(data, str(tmp_path / "a.dta"), missing_user_values={"x": ["a"]})
    assert list(read(tmp_path / "a.sav")["x"].dropna()) == ["a", "b"]
    assert list(read(tmp_path / "a.dta")["x"].dropna()) == [1, 2]


@pytest.mark.parametrize(
    "writer, spelling, origin, unit",
    [
        (pyreadstat.write_sav, "MOYR8", "1582-10-14", "s"),
        (pyreadstat.write_sav, "EDATE10", "1582-10-14", "s"),
        (pyreadstat.write_xport, "MONYY7.", "1960-01-01", "D"),
        (pyreadstat.write_xport, "DATE9.", "1960-01-01", "D"),
    ],
)
def test_numbers_shown_as_dates_are_dates(tmp_path, writer, spelling, origin, unit):
    days = np.array(["2021-01-01", "2021-02-01"], "datetime64[D]")
    counts = (days - np.datetime64(origin)) / np.timedelta64(1, unit)
    writer(pd.DataFrame({"x": counts}), str(tmp_path / "a"), variable_format={"x": spelling})
    assert list(pd.to_datetime(read(tmp_path / "a")["x"])) == list(pd.to_datetime(days))


def test_stata_s_weeks_are_one_apart_across_the_new_year(tmp_path):
    weeks = pd.DataFrame({"x": pd.to_datetime(["2020-12-23", "2021-01-01", "2021-01-08"])})
    weeks.to_stata(tmp_path / "a.dta", convert_dates={"x": "tw"})
    assert list(np.diff(read(tmp_path / "a.dta")["x"])) == [1, 1]
