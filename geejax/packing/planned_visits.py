"""The dropout model's design, at each planned visit of a fit with dropout weights."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from geejax.data.dropout_formula import DropoutFormula, RowMask, previous_rows, require_monotone
from geejax.data.frames import Table
from geejax.errors import GeeError
from geejax.families.rows import Outcome
from geejax.options.record import Options
from geejax.packing.columns import Columns
from geejax.packing.selection import UsedRows
from geejax.runtime.runner import shared
from geejax.tensors.blocks import Values, library


class AtRisk(NamedTuple):
    """The data of the dropout model: the visits that follow one that was seen."""

    formula: str
    frame: pd.DataFrame  # indexed by the rows' positions in the caller's table
    clusters: pd.Index
    sampling: np.ndarray | None


def _is_proportion(options: Options) -> bool:
    family = options.model.family
    return (family.lower, family.upper) == (0, 1) and options.trials is None


def _require_known(frame: pd.DataFrame, rows: np.ndarray) -> None:
    for name in frame:
        if (unknown := rows & frame[name].isna().to_numpy()).any():
            raise GeeError(
                f"The dropout formula reads {name}, which is missing in row "
                f"{frame.index[unknown.argmax()]} (rows count from 0; {unknown.sum():,} such in "
                "all). It must be known at each visit that follows one that was seen. For what is "
                "measured at visits, use the previous one's, as in lag(x)."
            )


def of_table(
    options: Options,
    table: Table,
    scope: Mapping[str, object],
    rows: UsedRows,
    columns: Columns,
    outcome: Outcome,
) -> tuple[Columns, AtRisk]:
    """The columns of one outcome with the dropout model's design, and that model's data."""
    y, schedule = outcome.values, rows.schedule
    require_monotone(schedule, ~np.isnan(y))
    if not isinstance(options.dropout, str):
        raise GeeError('With a table, dropout is a formula, such as "~ lag(y) + arm".')
    formula = DropoutFormula.parse(options.dropout, table.names, scope, outcome.name)
    previous = previous_rows(schedule)
    frame = formula.frame(table, rows.frame.index, previous)
    lagged = np.where(previous < 0, np.nan, y[previous])
    at_risk = ~np.isnan(lagged)
    if not at_risk.any():
        raise GeeError("No cluster has a second visit, so there is no dropout. Check groups.")
    _require_known(frame, at_risk)
    binary = _is_proportion(options) and not np.nansum(y % 1)
    constant, slope = shared(formula.design(frame, previous >= 0, lagged, binary))
    data = formula.with_outcome(frame[at_risk], lagged[at_risk])
    response = "seen_" if "seen" in data else "seen"
    data[response] = 1 * ~np.isnan(y[at_risk])
    cluster = np.empty(len(y), np.int64)
    cluster[schedule.original(slice(None))] = schedule.cluster
    sampling = columns.sampling_weights
    return columns._replace(dropout=constant, dropout_slope=slope), AtRisk(
        formula=f"{response} ~ {formula.text.rpartition('~')[2].strip()}",
        frame=data,
        clusters=schedule.labels[cluster[at_risk]],
        sampling=None if sampling is None else sampling[0][at_risk],
    )


def of_arrays(options: Options, table: Table, used: RowMask, columns: Columns) -> Columns:
    """The columns with a dropout design for many outcomes, each of which lag(y) stands for.

    `used` is shaped (clusters, size), and marks the visits that some replicate plans.
    """
    formula = DropoutFormula.parse(str(options.dropout), table.names, {})
    planned, previous = np.flatnonzero(used), np.full(used.size, -1)
    follows = np.diff(planned // used.shape[1]) == 0
    previous[planned[1:][follows]] = planned[:-1][follows]
    frame = formula.frame(table, pd.RangeIndex(len(table)), previous)
    rows = (previous >= 0) & frame.notna().all(axis=1).to_numpy()
    if not rows.any():
        raise GeeError("No cluster has a second visit with all that the dropout formula reads.")
    terms = formula.linear_terms(frame[rows], _is_proportion(options) and options.weights is None)
    constant, slope = shared(formula.linear_design(terms, frame, rows))
    lags = [name for name, column in formula.lags.items() if column is not None]
    if lags and (present := columns.present()) is not None:
        constant = _unless_skipped(constant, present, previous, used.shape, lags[0])
    return columns._replace(dropout=constant, dropout_slope=slope)


def _unless_skipped(
    design: Values, present: Values, previous: np.ndarray, shape: tuple[int, ...], lag: str
) -> Values:
    """The design, if no replicate skips the visit that a lag reads. Under a trace, NaN there."""
    xp = library(present)
    is_later = present.reshape(-1, *shape).cumsum(2).reshape(present.shape) > 1
    skipped = present & is_later & ~present[:, previous]
    if xp is not np:
        return xp.where(skipped[..., None], np.nan, design)
    if skipped.any():
        raise GeeError(
            f"The dropout formula reads {lag}, but the visit before is not the same in every "
            "replicate. Pass dropout as a design array."
        )
    return design
