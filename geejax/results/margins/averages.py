"""Averages of predictions over the rows of the fit, with delta-method errors by autodiff."""

import itertools
from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import cached_property, partial
from typing import TypeAlias

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from geejax.data.frames import numbers
from geejax.errors import GeeError, choose, listing, unknown, warn
from geejax.families.family import Family
from geejax.families.links import IDENTITY, MEAN_LINKS, ModelLink
from geejax.families.rows import Predictors
from geejax.results.margins import slopes
from geejax.results.margins.prediction import Predictor, offsets
from geejax.runtime.runner import once

MOST_VALUES = 20  # a numeric variable with more values has no natural levels
CONTRASTS = {"difference": IDENTITY, "ratio": MEAN_LINKS["log"], "odds-ratio": MEAN_LINKS["logit"]}

Scenario: TypeAlias = Mapping[str, object]  # a value for each of some variables
At: TypeAlias = str | Sequence[str] | Mapping[str, ArrayLike | None] | None


def _average(
    family: Family,
    link: ModelLink,
    onto: ModelLink,
    beta: Array,
    rows: Predictors,
    weight: Array,
    along: Predictors | None,
) -> tuple[Float[Array, " J"], Float[Array, "J P"]]:
    """The linked average of the mean, or of its slope `along`, and its gradient in β."""

    def value(beta: Array) -> tuple[Array, Array]:
        eta, expected = family.predictors(beta, rows), partial(family.expected, link)
        if along is None:
            average = onto.forward(expected(eta) @ weight)
        else:
            average = jax.jvp(expected, (eta,), (family.predictors(beta, along),))[1] @ weight
        return average, average

    return jax.jacrev(value, has_aux=True)(beta)[::-1]


class Margins(Predictor):
    """Marginal means, contrasts and effects, by standardisation over the rows of the fit."""

    @cached_property
    def _weight(self) -> np.ndarray:
        """The share of the population that each row stands for."""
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
        weight = 1.0 * ~lacking
        for factor in (sample.sampling, sample.trials):
            weight = weight if factor is None else weight * factor
        return weight / weight.sum()

    @cached_property
    def _offset_variables(self) -> list[str]:
        named, terms = self.sample.offset_columns.values(), self.sample.offset_terms
        return [*filter(None, named), *(terms.columns if terms else ())]

    def _offset(self, frame: pd.DataFrame) -> np.ndarray | int:
        """The part of the offset that is made of variables."""
        named = {k: frame[v] for k, v in self.sample.offset_columns.items() if v}
        return sum(offsets(self.sample, frame, named).values())

    def _rows(self, setting: Scenario) -> Predictors:
        """The design and offset of the fit's rows, with some variables set."""
        sample, offset = self.sample, self.fitted_offset
        frame = sample.frame.assign(**setting)
        if setting.keys() & self._offset_variables:
            offset = offset + (self._offset(frame) - self._offset(sample.frame))
        design = sample.terms.rebuild(frame)
        if (undefined := ~np.isfinite(design).all(0)).any():
            columns = listing(np.array(sample.terms.names)[undefined])
            raise GeeError(f"{columns} is undefined at these values of {listing(setting)}.")
        return Predictors(design, offset)

    def _levels(self, name: str) -> list[Hashable] | None:
        """The values that a factor, a switch or a variable with few values takes."""
        terms = self.sample.terms
        if name not in (known := (*terms.columns, *self._offset_variables)):
            raise unknown("variable", name, known)
        column = self.sample.frame[name]
        if isinstance(column.dtype, pd.CategoricalDtype):
            return list(column.cat.categories)
        values = column.drop_duplicates().sort_values().tolist()
        return values if len(values) <= MOST_VALUES or terms.is_factor(name) else None

    def _grid(self, at: At) -> list[Scenario]:
        if not isinstance(at, Mapping):
            at = dict.fromkeys([at] if isinstance(at, str) else [] if at is None else at)
        grid: dict[str, Iterable[object]] = {}
        for name, value in at.items():
            levels = self._levels(name)
            if value is not None:
                grid[name] = list(value) if np.ndim(value) else [value]  # type: ignore[arg-type]
            elif levels is not None:
                grid[name] = levels
            else:
                raise GeeError(f"{name!r} has many values. Name some, as in {{{name!r}: [0, 1]}}.")
        return [dict(zip(grid, row, strict=True)) for row in itertools.product(*grid.values())]

    def _averaged(
        self, setting: Scenario, onto: ModelLink = IDENTITY, along: Predictors | None = None
    ) -> np.ndarray:
        """The average over the fit's rows with some variables set, followed by its gradient."""
        model = self.report.solved.model
        arguments = (self.beta, self._rows(setting), self._weight, along)
        return np.column_stack(once(_average, (model.family, model.link, onto), *arguments))

    def _labelled(self, labels: Sequence[Scenario], rows: Sequence[np.ndarray]) -> pd.DataFrame:
        stacked = np.vstack(rows)
        if levels := self.sample.family.levels:
            name = self.sample.outcome.name if "level" in labels[0] else "level"
            labels = [{**label, name: level} for label in labels for level in levels]
        table = self.table(stacked[:, 0], stacked[:, 1:])
        return pd.concat([pd.DataFrame(labels), table], axis=1)

    def means(self, at: At) -> pd.DataFrame:
        grid = self._grid(at)
        table = self._labelled(grid, [self._averaged(setting) for setting in grid])
        model, mean, ends = self.report.solved.model, table["estimate"], ["conf_low", "conf_high"]
        if model.link != IDENTITY:
            steps = table[ends].sub(mean, axis=0).to_numpy().T
            table[ends] = model.family.limits(model.link, mean.to_numpy(), steps).T
        return table.drop(columns=["statistic", "p_value"])

    def contrast(self, variable: str, kind: str, values: ArrayLike | None, at: At) -> pd.DataFrame:
        onto = choose("kind", kind, CONTRASTS)
        if not isinstance(variable, str):
            raise GeeError(
                f"A contrast is of one variable, not {variable!r}. For its contrasts at each value "
                "of another, use at=."
            )
        reference, *others = (row[variable] for row in self._grid({variable: values}))
        if not others:
            raise GeeError(f"A contrast needs at least two values of {variable!r}.")
        labels, rows = [], []
        for setting in self._grid(at):
            base = self._averaged({**setting, variable: reference}, onto)
            for other in others:
                labels.append({"term": variable, "contrast": f"{other} vs {reference}", **setting})
                rows.append(self._averaged({**setting, variable: other}, onto) - base)
        if not np.isfinite(rows).all():
            raise GeeError(f"The {kind} is undefined: an average prediction is outside its range.")
        table = self._labelled(labels, rows)
        if onto is not IDENTITY:
            for name in ("estimate", "conf_low", "conf_high"):
                table[name] = np.exp(table[name])
            table["std_error"] *= table["estimate"]
        return table

    def _direction(self, name: str, setting: Scenario, aside: bool) -> Predictors:
        """The derivative of the design and offset in a variable; one-sided if `aside`."""
        frame = self.sample.frame
        at = numbers(frame.assign(**setting)[name])
        start, end = slopes.neighbours(at, numbers(frame[name]), aside)
        first, second = (self._rows({**setting, name: point}) for point in (start, end))
        design = (second.design - first.design) / (end - start)[:, None]
        return Predictors(design, (second.offset - first.offset) / (end - start))

    def _effect(self, name: str, at: At) -> pd.DataFrame:
        terms, frame = self.sample.terms, self.sample.frame
        if self._levels(name) == [0, 1] or terms.is_factor(name) or frame[name].dtype == "category":
            return self.contrast(name, "difference", None, at)
        if jumps := slopes.has_jump(terms, frame, name):
            steps = slopes.plateaus(terms, frame, name)
            is_flat = not any(map(np.any, self._direction(name, {}, aside=True)))
            if is_flat and 1 < len(steps) <= MOST_VALUES:
                table = self.contrast(name, "difference", steps, at)
                labels = [f"{step:g} vs {steps[0]:g}" for step in steps[1:]]
                each = len(self.sample.family.levels) or 1
                return table.assign(contrast=np.resize(np.repeat(labels, each), len(table)))
            warn(
                f"The formula has a step in {name!r}, and the slope leaves that jump out. For the "
                f"whole effect, use fit.contrast({name!r}, values=[...])."
            )
        grid = self._grid(at)
        rows = [self._averaged(s, along=self._direction(name, s, jumps)) for s in grid]
        return self._labelled([{"term": name, "contrast": "slope", **s} for s in grid], rows)

    def effects(self, variables: str | Sequence[str] | None, at: At) -> pd.DataFrame:
        variables = self.sample.terms.columns if variables is None else variables
        names = [variables] if isinstance(variables, str) else list(variables)
        if not names:
            raise GeeError("The model has no variables, so it has no marginal effects.")
        return pd.concat([self._effect(name, at) for name in names], ignore_index=True)
