"""The working correlations that read subgroups, periods and people. None lists the pairs."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from geejax import limits
from geejax.data.binding import Binding, WorkingCorrelation
from geejax.data.schedule import Clock, Schedule
from geejax.errors import GeeError, listing
from geejax.model.cells import CELL
from geejax.model.nested import Nested
from geejax.model.periods import BlockExchangeable, Decay, ProportionalDecay


def _room(count: int) -> int:
    """Every new width compiles, so those above 8 are rounded up, by less than a quarter."""
    unit = 1 << max(count.bit_length() - 3, 0)
    return -(-count // unit) * unit


@dataclass(frozen=True)
class _Split:
    """Sorted rows in groups, which are numbered by cluster and then in the order of their codes."""

    group: np.ndarray  # of each row
    cluster: np.ndarray  # of each group

    @staticmethod
    def by_cluster(schedule: Schedule) -> "_Split":
        return _Split(schedule.cluster, np.arange(len(schedule.labels)))

    def split(self, codes: np.ndarray) -> "_Split":
        levels = int(codes.max()) + 1
        group, keys = pd.factorize(self.group * levels + codes, sort=True)
        return _Split(group, self.cluster[keys // levels])

    @property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.group)

    @property
    def widths(self) -> np.ndarray:
        """The number of groups in each cluster."""
        return np.bincount(self.cluster)

    @property
    def pairs(self) -> int:
        return int((self.sizes * (self.sizes - 1) // 2).sum())

    @property
    def rank(self) -> np.ndarray:
        """Of each row's group, within its cluster."""
        first = np.cumsum(self.widths) - self.widths
        return (np.arange(len(self.cluster)) - first[self.cluster])[self.group]

    def places(self, schedule: Schedule) -> np.ndarray:
        """Each row's position, were its cluster sorted by group."""
        places = np.empty(len(self.group), np.int64)
        places[np.argsort(self.group, kind="stable")] = schedule.position
        return places


def _in_sorted_rows(values: np.ndarray, schedule: Schedule) -> np.ndarray:
    return values[schedule.original(slice(None))]


def _codes(column: pd.Series, schedule: Schedule) -> np.ndarray:
    return _in_sorted_rows(pd.factorize(column, sort=True)[0], schedule)


def _ordered_codes(column: pd.Series, schedule: Schedule) -> np.ndarray:
    """The same in the order that times would have, where "week 10" follows "week 9"."""
    codes = _codes(column, schedule)
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return codes
    times = np.empty(codes.max() + 1)
    times[codes] = _in_sorted_rows(Clock.read(column).values, schedule)
    return np.argsort(np.argsort(times, kind="stable"))[codes]


@dataclass(frozen=True)
class _Nested(WorkingCorrelation):
    columns: tuple[str, ...]
    name = "nested"

    def reads(self) -> Sequence[str]:
        return self.columns

    def bind_totals(self, schedule: Schedule, frame: pd.DataFrame) -> Binding:
        return self.bind(schedule, frame, totals=True)

    def bind(self, schedule: Schedule, frame: pd.DataFrame, totals: bool = False) -> Binding:
        levels = [_Split.by_cluster(schedule)]
        for name in self.columns:
            levels.append(levels[-1].split(_ordered_codes(frame[name], schedule)))
        names = ["same cluster", *(f"same {name}" for name in self.columns)]
        counts = -np.diff([level.pairs for level in levels], append=0)
        counts[-1] += totals  # a total has pairs of its own
        if not counts.all():
            raise GeeError(
                f"No pair of rows is in the {names[counts.argmin()]} and in different subgroups "
                "of it, so that correlation cannot be estimated. Leave that level out of nested()."
            )
        cells = levels[-1]
        labels = [cells.places(schedule), *(level.rank for level in levels[:0:-1])]
        structure = Nested(len(names), n_cells=_room(int(cells.widths.max())))
        return Binding(structure, names, labels=np.array(labels, float), counts=counts)


@dataclass(frozen=True)
class _Periods(WorkingCorrelation):
    name: str = field()
    period: str
    person: str | None = None

    def reads(self) -> Sequence[str]:
        return [self.period] if self.person is None else [self.period, self.person]

    def _cells(self, schedule: Schedule, codes: np.ndarray) -> _Split:
        cells = _Split.by_cluster(schedule).split(codes)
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
        self, schedule: Schedule, frame: pd.DataFrame, cells: _Split
    ) -> tuple[_Split, list[np.ndarray], dict[str, Any]]:
        """The people, each row's person and visit, and the room that those need."""
        people = _Split.by_cluster(schedule).split(_codes(frame[self.person], schedule))
        visits = people.split(cells.rank)
        if visits.pairs:
            row = int((visits.sizes[visits.group] > 1).argmax())
            person, period = (
                frame[name].iloc[schedule.original(row)] for name in (self.person, self.period)
            )
            raise GeeError(
                f"In cluster {schedule.labels[schedule.cluster[row]]}, {self.person} {person} "
                f"appears twice in {self.period} {period}, but {self.name} needs one row for a "
                "person in a period. Remove the duplicate, or give each person their own label."
            )
        visit = visits.group - (np.cumsum(people.sizes) - people.sizes)[people.group]
        room = {"n_persons": _room(int(people.widths.max())), "n_visits": int(people.sizes.max())}
        limits.check_numbers(
            4.0 * len(people.sizes) * room["n_visits"] * cells.widths.max(),
            f"The {self.name} correlation of {len(people.sizes):,} people in up to "
            f"{cells.widths.max():,} periods",
            "Use longer periods, or geejax.nested.",
        )
        return people, [people.rank, visit], room


@dataclass(frozen=True)
class _BlockExchangeable(_Periods):
    def bind(self, schedule: Schedule, frame: pd.DataFrame) -> Binding:
        cells = self._cells(schedule, _ordered_codes(frame[self.period], schedule))
        people, own_labels, room = self._people(schedule, frame, cells)
        others = _Split.by_cluster(schedule).pairs - cells.pairs - people.pairs
        counts = np.array([cells.pairs, others, people.pairs])
        names = [f"same {self.period}", "same cluster", f"same {self.person}"]
        if not counts.all():
            causes = (
                f"No {self.period} of a cluster has two people",
                "No cluster has two people in different periods",
                f"No {self.person} is seen in two periods",
            )
            cures = (f'nested("{self.person}")', f'nested("{self.period}")')
            raise GeeError(
                f"{causes[counts.argmin()]}, so that correlation of block_exchangeable cannot be "
                f"estimated. Use geejax.{cures[bool(cells.pairs)]}."
            )
        structure = BlockExchangeable(3, n_cells=_room(int(cells.widths.max())), **room)
        labels = np.array([cells.places(schedule), cells.rank, *own_labels], float)
        return Binding(structure, names, cells.rank.astype(float), labels, counts=counts)


@dataclass(frozen=True)
class _Decay(_Periods):
    def _lags(self, schedule: Schedule, column: pd.Series) -> tuple[_Split, np.ndarray, bool, str]:
        """The cells, each one's lag in its cluster, whether lags are whole, and their unit."""
        clock = Clock.read(column)
        if clock.unit is None:
            raise GeeError(
                f"{self.name} needs the distances between periods, but {self.period} holds the "
                f"labels {listing(column.unique())}. {clock.cure}"
            )
        times = _in_sorted_rows(clock.values, schedule)
        cells = self._cells(schedule, pd.factorize(times, sort=True)[0])
        rows = np.empty(len(cells.cluster), np.int64)
        rows[cells.group] = schedule.original(np.arange(len(times)))
        by_cell = Schedule(cells.cluster, schedule.labels, clock.take(rows))
        return cells, *by_cell.lags(self.name)

    def bind_totals(self, schedule: Schedule, frame: pd.DataFrame) -> Binding:
        if self.person is not None:
            return super().bind_totals(schedule, frame)
        return self.bind(schedule, frame, totals=True)

    def bind(self, schedule: Schedule, frame: pd.DataFrame, totals: bool = False) -> Binding:
        cells, lag, is_whole, unit = self._lags(schedule, frame[self.period])
        gaps = np.diff(lag)[np.diff(cells.cluster) == 0]
        fields: dict[str, Any] = {
            "n_cells": _room(int(cells.widths.max())),
            "whole_lags": is_whole,
            "gap": 2 ** float(np.round(np.log2(np.median(gaps)))),
        }
        labels, one_lag = [cells.places(schedule), cells.rank], np.ptp(gaps) == 0
        if not (cells.pairs or totals) and cells.widths.max() == 2 and one_lag:
            raise GeeError(
                f"All pairs of rows are equally many periods apart, so {self.name} cannot tell its "
                'two parameters apart. Use corr="exchangeable".'
            )
        structure = Decay(2, **fields)
        if self.person is not None:
            people, own_labels, room = self._people(schedule, frame, cells)
            if people.widths.max() == 1:
                raise GeeError(
                    f"Each cluster has one {self.person}, so no correlation between people can be "
                    f'estimated. Use corr="ar1" with time="{self.period}".'
                )
            structure, labels = ProportionalDecay(2, **fields, **room), labels + own_labels
        names = [f"same {self.period}", "decay"]
        return Binding(structure, names, lag[cells.group], np.array(labels, float), time_unit=unit)


def level_in_cells(binding: Binding, schedule: Schedule, columns: Sequence[np.ndarray]) -> bool:
    """Whether these columns, which have the input's rows first, are constant in each cell."""
    assert binding.labels is not None
    cells = _Split.by_cluster(schedule).split(binding.labels[CELL].astype(np.int64))
    rows = schedule.original(np.arange(len(cells.group)))
    example = np.empty(len(cells.cluster), np.int64)
    example[cells.group] = rows
    return all((column[rows] == column[example[cells.group]]).all() for column in columns)


def _check_names(function: str, example: str, *columns: str) -> None:
    if not all(isinstance(name, str) for name in columns) or len(set(columns)) < len(columns):
        raise GeeError(f"{function}() takes distinct column names, as in {function}({example}).")


def nested(*columns: str) -> WorkingCorrelation:
    """One correlation for each level of subgroups within a cluster, outermost first."""
    if not columns or not all(isinstance(name, str) for name in columns):
        raise GeeError('nested() takes the columns that name the subgroups, as in nested("ward").')
    return _Nested(columns)


def decay(period: str) -> WorkingCorrelation:
    """α₀ρ^lag between two people whose periods are `lag` apart. The parameters are α₀ and ρ."""
    _check_names("decay", '"period"', period)
    return _Decay("decay", period)


def block_exchangeable(period: str, person: str) -> WorkingCorrelation:
    """A cohort's three correlations: same period; other period and person; same person.

    A person's label matters only within a cluster. People may join, leave and miss periods.
    """
    _check_names("block_exchangeable", '"period", "person"', period, person)
    return _BlockExchangeable("block_exchangeable", period, person)


def proportional_decay(period: str, person: str) -> WorkingCorrelation:
    """A cohort with ρ^lag within a person, and α₀ρ^lag between two. The parameters are α₀ and ρ."""
    _check_names("proportional_decay", '"period", "person"', period, person)
    return _Decay("proportional_decay", period, person)
