"""A table's subgroups, periods and people, as the structures of cluster trials read them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np
import pandas as pd

from geejax import limits
from geejax.correlation.binding import Binding, WorkingCorrelation
from geejax.correlation.cells import CELL
from geejax.data.clock import Clock
from geejax.data.schedule import Schedule
from geejax.errors import GeeError


@dataclass(frozen=True)
class Subgroups:
    """Sorted rows in groups, which are numbered by cluster and then in the order of their codes."""

    group: np.ndarray  # of each row
    cluster: np.ndarray  # of each group

    @staticmethod
    def by_cluster(schedule: Schedule) -> "Subgroups":
        return Subgroups(schedule.cluster, np.arange(len(schedule.labels)))

    def split(self, codes: np.ndarray) -> "Subgroups":
        levels = int(codes.max()) + 1
        group, keys = pd.factorize(self.group * levels + codes, sort=True)
        return Subgroups(group, self.cluster[keys // levels])

    @property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.group)

    @property
    def widths(self) -> np.ndarray:
        """The number of groups in each cluster."""
        return np.bincount(self.cluster)

    @property
    def padded_width(self) -> int:
        """The most groups in a cluster. Each value compiles, so it is rounded up by under 25%."""
        widest = int(self.widths.max())
        unit = 1 << max(widest.bit_length() - 3, 0)
        return -(-widest // unit) * unit

    @property
    def pairs(self) -> int:
        return int((self.sizes * (self.sizes - 1) // 2).sum())

    @property
    def rank(self) -> np.ndarray:
        """Of each row's group, within its cluster."""
        first = np.cumsum(self.widths) - self.widths
        return (np.arange(len(self.cluster)) - first[self.cluster])[self.group]

    def labels(self, schedule: Schedule, *others: np.ndarray) -> np.ndarray:
        """`Layout.labels` with these groups as cells: each row's place, cell and other labels."""
        places = np.empty(len(self.group), np.int64)
        places[np.argsort(self.group, kind="stable")] = schedule.position
        return np.array([places, self.rank, *others], float)

    def examples(self, schedule: Schedule) -> np.ndarray:
        """One row of the input for each group."""
        rows = np.empty(len(self.cluster), np.int64)
        rows[self.group] = schedule.original(np.arange(len(self.group)))
        return rows


def in_sorted_rows(values: np.ndarray, schedule: Schedule) -> np.ndarray:
    return values[schedule.original(slice(None))]


def sorted_codes(column: pd.Series, schedule: Schedule) -> np.ndarray:
    return in_sorted_rows(pd.factorize(column, sort=True)[0], schedule)


def ordered_codes(column: pd.Series, schedule: Schedule) -> np.ndarray:
    """Each sorted row's code, with labels ordered as times are: "week 10" follows "week 9"."""
    codes = sorted_codes(column, schedule)
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return codes
    times = np.empty(codes.max() + 1)
    times[codes] = in_sorted_rows(Clock.read(column).values, schedule)
    return np.argsort(np.argsort(times, kind="stable"))[codes]


@dataclass(frozen=True)
class ByPeriod(WorkingCorrelation):
    """A working correlation over the periods of a trial, and over its people if it is a cohort."""

    name: str = field()
    period: str
    person: str | None = None

    @classmethod
    def of(cls, name: str, *columns: str) -> Self:
        if not all(isinstance(c, str) for c in columns) or len(set(columns)) < len(columns):
            example = '"period"' if len(columns) == 1 else '"period", "person"'
            raise GeeError(f"{name}() takes distinct column names, as in {name}({example}).")
        return cls(name, *columns)

    def reads(self) -> Sequence[str]:
        return [self.period] if self.person is None else [self.period, self.person]

    def _cells(self, schedule: Schedule, codes: np.ndarray) -> Subgroups:
        cells = Subgroups.by_cluster(schedule).split(codes)
        if cells.widths.max() == 1:
            raise GeeError(
                f"No cluster has more than one {self.period}, so {self.name} cannot be estimated. "
                'Use corr="exchangeable".'
            )
        limits.check_numbers(
            8 * (cells.widths.astype(float) ** 2).sum(),
            f"The {self.name} correlation of clusters with up to {cells.widths.max():,} periods",
            "Use longer periods, or geejax.nested.",
        )
        return cells

    def _people(
        self, schedule: Schedule, frame: pd.DataFrame, cells: Subgroups
    ) -> tuple[Subgroups, np.ndarray]:
        """The people, and each row's rank among its person's visits."""
        people = Subgroups.by_cluster(schedule).split(sorted_codes(frame[self.person], schedule))
        visits = people.split(cells.rank)
        if visits.pairs:
            row = int((visits.sizes[visits.group] > 1).argmax())
            person = frame[self.person].iloc[schedule.original(row)]
            period = frame[self.period].iloc[schedule.original(row)]
            raise GeeError(
                f"In cluster {schedule.labels[schedule.cluster[row]]}, {self.person} {person} "
                f"appears twice in {self.period} {period}, but {self.name} needs one row for a "
                "person in a period. Remove the duplicate, or give each person their own label."
            )
        limits.check_numbers(
            4.0 * len(people.sizes) * people.sizes.max() * cells.widths.max(),
            f"The {self.name} correlation of {len(people.sizes):,} people in up to "
            f"{cells.widths.max():,} periods",
            "Use longer periods, or geejax.nested.",
        )
        return people, visits.group - (np.cumsum(people.sizes) - people.sizes)[people.group]


def level_in_cells(binding: Binding, schedule: Schedule, columns: Sequence[np.ndarray]) -> bool:
    """Whether these columns, which have the input's rows first, are constant in each cell."""
    assert binding.labels is not None
    cells = Subgroups.by_cluster(schedule).split(binding.labels[CELL].astype(np.int64))
    example = cells.examples(schedule)[cells.group]
    return all((in_sorted_rows(column, schedule) == column[example]).all() for column in columns)
