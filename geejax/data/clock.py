"""A column of times as numbers, whether it holds numbers, dates or labels."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from geejax.data import dates
from geejax.data.frames import numbers
from geejax.errors import listing, warn

_UNITS = {"days": 86_400, "hours": 3_600, "minutes": 60, "seconds": 1}
_NUMBERED = re.compile(r"(\D*?)(?:([-+−–]) *)?(\d+(?:\.\d+)?)(\D*)")
_DAY_OR_MONTH = (
    "These dates can be read with the day or the month first. Convert them to dates, or give "
    "the command their spelling, as in --date-format %d/%m/%Y."
)


def in_units(elapsed: np.ndarray) -> tuple[np.ndarray, str]:
    """Durations in the largest unit in which all are whole."""
    sizes = {unit: np.timedelta64(seconds, "s") for unit, seconds in _UNITS.items()}
    unit = next((unit for unit, size in sizes.items() if not (elapsed % size).any()), "seconds")
    return elapsed / sizes[unit], unit


def numbered(labels: Sequence[str]) -> np.ndarray | None:
    """The numbers of labels that are otherwise alike, such as "Day -7" and "Day 14"."""
    parts = [part for label in labels if (part := _NUMBERED.fullmatch(label.casefold()))]
    wordings = {(part[1].strip(), part[4].strip().removesuffix("s")) for part in parts}
    if len(parts) < len(labels) or len(wordings) != 1:
        return None
    sizes = np.array([float(part[3]) for part in parts])
    dashed = np.array([part[2] not in (None, "+") for part in parts])
    joined = dashed & [part[1][-1:].strip() != "" for part in parts]
    if dashed.all() and (joined.any() or parts[0].end(2) < parts[0].start(3)):
        return sizes  # the dash of "visit-2" or "visit - 2" is no minus
    if joined.any() and len({part[1] for part in parts}) > 1 and sizes.all():
        return None  # "visit-1" beside "visit 2" may be either
    return np.where(dashed, -sizes, sizes)


def _without_common_numbers(labels: Sequence[str]) -> list[str]:
    """The labels less any number that all have in one place, as in "week_2_arm_1"."""
    parts = [re.split(r"(\d+(?:\.\d+)?)", label) for label in labels]
    if len(set(map(len, parts))) > 1:
        return list(labels)
    common = {j for j, same in enumerate(zip(*parts, strict=True)) if j % 2 and len({*same}) == 1}
    return ["".join("#" if j in common else p for j, p in enumerate(part)) for part in parts]


def _natural_ranks(labels: Sequence[str]) -> np.ndarray:
    """Alphabetical ranks, but with "Week 4" before "Week 12"."""
    padded = [re.sub(r"\d+", lambda digits: digits[0].zfill(20), label) for label in labels]
    return np.argsort(np.argsort(padded, kind="stable")).astype(float)


@dataclass(frozen=True)
class Clock:
    """Times as numbers. `unit` is None for labels that have no distances between them."""

    values: np.ndarray
    unit: str | None = ""
    shown: pd.Series | None = None  # the times as the user wrote them
    local: np.ndarray | None = None  # dates, as the local clock shows them
    cure: str = "Give numbers, dates or an ordered categorical."  # for want of distances

    def take(self, rows: np.ndarray) -> "Clock":
        """The times of these rows. `shown` stays in the user's order."""
        local = None if self.local is None else self.local[rows]
        return replace(self, values=self.values[rows], local=local)

    @staticmethod
    def read(column: pd.Series) -> "Clock":
        if column.dtype.kind in "mM":
            return _of_dates(column)
        if not isinstance(column.dtype, pd.CategoricalDtype):
            return replace(_of_numbers(numbers(column)), shown=column)
        levels, codes = column.cat.categories, column.cat.codes.to_numpy()
        if isinstance(levels, pd.PeriodIndex):
            return Clock(levels.asi8[codes].astype(float), f"periods of {levels.freqstr}", column)
        if levels.dtype.kind in "iufmM":
            return Clock.read(column.astype(levels.dtype))
        labels, alphabetical = [str(v).strip() for v in levels], levels.is_monotonic_increasing
        clock = _of_labels(labels, column.cat.ordered or not alphabetical)
        if column.cat.ordered and not alphabetical:
            clock = _as_declared(clock, labels)
        return replace(clock.take(codes), shown=column)


def _of_dates(column: pd.Series) -> Clock:
    moments = dates.without_zone(column)
    values, unit = in_units((moments - moments.min()).to_numpy())
    local = column.dt.tz_localize(None).to_numpy() if column.dtype.kind == "M" else None
    return Clock(values, unit, column, local)


def _of_numbers(values: np.ndarray) -> Clock:
    days = dates.from_digits(values)
    return Clock(values) if days is None else _of_dates(pd.Series(days))


def _of_labels(labels: list[str], declared: bool) -> Clock:
    """The time of each label. `declared` says that their order is the user's."""
    values = numbered(labels)
    if values is not None:
        return _of_numbers(values)
    readings = dates.readings(labels)
    if len(readings) == 1:
        return _of_dates(pd.Series(readings[0]))
    if not readings and (values := numbered(_without_common_numbers(labels))) is not None:
        return _of_numbers(values)
    if declared:
        return Clock(np.arange(len(labels), dtype=float), "levels")
    clock = Clock(_natural_ranks(labels), None)
    return replace(clock, cure=_DAY_OR_MONTH) if readings else clock


def _as_declared(clock: Clock, labels: list[str]) -> Clock:
    """An order such as "week 52", "week 1" overrules the numbers in its labels."""
    steps = np.diff(clock.values)
    if clock.unit or (steps >= 0).all() or (steps <= 0).all():
        return clock
    warn(
        f"The times are ordered as {listing(labels)}, which is not the order of their numbers. "
        "They were taken as equally spaced, in that order. Otherwise, give time as numbers."
    )
    return Clock(np.arange(len(labels), dtype=float), "levels")
