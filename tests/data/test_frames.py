"""Level order, index labels and slips in typing, from each frame library."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from geejax import GeeError, GeeWarning
from geejax.data.frames import Table, settled

LEVELS, ROWS = ["placebo", "low", "high"], ["low", None, "high", "placebo"]
FACTOR = pd.DataFrame({"x": pd.Categorical(ROWS, LEVELS)})
ENUM = pl.DataFrame({"x": pl.Series(ROWS, dtype=pl.Enum(LEVELS))})
DICTIONARY = pa.DictionaryArray.from_arrays(pa.array([1, None, 2, 0]), LEVELS)


@pytest.mark.parametrize(
    "data",
    [
        ENUM,
        ENUM.lazy(),
        ENUM.to_arrow(),
        {"x": ENUM["x"]},
        pa.Table.from_pandas(FACTOR),
        pa.table({"x": pa.chunked_array([DICTIONARY[:2], DICTIONARY[2:]])}),
        {"x": DICTIONARY},
        pd.DataFrame({"x": pd.arrays.ArrowExtensionArray(DICTIONARY)}),
    ],
)
def test_declared_levels_keep_their_order(data):
    column = Table(data).column("x")
    assert list(column.cat.categories) == LEVELS and list(column.cat.codes) == [1, -1, 2, 0]


def test_levels_in_the_order_of_the_rows_are_sorted():
    undeclared = pl.DataFrame({"x": pl.Series(ROWS, dtype=pl.Categorical)})
    for data in (undeclared, undeclared.to_arrow()):
        assert list(Table(data).column("x").cat.categories) == sorted(LEVELS)
    with pytest.warns(GeeWarning, match="order of the rows"):
        column = Table({"x": pa.array(ROWS).dictionary_encode()}).column("x")
    assert list(column.cat.categories) == sorted(LEVELS)
    declared = pa.Table.from_pandas(FACTOR.iloc[[3, 0, 2]])
    assert list(Table(declared).column("x").cat.categories) == LEVELS


@pytest.mark.parametrize(
    "own, other, want, words",
    [
        ([0, 1, 2], range(2, -1, -1), [7, 6, 5], None),
        (list("abc"), list("bca"), [7, 5, 6], None),
        ([2, 0, 1], [0, 1, 2], [7, 5, 6], "matched by label"),
        ([4, 8, 9], [0, 1, 2], [5, 6, 7], None),
        ([0, 1, 2], [4, 8, 9], [5, 6, 7], None),
        (pd.Index([0, 0, 1], name="id"), [2, 0, 1], [5, 6, 7], None),
        ([4, 8, 9], [8, 9, 10], [5, 6, 7], "matched by position"),
        ([1, 1, 2], [2, 1, 1], [5, 6, 7], "matched by position"),
    ],
)
def test_a_series_is_matched_by_label_where_it_can_be(own, other, want, words, recwarn):
    frame, series = pd.DataFrame({"y": 0}, own), pd.Series([5, 6, 7], other)
    assert list(Table(frame).option("weights", series)) == want
    assert list(Table({"y": frame["y"]}).option("groups", series)) == want
    assert list(Table({"y": frame["y"], "x": series}).column("x")) == want
    assert [words in str(warning.message) for warning in recwarn] == ([True] * 3 if words else [])


def test_arrays_have_no_labels_to_match():
    series = pd.Series([5, 6, 7], [2, 0, 1])
    assert list(Table({"y": np.zeros(3)}).option("weights", series)) == [5, 6, 7]
    with pytest.raises(GeeError, match="'y' has 2, 'x' has 3"):
        Table({"y": [1, 2], "x": series})


@pytest.mark.parametrize("library", [dict, pl.DataFrame, pa.table])
def test_long_ids_stay_apart_beside_a_missing_one(library):
    assert Table(library({"id": [2**60, 2**60 + 1, None]})).column("id").nunique() == 2


@pytest.mark.parametrize(
    "levels, words",
    [
        (["café", "Café"], "differ only"),
        (["café", "cafe\u0301"], "differ only"),
        (["low dose", "low\xa0dose "], "differ only"),
        (["007", "7"], "differ only"),
        (["7.0", "7"], "differ only"),
        (["placebo.", "placebo"], "differ only"),
        (["a", " "], "counts as a level"),
        (["a", "nan"], "counts as a level"),
        (["1.5", "2.5", "NA"], "counts as a level"),
    ],
)
def test_slips_in_levels_are_named(levels, words):
    with pytest.warns(GeeWarning, match=words):
        assert settled(Table({"x": levels}).column("x")).nunique() == len(levels)


@pytest.mark.parametrize("levels", [["AA", "Aa", "aa"], ["EU", "NA"], ["1.1", "1.10", "11", "110"]])
def test_sound_levels_are_left_alone(levels):
    assert list(settled(Table({"x": levels}).column("x"))) == levels
