"""The first step of `gee`: a formula and a table, checked and read into `Columns`.

`selection` chooses the rows, the formulas give the designs, and `Packer` then pads the columns.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from geejax.data import formulas, levels
from geejax.data.basis import checked_basis
from geejax.data.formulas import Terms
from geejax.data.frames import Table
from geejax.errors import GeeError, warn
from geejax.families.family import Family
from geejax.families.rows import Outcome
from geejax.options.record import Options
from geejax.packing import planned_visits, roles
from geejax.packing.columns import Columns
from geejax.packing.packer import Packer
from geejax.packing.sample import Sample
from geejax.packing.selection import UsedRows, select
from geejax.packing.source import Source
from geejax.packing.stacked_columns import StackedColumns
from geejax.runtime.runner import first, shared
from geejax.tensors.blocks import Values


def read(
    options: Options,
    formula: str,
    table: Table,
    scope: Mapping[str, object],
    needs: Sequence[str] = (),
) -> tuple[Packer, Columns, Sample]:
    """The model bound to the table's clusters, its columns, and what the fit will remember.

    `scope` holds the caller's names, which a formula may use. A row is also dropped if it lacks
    a value in one of the columns `needs`.
    """
    scope = table.scope(scope, f"{formula} {options.scale} {[e.readings for e in options.stacked]}")
    if not isinstance(options.scale, str | None):
        raise GeeError('With a table, scale is a formula, as in "~ arm".')
    response, mean, offset = formulas.parse(formula, table.names, scope, outcome=True)
    scale = formulas.parse("~ 1" if options.scale is None else options.scale, table.names, scope)[1]
    assert response is not None

    stacked = StackedColumns.parse(options.stacked, table.names, scope)
    parts = (response, mean, offset, scale, *stacked.terms)
    offsets = {role: value for role, value in options.roles.items() if role in roles.OFFSETS}
    offset_columns = {role: v if isinstance(v, str) else None for role, v in offsets.items()}
    names = [name for part in parts if part for name in part.columns]
    names += [
        *stacked.names,
        *options.working.reads(),
        *needs,
        *filter(None, offset_columns.values()),
    ]
    rows = select(table, options, names, response.columns)
    if (undefined := formulas.undefined_rows(parts, rows.frame)).any():
        rows = select(table, options, names, response.columns, rows.frame.index[undefined])
    frame = rows.frame

    family, outcome = _outcome(options.model.family, response, rows, table)
    options = options.with_family(family)
    mean, x = Terms.without_empty(*_built(with_cuts(family, mean), rows))
    offset, offset_design = (None, None) if offset is None else _built(offset, rows)
    offset_parts = roles.offset_parts(rows.roles, offset_design, frame.index)
    roles.warn_if_repeated(offset_parts)
    z, built = None, stacked.of_frame(frame)
    labels = dict(built.labels)
    if not scale.is_constant:
        scale, z = _built(scale, rows)
        checked_basis(z, scale.names, "scale design", frame.index)
        labels["scale"] = scale.names
    by_role: dict[str, Values] = roles.read(rows.roles, offset_parts)
    columns = shared(Columns(outcome.values, x, z, **by_role))
    columns, at_risk = columns._replace(stacked=built.columns), None
    if options.keeps_missed_visits:
        columns, at_risk = planned_visits.of_table(options, table, scope, rows, columns, outcome)

    packer = _packer(options, table, rows, columns)
    sample = Sample(
        formula=formula,
        family=options.model.family,
        terms=mean,
        offset_terms=offset,
        scale_terms=scale,
        names=packer.names(mean.names, mean.slices, labels),
        corr_name=options.working.name,
        time_unit=packer.binding.time_unit,
        frame=frame,
        source=Source(table, rows.groups),
        outcome=outcome._replace(values=first(columns.outcome())),
        offset=first(columns.total_offset()),
        precision=first(columns.precision()),
        trials=_trials(options, columns),
        sampling=first(columns.sampling()),
        offset_columns=offset_columns,
        schedule=rows.schedule,
        buckets=packer.buckets,
        index=pd.RangeIndex(len(table)) if table.index is None else table.index,
        dropped_clusters=rows.dropped_clusters,
        thinned_by=rows.thinned_by,
        at_risk=at_risk,
        stand_ins=rows.stand_ins,
        events=built.events,
    )
    return packer, columns, sample


def _built(terms: Terms, rows: UsedRows) -> tuple[Terms, np.ndarray]:
    """The terms and their design. Stand-ins have no say in a centre, a knot or a cut."""
    made_up = [rows.stand_ins[name] for name in terms.columns if name in rows.stand_ins]
    if not made_up:
        return terms.build(rows.frame)
    terms = terms.build(rows.frame[~np.any(made_up, 0)])[0]
    return terms, terms.rebuild(rows.frame)


def _outcome(family: Family, terms: Terms, rows: UsedRows, table: Table) -> tuple[Family, Outcome]:
    """The family with any categories that it read, and the outcome, with NaN at missed visits."""
    seen = slice(None) if rows.seen is None else rows.seen
    column = formulas.outcome_column(terms, rows.frame[seen], family.has_levels)
    whole = table.column(str(column.name)) if column.name in table.names else column
    if family.ordered and not family.levels and levels.are_by_appearance(whole):
        warn(
            f"The ordinal outcome {column.name!r} is not marked as ordered, and its levels are "
            f"listed as the rows first show them: {' < '.join(map(str, whole.cat.categories))}. "
            "That order was used. List the levels from lowest to highest, as in "
            'family=geejax.ordinal("low", "medium", "high"), or make it an ordered categorical.'
        )
    trials = rows.roles["trials"][seen] if "trials" in rows.roles else None
    family, outcome = roles.read_outcome(family, column, trials, whole.dtype)
    if rows.seen is None:
        return family, outcome
    values = np.full(len(rows.frame), np.nan)
    values[rows.seen] = outcome.values
    return family, outcome._replace(values=values)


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
    """How many outcomes each row sums. For proportions and levels, the weights say so."""
    trials = columns.trials
    if trials is None and columns.weights is not None and options.model.family.upper == 1:
        are_counts = np.nansum(columns.y % 1) > 0 or not (columns.weights % 1).any()
        trials = columns.weights if are_counts else None
    return None if trials is None else np.asarray(trials[0])


def with_cuts(family: Family, terms: Terms) -> Terms:
    """An ordinal formula is coded as if it had an intercept, which then becomes the cuts."""
    if not family.ordered:
        return terms
    return replace(terms, terms=((), *(term for term in terms.terms if term)))
