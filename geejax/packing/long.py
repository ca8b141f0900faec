"""A formula and a table, checked and read into columns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from geejax.data import correlations, formulas
from geejax.data.basis import checked_basis
from geejax.data.frames import Table, settled
from geejax.data.schedule import Clock, Schedule
from geejax.errors import GeeError, listing
from geejax.inference.hypotheses import Names
from geejax.model.families import Family
from geejax.options import Column, Options
from geejax.packing import categories, roles, visits
from geejax.packing.buckets import Bucket
from geejax.packing.columns import Columns
from geejax.packing.packer import Packer
from geejax.runtime.runner import first, shared


@dataclass(frozen=True)
class Sample:
    """The rows that a fit used, and how they were coded."""

    formula: str
    family: Family
    terms: formulas.Terms
    offset_terms: formulas.Terms | None
    scale_terms: formulas.Terms
    scale_names: list[str]
    corr_name: str
    corr_names: list[str]
    time_unit: str
    frame: pd.DataFrame  # indexed by the rows' positions in the caller's table
    outcome: roles.Outcome  # a proportion, if there are trials
    offset: np.ndarray | None
    precision: np.ndarray | None
    trials: np.ndarray | None  # how many outcomes each row sums
    sampling: np.ndarray | None
    offset_columns: dict[str, str | None]  # None: it was given as an array
    schedule: Schedule
    buckets: list[Bucket]
    index: pd.Index  # of all the caller's rows
    dropped_clusters: int
    at_risk: visits.AtRisk | None = None  # under dropout, where the outcome is NaN if missed

    @property
    def names(self) -> Names:
        names = Names(self.terms.names, self.scale_names, self.corr_names, self.terms.slices)
        return categories.named(self.family, names)

    @property
    def n_obs(self) -> int:
        """The rows that have an outcome."""
        return int((~np.isnan(self.outcome.values)).sum())

    @cached_property
    def slots(self) -> np.ndarray:
        """Each cluster's place in an array of per-cluster results."""
        slots, start = np.empty(len(self.schedule.labels), np.int64), 0
        for bucket in self.buckets:
            slots[bucket.clusters] = start + np.arange(len(bucket.clusters))
            start += bucket.rows.shape[0] * bucket.rows.shape[2]
        return slots

    def by_row(self, blocks: tuple[np.ndarray, ...]) -> np.ndarray:
        """Arrays shaped (tiles, ..., n, K) as one with the used rows first, in their order."""
        values = np.empty((len(self.frame), *blocks[0].shape[1:-2]))
        for bucket, block in zip(self.buckets, blocks, strict=True):
            moved = np.moveaxis(block, (-2, -1), (1, 2))
            values[self.schedule.original(bucket.rows[bucket.mask])] = moved[bucket.mask]
        return values

    def in_place(self, values: np.ndarray) -> np.ndarray:
        """Values of the used rows among all the caller's, with NaN in those dropped."""
        full = np.full((len(self.index), *values.shape[1:]), np.nan)
        full[self.frame.index] = values
        return full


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
        if column.hasnans:
            keep &= column.notna().to_numpy()
    for column in weights:
        keep &= (column != 0).fillna(False).to_numpy(bool)
    if not keep.any():
        empty = [column.name for column in columns if column.hasnans]
        cause = f"every row has a missing value in {listing(empty)}" if empty else "none has weight"
        raise GeeError(f"No rows are left to fit{f': {cause}' if len(keep) else ''}.")
    return None if keep.all() else keep


class _Formulas(NamedTuple):
    response: formulas.Terms | None
    mean: formulas.Terms
    offset: formulas.Terms | None
    scale: formulas.Terms


class _Rows(NamedTuple):
    """The complete rows of the columns in use, indexed by their positions in the table."""

    frame: pd.DataFrame
    roles: dict[str, pd.Series]
    schedule: Schedule
    dropped_clusters: int
    seen: np.ndarray | None  # under dropout; in the other rows the outcome is a stand-in


def _select(
    table: Table,
    options: Options,
    names: Sequence[str],
    outcome: Sequence[str],
    without: pd.Index | None = None,
) -> _Rows:
    groups = _group_columns(table, options.groups)
    given = {name: table.option(name, value) for name, value in options.roles.items()}
    time = [] if options.time is None else [table.option("time", options.time)]
    frame = table.frame(dict.fromkeys(names))
    keep: np.ndarray | None
    if options.dropout is None:
        seen, keep = (
            None,
            _complete(
                [*(frame[name] for name in frame), *groups, *time, *given.values()],
                [
                    given[name]
                    for name in ("trials", "weights", "sampling_weights")
                    if name in given
                ],
            ),
        )
        if without is not None:
            keep = ~frame.index.isin(without) & (True if keep is None else keep)
    else:
        keep, seen, frame, given = visits.planned(
            options, groups, time, frame, given, outcome, without
        )

    def kept(column: pd.Series) -> pd.Series:
        return settled(column if keep is None else column[keep])

    clock = Clock.read(kept(time[0])) if time else None
    schedule = Schedule.sort([kept(column) for column in groups], clock)
    if len(schedule.labels) < 2:
        raise GeeError("All rows are in one cluster. GEE needs several: check groups.")
    index, dropped = pd.RangeIndex(len(table)), 0
    if keep is not None:
        index = pd.Index(np.flatnonzero(keep))
        dropped = len(pd.concat(groups, axis=1).dropna().drop_duplicates()) - len(schedule.labels)
    return _Rows(
        frame=pd.DataFrame({name: kept(frame[name]) for name in frame}, index=index, copy=False),
        roles={name: kept(column) for name, column in given.items()},
        schedule=schedule,
        dropped_clusters=dropped,
        seen=None if seen is None else seen[keep],
    )


def _levels(
    options: Options, response: formulas.Terms, rows: _Rows, table: Table
) -> tuple[Options, roles.Outcome]:
    """A categorical outcome, and the options with its levels."""
    column = formulas.outcome_column(response, rows.frame)
    dtype = table.column(str(column.name)).dtype if column.name in table.names else None
    family, codes = categories.read_levels(options.model.categories, column, dtype)
    return replace(options, family=family), roles.Outcome(str(column.name), codes)


def _outcome(options: Options, response: formulas.Terms | None, rows: _Rows) -> roles.Outcome:
    if response is None:
        return roles.Outcome("", np.zeros(len(rows.frame)))
    column, trials = formulas.outcome_column(response, rows.frame), rows.roles.get("trials")
    if rows.seen is None:
        return roles.read_outcome(options.model, column, trials)
    trials = None if trials is None else trials[rows.seen]
    outcome = roles.read_outcome(options.model, column[rows.seen], trials)
    values = np.full(len(column), np.nan)
    values[rows.seen] = outcome.values
    return outcome._replace(values=values)


def _evaluate(parsed: _Formulas, rows: _Rows, y: np.ndarray) -> tuple[_Formulas, Columns]:
    """The formulas with their levels and knots, and the columns that they give."""
    frame, offset, scale, in_formula, z = rows.frame, parsed.offset, parsed.scale, None, None
    mean, x = parsed.mean.build(frame)
    if offset is not None:
        offset, in_formula = offset.build(frame)
    roles.warn_if_repeated(rows.roles, in_formula, frame.index)
    if not scale.is_constant:
        scale, z = scale.build(frame)
        checked_basis(z, scale.names, "scale design", frame.index)
    columns = Columns(y=y, x=x, z=z, **roles.read(rows.roles, in_formula, frame.index))
    return _Formulas(parsed.response, mean, offset, scale), shared(columns)


def _trials(options: Options, columns: Columns) -> np.ndarray | None:
    """The weights of proportions are their trials too."""
    are_proportions = options.model.family.upper == 1 and np.nansum(columns.y % 1) > 0
    trials = columns.weights if columns.trials is None and are_proportions else columns.trials
    return None if trials is None else np.asarray(trials[0])


def scale_names(options: Options, of_design: Sequence[str] | None) -> list[str]:
    if options.model.scale_is_fixed:
        return []
    if options.model.dispersed:
        return ["1/theta"]
    return ["Intercept"] if of_design is None else list(of_design)


def read(
    options: Options,
    formula: str,
    table: Table,
    scope: Mapping[str, Any],
    needs: Sequence[str] = (),
    has_outcome: bool = True,
) -> tuple[Packer, Columns, Sample]:
    """`scope` holds the names that a formula may use.

    A row is also dropped if it lacks a value in one of the columns `needs`.
    """
    corr, scale = options.working, "~ 1" if options.scale is None else options.scale
    if not isinstance(scale, str):
        raise GeeError('With a table, scale is a formula, as in "~ arm".')
    scope = table.scope(scope, f"{formula} {scale}")
    parsed = _Formulas(
        *formulas.parse(formula, table.names, scope, has_outcome),
        formulas.parse(scale, table.names, scope)[1],
    )
    names = [name for part in parsed if part for name in part.columns]
    offsets = {k: v for k, v in options.roles.items() if k in ("offset", "exposure")}
    offset_columns = {k: v if isinstance(v, str) else None for k, v in offsets.items()}
    names += [*corr.reads(), *needs, *filter(None, offset_columns.values())]
    of_outcome = parsed.response.columns if parsed.response else ()
    rows = _select(table, options, names, of_outcome)
    if (undefined := formulas.undefined_rows(parsed, rows.frame)).any():
        rows = _select(table, options, names, of_outcome, without=rows.frame.index[undefined])
    if options.model.is_categorical and parsed.response:
        options, outcome = _levels(options, parsed.response, rows, table)
    else:
        outcome = _outcome(options, parsed.response, rows)
    parsed = parsed._replace(mean=categories.with_cuts(options.model.family, parsed.mean))
    built, columns = _evaluate(parsed, rows, outcome.values)
    at_risk, planned = None, (options, table, scope, rows.frame.index, rows.schedule, columns)
    if options.dropout is not None and has_outcome:
        columns, at_risk = visits.of_outcome(*planned, outcome.name)
    elif options.dropout is not None:
        columns = visits.of_any_outcome(*planned)
    _, count, p = columns.x.shape
    if count <= p:
        raise GeeError(f"There are {p} coefficients but only {count} rows.")
    if columns.sampling_weights is not None:
        roles.require_even(columns.sampling_weights[0], rows.schedule, corr.name)
    for_corr = rows.frame
    if correlations.needs_every_column(corr):
        for_corr = table.frame(table.names).loc[rows.frame.index]
    packer = Packer.of_table(options, rows.schedule, for_corr, columns)
    y, offset, precision, sampling = first(
        (columns.outcome(), columns.total_offset(), columns.precision(), columns.sampling())
    )
    sample = Sample(
        formula=formula,
        family=options.model.family,
        terms=built.mean,
        offset_terms=built.offset,
        scale_terms=built.scale,
        scale_names=scale_names(options, None if columns.z is None else built.scale.names),
        corr_name=corr.name,
        corr_names=list(packer.binding.names),
        time_unit=packer.binding.time_unit,
        frame=rows.frame,
        outcome=outcome._replace(values=y),
        offset=offset,
        precision=precision,
        trials=_trials(options, columns),
        sampling=sampling,
        offset_columns=offset_columns,
        schedule=rows.schedule,
        buckets=list(packer.buckets),
        index=pd.RangeIndex(len(table)) if table.index is None else table.index,
        dropped_clusters=rows.dropped_clusters,
        at_risk=at_risk,
    )
    return packer, columns, sample
