"""Which rows of a table a fit uses, and their clusters and times."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from geejax.data.clock import Clock
from geejax.data.frames import Table, settled
from geejax.data.schedule import Schedule
from geejax.errors import GeeError, listing
from geejax.options.record import Column, Options
from geejax.packing import planned_visits


class UsedRows(NamedTuple):
    """The complete rows of the columns in use, indexed by their positions in the table."""

    frame: pd.DataFrame
    roles: dict[str, pd.Series]
    schedule: Schedule
    dropped_clusters: int
    seen: np.ndarray | None  # under dropout; in the other rows the outcome is a stand-in


def _group_columns(table: Table, groups: Column | Sequence[Column] | None) -> list[pd.Series]:
    if groups is None:
        raise GeeError("groups is required: the column that says which cluster a row is in.")
    if isinstance(groups, list | tuple) and len(groups):
        named = all(isinstance(item, str) for item in groups) and len(groups) != len(table)
        if named or all(np.ndim(item) or item in table.names for item in groups):
            return [table.option("groups", item) for item in groups]
    return [table.option("groups", groups)]


def _complete(columns: list[pd.Series], weights: list[pd.Series]) -> np.ndarray | None:
    """The rows to keep, or None for all: those with no missing value and no zero weight."""
    keep = np.ones(len(columns[0]), bool)
    for column in columns:
        keep &= ~np.asarray(column.array.isna())
    for column in weights:
        keep &= (column != 0).fillna(False).to_numpy(bool)
    if not keep.any():
        empty = [column.name for column in columns if column.hasnans]
        cause = f"every row has a missing value in {listing(empty)}" if empty else "none has weight"
        raise GeeError(f"No rows are left to fit{f': {cause}' if len(keep) else ''}.")
    return None if keep.all() else keep


def select(
    table: Table,
    options: Options,
    names: Sequence[str],
    outcome: Sequence[str],
    without: pd.Index | None = None,
) -> UsedRows:
    """The rows that have the columns `names`, of which some make the `outcome`."""
    groups = _group_columns(table, options.groups)
    given = {name: table.option(name, value) for name, value in options.roles.items()}
    time = [] if options.time is None else [table.option("time", options.time)]
    used = {name: table.column(name) for name in dict.fromkeys(names)}
    index = pd.RangeIndex(len(table))
    keep: np.ndarray | None
    if options.dropout is None:
        weights = [given[name] for name in given if name not in ("offset", "exposure")]
        columns = [*used.values(), *groups, *time, *given.values()]
        seen, keep = None, _complete(columns, weights)
        if without is not None:
            keep = ~index.isin(without) & (True if keep is None else keep)
    else:
        frame = pd.DataFrame(used, index, copy=False)
        keep, seen, frame, given = planned_visits.planned(
            options, groups, time, frame, given, outcome, without
        )
        used = {name: frame[name] for name in used}

    def kept(column: pd.Series) -> pd.Series:
        return settled(column if keep is None else column[keep])

    clock = Clock.read(kept(time[0])) if time else None
    schedule = Schedule.sort([kept(column) for column in groups], clock)
    if len(schedule.labels) < 2:
        raise GeeError("All rows are in one cluster. GEE needs several: check groups.")
    dropped = 0
    if keep is not None:
        index = pd.Index(np.flatnonzero(keep))
        dropped = len(pd.concat(groups, axis=1).dropna().drop_duplicates()) - len(schedule.labels)
    return UsedRows(
        frame=pd.DataFrame({name: kept(used[name]) for name in used}, index, copy=False),
        roles={name: kept(column) for name, column in given.items()},
        schedule=schedule,
        dropped_clusters=dropped,
        seen=None if seen is None else seen[keep],
    )
