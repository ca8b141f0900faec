"""Tables as people save them. An error about an ambiguous file names the flag to use."""

import codecs
import csv
import io
import re
import sys
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from geejax.errors import GeeError, listing, optional, unknown

MISSING = ("", ".", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "#N/A", "<NA>")
_SEPARATORS = (",", ";", "\t", "|", " ")
_SAMPLE_LINES = 300
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NUMBER = r"[+-]?(?:\d+{0}?\d*|{0}\d+)(?:[eE][+-]?\d+)?|[+-]?[iI]nf"
_GROUPED = r"[+-]?[1-9]\d{{0,2}}(?:{0}\d{{3}})+(?:{1}\d+)?"
_TOTAL = re.compile(r"\s*(grand total|totals?|sum|mean|average):?\s*", re.IGNORECASE)
_GROUP_MARKS = {".": "[,' \xa0\u202f]", ",": "[.' \xa0\u202f]"}


@dataclass(frozen=True)
class Hints:
    """The command's flags. `wanted` is the text in which the used columns are named."""

    wanted: str = ""
    labels: Sequence[str] = ()  # columns that are ids, whatever they look like
    sep: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    skip: int | None = None
    sheet: str | None = None
    missing: Sequence[str] = ()

    def uses(self, name: str) -> bool:
        return bool(name) and bool(re.search(rf"(?<!\w){re.escape(name)}(?!\w)", self.wanted))


def _decoded(raw: bytes, encoding: str | None) -> str:
    marked = [name for mark, name in _MARKS.items() if raw.startswith(mark)]
    if not marked and raw[:400].count(0) > len(raw[:400]) / 4:
        marked = ["utf-16-le" if raw[1] == 0 else "utf-16-be"]
    for name in [encoding] if encoding else marked[:1] or ["utf-8", "cp1252"]:
        try:
            text = raw.decode(name).removeprefix("\ufeff").rstrip("\x00\x1a")
        except (UnicodeError, LookupError):
            continue
        if "\x00" not in text:
            return text
    raise GeeError(
        f"The file is not text in {encoding or 'UTF-8, UTF-16 or Windows-1252'}. "
        "Name its encoding with --encoding, or save it as CSV, xlsx or Parquet."
    )


def _header_row(rows: Sequence[Sequence[str]], hints: Hints) -> tuple[int, int]:
    """The first row that names the most used columns, and how many it names."""
    named = [len({cell.strip() for cell in row if hints.uses(cell.strip())}) for row in rows]
    if hints.skip is not None:
        return hints.skip, sum(named[hints.skip : hints.skip + 1])
    if max(named, default=0) < 2:
        widths = [sum(bool(cell.strip()) for cell in row) for row in rows]
        usual = Counter(filter(None, widths)).most_common(1)
        return next(
            (j for j, width in enumerate(widths) if width >= usual[0][0]), 0
        ) if usual else 0, 0
    return named.index(max(named)), max(named)


def _cells(text: str, sep: str) -> Any:
    return csv.reader(io.StringIO(text, newline=None), delimiter=sep, skipinitialspace=True)


def _delimited(text: str, hints: Hints) -> tuple[pd.DataFrame, str]:
    head = "".join(
        io.StringIO(text[: 2**22], newline=None).readlines()[: _SAMPLE_LINES + (hints.skip or 0)]
    )
    given = {"tab": "\t", "\\t": "\t"}.get(hints.sep or "", hints.sep)
    if given is not None and len(given) != 1:
        raise GeeError(f"--sep takes one character, or the word tab, not {given!r}.")
    found: dict[tuple[float, int, int], tuple[str, int]] = {}
    for sep in [given] if given else _SEPARATORS:
        rows = list(_cells(head, sep))
        header, named = _header_row(rows, hints)
        width = len(rows[header]) if header < len(rows) else 0
        alike = sum(len(row) == width for row in rows[header:]) if width > 1 else 0
        found[named if sep != " " else named - 0.5, alike, -len(found)] = (sep, header)
    sep, header = found[max(found)]
    reader = _cells(text, sep)
    rows = [
        (reader.line_num, row)
        for j, row in enumerate(reader)
        if j >= header and "".join(row).strip()
    ]
    if not rows:
        raise GeeError("The file holds no table. If --skip is given, check it.")
    (_, names), *body = rows
    width = max(j + 1 for j, name in enumerate(names) if name.strip())
    while body and len(body[-1][1]) == 1 < width and not re.match(r"\s*[\d+-]", body[-1][1][0]):
        body.pop()  # a note below the table
    for line, row in body:
        if len(row) < width or "".join(row[len(names) :]).strip():
            raise GeeError(
                f"Line {line} has {len(row)} fields, but the header has {len(names)} when split "
                f"at {sep!r}. Mend that line, or give the separator with --sep, or the number of "
                "lines above the header with --skip."
            )
    return pd.DataFrame([row[:width] for _, row in body], columns=names[:width], dtype=object), sep


def _sheet(raw: bytes, hints: Hints) -> pd.DataFrame:
    optional("openpyxl", "files")
    options: dict[str, Any] = {"header": None, "dtype": object, "keep_default_na": False}
    sheets = pd.read_excel(io.BytesIO(raw), sheet_name=None, engine="openpyxl", **options)
    if hints.sheet is not None and hints.sheet not in sheets:
        raise unknown("sheet", hints.sheet, sheets)
    headers = {
        name: _header_row(cells.head(_SAMPLE_LINES).map(str).to_numpy().tolist(), hints)
        for name, cells in sheets.items()
        if hints.sheet in (None, name) and len(cells)
    }
    best = [name for name in headers if headers[name][1] == max(h[1] for h in headers.values())]
    if len(best) != 1:
        raise GeeError(f"The workbook has the sheets {listing(sheets)}. Choose one with --sheet.")
    cells = sheets[best[0]].iloc[headers[best[0]][0] :]
    cells = cells[(cells != "").any(axis=1)]
    return cells.iloc[1:].set_axis(cells.iloc[0].map(str), axis=1)


def _reads_as(values: pd.Series, decimal: str) -> bool:
    point = re.escape(decimal)
    pattern = f"{_NUMBER.format(point)}|{_GROUPED.format(_GROUP_MARKS[decimal], point)}"
    return all(map(re.compile(pattern, re.ASCII).fullmatch, values))


def _decimal(texts: dict[str, pd.Series], hints: Hints, sep: str) -> str:
    """The mark that the used columns show. 1,234 alone can be read either way."""
    marks = {name: {mark for mark in ".," if _reads_as(own, mark)} for name, own in texts.items()}
    shown = {min(own): name for name, own in marks.items() if len(own) == 1}
    used = {min(own): name for name, own in marks.items() if len(own) == 1 and hints.uses(name)}
    if len(used) > 1:
        raise GeeError(
            f"Column {used['.']!r} has decimal points, but {used[',']!r} has decimal commas. "
            "Save them alike, or say which is meant with --decimal."
        )
    if used or len(shown) == 1:
        return min(used or shown)
    unclear = "," if sep != ";" else "[.,]"
    for name, own in texts.items():
        if marks[name] and hints.uses(name) and len(odd := own[own.str.contains(unclear)]):
            raise GeeError(
                f"Column {name!r} holds {odd.iloc[0]}, which may have a decimal mark or a "
                "thousands mark. Give the decimal mark with --decimal."
            )
    return "."


def _typed(cells: pd.DataFrame, hints: Hints, sep: str) -> pd.DataFrame:
    """Columns of text as numbers, booleans or labels."""
    cells = cells.set_axis([name.strip() for name in cells.columns], axis=1).reset_index(drop=True)
    if twice := [n for n in cells.columns[cells.columns.duplicated()] if hints.uses(n)]:
        raise GeeError(f"The file has more than one column named {twice[0]!r}. Rename one.")
    for name, column in cells.items():
        last = str(column.iloc[-1]) if len(column) else ""
        if _TOTAL.fullmatch(last) and (column == last).sum() == 1:
            raise GeeError(f"The last row, with {last!r} under {name!r}, is not data. Remove it.")
    missing, columns, texts = {*MISSING, *hints.missing}, {}, {}
    for name, column in cells.items():
        codes, values = pd.factorize(column)
        distinct = pd.Series(
            [v.strip().replace("−", "-") if isinstance(v, str) else v for v in values], dtype=object
        )
        distinct = distinct.mask(distinct.map(str).isin(missing))
        columns[name] = (codes, distinct)
        if name not in hints.labels:
            texts[name] = distinct[distinct.map(lambda value: isinstance(value, str))]
    decimal = hints.decimal or _decimal(texts, hints, sep)
    for name, text in texts.items():
        codes, distinct = columns[name]
        if len(text) and text.str.lower().isin(["true", "false"]).all():
            distinct[text.index] = text.str.lower() == "true"
        elif _reads_as(text, decimal):
            digits = text.map(lambda v: re.sub(_GROUP_MARKS[decimal], "", v).replace(decimal, "."))
            distinct[text.index] = pd.to_numeric(digits).astype(object)
        elif hints.uses(name):
            _refuse_stray_text(name, text, distinct.count(), decimal)
    return pd.DataFrame(
        {
            name: own.infer_objects().reindex(codes).to_numpy()
            for name, (codes, own) in columns.items()
        }
    )


def _refuse_stray_text(name: str, text: pd.Series, count: int, decimal: str) -> None:
    """A few words among numbers would silently turn a covariate into a factor."""
    stray = [value for value in text if not _reads_as(pd.Series([value]), decimal)]
    if count - len(stray) > max(len(stray), 5) or _reads_as(text, "." if decimal == "," else ","):
        raise GeeError(
            f"Column {name!r} holds numbers, but also {listing(map(repr, stray), 3)}. If that "
            "means missing, pass it with --na; if it is a number, check --decimal."
        )


def _statistical(path: Path, kind: str, hints: Hints) -> pd.DataFrame:
    if kind == "dta":
        try:
            return pd.read_stata(path)
        except ValueError:  # value labels that are not distinct cannot be categories
            return pd.read_stata(path, convert_categoricals=False)
    reader = getattr(optional("pyreadstat", "files"), f"read_{kind}")
    table = reader(str(path), encoding=hints.encoding)[0]
    return table.mask(table.map(lambda value: value == ""))


def read(name: str, hints: Hints) -> pd.DataFrame:
    """The table in a file, or on standard input for "-". The content decides the format."""
    try:
        raw = sys.stdin.buffer.read() if name == "-" else Path(name).read_bytes()
    except OSError as error:
        raise GeeError(f"Cannot read {name}: {error.strerror}.") from error
    suffix = Path(name).suffix.lower()
    kind = {".dta": "dta", ".sas7bdat": "sas7bdat", ".xpt": "xport", ".sav": "sav"}.get(suffix)
    if raw.startswith((b"\xd0\xcf\x11\xe0", b"\x1f\x8b")) or suffix in (".pkl", ".pickle", ".rds"):
        raise GeeError(
            f"geejax does not read {name}. Unpack it, or save it as CSV, xlsx or Parquet."
        )
    try:
        if kind:
            return _statistical(Path(name), kind, hints)
        if raw.startswith(b"PAR1"):
            optional("pyarrow", "files")
            return pd.read_parquet(io.BytesIO(raw))
        if raw.startswith(b"PK\x03\x04"):
            return _typed(_sheet(raw, hints), hints, "")
        cells, sep = _delimited(_decoded(raw, hints.encoding), hints)
        return _typed(cells, hints, sep)
    except GeeError:
        raise
    except Exception as error:  # each reader has its own errors for a damaged file
        raise GeeError(f"Cannot read {name}, which may be damaged: {error}") from error
