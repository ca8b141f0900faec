"""The rows over which a margin averages: their weights, subgroups, and values of variables."""

import itertools
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from geejax.data.frames import numbers
from geejax.errors import GeeError, choose, listing, unknown, warn
from geejax.families.rows import Predictors
from geejax.packing.sample import Sample
from geejax.results.margins.prediction import offsets

MOST_VALUES = 20  # a numeric variable with more values has no natural levels
CURVE_POINTS = 51

Scenario: TypeAlias = Mapping[str, object]  # a value for each of some variables
At: TypeAlias = str | Sequence[str] | Mapping[str, ArrayLike | None] | None
Over: TypeAlias = At | pd.Series


def distinct(column: pd.Series) -> list[Hashable]:
    """The values that a column holds, in the order of its levels."""
    return column.dropna().drop_duplicates().sort_values().tolist()


def by_name(at: At) -> Mapping[str, ArrayLike | None]:
    if isinstance(at, Mapping):
        return at
    return dict.fromkeys([at] if isinstance(at, str) else [] if at is None else at)


def _crossed(values: Mapping[str, Iterable[object]]) -> list[Scenario]:
    return [dict(zip(values, row, strict=True)) for row in itertools.product(*values.values())]


def _named_values(
    name: str, values: ArrayLike | None, levels: list[Hashable] | None
) -> Iterable[object]:
    if values is not None:
        return list(values) if np.ndim(values) else [values]  # type: ignore[arg-type]
    if levels is None:
        raise GeeError(f"{name!r} has many values. Name some, as in {{{name!r}: [0, 1]}}.")
    return levels


@dataclass(frozen=True)
class Population:
    """A fit's rows, standing for the people that they describe."""

    sample: Sample

    @cached_property
    def people(self) -> Float[np.ndarray, " N"]:
        """How many people of the sample each row is."""
        sample = self.sample
        lacking = sample.lacking("trials", "weights", "sampling_weights")
        if lacking.any():
            warn(
                f"The averages leave out {lacking.sum():,} missed visits that lack a covariate, so "
                "they lean toward those who stayed. To average over all planned visits, fill it in."
            )
        if sample.weights_look_like_counts:
            warn(
                "weights= are precisions, so the averages count each row once. If they are "
                "frequencies, pass them as sampling_weights=."
            )
        return ~lacking * (1.0 if sample.trials is None else sample.trials)

    def weights(self, average: str, rows: Bool[np.ndarray, " N"]) -> Float[np.ndarray, " N"]:
        """Shares of an average over these rows, in which each person or cluster counts alike."""
        people, cluster = self.people * rows, self.sample.cluster
        if choose("average", average, {"person": False, "cluster": True}):
            people = people / np.bincount(cluster, people).clip(min=1e-300)[cluster]
        weight = people if self.sample.sampling is None else people * self.sample.sampling
        return weight / weight.sum()

    def subgroups(self, over: Over) -> list[tuple[Scenario, Bool[np.ndarray, " N"]]]:
        """Each subgroup's values and rows. Without `over`, there is one, of all rows."""
        columns, values = {}, {}
        named = over if isinstance(over, Mapping) else {}
        for name, whole in self.sample.columns(
            "over", list(named) if over is named else over
        ).items():
            if name in ("term", "contrast", "estimate"):
                raise GeeError(f"A table of margins has its own column {name!r}. Rename yours.")
            columns[name], levels = whole.loc[self.sample.frame.index], distinct(whole)
            is_factor = whole.dtype == "category" or self.sample.terms.is_factor(name)
            few = levels if is_factor or len(levels) <= MOST_VALUES else None
            values[name] = _named_values(name, named.get(name), few)
            if missing := columns[name].isna().sum():
                warn(
                    f"{name} is missing in {missing:,} of the fit's rows: they are in no subgroup."
                )
        subgroups = []
        for subgroup in _crossed(values):
            rows = self.people > 0
            for name, value in subgroup.items():
                rows = rows & columns[name].isin([value]).to_numpy(bool)
            if not rows.any():
                where = " and ".join(f"{name} = {value!r}" for name, value in subgroup.items())
                raise GeeError(
                    f"The subgroup with {where} is empty: the fit has no such row. Name the "
                    "others, as in over={name: [values]}, or move everyone into it with at=."
                )
            subgroups.append((subgroup, rows))
        if not subgroups:
            raise GeeError(f"There is no subgroup: {listing(values)} has no values.")
        return subgroups

    @cached_property
    def _offset_variables(self) -> list[str]:
        named, terms = self.sample.offset_columns.values(), self.sample.offset_terms
        return [*filter(None, named), *(terms.columns if terms else ())]

    def _offset(self, frame: pd.DataFrame) -> np.ndarray | int:
        """The part of the offset that is made of variables."""
        named = {k: frame[v] for k, v in self.sample.offset_columns.items() if v}
        return sum(offsets(self.sample, frame, named).values())

    def rows(self, setting: Scenario) -> Predictors:
        """The design and offset of the fit's rows, with some variables set."""
        sample, offset = self.sample, self.sample.total_offset
        frame = sample.frame.assign(**setting)
        if setting.keys() & self._offset_variables:
            offset = offset + (self._offset(frame) - self._offset(sample.frame))
        design = sample.terms.rebuild(frame)
        if (undefined := ~np.isfinite(design).all(0)).any():
            columns = listing(np.array(sample.terms.names)[undefined])
            raise GeeError(f"{columns} is undefined at these values of {listing(setting)}.")
        return Predictors(design, offset)

    def levels(self, name: str) -> list[Hashable] | None:
        """The values that a factor, a switch or a variable with few values takes."""
        terms = self.sample.terms
        if name not in (known := (*terms.columns, *self._offset_variables)):
            raise unknown("variable", name, known)
        values = distinct(self.sample.frame[name])
        return values if len(values) <= MOST_VALUES or self._is_factor(name) else None

    def _is_factor(self, name: str) -> bool:
        return self.sample.terms.is_factor(name) or self.sample.frame[name].dtype == "category"

    def is_discrete(self, name: str) -> bool:
        return self.levels(name) == [0, 1] or self._is_factor(name)

    def points(self, name: str) -> np.ndarray | None:
        """Even steps over a variable's range, or None if it has only its levels."""
        if self.is_discrete(name):
            return None
        values = numbers(self.sample.frame[name])
        return np.linspace(values.min(), values.max(), CURVE_POINTS)

    def grid(self, at: At) -> list[Scenario]:
        """Every combination of the values in `at`, or of its variables' levels."""
        named = by_name(at).items()
        return _crossed({name: _named_values(name, v, self.levels(name)) for name, v in named})
