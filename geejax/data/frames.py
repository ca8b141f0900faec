"""Any table as a pandas frame of plain columns."""

import re
from collections import ChainMap
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from geejax.data import dates, levels
from geejax.errors import GeeError, listing, unknown, warn


class Table:
    """A pandas or Polars frame, an Arrow table or a dict, converted one column at a time."""

    def __init__(self, data: Any) -> None:
        self.index: pd.Index | None = None
        if isinstance(data, Mapping):
            labelled = (values.index for values in data.values() if isinstance(values, pd.Series))
            self.index = next(labelled, None)
            data = _joined({name: self._vector(data[name], name) for name in data})
        elif isinstance(data, pd.DataFrame):
            self.index = data.index
            named = [name for name in data.index.names if name and name not in data.columns]
            data = data.reset_index(level=named) if named else data.copy(deep=False)
        else:
            try:
                data = nw.from_native(data)
            except TypeError as error:
                raise GeeError(
                    "data must be a pandas or Polars frame, a PyArrow table or a dict of arrays, "
                    f"not {type(data).__name__}."
                ) from error
            data = data.collect() if isinstance(data, nw.LazyFrame) else data
        self._data = data
        self.names: list[str] = list(data.columns)

    def __len__(self) -> int:
        return len(self._data)

    def column(self, name: str) -> pd.Series:
        if name not in self.names:
            raise unknown("column", name, self.names)
        if self.names.count(name) > 1:
            raise GeeError(f"The data have more than one column named {name!r}. Rename one.")
        values = self._data[name]
        if isinstance(values, pd.Series):
            return plain(values, name)
        if values.implementation.is_pyarrow():
            return plain(_from_arrow(values.to_native(), name, self._data.to_native().schema), name)
        return plain(_from_narwhals(values), name)

    def option(self, option: str, value: Any) -> pd.Series:
        """An option that names a column, or gives its values."""
        if isinstance(value, str):
            return self.column(value)
        if np.isscalar(value) and option not in ("groups", "time"):
            value = np.full(len(self), value)
        if np.shape(value) != (len(self),):
            raise GeeError(
                f"{option} must name a column or have one value for each of the {len(self)} rows; "
                f"it has shape {np.shape(value)}."
            )
        return plain(pd.Series(self._vector(value, option)), option)

    def aligned(self, values: Any, name: str = "outcomes") -> Any:
        """A Series or frame in this table's row order: by label, where its labels are the same."""
        index, other = self.index, values.index
        if index is None or other.equals(index):
            return values
        covers = other.is_unique and other.nlevels == index.nlevels and index.isin(other).all()
        alike, counts = index.names == other.names, _counts_rows(other)
        if covers and index.is_unique and len(index) == len(other):
            if counts:
                warn(
                    f"The index of {name!r} is 0, 1, 2, ..., and the data have those labels in "
                    "another order. Rows were matched by label. To match them by position, pass "
                    "its .to_numpy(); to match by label, make it a column of the data."
                )
            return values.reindex(index)
        if covers and alike and not counts:
            return values.reindex(index)
        if alike and len(index) == len(other) and (covers or not (counts or _counts_rows(index))):
            warn(
                f"The index of {name!r} is not that of the data, so rows were matched by "
                "position. If that is meant, pass its .to_numpy()."
            )
        return values

    def scope(self, names: Mapping[str, Any], formula: str) -> Mapping[str, Any]:
        """The caller's names. A Series of these rows that the formula names gets their order."""
        matched = {}
        for name in set(re.findall(r"\w+\b(?!\.values|\.to_numpy)", formula)) - set(self.names):
            values = names.get(name)
            if isinstance(values, pd.Series | pd.DataFrame) and len(values) == len(self):
                matched[name] = self.aligned(values, name)
        return ChainMap(matched, names)  # type: ignore[arg-type]

    def frame(self, names: Iterable[str]) -> pd.DataFrame:
        columns = {name: self.column(name) for name in names}
        return pd.DataFrame(columns, index=pd.RangeIndex(len(self)), copy=False)

    def _vector(self, values: Any, name: str) -> Any:
        """Values from any library, by position in this table."""
        if isinstance(values, pd.Series):
            return self.aligned(values, name).reset_index(drop=True)
        if isinstance(values, list | tuple) and any(value is None for value in values):
            return pd.Series(values, dtype=object)  # as floats, long ids would collide
        if isinstance(values, list | tuple | np.ma.MaskedArray | ExtensionArray | pd.Index):
            return pd.Series(values)
        if type(values).__module__.startswith("pyarrow"):
            return _from_arrow(values, name)
        series = nw.from_native(values, series_only=True, pass_through=True)
        return _from_narwhals(series) if isinstance(series, nw.Series) else np.asarray(values)


def _counts_rows(index: pd.Index) -> bool:
    return index.equals(pd.RangeIndex(len(index)))


def _joined(columns: dict[str, Any]) -> pd.DataFrame:
    lengths = {name: len(values) for name, values in columns.items() if values.ndim}
    try:
        if len(set(lengths.values())) > 1:
            raise ValueError(listing(f"{name!r} has {count}" for name, count in lengths.items()))
        return pd.DataFrame(columns)
    except (ValueError, TypeError) as error:
        raise GeeError(f"The columns of data must be vectors of one length: {error}") from error


def _from_arrow(array: Any, name: str, schema: Any = None) -> pd.Series:
    """A dictionary keeps its order, unless that is merely the order in which rows came."""
    column = array.to_pandas(integer_object_nulls=True)
    if not isinstance(column.dtype, pd.CategoricalDtype) or column.cat.ordered:
        return column
    if schema is not None:
        from_pandas = (schema.pandas_metadata or {}).get("columns", [])
        if any(c["name"] == name and c["pandas_type"] == "categorical" for c in from_pandas):
            return column
        if any(key.startswith(b"_PL_CATEGORICAL") for key in schema.field(name).metadata or {}):
            return levels.in_sorted_order(column)
    return levels.unless_by_appearance(column, name)


def _from_narwhals(series: Any) -> pd.Series:
    """Convert without PyArrow, which a Polars user may not have."""
    dtype = series.dtype
    if dtype == nw.Enum:
        return pd.Series(pd.Categorical(series.to_list(), dtype.categories, ordered=True))
    if dtype == nw.Datetime and dtype.time_zone:
        universal = series.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
        return pd.Series(universal).dt.tz_localize("UTC").dt.tz_convert(dtype.time_zone)
    if dtype == nw.Int128 or (dtype.is_integer() and series.null_count()):
        return pd.Series(series.to_list(), dtype=object)
    if dtype.is_numeric() or dtype.is_temporal():
        return pd.Series(series.to_numpy())
    return pd.Series(series.to_list())


def _as_dates(column: pd.Series) -> pd.Series:
    """Dates keep their time zone, if they have just one."""
    values = column.astype(object).where(column.notna(), None)
    universal = pd.to_datetime(values, utc=True)
    zones = {str(zone): zone for zone in (getattr(v, "tzinfo", None) for v in values.dropna())}
    if len(zones) <= 1:
        return universal.dt.tz_convert(next(iter(zones.values()), None))
    local = pd.DatetimeIndex([pd.Timestamp(value).tz_localize(None) for value in values])
    chosen = dates.steadier(local, pd.DatetimeIndex(universal).tz_convert(None))
    return pd.Series(chosen, name=column.name)


def _as_integers(column: pd.Series) -> pd.Series:
    """Integers too long for 64 bits are ids, and would collide as floats."""
    for dtype in ("UInt64",) if column.dtype.kind == "u" else ("Int64", "UInt64"):
        with suppress(OverflowError, TypeError):
            return column.astype(dtype)
    return column.astype("category")


def plain(column: pd.Series, name: str) -> pd.Series:
    """Numbers, booleans, dates or a categorical, by position, whatever type held them."""
    if column.name != name or not column.index.identical(pd.RangeIndex(len(column))):
        column = column.reset_index(drop=True).rename(name)
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype | pd.DatetimeTZDtype) or (
        isinstance(dtype, np.dtype) and dtype.kind in "biufmM"
    ):
        return column
    if isinstance(dtype, pd.SparseDtype):
        return plain(column.sparse.to_dense(), name)
    if hasattr(getattr(dtype, "pyarrow_dtype", None), "index_type"):
        return plain(_from_arrow(column.array.__arrow_array__(), name), name)
    kind = pd.api.types.infer_dtype(column, skipna=True) if dtype.kind == "O" else dtype.kind
    if kind in ("b", "boolean"):
        return column.astype("boolean")
    if kind in ("i", "u", "integer"):
        return _as_integers(column)
    if kind in ("f", "floating", "mixed-integer-float", "decimal", "empty"):
        if dtype.kind == "O":
            column = column.astype(object).where(column.notna(), np.nan)
        return column.astype(float)
    if kind in ("M", "date", "datetime", "datetime64"):
        return _as_dates(column)
    if kind in ("m", "timedelta"):
        return pd.to_timedelta(column.astype(object))
    if kind == "complex" or dtype.kind == "c":
        raise GeeError(f"Column {name!r} holds complex numbers.")
    if kind != "string" and not isinstance(dtype, pd.PeriodDtype):
        column = column.astype(object).where(column.isna(), column.astype(str))
    return column.astype("category")


def settled(column: pd.Series) -> pd.Series:
    """A column whose missing rows have gone: NumPy types, and only the levels in use."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.cat.remove_unused_categories()
        levels.check_spelling(column.cat.categories, str(column.name))
        return column
    numpy_dtype = getattr(column.dtype, "numpy_dtype", None)
    return column if numpy_dtype is None else column.astype(numpy_dtype)


def numbers(column: pd.Series) -> np.ndarray:
    """A column that must be finite numbers. Its index holds the rows' positions."""
    if column.dtype.kind not in "biuf":
        text = column.astype(object)
        bad = pd.to_numeric(text, errors="coerce").isna() | (column.dtype.kind in "mM")
        refuse_rows(column, bad.to_numpy(), "must be numbers")
        column = pd.to_numeric(text)
    values = column.to_numpy(float)
    refuse_rows(column, ~np.isfinite(values), "must be finite")
    return values


def refuse_rows(column: pd.Series, bad: np.ndarray, rule: str, cure: str = "") -> None:
    if bad.any():
        first = int(bad.argmax())
        value = column.iloc[first]
        raise GeeError(
            f"The values of {column.name!r} {rule}, but row {column.index[first]} holds "
            f"{value.item() if isinstance(value, np.generic) else value!r} "
            f"(rows count from 0; {int(bad.sum())} such in all).{' ' if cure else ''}{cure}"
        )
