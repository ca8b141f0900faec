"""Which cluster each row is in, and when: the order, the visits and the lags."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from geejax.data.clock import Clock, in_units
from geejax.data.dates import whole_months
from geejax.errors import GeeError, listing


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
        grouped = (rise >= 0).all()
        if grouped and (clock is None or ((rise > 0) | (np.diff(clock.values) >= 0)).all()):
            return Schedule(cluster, labels, clock)
        key = cluster
        if clock is not None:
            visit, times = pd.factorize(clock.values, sort=True)
            key = cluster * len(times) + visit
        if (int(key.max()) + 1) * len(key) < 2**63:  # sorting values is far quicker than argsort
            order = np.sort(key * len(key) + np.arange(len(key))) % len(key)
        else:
            order = np.argsort(key, kind="stable")
        return Schedule(cluster[order], labels, None if clock is None else clock.take(order), order)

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

    def _gaps(self, time: np.ndarray) -> np.ndarray:
        return pd.unique(np.diff(time)[np.diff(self.cluster) == 0])

    def _on_calendar(self, local: np.ndarray, unit: str) -> tuple[np.ndarray, str]:
        """Dates in months or by the local clock, if that is how the clusters' visits are spaced."""
        months = whole_months(local, self.starts, self.cluster)
        if months is not None:
            return (months, "months") if (self._gaps(months) % 12).any() else (months / 12, "years")
        by_clock = local - local[self.starts[self.cluster]]
        gaps = self._gaps(by_clock)
        if gaps.all() and not (gaps % np.timedelta64(1, "D")).any():
            return in_units(by_clock)
        return self.time, unit

    def lags(self, what: str) -> tuple[np.ndarray, bool, str]:
        """Each row's lag from its cluster's first, whether lags are whole, and their unit."""
        self.require_distinct(what)
        clock = self.clock or Clock(self.time)
        time, unit = clock.values, clock.unit
        if unit is None:
            raise GeeError(
                f"{what} needs the distances between times, but time holds the labels "
                f"{listing(self.visit_labels())}. {clock.cure}"
            )
        if clock.local is not None:
            time, unit = self._on_calendar(clock.local, unit)
        gaps = self._gaps(time)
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
            within, levels = pd.factorize(column, sort=True)
            codes = pd.factorize(codes * len(levels) + within, sort=True)[0]
        first = np.unique(codes, return_index=True)[1]
        return codes, pd.MultiIndex.from_arrays([column.iloc[first] for column in groups])
    codes, levels = pd.factorize(groups[0], sort=True)
    return codes.astype(np.int64, copy=False), pd.Index(np.asarray(levels), name=groups[0].name)
