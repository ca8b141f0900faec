"""The merged cells, dates, errors and formulas of a sheet."""

import openpyxl
import pandas as pd
import pytest
from samples.files import read, values

from geejax import GeeWarning


def sheet(path, rows, *merged):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cells in merged:
        book.active.merge_cells(cells)
    book.save(path / "a.xlsx")
    return path / "a.xlsx"


def test_merged_cells_fill_their_rows(tmp_path):
    rows = [["The trial"], ["id", "x", "y"], [], [1, "a", 1], [1, "a", 2], [2, None, 3], ["Note"]]
    found = read(sheet(tmp_path, rows, "A1:C1", "A2:A3", "B2:B3", "C2:C3", "B4:B6", "A7:C7"))
    assert found.to_dict("list") == {"id": [1, 1, 2], "x": ["a"] * 3, "y": [1, 2, 3]}


def test_a_sheet_s_dates_errors_and_formulas(tmp_path):
    days = pd.to_datetime(["2024-01-22", "2024-01-29"])
    rows = [["id", "x", "y", "z"], [1, days[0], "#REF!", 1], [1, "29/01/2024", 2, "=1+1"]]
    assert list(read(sheet(tmp_path, rows), "id ~ x")["x"]) == list(days)
    with pytest.warns(GeeWarning, match="error #REF!"):
        assert values(read(tmp_path / "a.xlsx")["y"]) == [None, 2]
    with pytest.warns(GeeWarning, match="never saved, as in cell D3"):
        read(tmp_path / "a.xlsx", "z ~ x")
