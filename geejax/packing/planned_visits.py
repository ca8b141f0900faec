"""The planned visits of a fit with dropout weights, among which a missed one has no outcome."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from geejax.data import dropout_formula
from geejax.data.dropout_formula import DropoutFormula
from geejax.data.frames import Table
from geejax.data.schedule import Schedule
from geejax.errors import GeeError, listing
from geejax.options.record import Options
from geejax.packing.columns import Columns

_WEIGHTS = ("trials", "weights", "sampling_weights")


class Planned(NamedTuple):
    """Of all the table's rows. The columns hold stand-ins where their values are not read."""

    keep: Bool[np.ndarray, " N"]
    seen: Bool[np.ndarray, " N"]
    frame: pd.DataFrame
    roles: dict[str, pd.Series]


class AtRisk(NamedTuple):
    """The data of the dropout model: the visits that follow one that was seen."""

    formula: str
    frame: pd.DataFrame  # indexed by the rows' positions in the caller's table
    clusters: pd.Index
    sampling: np.ndarray | None


def _lacking(name: str, column: pd.Series) -> Bool[np.ndarray, " N"]:
    lacking = column.isna() | (column == 0) if name in _WEIGHTS else column.isna()
    return lacking.fillna(True).to_numpy(bool)


def _filled(column: pd.Series, rows: np.ndarray, source: np.ndarray) -> pd.Series:
    """With the value of each row's `source` in these rows."""
    return column.iloc[np.where(rows, source, np.arange(len(column)))].set_axis(column.index)


def planned(
    options: Options,
    groups: Sequence[pd.Series],
    time: Sequence[pd.Series],
    frame: pd.DataFrame,
    roles: Mapping[str, pd.Series],
    outcome: Sequence[str],
    undefined: pd.Index | None,
) -> Planned:
    """A visit cannot be dropped, since the next would follow the wrong one. A whole cluster can.

    `outcome` names the columns that the outcome is made of.
    """
    seen = frame[list(outcome)].notna().all(axis=1).to_numpy()
    lacking = {name: _lacking("", frame[name]) for name in frame if name not in outcome}
    lacking |= {f"{name}=": _lacking(name, column) for name, column in roles.items()}
    needed = {"time=": _lacking("", time[0])} if time else {}
    if undefined is not None:
        needed["a term of the formula"] = frame.index.isin(undefined)
    complete = ~np.any([np.zeros(len(frame), bool), *lacking.values(), *needed.values()], 0)
    cluster = frame.groupby(list(groups)).ngroup().fillna(-1).to_numpy(int)
    complete &= cluster >= 0
    source = np.full(cluster.max() + 2, -1)
    source[cluster[complete]] = np.flatnonzero(complete)
    source = source[cluster]
    keep, read = source >= 0, seen | (options.dropout_weights == "observation")
    if not (keep & seen).any():
        raise GeeError("No rows are left to fit: none has its outcome and all its covariates.")
    needed |= {name: rows & read for name, rows in lacking.items()}
    if (wrong := keep & np.any([np.zeros(len(frame), bool), *needed.values()], 0)).any():
        row = int(wrong.argmax())
        names = listing(name for name, rows in needed.items() if rows[row])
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
    stand_in = np.full(len(frame), (keep & seen).argmax())
    columns = {
        name: _filled(frame[name], ~seen, stand_in)
        if name in outcome
        else _filled(frame[name], lacking[name], source)
        for name in frame
    }
    filled = {name: _filled(own, lacking[f"{name}="], source) for name, own in roles.items()}
    return Planned(keep, seen, pd.DataFrame(columns, frame.index), filled)


def _with_design(columns: Columns, design: dropout_formula.DropoutColumns) -> Columns:
    slope = None if design.slope is None else design.slope[None]
    return columns._replace(dropout=design.constant[None], dropout_slope=slope)


def is_binary(options: Options, y: np.ndarray | None) -> bool:
    family = options.model.family
    proportions = (family.lower, family.upper) == (0, 1) and options.trials is None
    return proportions and (options.weights is None if y is None else not np.nansum(y % 1))


def _formula(
    options: Options, table: Table, scope: Mapping[str, Any], name: str | None
) -> DropoutFormula:
    if not isinstance(options.dropout, str):
        raise GeeError('With a table, dropout is a formula, such as "~ lag(y) + arm".')
    return DropoutFormula.parse(options.dropout, list(table.names), scope, name)


def _require_known(frame: pd.DataFrame, rows: np.ndarray) -> None:
    for name in frame:
        if (unknown := rows & frame[name].isna().to_numpy()).any():
            raise GeeError(
                f"The dropout formula reads {name}, which is missing in row "
                f"{frame.index[unknown.argmax()]} (rows count from 0; {unknown.sum():,} such in "
                "all). It must be known at each visit that follows one that was seen. For what is "
                "measured at visits, use the previous one's, as in lag(x)."
            )


def of_outcome(
    options: Options,
    table: Table,
    scope: Mapping[str, Any],
    rows: pd.Index,
    schedule: Schedule,
    columns: Columns,
    name: str,
) -> tuple[Columns, AtRisk]:
    """The columns of one outcome with the dropout model's design, and that model's data."""
    y: Float[np.ndarray, " N"] = np.asarray(columns.y[0])
    dropout_formula.require_monotone(schedule, ~np.isnan(y))
    formula, previous = (
        _formula(options, table, scope, name),
        dropout_formula.previous_rows(schedule),
    )
    frame, lagged = (
        formula.frame(table, rows, previous),
        np.where(previous < 0, np.nan, y[previous]),
    )
    at_risk = ~np.isnan(lagged)
    if not at_risk.any():
        raise GeeError("No cluster has a second visit, so there is no dropout. Check groups.")
    _require_known(frame, at_risk)
    design = formula.of_one(frame, previous >= 0, lagged, is_binary(options, y))
    data = formula.with_outcome(frame[at_risk], lagged[at_risk])
    response = "seen" + "_" * any(own == "seen" for own in data)
    data[response] = 1 * ~np.isnan(y[at_risk])
    cluster = np.empty(len(y), np.int64)
    cluster[schedule.original(slice(None))] = schedule.cluster
    sampling = columns.sampling_weights
    return _with_design(columns, design), AtRisk(
        formula=f"{response} ~ {formula.text.rpartition('~')[2].strip()}",
        frame=data,
        clusters=schedule.labels[cluster[at_risk]],
        sampling=None if sampling is None else np.asarray(sampling[0])[at_risk],
    )


def of_any_outcome(
    options: Options,
    table: Table,
    scope: Mapping[str, Any],
    rows: pd.Index,
    schedule: Schedule,
    columns: Columns,
) -> Columns:
    """The same for outcomes that are not yet known, which lag(y) stands for."""
    schedule.require_distinct("dropout")
    formula, previous = (
        _formula(options, table, scope, None),
        dropout_formula.previous_rows(schedule),
    )
    frame = formula.frame(table, rows, previous)
    return _with_design(columns, formula.of_any(frame, previous >= 0, is_binary(options, None)))
