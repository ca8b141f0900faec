"""The cells of delimited text: late rows, quotes, encodings, ids and dates."""

import pandas as pd
import pytest
from samples.files import values

from geejax import GeeError, GeeWarning

MANY = "".join(f"{j},{j},{j}\n" for j in range(400))  # more rows than settle the layout


@pytest.mark.parametrize(
    "last, want",
    [
        ("9,1,2.5", 2.5),
        ('9,1,"2,5"', 2.5),
        ('9,1,"1,234.5"', 1234.5),
        ("9,1,−３", -3),
        ("9,1, NA ", None),
        ("9,1,7\0\n", 7),
        ("9,1,7,,\n\n,,\nSource: the clinic\n", 7),
        ("\nid,y,x\n9,1,7", 7),
    ],
)
def test_a_late_row_is_read_like_an_early_one(read_text, last, want):
    assert values(read_text("id,y,x\n" + MANY + last)["x"]) == [*range(400), want]


@pytest.mark.parametrize(
    "last, words",
    [
        ("9,1\n9,1,2,3\n", "Line 402 has 2 fields"),
        ('"9,1",2\n', "Line 402 has 2 fields"),
        ("9\n9,1,2\n", "Line 402 has 1 fields"),
        ('9,1,"1,234"\n', "--decimal"),
        ("9,1,<5\n", "'<5'.*--na"),
    ],
)
def test_a_late_fault_is_refused(read_text, last, words):
    with pytest.raises(GeeError, match=words):
        read_text("id,y,x\n" + MANY + last)


@pytest.mark.parametrize("last", ["007", "7.0", "1.10", "p7"])
def test_ids_are_numbers_only_if_that_joins_none(read_text, last):
    assert values(read_text("id,y,x\n" + MANY + " 7 ,1,2\n,1,2")["id"]) == [*range(400), 7, None]
    assert values(read_text(f"id,y,x\n{MANY}{last},1,2")["id"]) == [*map(str, range(400)), last]


@pytest.mark.parametrize("ends", [("\r\n", "\r\n"), ("\r\n", "\r"), ("\n", "\r")])
def test_line_ends_may_change_in_the_middle_of_a_long_file(read_text, ends):
    usual, other = ends
    half = f"1,2,é{usual}" * 30_000
    found = read_text(f"\ufeffid,y,x{usual}{half}2,3,b{other}{half}{usual}")
    assert found["x"].value_counts().to_dict() == {"é": 60_000, "b": 1}


def test_a_column_has_one_type_however_long_the_file(read_text):
    found = read_text("id,y,x\n" + "1,2.5,01\n" * 700_000 + "1,2.5,1a\n")
    assert list(found["x"].cat.categories) == ["01", "1a"] and len(found) == 700_001


@pytest.mark.parametrize("sep", [",", ";", "\t", "|", " ", "§"])
def test_quotes_hold_separators_and_line_ends(read_text, sep):
    data = pd.DataFrame({"id": ["007", "7.10"], "y": [1.5, 2], "x": [f'a{sep}"b"', "c\nd"]})
    found = read_text(data.to_csv(index=False, sep=sep), sep=None if sep.isascii() else sep)
    assert found.to_dict("list") == data.to_dict("list")


def test_labels_lose_their_spaces_and_get_one_encoding(read_text):
    found = read_text("id,y,a\u0302ge\n1,1,café \n1,2, cafe\u0301\n", "y ~ âge")
    assert list(found["âge"]) == ["café", "café"]


@pytest.mark.parametrize(
    "cells, words",
    [
        (["0", "1", "unknown"], "'unknown', so it was read as labels"),
        (["1.5", "2.5", "#DIV/0!"], "error #DIV/0! in 1 of its rows"),
        ([f"{j}.5 kg" for j in range(12)], "without units"),
        ([f"{j}" for j in range(9)] + [f"({j})" for j in range(9)], "read as labels"),
    ],
)
def test_text_among_numbers_is_named(read_text, cells, words):
    content = "id,y,x\n" + "".join(f"1,2,{cell}\n" for cell in cells)
    with pytest.warns(GeeWarning, match=words):
        read_text(content)
    assert len(read_text(content, "y ~ 1")) == len(cells)


def test_a_guessed_encoding_is_named_where_it_matters(read_text):
    content = "id,y,x\n1,2,Киев\n"
    with pytest.warns(GeeWarning, match="Windows-1252.*--encoding"):
        read_text(content, encoded="cp1251")
    assert read_text(content, encoded="cp1251", encoding="cp1251")["x"][0] == "Киев"
    assert read_text(content, "y ~ 1", encoded="cp1251")["y"][0] == 2


def test_dates_in_text_sort_by_time_and_take_a_format(read_text):
    content = "id,y,x\n1,1,{}\n1,2,{}\n"
    levels = read_text(content.format("05 Feb 2024", "29 Jan 2024"))["x"].cat.categories
    assert list(levels) == ["29 Jan 2024", "05 Feb 2024"]
    content, model = content.format("01/02/2024", "01/03/2024"), ("y ~ 1", {"time": "x"})
    found = read_text(content, *model, date_format="%m/%d/%Y")
    assert list(found["x"]) == ["2024-01-02", "2024-01-03"]
    with pytest.raises(GeeError, match="does not match --date-format"):
        read_text(content, *model, date_format="%d.%m.%Y")
