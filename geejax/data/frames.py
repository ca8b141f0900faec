"""Any table as a pandas frame of plain columns."""

from collections.abc import Iterable, Mapping
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from geejax.errors import GeeError, unknown


class Table:
    """A pandas or Polars frame, an Arrow table or a dict, converted one column at a time."""

    def __init__(self, data: Any) -> None:
        self.index: pd.Index | None = None
        if isinstance(data, Mapping):
            try:
                data = pd.DataFrame({name: _vector(values) for name, values in data.items()})
            except (ValueError, TypeError) as error:
                message = f"The columns of data must be vectors of one length: {error}"
                raise GeeError(message) from error
        if isinstance(data, pd.DataFrame):
            self.index = data.index
            levels = [name for name in data.index.names if name and name not in data.columns]
            data = data.reset_index(level=levels) if levels else data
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
        return plain(values if isinstance(values, pd.Series) else _from_narwhals(values), name)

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
        value = self.aligned(value) if isinstance(value, pd.Series) else value
        return plain(pd.Series(_vector(value)), option)

    def aligned(self, values: Any) -> Any:
        """A Series or frame in this table's row order, if it has the same labels in another."""
        own, other = self.index, values.index
        if own is None or other.equals(own) or isinstance(other, pd.RangeIndex):
            return values
        return values.reindex(own) if other.is_unique and own.isin(other).all() else values

    def frame(self, names: Iterable[str]) -> pd.DataFrame:
        columns = {name: self.column(name) for name in names}
        return pd.DataFrame(columns, index=pd.RangeIndex(len(self)), copy=False)


def _vector(values: Any) -> Any:
    if isinstance(values, pd.Series):
        return values.reset_index(drop=True)
    if isinstance(values, np.ma.MaskedArray):
        return pd.Series(values)
    if isinstance(values, list | tuple | pd.api.extensions.ExtensionArray | pd.Index):
        return pd.Series(values)
    series = nw.from_native(values, series_only=True, pass_through=True)
    return _from_narwhals(series) if isinstance(series, nw.Series) else np.asarray(values)


def _from_narwhals(series: Any) -> pd.Series:
    """Convert without PyArrow, which a Polars user may not have."""
    if series.dtype == nw.Enum or (
        series.dtype == nw.Categorical and series.implementation.is_pyarrow()
    ):
        levels = series.cat.get_categories().to_list()
        return pd.Series(pd.Categorical(series.to_list(), categories=levels))
    if series.dtype.is_integer() and series.null_count():
        return pd.Series(series.to_list(), dtype="Int64")
    if series.dtype.is_numeric() or series.dtype.is_temporal():
        return pd.Series(series.to_numpy())
    return pd.Series(series.to_list())


def plain(column: pd.Series, name: str) -> pd.Series:
    """Numbers, booleans, dates or a categorical, by position, whatever type held them."""
    column = column.reset_index(drop=True).rename(name)
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype) or (
        isinstance(dtype, np.dtype) and dtype.kind in "biufmM"
    ):
        return column
    if isinstance(dtype, pd.SparseDtype):
        return column.sparse.to_dense()
    if hasattr(getattr(dtype, "pyarrow_dtype", None), "index_type"):
        return plain(
            _from_narwhals(nw.from_native(column.array.__arrow_array__(), series_only=True)), name
        )
    kind = pd.api.types.infer_dtype(column, skipna=True) if dtype.kind == "O" else dtype.kind
    if kind in ("b", "boolean"):
        return column.astype("boolean")
    if kind in ("i", "u", "integer"):
        return column.astype("UInt64" if kind == "u" else "Int64")
    if kind in ("f", "floating", "mixed-integer-float", "decimal", "empty"):
        return (
            column.astype(object).where(column.notna(), np.nan).astype(float)
            if dtype.kind == "O"
            else column.astype(float)
        )
    if kind in ("M", "date", "datetime", "datetime64"):
        return pd.to_datetime(column.astype(object), utc=True).dt.tz_localize(None)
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
        return column.cat.remove_unused_categories()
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
