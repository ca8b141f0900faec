"""Which cluster each row is in, and when: the order, the visits and the lags."""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from geejax.data.frames import numbers
from geejax.errors import GeeError, listing

_DATE_UNITS = (("days", 86_400e9), ("hours", 3_600e9), ("minutes", 60e9), ("seconds", 1e9))


@dataclass(frozen=True)
class Clock:
    """Times as numbers. `unit` is None for labels that have no distances between them."""

    values: np.ndarray
    unit: str | None = ""
    shown: pd.Series | None = None  # the times as the user wrote them

    @staticmethod
    def read(column: pd.Series) -> "Clock":
        if column.dtype.kind in "mM":
            ticks = (column - column.min()).to_numpy("timedelta64[ns]").astype(np.int64)
            unit, size = next(
                (u for u in _DATE_UNITS if not (ticks % int(u[1])).any()), _DATE_UNITS[-1]
            )
            return Clock(ticks / size, unit, column)
        if not isinstance(column.dtype, pd.CategoricalDtype):
            return Clock(numbers(column), "", column)
        levels, codes = column.cat.categories, column.cat.codes.to_numpy()
        if isinstance(levels, pd.PeriodIndex):
            return Clock(levels.asi8[codes].astype(float), f"periods of {levels.freqstr}", column)
        if levels.dtype.kind in "iufmM":
            return Clock.read(column.astype(levels.dtype))
        text = [str(level).strip() for level in levels]
        if all(re.fullmatch(r"\d{4}-\d\d-\d\d([ T][\d:.]+)?", level) for level in text):
            dates = pd.to_datetime(text, format="ISO8601", errors="coerce")
            if not dates.hasnans:
                return Clock.read(pd.Series(dates[codes], column.index, name=column.name))
        parts = [re.fullmatch(r"(\D*?)(-?\d+(?:\.\d+)?)(\D*)", level) for level in text]
        found = [part for part in parts if part]
        if len(found) == len(text) and len({(part[1], part[3]) for part in found}) == 1:
            sign = abs if found[0][1] else float  # the dash of "visit-2" is no minus
            return Clock(np.array([sign(float(part[2])) for part in found])[codes], "", column)
        ordered = column.cat.ordered or not levels.is_monotonic_increasing
        return Clock(codes.astype(float), "levels" if ordered else None, column)


def common_step(gaps: np.ndarray) -> float | None:
    """The greatest step of which all these positive gaps are whole multiples."""
    if np.array_equal(gaps, np.round(gaps)) and gaps.max() < 2**53:
        return float(np.gcd.reduce(gaps.astype(np.int64)))

    def whole(ratios: np.ndarray) -> np.ndarray:
        return (np.abs(ratios - np.round(ratios)) < np.minimum(2e-6 * ratios, 1e-3)).all(-1)

    steps = gaps.min() / np.arange(1, 1001)
    for step in steps[whole(gaps[:: max(len(gaps) // 64, 1)] / steps[:, None])]:
        if whole(gaps / step):
            return float(f"{step:.12g}")
    return None


@dataclass(frozen=True)
class Schedule:
    """Rows sorted by cluster and then by time."""

    cluster: np.ndarray  # each row's cluster, from 0
    labels: pd.Index  # each cluster's id
    clock: Clock | None  # None: a row's time is its position
    order: np.ndarray | None = None  # each sorted row's place in the input; None: the same

    @staticmethod
    def sort(groups: list[pd.Series], clock: Clock | None) -> "Schedule":
        cluster, labels = _cluster_codes(groups)
        rise = np.diff(cluster)
        if (rise >= 0).all() and (
            clock is None or ((rise > 0) | (np.diff(clock.values) >= 0)).all()
        ):
            return Schedule(cluster, labels, clock)
        key = cluster
        if clock is not None:
            visit, times = pd.factorize(clock.values, sort=True)
            key = cluster * len(times) + visit
        if (int(key.max()) + 1) * len(key) < 2**63:  # sorting values is far quicker than argsort
            order = np.sort(key * len(key) + np.arange(len(key))) % len(key)
        else:
            order = np.argsort(key, kind="stable")
        if clock is not None:
            clock = Clock(clock.values[order], clock.unit, clock.shown)
        return Schedule(cluster[order], labels, clock, order)

    def original(self, rows: Any) -> Any:
        """Where these sorted rows were in the input."""
        return rows if self.order is None else self.order[rows]

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.cluster, minlength=len(self.labels))

    @cached_property
    def starts(self) -> np.ndarray:
        return np.cumsum(self.sizes) - self.sizes

    @property
    def position(self) -> np.ndarray:
        return np.arange(len(self.cluster)) - self.starts[self.cluster]

    @property
    def time(self) -> np.ndarray:
        return self.position + 1.0 if self.clock is None else self.clock.values

    @cached_property
    def visit(self) -> np.ndarray:
        """Each row's rank among the distinct times."""
        codes = self.position if self.clock is None else pd.factorize(self.time, sort=True)[0]
        return codes.astype(np.int32)

    @cached_property
    def n_visits(self) -> int:
        return int(self.visit.max()) + 1

    def time_label(self, row: int) -> str:
        if self.clock is None or self.clock.shown is None:
            return f"{self.time[row]:.15g}"
        value = self.clock.shown.iloc[self.original(row)]
        return f"{value:.15g}" if isinstance(value, float) else str(value).removesuffix(" 00:00:00")

    def visit_labels(self) -> list[str]:
        return [self.time_label(row) for row in np.unique(self.visit, return_index=True)[1]]

    def require_distinct(self, what: str) -> None:
        repeated = (np.diff(self.cluster) == 0) & (np.diff(self.time) == 0)
        if repeated.any():
            row = int(repeated.argmax())
            raise GeeError(
                f"Cluster {self.labels[self.cluster[row]]} has two rows at time "
                f"{self.time_label(row)}, but {what} needs distinct times. Remove the duplicate, "
                "or add a column to groups if the id is reused."
            )

    def pooled_times(self, what: str) -> int:
        """The number of distinct times, for an estimator that pools rows by them."""
        self.require_distinct(what)
        return self.n_visits

    def lags(self, what: str) -> tuple[np.ndarray, bool, str]:
        """Each row's lag from its cluster's first, whether lags are whole, and their unit."""
        self.require_distinct(what)
        unit = "" if self.clock is None else self.clock.unit
        if unit is None:
            raise GeeError(
                f"{what} needs the distances between times, but time holds the labels "
                f"{listing(self.visit_labels())}. Give numbers, dates or an ordered categorical."
            )
        time = self.time
        gaps = pd.unique(np.diff(time)[np.diff(self.cluster) == 0])
        step = common_step(gaps) if len(gaps) else 1.0
        elapsed = time - time[self.starts[self.cluster]]
        if step is not None:
            unit = unit.replace("s", "", 1) if step == 1 and unit.startswith("periods") else unit
            unit = unit.removesuffix("s") if step == 1 and " " not in unit else unit
            return np.round(elapsed / step), True, f"{step:g} {unit}".strip()
        step = 10.0 ** np.trunc(np.log10(np.median(gaps)))
        return elapsed / step, False, f"{step:g} {unit}".strip() + " (no common step)"

    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """The sorted rows of every pair, by cluster, in the order (1,2), (1,3), ..., (2,3), ..."""
        later = self.sizes[self.cluster] - self.position - 1
        left = np.repeat(np.arange(len(later)), later)
        return left, left + 1 + np.arange(len(left)) - (np.cumsum(later) - later)[left]


def _cluster_codes(groups: list[pd.Series]) -> tuple[np.ndarray, pd.Index]:
    if len(groups) > 1:
        codes = np.zeros(len(groups[0]), np.int64)
        for column in groups:
            own, levels = pd.factorize(column, sort=True)
            codes = pd.factorize(codes * len(levels) + own, sort=True)[0]
        first = np.unique(codes, return_index=True)[1]
        labels = pd.MultiIndex.from_arrays([column.iloc[first] for column in groups])
        return codes, labels
    codes, levels = pd.factorize(groups[0], sort=True)
    return codes.astype(np.int64, copy=False), pd.Index(np.asarray(levels), name=groups[0].name)
