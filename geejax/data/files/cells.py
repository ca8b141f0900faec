"""A grid of cells as a table: its header, and its columns as numbers, booleans or labels."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from itertools import islice
from statistics import mode
from typing import Any

import numpy as np
import pandas as pd

from geejax.data import dates
from geejax.data.files.hints import Hints
from geejax.data.levels import MISSING
from geejax.errors import GeeError, listing, unknown, warn

SAMPLE_ROWS = 300
_ERRORS = ("#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NULL!", "#SPILL!", "#CALC!")
_TOTAL = re.compile(r"\s*(grand total|totals?|sum|mean|average):?\s*", re.IGNORECASE)
_GROUP_MARKS = {".": ",'’ ", ",": ".'’ "}
_NUMBERS = {
    decimal: re.compile(
        rf"[+-]?(?:(?:\d+[{decimal}]?\d*|[{decimal}]\d+)(?:[eE][+-]?\d+)?|[iI]nf"
        rf"|[1-9]\d{{0,2}}(?:[{marks}]\d{{3}})+(?:[{decimal}]\d+)?)",
        re.ASCII,
    )
    for decimal, marks in _GROUP_MARKS.items()
}
_WITH_UNIT = re.compile(r"[^\w\s]{0,2} ?\d+[\d.,]* ?%|[^\w\s]{0,2} ?[\d,]*\d[.,]\d+\D*|[$£€].*\d")
_WHOLE = re.compile(r"0|-?[1-9][0-9]{0,17}")
_PLAIN = str.maketrans("−\xa0\u202f０１２３４５６７８９．", "-  0123456789.")


def header_row(rows: Sequence[Sequence[str]], hints: Hints) -> tuple[int, int]:
    """The first row that names the most used columns, and how many it names."""
    spelt = ((c, c.strip() if c.isascii() else hints.spelled(c)) for c in set().union(*rows))
    known = {cell for cell, name in spelt if name in hints.wanted and hints.names(name)}
    named = [len(known.intersection(row)) for row in rows]
    if hints.skip is not None:
        return hints.skip, sum(named[hints.skip : hints.skip + 1])
    if max(named, default=0) >= 2:
        return named.index(max(named)), max(named)
    widths = [sum(bool(cell.strip()) for cell in row) for row in rows]
    usual = mode(list(filter(None, widths)) or [0])
    return next((j for j, width in enumerate(widths) if width >= usual), 0), 0


def is_note(row: Sequence[Any]) -> bool:
    """Whether these cells, which are all that a last row holds, are a note below the table."""
    return len(row) == 1 and isinstance(row[0], str) and not re.match(r"\s*[\d+-]", row[0])


def _reads_as(texts: Iterable[str], decimal: str) -> bool:
    return all(map(_NUMBERS[decimal].fullmatch, texts))


def _tidied(text: str) -> str:
    text = text.strip()
    return text if text.isascii() else unicodedata.normalize("NFC", text).translate(_PLAIN)


def _tidy(values: Iterable[Any], codes: Iterable[str]) -> list[Any]:
    """Texts without spaces around them, in one encoding, and None where they mean missing."""
    missing = {*MISSING, *_ERRORS, *codes}
    tidied = (_tidied(value) if isinstance(value, str) else value for value in values)
    return [None if value in missing else value for value in tidied]


def _is_tidy(column: pd.Series) -> bool:
    """A quick proof that `_tidy` would change nothing, for ids, which have many values."""
    if pd.api.types.infer_dtype(column) != "string":
        return False
    values = np.asarray(column.dropna().unique(), object).tolist()
    joined = "|".join(["", *values, ""])
    padded = " |" in joined or "| " in joined or not joined.isprintable()
    plain = unicodedata.is_normalized("NFKC", joined) and "−" not in joined
    return plain and not padded and {*MISSING, *_ERRORS}.isdisjoint(values)


def _texts(values: Iterable[Any]) -> list[str]:
    return [value for value in values if isinstance(value, str)]


def shown_decimal(columns: Mapping[str, Any], hints: Hints) -> str | None:
    """The decimal mark, if the used columns show it, or else the others agree on it."""

    def shown(names: Iterable[str]) -> dict[str, str]:
        example = {}
        for name in names:
            cells = columns[name]
            first = _texts(_tidy(islice(cells, 3), hints.codes(name)))
            if not (_reads_as(first, ".") or _reads_as(first, ",")):
                continue
            distinct = cells.unique().tolist() if isinstance(cells, pd.Series) else set(cells)
            texts = _texts(_tidy(distinct, hints.codes(name)))
            marks = [mark for mark in ".," if _reads_as(texts, mark)]
            if len(marks) == 1:
                example[marks[0]] = name
        return example

    names = [name for name in columns if name not in hints.labels]
    used = shown(filter(hints.uses, names))
    if len(used) > 1:
        raise GeeError(
            f"Column {used['.']!r} has decimal points, but {used[',']!r} has decimal commas. "
            "Save them alike, or say which is meant with --decimal."
        )
    marks = used or shown(names)
    return min(marks) if len(marks) == 1 else None


def _refuse_unclear_marks(name: str, texts: list[str], unclear: str) -> None:
    """Without a known decimal mark, 1,234 can be read either way."""
    if _reads_as(texts, ".") or _reads_as(texts, ","):
        for text in texts:
            if any(mark in text for mark in unclear):
                raise GeeError(
                    f"Column {name!r} holds {text}, which may have a decimal mark or a "
                    "thousands mark. Give the decimal mark with --decimal."
                )


def _check_stray_text(name: str, values: list[Any], decimal: str) -> None:
    """A few words among numbers would silently turn a covariate into a factor."""
    texts = _texts(values)
    stray = [text for text in texts if not _NUMBERS[decimal].fullmatch(text)]
    count = sum(isinstance(value, int | float | str) for value in values) - len(stray)
    problem = f"Column {name!r} holds numbers, but also {listing(map(repr, stray), 3)}"
    cure = "If that means missing, pass it with --na; if it is a number, check --decimal."
    if count > max(len(stray), 5) or _reads_as(texts, "." if decimal == "," else ","):
        raise GeeError(f"{problem}. {cure}")
    if count > 5 or (count > 1 and not any(map(str.isdigit, "".join(stray)))):
        warn(f"{problem}, so it was read as labels. {cure}")
    elif len(stray) > 10 and all(map(_WITH_UNIT.fullmatch, stray)):
        warn(
            f"Column {name!r} holds text such as {stray[0]!r}, so it was read as labels. "
            "If these are numbers, save them without units or other signs."
        )


def _converted(name: str, values: list[Any], decimal: str) -> list[Any]:
    """Distinct values, with their texts as booleans, numbers or dates if all can be."""
    if not (texts := _texts(values)):
        return values
    if all(text.lower() in ("true", "false") for text in texts):
        parsed = iter([text.lower() == "true" for text in texts])
    elif _reads_as(texts, decimal):
        plain = str.maketrans(decimal, ".", _GROUP_MARKS[decimal])
        parsed = iter(pd.to_numeric("\n".join(texts).translate(plain).split("\n")).tolist())
    elif any(hasattr(v, "year") for v in values) and len(readings := dates.readings(texts)) == 1:
        parsed = iter(readings[0].tolist())  # a spreadsheet's other cells are dates
    else:
        _check_stray_text(name, values, decimal)
        return values
    return [next(parsed) if isinstance(value, str) else value for value in values]


def _expanded(codes: np.ndarray, values: list[Any]) -> pd.Series:
    """The column whose rows hold `values[codes]`, as a factor if those are texts."""
    distinct = pd.Series(values, dtype=object)
    if pd.api.types.infer_dtype(distinct) == "string":
        levels = pd.Index(sorted(set(values) - {None}))
        places = np.append(levels.get_indexer(distinct), -1)
        narrow = places.astype(np.min_scalar_type(-1 - len(levels))).take(codes)
        return pd.Series(pd.Categorical.from_codes(narrow, levels, validate=False))
    distinct = distinct.where(distinct.notna(), np.nan).infer_objects()
    return pd.Series(distinct.reindex(codes).to_numpy())


def _number(text: Any) -> float:
    try:
        return float(str(text).replace(",", "."))
    except ValueError:
        return np.nan


def without_codes(column: pd.Series, name: str, hints: Hints) -> pd.Series:
    """The column without the codes of --na. A number matches however it is written or stored."""
    codes = hints.codes(name)
    if not codes or column.dtype.kind in "bmM":
        return column
    exact = np.array([number for code in codes if not np.isnan(number := _number(code))])
    with np.errstate(over="ignore"):
        numbers = {*exact, *exact.astype(np.float32).astype(float)}
    if column.dtype.kind in "iuf":
        coded = column.isin(numbers)
    else:
        values = column.dropna().unique()
        coded = column.isin([v for v in values if str(v).strip() in codes or _number(v) in numbers])
    if not coded.any():
        return column
    if name in hints.labels and numbers & set(map(_number, hints.na)):
        warn(
            f"--na also matches the id {column[coded].iloc[0]} in {name!r}, whose rows were "
            "dropped. To give a code for one column alone, write --na COLUMN=CODE."
        )
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_categories(column[coded].unique())
    return (column.convert_dtypes() if name in hints.labels else column).mask(coded)


def check_codes(table: pd.DataFrame, hints: Hints) -> None:
    """A slip in --na would leave the codes in the data."""
    used = [column for name, column in table.items() if hints.uses(str(name))]
    for flag in hints.na:
        name, _, code = flag.rpartition("=")
        if name.isidentifier() and name not in table:
            warn(f"--na {flag} names no column. {unknown('column', name, table.columns)}")
        parts = [_number(part) for part in re.split(r"[,; ]+", code.strip())]
        is_list = len(parts) > 1 and not np.isnan(parts).any()
        if is_list and any(column.isin(parts).any() for column in used):
            warn(f"--na takes {code!r} as one code. For several, give --na once for each.")


def _data_rows(grid: pd.DataFrame, hints: Hints) -> pd.DataFrame:
    """The grid without empty rows, and without the header where it is repeated."""
    if twice := [name for name in grid.columns[grid.columns.duplicated()] if hints.uses(name)]:
        raise GeeError(f"The file has more than one column named {twice[0]!r}. Rename one.")
    if grid.iloc[:, 0].hasnans:
        grid = grid[grid.notna().any(axis=1)]
    grid = grid.loc[:, ~grid.columns.duplicated()] if grid.columns.has_duplicates else grid
    texts = [name for name, dtype in grid.dtypes.items() if dtype.kind == "O"]
    named = [name for name in grid.columns if name]
    if len(named) > 1 and set(named) <= set(texts):
        grid = grid[np.any([grid[name] != name for name in named], axis=0)]
    for name in texts if len(grid) else ():
        last = str(grid[name].iloc[-1])
        if _TOTAL.fullmatch(last) and (grid[name] == last).sum() == 1:
            raise GeeError(f"The last row, with {last!r} under {name!r}, is not data. Remove it.")
    return grid.reset_index(drop=True)


def are_whole(texts: Iterable[Any]) -> bool:
    """Whether all are whole numbers in their one plain spelling, unlike 007 or 7.0."""
    return all(_WHOLE.fullmatch(str(text)) for text in texts)


def _ids(column: pd.Series) -> pd.Series:
    """Ids are numbers only if that joins none of them: 1.1 is not 1.10, nor 7 007."""
    if _is_tidy(column) and not are_whole(column.dropna()):
        return column
    codes, distinct = pd.factorize(column)
    values = _tidy(distinct.tolist(), ())
    if are_whole(value for value in values if value is not None):
        whole = pd.array([None if value is None else int(value) for value in values], "Int64")
        return pd.Series(whole.take(codes, allow_fill=True))
    return _expanded(codes, values)


def _variable(
    column: pd.Series, name: str, hints: Hints, decimal: str | None, unclear: str
) -> pd.Series:
    codes, levels = pd.factorize(column)
    distinct = levels.tolist()
    if errors := sorted(set(_ERRORS).intersection(distinct)):
        warn(
            f"Column {name!r} holds the spreadsheet error {errors[0]} in "
            f"{column.isin(errors).sum()} of its rows, which count as missing."
        )
    values = _tidy(distinct, hints.codes(name))
    if decimal is None:
        _refuse_unclear_marks(name, _texts(values), unclear)
    return _expanded(codes, _converted(name, values, decimal or "."))


def typed(grid: pd.DataFrame, hints: Hints, decimal: str | None, unclear: str) -> pd.DataFrame:
    """The grid with its used columns as numbers, booleans or labels.

    If no decimal mark is known or shown, a number with one of the marks `unclear` is refused.
    """
    grid = _data_rows(grid, hints)
    texts = [name for name, dtype in grid.dtypes.items() if dtype.kind == "O"]
    if decimal is None:
        decimal = shown_decimal({name: grid[name] for name in texts}, hints)
    for name in filter(hints.uses, grid.columns):
        column = grid[name]
        if name in texts and name in hints.labels:
            column = _ids(column)
        elif name in texts:
            column = _variable(column, name, hints, decimal, unclear)
        grid[name] = without_codes(column, name, hints)
    return grid


def with_dates(table: pd.DataFrame, hints: Hints) -> pd.DataFrame:
    """Dates in text are put in the order of time, and read by --date-format if it is given."""
    for name, dtype in table.dtypes.items():
        if dtype.kind != "O" or not hints.uses(str(name)) or name in hints.labels:
            continue
        factor = table[name].astype("category")
        levels = factor.cat.categories
        if factor.cat.ordered or levels.inferred_type != "string":
            continue
        readings = dates.readings(levels.tolist())
        if hints.date_format:
            parsed = pd.to_datetime(levels, format=hints.date_format, errors="coerce")
            if readings and parsed.hasnans and name == hints.time:
                raise GeeError(
                    f"Column {name!r} holds {levels[parsed.isna()][0]!r}, which does not match "
                    f"--date-format {hints.date_format}."
                )
            if not parsed.hasnans:
                table[name] = _expanded(factor.cat.codes.to_numpy(), parsed.astype(str).tolist())
                continue
        if len(readings) == 1:
            table[name] = factor.cat.reorder_categories(levels[readings[0].argsort()])
    return table
