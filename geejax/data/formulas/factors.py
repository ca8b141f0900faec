"""The values of one atom of a formula as columns: numbers as they are, and levels by contrasts."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues
from formulaic.transforms import encode_contrasts

from geejax.data.formulas.steps import Column, Operation, Step
from geejax.data.formulas.vocabulary import LABELLERS, Coded
from geejax.data.frames import numbers
from geejax.errors import GeeError, listing, unknown


class Coding(NamedTuple):
    """The columns that one atom has in a term."""

    names: list[str]
    matrix: np.ndarray | None  # for each level, its columns; None for numbers

    def columns(self, reading: np.ndarray) -> np.ndarray:
        if self.matrix is None:
            return reading[:, -len(self.names) :]
        missing = np.isnan(reading[:, 0])
        coded = self.matrix.take(np.where(missing, 0, reading[:, 0]).astype(np.intp), 0)
        coded[missing] = np.nan
        return coded


def positions(values: Any, levels: Sequence[Hashable], name: str) -> np.ndarray:
    """Each value's place among the levels, or -1 where it is missing."""
    codes, seen = pd.factorize(values)
    by_text = {str(level): j for j, level in enumerate(levels)}
    exact = {level: j for j, level in enumerate(levels)}
    places = [exact.get(value, by_text.get(str(value))) for value in seen]
    if None in places:
        raise unknown(f"level of {name!r}:", seen.tolist()[places.index(None)], levels)
    return np.array([*places, -1])[codes]


def _kind(values: object) -> str:
    """NumPy's letter for an array's type. What has no type is taken for numbers."""
    return getattr(getattr(values, "dtype", None), "kind", "f")


def _plain(value: Any) -> Any:
    value = value.__wrapped__ if isinstance(value, FactorValues) else value
    return np.asarray(value) if isinstance(value, list) else value


def _fields(value: Any) -> list[Hashable] | None:
    """The labels of several columns."""
    values = _plain(value)
    if isinstance(values, dict | pd.DataFrame):
        return list(values)
    names = getattr(getattr(value, "__formulaic_metadata__", None), "column_names", None)
    return list(names or range(values.shape[1])) if np.ndim(values) == 2 else None


@dataclass(frozen=True)
class Factor:
    """An atom as the fit read it. It has `levels`, or is numbers, in several `fields` or in one."""

    text: str
    step: Step
    reads: tuple[str, ...]
    levels: list[Hashable] | None = None
    contrasts: object = None
    fields: list[Hashable] | None = None
    spans_intercept: bool = False

    @staticmethod
    def of(text: str, step: Step, reads: tuple[str, ...], value: Any) -> "Factor":
        if not isinstance(value, Coded):
            values, metadata = _plain(value), getattr(value, "__formulaic_metadata__", None)
            is_marked = metadata is not None and metadata.kind.value == "categorical"
            if not is_marked and not (_kind(values) in "OSUT" and np.ndim(values) == 1):
                spans = metadata is not None and metadata.spans_intercept
                return Factor(text, step, reads, fields=_fields(value), spans_intercept=spans)
            value = Coded(values)
        if (levels := value.levels) is None:
            seen = pd.Categorical(pd.unique(_plain(value.values)))
            levels = seen.categories[np.sort(seen.codes[seen.codes >= 0])]
        return Factor(text, step, reads, list(levels), value.contrasts, None, value.spans_intercept)

    @property
    def width(self) -> int:
        return len(self.levels or self.fields or [0])

    @property
    def reference(self) -> Hashable:
        """The level that has no column under treatment coding. None under other contrasts."""
        names = self.coding(reduced=True).names
        omitted = [v for v in self.levels or [] if f"{self.text}[T.{v}]" not in names]
        return omitted[0] if len(omitted) == 1 else None

    def has_levels_of(self, name: str) -> bool:
        """Whether its levels are that column's own values."""
        step = self.step
        while isinstance(step, Operation) and step.function in LABELLERS:
            step = step.parts["_1"]
        return self.levels is not None and isinstance(step, Column) and step.name == name

    def read(self, value: Any, rows: int) -> np.ndarray:
        """A matrix of numbers, or a column with each level's place. Missing values are NaN."""
        values = _plain(value.values if isinstance(value, Coded) else value)
        if self.levels is not None:
            places = positions(values, self.levels, self.text)
            values = np.where(places < 0, np.nan, places)
        elif isinstance(values, dict):
            values = np.column_stack(list(values.values()))
        elif _kind(values) in "mM":
            raise GeeError(
                f"Column {self.text!r} holds dates. In a formula, give it as a number of days "
                f"or years, or as a factor with C({self.text})."
            )
        matrix = np.asarray(values, float)
        if matrix.ndim and len(matrix) != rows:
            raise GeeError(
                f"{self.text} has {len(matrix):,} values for {rows:,} rows. Whatever has a value "
                "for each row must be a column of the data."
            )
        return matrix.reshape(rows, -1) if matrix.ndim else np.full((rows, 1), matrix)

    def coding(self, reduced: bool) -> Coding:
        """`reduced` leaves out the constant, which earlier terms already span."""
        if self.levels is None:
            names = [f"{self.text}[{field}]" for field in self.fields or []]
            return Coding(names[reduced:] or [self.text], None)
        if self.contrasts is None:
            names = [f"{self.text}[{'T.' * reduced}{level}]" for level in self.levels[reduced:]]
            return Coding(names, np.eye(self.width)[:, int(reduced) :])
        options = {"levels": self.levels, "reduced_rank": reduced, "output": "numpy"}
        try:
            coded = encode_contrasts(pd.Series(self.levels), self.contrasts, **options)
        except ValueError as error:
            message = f"Cannot code {self.text}, with the levels {listing(self.levels)}: {error}"
            raise GeeError(message) from error
        about = coded.__formulaic_metadata__
        names = [about.format.format(name=self.text, field=field) for field in about.column_names]
        return Coding(names, np.asarray(coded.__wrapped__, float))


def conformed(column: pd.Series, dtype: Any) -> pd.Series:
    """A column of new data, in the type that it had in the fit."""
    if column.dtype == dtype and dtype != "category":
        return column
    if isinstance(dtype, pd.CategoricalDtype):
        old = list(dtype.categories)
        known = {*old, *map(str, old)}
        unseen = [v for v in column.dropna().unique() if v not in known and str(v) not in known]
        codes = positions(column, old + unseen, str(column.name))
        wider = pd.CategoricalDtype(old + unseen, dtype.ordered) if unseen else dtype
        return pd.Series(pd.Categorical.from_codes(codes, dtype=wider), column.index)
    if dtype.kind in "mM":
        return column.astype(object).astype(dtype)
    values = pd.Series(numbers(column), column.index)
    narrow = column.astype(dtype) if column.dtype.kind in "iu" else values.astype(dtype)
    return narrow if (narrow == values).all() else values
