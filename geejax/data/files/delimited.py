"""Delimited text. Its first lines settle the layout, and pandas reads the rest."""

import codecs
import csv
import io
import re
import warnings
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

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
_PIECE = 2**17  # bytes that stay in the processor's cache
_NO_MARK = "\x01"  # as the decimal mark, it leaves all but whole numbers as text


class _Layout(NamedTuple):
    """What the first lines show of a file's separator and header."""

    sep: str
    fields: int  # in the header
    names: list[str]  # without the empty ones at its end
    lines: int  # up to the header's last
    sample: dict[str, tuple[str, ...]]  # the first cells of each column


def _is_utf8(raw: bytes) -> bool:
    try:
        raw.decode()
    except UnicodeError:
        return False
    return True


def _as_utf8(raw: bytes, encoding: str | None) -> tuple[bytes, str]:
    """The text with a line feed at each line's end, and the encoding that it had."""
    odd = b"\x00" in raw or b"\x1a" in raw or re.search(rb"\r[^\n]", raw[:_PIECE] + raw[-_PIECE:])
    if not encoding and not odd and (raw.isascii() or _is_utf8(raw)):
        return raw.removeprefix(codecs.BOM_UTF8), "utf-8"
    marked = [name for mark, name in _MARKS.items() if raw.startswith(mark)]
    if not marked and raw[:400].count(0) > len(raw[:400]) / 4:
        marked = ["utf-16-le" if raw[1] == 0 else "utf-16-be"]
    for name in [encoding] if encoding else marked[:1] or ["utf-8", _GUESS]:
        try:
            text = raw.decode(name).removeprefix("\ufeff").rstrip("\x00\x1a")
        except (UnicodeError, LookupError):
            continue
        if text.count("\x00") <= len(text) / 100:  # a few are the padding of fixed-width fields
            text = text.replace("\x00", "").replace("\r\n", "\n").replace("\r", "\n")
            return text.encode(), name
    raise GeeError(
        f"The file is not text in {encoding or 'UTF-8, UTF-16 or Windows-1252'}. "
        "Name its encoding with --encoding, or save it as CSV, xlsx or Parquet."
    )


def _rows(text: str, sep: str) -> Any:
    return csv.reader(io.StringIO(text, newline=None), delimiter=sep, skipinitialspace=True)


def _layout(text: bytes, hints: Hints) -> _Layout:
    """The separator under which a row names the most used columns, and most rows are as wide."""
    chosen = {"tab": "\t", "\\t": "\t"}.get(hints.sep or "", hints.sep)
    if chosen is not None and len(chosen) != 1:
        raise GeeError(f"--sep takes one character, or the word tab, not {chosen!r}.")
    count = cells.SAMPLE_ROWS + (hints.skip or 0)
    lines = text[: 2**22].split(b"\n", count)[:count]
    if sum(map(len, lines)) > 2**17:  # of a wide table, fewer rows will do
        lines = lines[: count - cells.SAMPLE_ROWS * 4 // 5]
    head = b"\n".join(lines).decode(errors="ignore")
    candidates: dict[tuple[float, int, int], tuple[str, int]] = {}
    for sep in [chosen] if chosen else [sep for sep in _SEPARATORS if sep in head] or [","]:
        rows = list(_rows(head, sep))
        header, named = cells.header_row(rows, hints)
        width = len(rows[header]) if header < len(rows) else 0
        alike = sum(len(row) == width for row in rows[header:]) if width > 1 else 0
        candidates[named if sep != " " else named - 0.5, alike, -len(candidates)] = (sep, header)
    sep, header = candidates[max(candidates)]
    reader = _rows(head, sep)
    for row in islice(reader, header, None):
        if "".join(row).strip():
            width = max(j + 1 for j, name in enumerate(row) if name.strip())
            names, lines_above = list(map(hints.spelled, row[:width])), reader.line_num
            columns = zip(*(line for line in reader if len(line) >= width), strict=False)
            sample = dict(zip(names, columns, strict=False))
            return _Layout(sep, len(row), names, lines_above, sample)
    raise GeeError("The file holds no table. If --skip is given, check it.")


def _body(text: bytes, layout: _Layout) -> slice:
    """The lines below the header, without blank lines and notes at the end."""
    start = 0
    for _ in range(layout.lines):
        start = text.find(b"\n", start) + 1 or len(text)
    end = len(text)
    while end > start:
        first = max(text.rfind(b"\n", start, end) + 1, start)
        line = text[first:end].decode()
        row: list[str] = next(_rows(line, layout.sep), [])
        note = len(layout.names) > 1 and cells.is_note(row)
        if ("".join(row).strip() and not note) or line.count('"') % 2:
            break
        end = first - 1
    return slice(start, max(start, end))


def _is_rectangular(body: bytes, sep: str, fields: int) -> bool:
    """A quick proof that each line has `fields`, from separators and line ends outside quotes."""
    others = bytes(set(range(256)) - set(f'{sep}\n"'.encode()))
    skeleton = body.translate(None, others) + b"\n"
    line = skeleton[: skeleton.index(b"\n") + 1]
    if line.count(b'"') % 2 == 0 and _repeats(skeleton, line):
        skeleton = line
    if b'"' in skeleton:
        marks = np.frombuffer(skeleton, np.uint8)
        quoted = np.logical_xor.accumulate(marks == ord('"'))
        skeleton = (marks * ~quoted).tobytes().translate(None, b'\0"')
    return _repeats(skeleton, f"{sep * (fields - 1)}\n".encode())


def _repeats(skeleton: bytes, line: bytes) -> bool:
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


def _has_padded_number(body: bytes, sep: str) -> bool:
    """Whether some field may start with a zero that a number would lose."""
    chars, zero = np.frombuffer(body, np.uint8), ord("0")
    for start in range(0, len(chars), _PIECE):
        piece = chars[start : start + _PIECE + 2]
        opens = (piece[:-2] == ord(sep)) | (piece[:-2] <= ord("+"))  # a line end, space or quote
        if (opens & (piece[1:-1] == zero) & (piece[2:] - zero <= 9)).any():
            return True
    return False


def _parsed(source: Path | bytes, layout: _Layout, **options: Any) -> pd.DataFrame:
    """Columns by number, from a whole file or from checked rows. A file is read on many cores."""
    if isinstance(source, bytes):
        source = layout.sep.join("c" * layout.fields).encode() + b"\n" + source
        options.setdefault("usecols", range(len(layout.names)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pd.errors.DtypeWarning)  # such columns are read again
        return pd.read_csv(
            io.BytesIO(source) if isinstance(source, bytes) else source,
            sep=layout.sep,
            header=0,
            names=range(layout.fields),
            index_col=False,
            compression=None,
            skipinitialspace=True,
            keep_default_na=False,
            **options,
        )


def _grid(
    body: bytes, file: Path | None, layout: _Layout, hints: Hints, decimal: str | None
) -> pd.DataFrame:
    """Each used column as numbers or as text. Ids are numbers only if that loses nothing."""
    names = dict(enumerate(layout.names))
    ids = [j for j in names if names[j] in hints.labels]
    samples = {j: layout.sample.get(names[j], ()) for j in ids}
    whole = [j for j in ids if samples[j] and cells.are_whole(samples[j])]
    if whole and _has_padded_number(body, layout.sep):
        whole = []
    lettered = [j for j in ids if any(cell[:1].isalpha() for cell in samples[j])]
    codes = {j: [*MISSING, *([] if j in ids else hints.codes(names[j]))] for j in names}
    missing = codes if hints.na else MISSING
    parse = partial(_parsed, file or body, layout, na_values=missing, decimal=decimal or _NO_MARK)
    grid = parse(dtype={j: str for j in ids if j not in whole + lettered})

    def is_sound(j: int) -> bool:
        kind = infer_dtype(grid[j])
        if j in ids:
            return kind == "string" or (kind == "integer" and j in whole)
        return not kind.startswith("mixed")

    again = [j for j in names if hints.uses(names[j]) and not is_sound(j)]
    if again:
        grid[again] = parse(dtype=str, usecols=again)
    return grid.iloc[:, : len(names)].set_axis(layout.names, axis=1)


def _warn_of_guess(table: pd.DataFrame, hints: Hints) -> None:
    """Any bytes read as Windows-1252, so text outside ASCII may be garbled."""
    used = [col for name, col in table.items() if hints.uses(name) and col.dtype.kind == "O"]
    texts = (str(text) for column in (table.columns, *used) for text in column.unique())
    if example := next((text for text in texts if not text.isascii()), None):
        warn(
            f"The file is not UTF-8, and was read as Windows-1252, which gives {example!r}. "
            "If that is garbled, name the encoding with --encoding, such as cp1250 or cp1251."
        )


def read(raw: bytes, path: Path, hints: Hints) -> pd.DataFrame:
    text, encoding = _as_utf8(raw, hints.encoding)
    layout = _layout(text, hints)
    rows, sep = _body(text, layout), layout.sep
    body = text[rows]
    regular = sep != " " and sep.isascii() and _is_rectangular(body, sep, layout.fields)
    if not regular:
        _refuse_ragged(body.decode(), layout)
    if not sep.isascii():  # pandas splits at one byte
        csv.writer(rewritten := io.StringIO()).writerows(_rows(body.decode(), sep))
        body, layout = rewritten.getvalue().encode(), layout._replace(sep=",")
    only_table = regular and layout.lines == 1 and not text[rows.stop :].strip(b"\r\n")
    only_text = encoding == "utf-8" and b"\x00" not in raw and not raw.endswith(b"\x1a")
    file = path.resolve() if only_table and only_text and path.suffix and path.is_file() else None
    decimal = hints.decimal or cells.shown_decimal(layout.sample, hints)
    grid = _grid(body, file, layout, hints, decimal)
    table = cells.typed(grid, hints, decimal, ".," if sep == ";" else ",")
    if encoding == _GUESS and not hints.encoding:
        _warn_of_guess(table, hints)
    return table
