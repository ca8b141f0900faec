"""A formula and a table, checked and padded into blocks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from geejax.data import correlations, formulas
from geejax.data.basis import checked_basis
from geejax.data.frames import Table, settled
from geejax.data.schedule import Clock, Schedule
from geejax.engine.blocks import Block, Data
from geejax.errors import GeeError, between, listing
from geejax.inference.hypotheses import Names
from geejax.model.spec import Model
from geejax.packing import roles
from geejax.packing.buckets import Bucket, aligned, make_buckets, make_layout, with_patterns
from geejax.runtime.runner import shared


@dataclass(frozen=True)
class Sample:
    """The rows that a fit used, and how they were coded."""

    formula: str
    terms: formulas.Terms
    offset_terms: formulas.Terms | None
    scale_names: list[str]
    corr_name: str
    corr_names: list[str]
    time_unit: str
    frame: pd.DataFrame  # indexed by the rows' positions in the caller's table
    outcome: roles.Outcome
    offset: np.ndarray | None
    precision: np.ndarray | None
    sampling: np.ndarray | None
    offset_columns: dict[str, str | None]  # None: it was given as an array
    schedule: Schedule
    buckets: list[Bucket]
    index: pd.Index  # of all the caller's rows
    dropped_clusters: int

    @property
    def names(self) -> Names:
        return Names(self.terms.names, self.scale_names, self.corr_names, self.terms.slices)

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

    def padded(self, values: np.ndarray) -> list[np.ndarray]:
        """Values with the used rows last, as each block holds them."""
        return [values.take(self.schedule.original(b.rows), -1) for b in self.buckets]


def _group_columns(table: Table, groups: Any) -> list[pd.Series]:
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


def _tiled(design: np.ndarray, rows: np.ndarray, basis: np.ndarray) -> tuple[np.ndarray, float]:
    """The working design of a bucket, a tile at a time, and its longest row."""
    tiled, longest = aligned((len(rows), basis.shape[1], *rows.shape[1:])), 0.0
    for tile, index in zip(tiled, rows, strict=True):
        flat = tile.reshape(len(tile), -1)
        np.matmul(basis.T, design.take(index.ravel(), 0).T, out=flat)
        longest = max(longest, np.einsum("pr,pr->r", flat, flat).max())
    return tiled, np.sqrt(longest)


def prepare(
    model: Model,
    formula: str,
    data: Any,
    options: Mapping[str, Any],
    scope: Mapping[str, Any],
    needs: Sequence[str] = (),
    has_outcome: bool = True,
) -> tuple[Model, Data, Sample]:
    """`options` are those of `gee`, and `scope` holds the names that a formula may use.

    A row is also dropped if it lacks a value in one of the columns `needs`.
    """
    table, corr = Table(data), correlations.resolve(options["corr"])
    response, terms, offset_terms = formulas.parse(formula, table.names, scope, has_outcome)
    scale_terms = formulas.parse(options["scale"], table.names, scope)[1]
    if not scale_terms.is_constant and (model.scale_is_fixed or model.liang_zeger):
        raise GeeError('A scale formula needs moments="yan-fine" and no fixed_scale.')
    groups = _group_columns(table, options["groups"])
    given = {
        name: table.option(name, options[name])
        for name in ("time", *roles.NUMERIC)
        if options[name] is not None
    }
    parts = (response, terms, offset_terms, scale_terms)
    used = [name for part in parts if part for name in part.columns] + [*corr.reads(), *needs]
    frame = table.frame(dict.fromkeys(used))
    keep = _complete(
        [*(frame[name] for name in frame), *groups, *given.values()],
        [given[name] for name in ("trials", "weights", "sampling_weights") if name in given],
    )

    def kept(column: pd.Series) -> pd.Series:
        return settled(column if keep is None else column[keep])

    index = pd.RangeIndex(len(table)) if keep is None else pd.Index(np.flatnonzero(keep))
    frame = pd.DataFrame({name: kept(frame[name]) for name in frame}, index=index, copy=False)
    given = {name: kept(column) for name, column in given.items()}
    clock = Clock.read(given["time"]) if "time" in given else None
    schedule = Schedule.sort([kept(column) for column in groups], clock)
    if len(schedule.labels) < 2:
        raise GeeError("All rows are in one cluster. GEE needs several: check groups.")
    outcome = roles.Outcome("", np.zeros(len(frame)))
    if response is not None:
        column = formulas.outcome_column(response, frame)
        outcome = roles.read_outcome(model, column, given.get("trials"))
    terms, design = terms.build(frame)
    basis = checked_basis(design, terms.names, "design", index)
    if len(design) <= design.shape[1]:
        raise GeeError(f"There are {design.shape[1]} coefficients but only {len(design)} rows.")
    offset = None
    if offset_terms is not None:
        offset_terms, offset = offset_terms.build(frame)
    offset = roles.read_offset(given, offset, index)
    precision = roles.read_precision(given)
    scale_design = None
    if not scale_terms.is_constant:
        scale_terms, scale_design = scale_terms.build(frame)
        checked_basis(scale_design, scale_terms.names, "scale design", index)
    every = table.frame(table.names).loc[index] if correlations.needs_every_column(corr) else frame
    model, binding = correlations.bind(model, corr, schedule, every, design.shape[1])
    sampling, by_row = roles.read_sampling(given.get("sampling_weights"), schedule, corr.name)

    dense = model.structure.dense or model.corr_variance is not None
    buckets, blocks, reach = make_buckets(schedule, design.shape[1], dense), [], 0.0
    for bucket in buckets:
        rows = schedule.original(bucket.rows)
        x, longest = _tiled(design, rows, basis.basis)
        layout = make_layout(binding, schedule, bucket.rows, bucket.mask)
        if model.structure.dense:
            layout = with_patterns(layout, binding.by_visit, exact=False)
        fields: dict[str, Any] = {
            "y": outcome.values[rows],
            "x": x,
            "offset": None if offset is None else offset[rows],
            "precision": None if precision is None else precision[rows],
            "z": None if scale_design is None else np.moveaxis(scale_design[rows], -1, 1),
            "weight": None if sampling is None else sampling[rows if by_row else rows[:, :1]],
        }
        blocks.append(Block(layout=layout, **fields))
        reach = max(reach, longest)
    fixed = options["fixed_scale"]
    summary: tuple[Any, ...] = (
        np.ones(len(design)) @ design @ basis.basis / len(design),
        reach,
        None if fixed is None else between("fixed_scale", fixed),
    )
    every_cluster = (
        len(schedule.labels)
        if keep is None
        else len(pd.concat(groups, axis=1).dropna().drop_duplicates())
    )
    sample = Sample(
        formula=formula,
        terms=terms,
        offset_terms=offset_terms,
        scale_names=[]
        if fixed is not None
        else ["Intercept"]
        if scale_design is None
        else scale_terms.names,
        corr_name=corr.name,
        corr_names=list(binding.names),
        time_unit=binding.time_unit,
        frame=frame,
        outcome=outcome,
        offset=offset,
        precision=precision,
        sampling=sampling,
        offset_columns={
            name: options[name] if isinstance(options[name], str) else None
            for name in ("offset", "exposure")
            if name in given
        },
        schedule=schedule,
        buckets=buckets,
        index=pd.RangeIndex(len(table)) if table.index is None else table.index,
        dropped_clusters=every_cluster - len(schedule.labels),
    )
    return model, shared(Data(tuple(blocks), *basis, *summary)), sample
