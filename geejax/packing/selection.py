"""Which rows of a table a fit uses, and their clusters and times."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from geejax.data.clock import Clock
from geejax.data.frames import Table, settled
from geejax.data.schedule import Schedule
from geejax.errors import GeeError, listing
from geejax.options.record import Column, Options
from geejax.packing.roles import OFFSETS

ByName = dict[str, pd.Series]


class UsedRows(NamedTuple):
    """The complete rows of the columns in use, indexed by their positions in the table."""

    frame: pd.DataFrame
    roles: ByName  # the offset, exposure, trials and weights that were given
    groups: list[pd.Series]  # in all of the table's rows
    schedule: Schedule
    dropped_clusters: int
    thinned_by: str | None  # a column whose blanks leave each cluster with one row
    seen: np.ndarray | None  # under dropout; in the other rows the outcome is a stand-in
    stand_ins: Mapping[str, np.ndarray]  # where a column, or a role as "offset=", has one too


class _Visits(NamedTuple):
    keep: np.ndarray | None  # None: all rows
    seen: np.ndarray | None
    columns: ByName
    roles: ByName
    stand_ins: Mapping[str, np.ndarray]


def _group_columns(table: Table, groups: Column | Sequence[Column] | None) -> list[pd.Series]:
    if groups is None:
        raise GeeError("groups is required: the column that says which cluster a row is in.")
    if isinstance(groups, list | tuple) and len(groups):
        named = all(isinstance(item, str) for item in groups) and len(groups) != len(table)
        if named or all(np.ndim(item) or item in table.names for item in groups):
            return [table.option("groups", item) for item in groups]
    return [table.option("groups", groups)]


def _unusable(column: pd.Series, role: str | None = None) -> np.ndarray:
    """The rows in which a value is missing, or a weight is zero."""
    missing = np.asarray(column.array.isna())
    if role is None or role in OFFSETS:
        return missing
    return missing | (column == 0).fillna(True).to_numpy(bool)


def _complete(columns: list[pd.Series], roles: ByName) -> np.ndarray | None:
    """The rows to keep, or None for all: those with no missing value and no zero weight."""
    keep = np.ones(len(columns[0]), bool)
    for column in columns:
        keep &= ~_unusable(column)
    for role, column in roles.items():
        keep &= ~_unusable(column, role)
    if not keep.any():
        empty = [column.name for column in (*columns, *roles.values()) if column.hasnans]
        cause = f"every row has a missing value in {listing(empty)}" if empty else "none has weight"
        raise GeeError(f"No rows are left to fit{f': {cause}' if len(keep) else ''}.")
    return None if keep.all() else keep


def _blankest(columns: list[pd.Series]) -> str | None:
    column = max(columns, key=lambda column: column.isna().sum())
    return str(column.name) if column.hasnans else None


def _planned_visits(
    options: Options,
    groups: list[pd.Series],
    time: list[pd.Series],
    frame: pd.DataFrame,
    roles: ByName,
    outcome: Sequence[str],
    undefined: pd.Index | None,
) -> _Visits:
    """The rows under dropout weights.

    A visit cannot be dropped, since the next would follow the wrong one. A whole cluster can.
    A value that is missing but never read gets a stand-in, so that the formulas can be evaluated.
    """
    seen = frame[list(outcome)].notna().all(axis=1).to_numpy()
    lacking = {name: _unusable(frame[name]) for name in frame if name not in outcome}
    lacking |= {f"{role}=": _unusable(column, role) for role, column in roles.items()}
    faults = {"time=": _unusable(time[0])} if time else {}
    if undefined is not None:
        faults["a term of the formula"] = frame.index.isin(undefined)
    cluster = frame.groupby(groups).ngroup().fillna(-1).to_numpy(int)
    complete = (cluster >= 0) & ~np.any([*lacking.values(), *faults.values()], 0)
    donor = np.full(cluster.max() + 2, -1)  # a complete row of each cluster
    donor[cluster[complete]] = np.flatnonzero(complete)
    donor = donor[cluster]
    keep = donor >= 0
    if not (keep & seen).any():
        raise GeeError("No rows are left to fit: none has its outcome and all its covariates.")
    is_read = seen | (options.dropout_weights == "observation")
    faults |= {name: rows & is_read for name, rows in lacking.items()}
    if (wrong := keep & np.any(list(faults.values()), 0)).any():
        row = int(wrong.argmax())
        names = listing(name for name, rows in faults.items() if rows[row])
        cure = "A visit cannot be left out under dropout weights: fill it in, or drop its cluster."
        if not seen[row] and any(rows[row] for rows in lacking.values()):
            cure = (
                "Observation weights need the covariates of every planned visit. Fill them in, "
                'or use dropout_weights="cluster".'
            )
        raise GeeError(
            f"Row {row} is a {'seen' if seen[row] else 'missed'} visit with no usable value of "
            f"{names} (rows count from 0; {wrong.sum():,} such in all). {cure}"
        )

    def filled(column: pd.Series, rows: np.ndarray, donor: np.ndarray | np.intp) -> pd.Series:
        return column.iloc[np.where(rows, donor, np.arange(len(column)))].set_axis(column.index)

    columns = {n: filled(frame[n], lacking[n], donor) for n in frame if n not in outcome}
    columns |= {name: filled(frame[name], ~seen, (keep & seen).argmax()) for name in outcome}
    roles = {role: filled(column, lacking[f"{role}="], donor) for role, column in roles.items()}
    return _Visits(keep, seen, columns, roles, lacking)


def select(
    table: Table,
    options: Options,
    names: Sequence[str],
    outcome: Sequence[str],
    undefined: pd.Index | None = None,
) -> UsedRows:
    """The rows that have the columns `names`, less those in which a formula is `undefined`.

    `outcome` names those of the columns that the outcome is made of.
    """
    groups = _group_columns(table, options.groups)
    roles = {role: table.option(role, value) for role, value in options.roles.items()}
    time = [] if options.time is None else [table.option("time", options.time)]
    names = list(dict.fromkeys(names))
    columns = {name: table.column(name) for name in names}
    index = pd.RangeIndex(len(table))
    if options.keeps_missed_visits:
        frame = pd.DataFrame(columns, index, copy=False)
        visits = _planned_visits(options, groups, time, frame, roles, outcome, undefined)
    else:
        complete = _complete([*columns.values(), *groups, *time], roles)
        if undefined is not None:
            complete = ~index.isin(undefined) & (True if complete is None else complete)
        visits = _Visits(complete, None, columns, roles, {})
    keep, seen, columns, roles, stand_ins = visits

    def kept(column: pd.Series) -> pd.Series:
        return settled(column if keep is None else column[keep])

    clock = Clock.read(kept(time[0])) if time else None
    schedule = Schedule.sort([kept(column) for column in groups], clock)
    if len(schedule.labels) < 2:
        raise GeeError("All rows are in one cluster. GEE needs several: check groups.")
    dropped, thinned_by = 0, None
    if keep is not None:
        index = pd.Index(np.flatnonzero(keep))
        grouped = pd.concat(groups, axis=1).dropna()
        dropped = (clusters := len(grouped.drop_duplicates())) - len(schedule.labels)
        if schedule.sizes.max() == 1 and len(grouped) > clusters:
            thinned_by = _blankest([*columns.values(), *time, *roles.values()])
    return UsedRows(
        frame=pd.DataFrame({name: kept(columns[name]) for name in names}, index, copy=False),
        roles={role: kept(column) for role, column in roles.items()},
        groups=groups,
        schedule=schedule,
        dropped_clusters=dropped,
        thinned_by=thinned_by,
        seen=None if seen is None else seen[keep],
        stand_ins={name: rows[keep] for name, rows in stand_ins.items() if rows[keep].any()},
    )
