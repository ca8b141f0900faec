"""Delimited text. Its first lines settle the layout, and pandas reads the rest."""

import codecs
import csv
import io
import re
from itertools import islice
from typing import Any, NamedTuple

import pandas as pd

from geejax.data.files import cells
from geejax.data.files.hints import Hints
from geejax.data.levels import MISSING
from geejax.errors import GeeError, warn

_SEPARATORS = (",", ";", "\t", "|", " ")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_GUESS = "cp1252"
_NO_MARK = "\x01"  # as the decimal mark, it leaves all but whole numbers as text


class _Layout(NamedTuple):
    sep: str
    fields: int  # in the header
    names: list[str]  # without the empty ones at its end
    lines: int  # up to the header's last


def _decoded(raw: bytes, encoding: str | None) -> tuple[str, str]:
    """The text with one kind of line end, and its encoding."""
    marked = [name for mark, name in _MARKS.items() if raw.startswith(mark)]
    if not marked and raw[:400].count(0) > len(raw[:400]) / 4:
        marked = ["utf-16-le" if raw[1] == 0 else "utf-16-be"]
    for name in [encoding] if encoding else marked[:1] or ["utf-8", _GUESS]:
        try:
            text = raw.decode(name).removeprefix("\ufeff").rstrip("\x00\x1a")
        except (UnicodeError, LookupError):
            continue
        if text.count("\x00") <= len(text) / 100:  # a few are the padding of fixed-width fields
            text = text.replace("\x00", "")
            return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text, name
    raise GeeError(
        f"The file is not text in {encoding or 'UTF-8, UTF-16 or Windows-1252'}. "
        "Name its encoding with --encoding, or save it as CSV, xlsx or Parquet."
    )


def _rows(text: str, sep: str) -> Any:
    return csv.reader(io.StringIO(text), delimiter=sep, skipinitialspace=True)


def _layout(text: str, hints: Hints) -> _Layout:
    """The separator under which a row names the most used columns, and most rows are as wide."""
    given = {"tab": "\t", "\\t": "\t"}.get(hints.sep or "", hints.sep)
    if given is not None and len(given) != 1:
        raise GeeError(f"--sep takes one character, or the word tab, not {given!r}.")
    count = cells.SAMPLE_ROWS + (hints.skip or 0)
    head = "\n".join(text[: 2**22].split("\n", count)[:count])
    found: dict[tuple[float, int, int], tuple[str, int]] = {}
    for sep in [given] if given else [sep for sep in _SEPARATORS if sep in head] or [","]:
        rows = list(_rows(head, sep))
        header, named = cells.header_row(rows, hints)
        width = len(rows[header]) if header < len(rows) else 0
        alike = sum(len(row) == width for row in rows[header:]) if width > 1 else 0
        found[named if sep != " " else named - 0.5, alike, -len(found)] = (sep, header)
    sep, header = found[max(found)]
    reader = _rows(head, sep)
    for row in islice(reader, header, None):
        if "".join(row).strip():
            width = max(j + 1 for j, name in enumerate(row) if name.strip())
            return _Layout(sep, len(row), list(map(hints.spelled, row[:width])), reader.line_num)
    raise GeeError("The file holds no table. If --skip is given, check it.")


def _body(text: str, layout: _Layout) -> str:
    """The lines below the header, without blank lines and notes at the end."""
    start = 0
    for _ in range(layout.lines):
        start = text.find("\n", start) + 1 or len(text)
    end = len(text)
    while end > start:
        first = max(text.rfind("\n", start, end) + 1, start)
        line = text[first:end]
        row: list[str] = next(_rows(line, layout.sep), [])
        note = len(layout.names) > 1 and cells.is_note(row)
        if ("".join(row).strip() and not note) or line.count('"') % 2:
            break
        end = first - 1
    return text[start:end]


def _is_rectangular(body: bytes, sep: str, fields: int) -> bool:
    """A quick proof, from the separators and line ends outside quotes."""
    others = bytes(set(range(256)) - set(f'{sep}\n"'.encode()))
    skeleton = re.sub(b'"[^"]*"', b"", body.translate(None, others).replace(b'""', b"")) + b"\n"
    line = f"{sep * (fields - 1)}\n".encode()
    return skeleton == line * (len(skeleton) // len(line))


def _refuse_ragged(body: str, layout: _Layout) -> None:
    reader, width = _rows(body, layout.sep), len(layout.names)
    for row in reader:
        misplaced = row if len(row) < width else row[layout.fields :]
        if misplaced and "".join(misplaced).strip():
            raise GeeError(
                f"Line {layout.lines + reader.line_num} has {len(row)} fields, but the header has "
                f"{layout.fields} when split at {layout.sep!r}. Mend that line, or give the "
                "separator with --sep, or the number of lines above the header with --skip."
            )


def _for_pandas(text: str, layout: _Layout) -> tuple[bytes, str]:
    """Checked rows under the header c0, c1, ..., and their separator, which is one byte."""
    sep, body = layout.sep, text.encode()
    if sep == " " or not sep.isascii() or not _is_rectangular(body, sep, layout.fields):
        _refuse_ragged(text, layout)
    if not sep.isascii():
        csv.writer(rewritten := io.StringIO()).writerows(_rows(text, sep))
        sep, body = ",", rewritten.getvalue().encode()
    return sep.join(f"c{j}" for j in range(len(layout.names))).encode() + b"\n" + body, sep


def _grid(body: bytes, sep: str, names: list[str], **options: Any) -> pd.DataFrame:
    grid = pd.read_csv(
        io.BytesIO(body),
        sep=sep,
        usecols=range(len(names)),
        index_col=False,
        skipinitialspace=True,
        keep_default_na=False,
        low_memory=False,
        **options,
    )
    return grid.set_axis(names, axis=1)


def _warn_of_guess(table: pd.DataFrame, hints: Hints) -> None:
    """Any bytes read as Windows-1252, so text outside ASCII may be garbled."""
    used = [own for name, own in table.items() if hints.uses(name) and own.dtype.kind == "O"]
    texts = (str(text) for own in (table.columns, *used) for text in own.unique())
    if example := next((text for text in texts if not text.isascii()), None):
        warn(
            f"The file is not UTF-8, and was read as Windows-1252, which gives {example!r}. "
            "If that is garbled, name the encoding with --encoding, such as cp1250 or cp1251."
        )


def read(raw: bytes, hints: Hints) -> pd.DataFrame:
    text, encoding = _decoded(raw, hints.encoding)
    layout = _layout(text, hints)
    body, sep = _for_pandas(_body(text, layout), layout)
    names = layout.names
    sample = _grid(body, sep, names, dtype=object, na_values=[""], nrows=cells.SAMPLE_ROWS)
    decimal = hints.decimal or cells.shown_decimal(sample.items(), hints)
    ids = {f"c{j}": object for j, name in enumerate(names) if name in hints.labels}
    missing = {
        f"c{j}": [*MISSING, *([] if name in hints.labels else hints.codes(name))]
        for j, name in enumerate(names)
    }
    grid = _grid(body, sep, names, dtype=ids, na_values=missing, decimal=decimal or _NO_MARK)
    table = cells.typed(grid, hints, decimal, ".," if sep == ";" else ",")
    if encoding == _GUESS and not hints.encoding:
        _warn_of_guess(table, hints)
    return table
