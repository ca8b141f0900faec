"""Stata, SPSS and SAS files, with their value labels and dates."""

import io
import re
import tempfile
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from geejax.data.clock import numbered
from geejax.data.files import cells
from geejax.data.files.hints import Hints, names_in
from geejax.errors import listing, optional, warn

Labels = Mapping[Any, str]

_FORMATS = {  # how each starts, and its suffixes
    "dta": (rb"<stata_dta>|[\x71-\x73][\x01\x02]\x01\x00", [".dta"]),
    "sav": (rb"\$FL[23]", [".sav", ".zsav"]),
    "por": (rb"(?s).{400,500}SPSSPORT", [".por"]),
    "sas7bdat": (rb"\x00{12}\xc2\xea\x81\x60", [".sas7bdat"]),
    "xport": (rb"HEADER RECORD\*{7}LIB", [".xpt"]),
}
# The date formats that pyreadstat leaves as numbers, and what those count from when.
_SPSS_DATES = (r"MOYR|QYR|WKYR|[AEJS]?DATE", "s", "1582-10-14")
_SAS_DATES = (r"MONYY|YYMON|YYMM|MMYY|DDMMYY|MMDDYY|YYQ|WORDDAT|WEEKDAT|DATE(?!TIME)", "D", "1960")
_CALL = re.compile(r"[\w.]+\((?:[^()]|\((?:[^()]|\([^()]*\))*\))*\)|\{[^}]*\}")
_DENIALS = ("no", "none", "never", "false", "absent", "negative")


def kind_of(raw: bytes, suffix: str) -> str | None:
    by_start = (kind for kind, (start, _) in _FORMATS.items() if re.match(start, raw))
    by_suffix = (kind for kind, (_, suffixes) in _FORMATS.items() if suffix in suffixes)
    return next(by_start, None) or next(by_suffix, None)


def _stata_fields(raw: bytes, count: int) -> list[list[str]]:
    """Each variable's display format and set of value labels, which pandas keeps to itself."""
    if raw.startswith(b"<stata_dta>"):
        tags = (b"formats", b"value_label_names")
        lists = [raw.partition(b"<%s>" % t)[2].partition(b"</%s>" % t)[0] for t in tags]
    else:  # up to release 115, they follow the header, the types, the names and the sort order
        release = raw[0]
        name, form = 33 if release > 108 else 9, 49 if release > 113 else 12 if release > 104 else 7
        header = 8 + 2 * (release > 102) + (81 if release > 105 else 32) + 18 * (release > 104)
        middle = (start := header + count * (name + 3) + 2) + count * form
        lists = [raw[start:middle], raw[middle : middle + count * name]]
    fields = (np.frombuffer(part, f"S{len(part) // count}") for part in lists)
    encoding = "utf-8" if re.match(rb".{28}1(18|19|2)", raw) else "latin-1"
    return [[one.partition(b"\0")[0].decode(encoding, "replace") for one in f] for f in fields]


def _stata(raw: bytes) -> tuple[pd.DataFrame, dict[str, Labels]]:
    """Read by pandas, which needs no extra."""
    with pd.read_stata(io.BytesIO(raw), iterator=True) as reader:
        table, sets = reader.read(convert_categoricals=False), reader.value_labels()
    forms, keys = _stata_fields(raw, table.shape[1])
    labels = {name: sets.get(key, {}) for name, key in zip(table, keys, strict=True)}
    formats = dict(zip(table, forms, strict=True))
    counts = [name for name in table if formats[name].startswith(("%tw", "%ty"))]
    if counts:  # Stata's weeks are unequal in days, and its years are plain numbers
        options = {"convert_dates": False, "convert_categoricals": False}
        table[counts] = pd.read_stata(io.BytesIO(raw), columns=counts, **options)
    return table, labels


def _spss_or_sas(raw: bytes, kind: str, hints: Hints) -> tuple[pd.DataFrame, dict[str, Labels]]:
    reader = getattr(optional("pyreadstat", "files"), f"read_{kind}")
    options = {} if kind == "por" else {"encoding": hints.encoding}
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "table")).write_bytes(raw)
        table, about = reader(str(path), **options)
    pattern, unit, origin = _SPSS_DATES if kind in ("sav", "por") else _SAS_DATES
    for name, spelling in about.original_variable_types.items():
        if re.match(pattern, spelling or "") and table[name].dtype.kind == "f":
            elapsed = table[name].to_numpy().astype(f"timedelta64[{unit}]")
            table[name] = np.datetime64(origin, "s") + elapsed
    typed = {name: _as_typed(name, hints) for name in table}
    labels = {typed[name]: by_code for name, by_code in about.variable_value_labels.items()}
    return table.rename(columns=typed), labels


def _as_typed(name: str, hints: Hints) -> str:
    """Names in SPSS and SAS have no case, and portable files store them in capitals."""
    pattern = rf"(?<![\w.'\"]){re.escape(name)}(?![\w.(])"
    typed = re.search(pattern, hints.wanted, re.IGNORECASE)
    return typed[0] if typed and not hints.names(name) else name


def _computes_with(name: str, text: str) -> bool:
    """Whether a formula needs the column's codes, as np.log(dose) and I(dose == 2) do."""
    return any(
        (not call.startswith("C(") or re.search(r"[\[(=,]\s*-?\d", call))
        for call in _CALL.findall(text)
        if names_in(call, name) and not re.search("['\"]", call)
    )


def _labels_give_times(codes: list[float], labels: Labels) -> bool:
    """Codes 0, 4 and 12 are times themselves. Codes 1, 2 and 3 only put their labels in order."""

    def even(values: list[float]) -> bool:
        return len(set(np.diff(values))) <= 1

    declared = sorted(code for code in labels if codes[0] <= code <= codes[-1])
    return even(codes) or (even(declared) and numbered([labels[c] for c in codes]) is not None)


def _labelled(column: pd.Series, name: str, labels: Labels, hints: Hints) -> pd.Series:
    """A factor in the order of its codes, if every value has a label and the model can take one."""
    codes = sorted(column.dropna().unique().tolist())
    known = [code for code in codes if code in labels]
    if not known:
        return column
    if len(known) < len(codes):
        warn(
            f"Column {name!r} has a label on only some values "
            f"({listing((f'{code:g} = {labels[code]!r}' for code in known), 3)}), so it was read "
            f"as numbers. For a factor write C({name}); for a missing value, --na {name}=CODE."
        )
        return column
    terms = hints.wanted if hints.factors is None else hints.factors
    is_term, is_time = Hints(terms).uses(name), name == hints.time
    if _computes_with(name, terms) or not (is_term or is_time):
        return column
    if is_time and not _labels_give_times(codes, labels):
        return column.convert_dtypes().astype("category") if is_term else column
    uses = Counter(labels[code] for code in codes)
    levels = [labels[c] if uses[labels[c]] == 1 else f"{labels[c]} ({c:g})" for c in codes]
    is_outcome = names_in(hints.wanted.partition("~")[0], name)
    if is_outcome and len(codes) == 2 and codes != [0, 1] and levels[1].lower() in _DENIALS:
        warn(
            f"The event is {name} = {levels[1]!r}, the label of the higher code. To model "
            f"{levels[0]!r}, write the outcome as I({name} == {codes[0]:g})."
        )
    places = pd.Index(codes).get_indexer(column)
    return pd.Series(pd.Categorical.from_codes(places, levels, ordered=True))


def read(raw: bytes, kind: str, hints: Hints) -> pd.DataFrame:
    table, labels = _stata(raw) if kind == "dta" else _spss_or_sas(raw, kind, hints)
    for name in filter(hints.uses, table.columns):
        column, by_code = table[name], labels.get(name, {})
        if column.dtype.kind == "O":
            column = column.map(lambda v: (v.strip() or None) if isinstance(v, str) else v)
        column = cells.without_codes(column, name, hints)
        column = column.mask(column.isin([c for c in by_code if by_code[c] in hints.codes(name)]))
        if by_code and column.dtype.kind in "iuf" and name not in hints.labels:
            column = _labelled(column, name, by_code, hints)
        table[name] = column
    return table
