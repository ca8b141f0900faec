"""The steps by which a fit evaluates the Python of its formula on other rows."""

import ast
import importlib
import pickle
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from types import CodeType, ModuleType
from typing import Any

import numpy as np
import pandas as pd

from geejax.data.formulas import integers, recall
from geejax.data.formulas.vocabulary import VOCABULARY, State
from geejax.errors import warn

_ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.Pow, ast.USub, ast.Invert)
_OF_TEXTS = ("_0 == _1", "_0 != _1")  # pandas refuses these for factors with different levels
MAPPINGS = ("_0.map(", "_0.apply(")
Step = Callable[[pd.DataFrame], Any]  # a part of an expression, as a function of the rows


@dataclass(frozen=True)
class Column:
    """A column of the data, in 64 bits: narrower numbers would overflow or round in arithmetic."""

    name: str

    def __call__(self, frame: pd.DataFrame) -> pd.Series:
        column = frame[self.name]
        wide = {"i": np.int64, "u": np.int64, "f": np.float64}.get(column.dtype.kind)
        return column if wide is None or column.dtype == wide else column.astype(wide)


@dataclass(frozen=True)
class Constant:
    """A value that is the same for any rows: a literal, a function, or a statistic of the fit."""

    value: Any

    def __call__(self, frame: pd.DataFrame) -> Any:
        return self.value

    def __reduce__(self) -> tuple[Callable[..., "Constant"], tuple[Any, ...]]:
        if isinstance(self.value, ModuleType):
            return _loaded, (importlib.import_module, self.value.__name__)
        if names := [name for name, known in VOCABULARY.items() if known is self.value]:
            return _known, (names[0],)
        if callable(self.value):  # pickle stores only a name, which a local function lacks
            with suppress(ImportError, TypeError, pickle.PicklingError):
                stored = importlib.import_module("cloudpickle").dumps(self.value)
                return _loaded, (pickle.loads, stored)
        return Constant, (self.value,)


def _loaded(load: Callable[[Any], object], stored: str | bytes) -> Constant:
    return Constant(load(stored))


def _known(name: str) -> Constant:
    return Constant(VOCABULARY[name])


@lru_cache(1024)
def _compiled(code: str) -> CodeType:
    return compile(code, "<formula>", "eval")


def _as_numbers(value: Any) -> Any:
    """Text is held as a factor, but scores given to it are meant as numbers."""
    levels = getattr(getattr(value, "dtype", None), "categories", None)
    if integers.kind(levels) not in "biuf":
        return value
    return value.astype(float if value.hasnans else levels.dtype)  # type: ignore[union-attr]


def _is_factor(value: object) -> bool:
    return isinstance(getattr(value, "dtype", None), pd.CategoricalDtype)


def _is_in(values: Any, among: Collection[object]) -> Any:
    return pd.Series(values).isin(among) if np.ndim(values) else values in among


@dataclass(frozen=True)
class Operation:
    """One operator or call, as code over the names of its parts."""

    code: str
    parts: Mapping[str, Step]
    operator: type
    state: State | None = None

    @property
    def function(self) -> object:
        """What it calls, unless that is a method of the data."""
        return getattr(self.parts["_0"], "value", None) if self.code.startswith("_0(") else None

    def _run(self, operands: integers.Operands) -> Any:
        return eval(_compiled(self.code), {**operands, "_state": self.state, "_is_in": _is_in})

    def apply(self, operands: integers.Operands) -> Any:
        if self.state is not None:
            return self._run(integers.cast(operands, "iu", float))
        if self.code in _OF_TEXTS and all(map(_is_factor, operands.values())):
            return self._run(integers.cast(operands, "O", object))
        if self.operator in _ARITHMETIC:
            return integers.arithmetic(self.operator, self._run, operands)
        if self.operator is ast.Call:
            value = integers.call(self._run, operands)
            return _as_numbers(value) if self.code.startswith(MAPPINGS) else value
        return self._run(operands)

    def __call__(self, frame: pd.DataFrame) -> Any:
        return self.apply({name: part(frame) for name, part in self.parts.items()})


@dataclass(frozen=True)
class CrossRowCall:
    """A call that may look beyond each row, with the rows of the fit and its values there."""

    text: str
    operation: Operation
    rows: pd.DataFrame
    values: Any

    def __call__(self, frame: pd.DataFrame) -> Any:
        new, old, count = frame[list(self.rows)], self.rows, len(frame)
        if count == len(old) and all(recall.agree(new[name], old[name]) for name in old):
            return recall.take(self.values, slice(None), frame.index)
        together = self.operation(recall.stacked(new, old))
        if recall.agree(np.asarray(together)[count:], self.values):
            return recall.take(together, slice(count), frame.index)
        backward = np.asarray(self.operation(old[::-1].reset_index(drop=True)))
        symmetric = recall.agree(backward[::-1], self.operation(old))  # unlike a running sum
        if (rows := recall.matching_rows(new, old, self.values, symmetric)) is not None:
            return recall.take(self.values, rows, frame.index)
        first, *others = (p for p in self.operation.parts.values() if not isinstance(p, Constant))
        line = None if others else recall.along_line(first(new), first(old), self.values)
        if symmetric and line is not None:
            return pd.Series(line, frame.index)
        warn(
            f"{self.text} depends on the other rows, or has changed since the fit. It was computed "
            "afresh for these rows, and may not mean what it meant in the fit. Make it a column."
        )
        return self.operation(frame)


def afresh(step: Step) -> Step:
    """The step with every call evaluated on the rows that it is given, and none recalled."""
    step = step.operation if isinstance(step, CrossRowCall) else step
    if not isinstance(step, Operation):
        return step
    return replace(step, parts={name: afresh(part) for name, part in step.parts.items()})
