"""A formula and a table, checked and read into columns."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from geejax.data import formulas
from geejax.data.basis import checked_basis
from geejax.data.formulas.terms import Terms
from geejax.data.frames import Table
from geejax.errors import GeeError
from geejax.families.family import Family
from geejax.families.rows import Outcome
from geejax.options.record import Options
from geejax.packing import planned_visits, roles
from geejax.packing.columns import Columns
from geejax.packing.packer import Packer
from geejax.packing.sample import Sample
from geejax.packing.selection import UsedRows, select
from geejax.runtime.runner import first, shared


class _Formulas(NamedTuple):
    response: formulas.Terms
    mean: formulas.Terms
    offset: formulas.Terms | None
    scale: formulas.Terms


def _parse(options: Options, formula: str, table: Table, scope: Mapping[str, Any]) -> _Formulas:
    scale = "~ 1" if options.scale is None else options.scale
    if not isinstance(scale, str):
        raise GeeError('With a table, scale is a formula, as in "~ arm".')
    response, mean, offset = formulas.parse(formula, table.names, scope, outcome=True)
    assert response is not None
    return _Formulas(response, mean, offset, formulas.parse(scale, table.names, scope)[1])


def _defined_rows(options: Options, parsed: _Formulas, table: Table, others: list[str]) -> UsedRows:
    """Those that have every column in use, and in which the formulas have values."""
    names = [name for part in parsed if part for name in part.columns] + others
    rows = select(table, options, names, parsed.response.columns)
    if not (undefined := formulas.undefined_rows(parsed, rows.frame)).any():
        return rows
    return select(table, options, names, parsed.response.columns, rows.frame.index[undefined])


def _outcome(
    family: Family, response: formulas.Terms, rows: UsedRows, table: Table
) -> tuple[Family, Outcome]:
    """With NaN at missed visits."""
    column, trials = formulas.outcome_column(response, rows.frame), rows.roles.get("trials")
    if rows.seen is None:
        dtype = table.column(str(column.name)).dtype if column.name in table.names else None
        return roles.read_outcome(family, column, trials, dtype)
    trials = None if trials is None else trials[rows.seen]
    family, outcome = roles.read_outcome(family, column[rows.seen], trials)
    values = np.full(len(column), np.nan)
    values[rows.seen] = outcome.values
    return family, outcome._replace(values=values)


def _evaluate(parsed: _Formulas, rows: UsedRows, y: np.ndarray) -> tuple[_Formulas, Columns]:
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


def _packer(options: Options, table: Table, rows: UsedRows, columns: Columns) -> Packer:
    _, count, p = columns.x.shape
    if count <= p:
        raise GeeError(f"There are {p} coefficients but only {count} rows.")
    if columns.sampling_weights is not None:
        roles.require_even(columns.sampling_weights[0], rows.schedule, options.working.name)
    frame = rows.frame
    if options.working.reads_every_column:
        frame = table.frame(table.names).loc[frame.index]
    return Packer.of_table(options, rows.schedule, frame, columns)


def _trials(options: Options, columns: Columns) -> np.ndarray | None:
    """The weights of proportions are their trials too."""
    are_proportions = options.model.family.upper == 1 and np.nansum(columns.y % 1) > 0
    trials = columns.weights if columns.trials is None and are_proportions else columns.trials
    return None if trials is None else np.asarray(trials[0])


def read(
    options: Options,
    formula: str,
    table: Table,
    scope: Mapping[str, Any],
    needs: Sequence[str] = (),
) -> tuple[Packer, Columns, Sample]:
    """`scope` holds the names that a formula may use.

    A row is also dropped if it lacks a value in one of the columns `needs`.
    """
    corr, scope = options.working, table.scope(scope, f"{formula} {options.scale}")
    parsed = _parse(options, formula, table, scope)
    offsets = {k: v for k, v in options.roles.items() if k in ("offset", "exposure")}
    offset_columns = {k: v if isinstance(v, str) else None for k, v in offsets.items()}
    others = [*corr.reads(), *needs, *filter(None, offset_columns.values())]
    rows = _defined_rows(options, parsed, table, others)
    family, outcome = _outcome(options.model.family, parsed.response, rows, table)
    options = options.with_family(family)
    parsed = parsed._replace(mean=with_cuts(family, parsed.mean))
    built, columns = _evaluate(parsed, rows, outcome.values)
    at_risk = None
    if options.dropout is not None:
        planned = (rows.frame.index, rows.schedule, columns, outcome.name)
        columns, at_risk = planned_visits.of_outcome(options, table, scope, *planned)
    packer = _packer(options, table, rows, columns)
    y, offset, precision, sampling = first(
        (columns.outcome(), columns.total_offset(), columns.precision(), columns.sampling())
    )
    sample = Sample(
        formula=formula,
        family=options.model.family,
        terms=built.mean,
        offset_terms=built.offset,
        scale_terms=built.scale,
        names=packer.names(
            built.mean.names, built.mean.slices, None if columns.z is None else built.scale.names
        ),
        corr_name=corr.name,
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


def with_cuts(family: Family, terms: Terms) -> Terms:
    """An ordinal formula is coded as if it had an intercept, which then becomes the cuts."""
    if not family.ordered:
        return terms
    return replace(terms, terms=((), *(term for term in terms.terms if term)))
