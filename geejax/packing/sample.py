"""What a fit remembers of its table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from geejax.data import formulas
from geejax.data.schedule import Schedule
from geejax.errors import GeeError
from geejax.families.family import Family
from geejax.families.rows import Outcome
from geejax.inference.hypotheses import Names
from geejax.packing import planned_visits
from geejax.packing.padding import Bucket, slots_of
from geejax.packing.source import Source


@dataclass(frozen=True)
class Sample:
    """The rows that a fit used, and how they were coded."""

    formula: str
    family: Family
    terms: formulas.Terms
    offset_terms: formulas.Terms | None
    scale_terms: formulas.Terms
    names: Names
    corr_name: str
    time_unit: str
    frame: pd.DataFrame  # indexed by the rows' positions in the caller's table
    source: Source
    outcome: Outcome  # a proportion, if there are trials
    offset: np.ndarray | None
    precision: np.ndarray | None
    trials: np.ndarray | None  # how many outcomes each row sums
    sampling: np.ndarray | None
    offset_columns: dict[str, str | None]  # None: it was given as an array
    schedule: Schedule
    buckets: Sequence[Bucket]
    index: pd.Index  # of all the caller's rows
    dropped_clusters: int
    thinned_by: str | None  # a column whose blanks leave each cluster with one row
    at_risk: planned_visits.AtRisk | None  # under dropout, where a missed outcome is NaN
    stand_ins: Mapping[str, np.ndarray]  # missed visits that lack a column, or a role: "offset="
    events: Mapping[str, Outcome]  # the binary column of each stacked equation that has one

    @property
    def n_obs(self) -> int:
        """The rows that have an outcome."""
        return int((~np.isnan(self.outcome.values)).sum())

    @property
    def weights_look_like_counts(self) -> bool:
        """Whether rows have unequal, whole weights that are not known to count outcomes."""
        weights = None if self.trials is not None else self.precision
        return weights is not None and bool(np.ptp(weights)) and not (weights % 1).any()

    @property
    def total_offset(self) -> np.ndarray:
        return np.zeros(len(self.frame)) if self.offset is None else self.offset

    @cached_property
    def cluster(self) -> np.ndarray:
        """The number of each used row's cluster."""
        cluster = np.empty(len(self.frame), np.int64)
        cluster[self.schedule.original(slice(None))] = self.schedule.cluster
        return cluster

    def column(self, option: str, value: object) -> pd.Series:
        """A column that an option names or gives, by position. It covers at least the used rows."""
        is_used = isinstance(value, str) and value in self.frame
        return self.frame[value] if is_used else self.source.column(option, value)

    def columns(self, option: str, value: object) -> dict[str, pd.Series]:
        """By name: one such column or a list of them. A list as long as the table is one column."""
        is_list = isinstance(value, list | tuple) and len(value) != len(self.index)
        columns: dict[str, pd.Series] = {}
        for item in [] if value is None else value if is_list else [value]:  # type: ignore[attr-defined]
            name = item if isinstance(item, str) else str(getattr(item, "name", None) or option)
            if np.isscalar(item) and not isinstance(item, str):
                raise GeeError(
                    f"{option} names columns, or has a value for each row, not {value!r}."
                )
            columns[name + "_" * (name in columns)] = self.column(option, item)
        return columns

    def lacking(self, *roles: str) -> np.ndarray:
        """The rows in which the mean's predictor, or one of these roles, rests on a stand-in."""
        names = [*self.terms.columns, *(self.offset_terms.columns if self.offset_terms else ())]
        names += [f"{role}=" for role in (*self.offset_columns, *roles)]
        none = np.zeros(len(self.frame), bool)
        return np.any([self.stand_ins.get(name, none) for name in names] or [none], 0)

    @cached_property
    def slots(self) -> np.ndarray:
        """Each cluster's place in an array of per-cluster results."""
        return slots_of(self.buckets)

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

    def labelled(self, values: np.ndarray, name: str) -> pd.Series | pd.DataFrame:
        """Values of the used rows under the caller's index, with NaN in the rows dropped."""
        return self.family.labelled(self.in_place(values), self.index, name, self.outcome.name)
