"""Tables as people save them. An error about an ambiguous file names the flag to use."""

import io
import sys
from pathlib import Path

import pandas as pd

from geejax.data.files import cells, delimited, statistical, workbooks
from geejax.data.files.hints import Hints
from geejax.data.frames import Table
from geejax.errors import GeeError, optional

__all__ = ["Hints", "read"]


def _columnar(raw: bytes, hints: Hints) -> pd.DataFrame:
    module = "pyarrow.parquet" if raw.startswith(b"PAR1") else "pyarrow.feather"
    stored = optional(module, "files").read_table(io.BytesIO(raw))
    frame, table = stored.to_pandas(), Table(stored)
    frame = frame.reset_index([n for n in frame.index.names if n and n not in frame.columns])
    for name in filter(hints.uses, table.names):
        frame[name] = cells.without_codes(table.column(name), name, hints).array
    return frame


def read(name: str, hints: Hints) -> pd.DataFrame:
    """The table in a file, or on standard input for "-". The content decides the format."""
    try:
        raw = sys.stdin.buffer.read() if name == "-" else Path(name).read_bytes()
    except OSError as error:
        raise GeeError(f"Cannot read {name}: {error.strerror}.") from error
    suffix = Path(name).suffix.lower()
    if raw.startswith((b"\xd0\xcf\x11\xe0", b"\x1f\x8b")) or suffix in (".pkl", ".pickle", ".rds"):
        raise GeeError(
            f"geejax does not read {name}. Unpack it, or save it as CSV, xlsx or Parquet."
        )
    try:
        if kind := statistical.kind_of(raw, suffix):
            table = statistical.read(raw, kind, hints)
        elif raw.startswith((b"PAR1", b"ARROW1")):
            table = _columnar(raw, hints)
        elif raw.startswith(b"PK\x03\x04"):
            table = workbooks.read(raw, hints)
        else:
            table = delimited.read(raw, Path(name), hints)
    except (GeeError, Warning):
        raise
    except Exception as error:  # each reader has its own errors for a damaged file
        raise GeeError(f"Cannot read {name}, which may be damaged: {error}") from error
    cells.check_codes(table, hints)
    return cells.with_dates(table, hints)
