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
    names: list[str]
    matrix: np.ndarray | None  # for each level, its columns; None for numbers


def positions(values: Any, levels: Sequence[Hashable], name: str) -> np.ndarray:
    """Each value's place among the levels, or -1 where it is missing."""
    codes, seen = pd.factorize(values)
    places = {str(level): j for j, level in enumerate(levels)}
    exact = {level: j for j, level in enumerate(levels)}
    found = [exact.get(value, places.get(str(value))) for value in seen]
    if None in found:
        raise unknown(f"level of {name!r}:", seen.tolist()[found.index(None)], levels)
    return np.array([*found, -1])[codes]


def _is_text(values: Any) -> bool:
    if isinstance(getattr(values, "dtype", None), pd.CategoricalDtype):
        return True
    kind = getattr(getattr(values, "dtype", None), "kind", "f")
    return kind in "OSUT" and np.ndim(values) == 1


def _plain(value: Any) -> Any:
    value = value.__wrapped__ if isinstance(value, FactorValues) else value
    return np.asarray(value) if isinstance(value, list) else value


def _fields(value: Any) -> list[Hashable] | None:
    """The labels of several columns."""
    values = _plain(value)
    if isinstance(values, dict | pd.DataFrame):
        return list(values)
    given = getattr(getattr(value, "__formulaic_metadata__", None), "column_names", None)
    return list(given or range(values.shape[1])) if np.ndim(values) == 2 else None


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
    def of(text: str, step: Step, reads: Sequence[str], value: Any) -> "Factor":
        metadata = getattr(value, "__formulaic_metadata__", None)
        marked = metadata is not None and metadata.kind.value == "categorical"
        if not isinstance(value, Coded) and not marked and not _is_text(_plain(value)):
            spans = metadata is not None and metadata.spans_intercept
            return Factor(text, step, tuple(reads), fields=_fields(value), spans_intercept=spans)
        coded = value if isinstance(value, Coded) else Coded(_plain(value))
        levels = coded.levels
        if levels is None:
            found = pd.Categorical(pd.unique(_plain(coded.values)))
            levels = found.categories[np.sort(found.codes[found.codes >= 0])]
        return Factor(
            text, step, tuple(reads), list(levels), coded.contrasts, None, coded.spans_intercept
        )

    @property
    def width(self) -> int:
        return len(self.levels or self.fields or [0])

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
        elif getattr(getattr(values, "dtype", None), "kind", "f") in "mM":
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
        try:
            coded = encode_contrasts(
                pd.Series(self.levels),
                self.contrasts,
                levels=self.levels,
                reduced_rank=reduced,
                output="numpy",
            )
        except ValueError as error:
            message = f"Cannot code {self.text}, with the levels {listing(self.levels)}: {error}"
            raise GeeError(message) from error
        about = coded.__formulaic_metadata__
        names = [about.format.format(name=self.text, field=field) for field in about.column_names]
        return Coding(names, np.asarray(coded.__wrapped__, float))


def columns(reading: np.ndarray, coding: Coding) -> np.ndarray:
    if coding.matrix is None:
        return reading[:, -len(coding.names) :]
    missing = np.isnan(reading[:, 0])
    coded = coding.matrix.take(np.where(missing, 0, reading[:, 0]).astype(np.intp), 0)
    coded[missing] = np.nan
    return coded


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
