"""Excel workbooks."""

import io
import warnings
from typing import Any

import pandas as pd

from geejax.data.files import cells
from geejax.data.files.hints import Hints
from geejax.errors import GeeError, listing, optional, unknown, warn


def _opened(raw: bytes, **options: bool) -> Any:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # of styles that it would not save
        return optional("openpyxl", "files").load_workbook(io.BytesIO(raw), **options)


def _values(sheet: Any) -> list[list[Any]]:
    """A merged cell gives its value to each row, and unless it is text, to each column."""
    rows = [[None if value == "" else value for value in row] for row in sheet.values]
    for merged in sheet.merged_cells.ranges:
        top, left = merged.min_row - 1, merged.min_col - 1
        value = rows[top][left]
        width = 1 if isinstance(value, str) else merged.max_col - left
        for row in rows[top : merged.max_row]:
            row[left : left + width] = [value] * width
    return rows


def _as_text(row: list[Any]) -> list[str]:
    return ["" if value is None else str(value) for value in row]


def _warn_of_formulas(raw: bytes, sheet: Any, grid: pd.DataFrame, hints: Hints) -> None:
    """A workbook written by a program may hold formulas without their results."""
    empty = [
        (row, j)
        for j, (name, column) in enumerate(grid.items())
        if hints.uses(name)
        for row in grid.index[column.isna()]
        if sheet.cell(row + 1, j + 1).data_type == "n"
    ]
    written = _opened(raw)[sheet.title] if empty else sheet
    for row, j in empty:
        if (cell := written.cell(row + 1, j + 1)).data_type == "f":
            warn(
                f"Column {grid.columns[j]!r} has formulas whose results were never saved, as in "
                f"cell {cell.coordinate}. They count as missing. Open the workbook in a "
                "spreadsheet program, and save it."
            )
            return


def read(raw: bytes, hints: Hints) -> pd.DataFrame:
    book = _opened(raw, data_only=True)
    titles = [sheet.title for sheet in book.worksheets]
    if hints.sheet is not None and hints.sheet not in titles:
        raise unknown("sheet", hints.sheet, titles)
    sheets = {title: _values(book[title]) for title in titles if hints.sheet in (None, title)}
    sample = cells.SAMPLE_ROWS + (hints.skip or 0)
    headers = {
        title: cells.header_row(list(map(_as_text, rows[:sample])), hints)
        for title, rows in sheets.items()
        if any(map(any, rows))
    }
    most = max((named for _, named in headers.values()), default=0)
    best = [title for title, (_, named) in headers.items() if named == most]
    if len(best) > 1:
        raise GeeError(f"The workbook has the sheets {listing(titles)}. Choose one with --sheet.")
    rows = sheets[best[0]] if best else []
    filled = [j for j, row in enumerate(rows) if j >= headers[best[0]][0] and any(_as_text(row))]
    if not filled:
        raise GeeError("The file holds no table. If --skip is given, check it.")
    header, *body = filled
    names = list(map(hints.spelled, _as_text(rows[header])))
    while body and len(names) > 1 and cells.is_note([v for v in rows[body[-1]] if v is not None]):
        body.pop()
    grid = pd.DataFrame([rows[j] for j in body], body, names, dtype=object)
    _warn_of_formulas(raw, book[best[0]], grid, hints)
    return cells.typed(grid, hints, hints.decimal, ",")
