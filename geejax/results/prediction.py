"""Predictions and marginal quantities, with delta-method errors by autodiff."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array

from geejax.data.frames import Table, numbers, settled
from geejax.errors import GeeError, choose, unknown
from geejax.inference import significance
from geejax.model.links import IDENTITY, MEAN_LINKS, ModelLink
from geejax.packing import roles
from geejax.packing.long import Sample
from geejax.runtime.report import Report

MOST_VALUES = 20  # a numeric variable with more values has no natural levels
CONTRASTS = {"difference": IDENTITY, "ratio": MEAN_LINKS["log"], "odds-ratio": MEAN_LINKS["logit"]}


@partial(jax.jit, static_argnums=0)
def _inverse(link: ModelLink, eta: Array) -> Array:
    return link.function(eta)


@partial(jax.jit, static_argnums=(0, 1))
def _average(
    link: ModelLink, onto: ModelLink, beta: Array, x: Array, offset: Array, weight: Array, dx: Any
) -> tuple[Array, Array]:
    """The linked average of the mean, or of its slope along `dx`, and its gradient in β."""

    def value(beta: Array) -> Array:
        mean, slope = link.with_slope(x @ beta + offset)
        return onto.forward(weight @ (mean if dx is None else slope * (dx @ beta)))

    return jax.value_and_grad(value)(beta)


@dataclass(frozen=True)
class Predictor:
    """A fit, with the choices that every table of it follows."""

    report: Report
    sample: Sample
    cov: Any
    df: Any
    level: float

    @property
    def beta(self) -> np.ndarray:
        return self.report.solved.estimates[0, self.report.solved.part("mean")]

    def table(self, values: Any, gradients: Any) -> pd.DataFrame:
        """Inference for functions of the parameters with these values and gradients."""
        rows, matrix = self.report.covering(np.array(gradients), self.cov)
        error = significance.root(((rows @ matrix[0]) * rows).sum(1))
        df = self.report.degrees(rows, self.cov, self.df)[0]
        return pd.DataFrame(significance.columns(np.array(values), error, df, self.level))

    def _new_rows(
        self, data: Any, given: Mapping[str, Any]
    ) -> tuple[pd.Index, np.ndarray, Any, Any]:
        sample, table = self.sample, Table(data)
        options = {name: value for name, value in given.items() if value is not None}
        for name, column in sample.offset_columns.items():
            if options.setdefault(name, column) is None:
                raise GeeError(f"The fit took its {name} as an array, so pass {name}= here too.")
        extra = {name: table.option(name, value) for name, value in options.items()}
        parts = [part for part in (sample.terms, sample.offset_terms) if part]
        frame = table.frame(dict.fromkeys(name for part in parts for name in part.columns))
        keep = frame.notna().all(axis=1).to_numpy(copy=True)
        for values in extra.values():
            keep &= values.notna().to_numpy()
        frame = pd.DataFrame({n: settled(frame[n][keep]) for n in frame}, index=frame.index[keep])
        index = pd.RangeIndex(len(table)) if table.index is None else table.index
        if not keep.any():
            return index, keep, np.empty((0, len(self.beta))), None
        in_formula = None if sample.offset_terms is None else sample.offset_terms.rebuild(frame)
        extra = {name: settled(values[keep]) for name, values in extra.items()}
        offset = roles.read_offset(extra, in_formula, frame.index)
        return index, keep, sample.terms.rebuild(frame), offset

    def predict(self, data: Any, scale: str, interval: bool, given: Mapping[str, Any]) -> Any:
        sample = self.sample
        link = choose("scale", scale, {"response": self.report.solved.model.link, "link": IDENTITY})
        if data is not None:
            index, keep, design, offset = self._new_rows(data, given)
        elif any(value is not None for value in given.values()):
            raise GeeError("offset= and exposure= go with new data. Pass the data too.")
        else:
            index, keep, offset = sample.index, sample.frame.index, sample.offset
            design = sample.terms.rebuild(sample.frame)
        eta = design @ self.beta + (0 if offset is None else offset)

        def placed(values: Any) -> np.ndarray:
            full = np.full(len(index), np.nan)
            full[keep] = values
            return full

        def linked(values: Any) -> np.ndarray:
            with jax.enable_x64():
                return placed(_inverse(link, np.asarray(values)))

        if not interval:
            return pd.Series(linked(eta), index, name="predicted")
        table = self.table(eta, design)
        with jax.enable_x64():
            slope = np.abs(link.with_slope(jax.numpy.asarray(eta))[1])
        ends = np.sort([linked(table["conf_low"]), linked(table["conf_high"])], 0)
        columns = {
            "estimate": linked(eta),
            "std_error": placed(slope * table["std_error"].to_numpy()),
        }
        return pd.DataFrame({**columns, "conf_low": ends[0], "conf_high": ends[1]}, index)

    def _levels(self, name: str) -> list[Any] | None:
        """The values that a factor, a switch or a variable with few values takes."""
        if name not in self.sample.terms.columns:
            raise unknown("variable", name, self.sample.terms.columns)
        column = self.sample.frame[name]
        if isinstance(column.dtype, pd.CategoricalDtype):
            return list(column.cat.categories)
        values = np.unique(column).tolist()
        return values if len(values) <= MOST_VALUES or self._is_factor(name) else None

    def _is_factor(self, name: str) -> bool:
        return self.sample.terms.is_factor(name)

    def _grid(self, at: Any) -> list[dict[str, Any]]:
        at = [] if at is None else [at] if isinstance(at, str) else at
        values: dict[str, Any] = {}
        for name, given in (at if isinstance(at, Mapping) else dict.fromkeys(at)).items():
            levels = self._levels(name)
            if given is None and levels is None:
                raise GeeError(f"{name!r} has many values. Name some, as in {{{name!r}: [0, 1]}}.")
            values[name] = levels if given is None else list(given) if np.ndim(given) else [given]
        return [dict(zip(values, row, strict=True)) for row in itertools.product(*values.values())]

    def _standardised(
        self, setting: Mapping[str, Any], onto: ModelLink = IDENTITY, slope_in: str | None = None
    ) -> np.ndarray:
        """The average over the fit's rows with some variables set, and then its gradient."""
        sample = self.sample
        frame, dx = sample.frame.assign(**setting), None
        if slope_in is not None:  # formulas are not JAX code, so the design is differenced
            values = numbers(frame[slope_in])
            step = 1e-6 * (numbers(sample.frame[slope_in]).std() or 1)
            low, high = numbers(sample.frame[slope_in]).min(), numbers(sample.frame[slope_in]).max()
            above = np.where(values <= high, np.minimum(values + step, high), values + step)
            below = np.where(values >= low, np.maximum(values - step, low), values - step)
            ends = [sample.terms.rebuild(frame.assign(**{slope_in: v})) for v in (above, below)]
            dx = (ends[0] - ends[1]) / (above - below)[:, None]
        weight = np.ones(len(frame)) if sample.sampling is None else sample.sampling
        offset = np.zeros(len(frame)) if sample.offset is None else sample.offset
        arguments = (self.beta, sample.terms.rebuild(frame), offset, weight / weight.sum(), dx)
        with jax.enable_x64():
            return np.append(
                *map(np.asarray, _average(self.report.solved.model.link, onto, *arguments))
            )

    def _labelled(self, labels: list[dict[str, Any]], rows: list[np.ndarray]) -> pd.DataFrame:
        stacked = np.array(rows)
        return pd.concat([pd.DataFrame(labels), self.table(stacked[:, 0], stacked[:, 1:])], axis=1)

    def means(self, at: Any) -> pd.DataFrame:
        grid = self._grid(at)
        table = self._labelled(grid, [self._standardised(setting) for setting in grid])
        return table.drop(columns=["statistic", "p_value"])

    def contrast(self, variable: str, kind: str, values: Any, at: Any) -> pd.DataFrame:
        onto, labels, rows = choose("kind", kind, CONTRASTS), [], []
        reference, *others = (row[variable] for row in self._grid({variable: values}))
        if not others:
            raise GeeError(f"A contrast needs at least two values of {variable!r}.")
        for setting in self._grid(at):
            base = self._standardised({**setting, variable: reference}, onto)
            for other in others:
                labels.append({"term": variable, "contrast": f"{other} vs {reference}", **setting})
                rows.append(self._standardised({**setting, variable: other}, onto) - base)
        if not np.isfinite(rows).all():
            raise GeeError(f"The {kind} is undefined: an average prediction is outside its range.")
        table = self._labelled(labels, rows)
        if onto is not IDENTITY:
            for name in ("estimate", "conf_low", "conf_high"):
                table[name] = np.exp(table[name])
            table["std_error"] *= table["estimate"]
        return table

    def effects(self, variables: Any, at: Any) -> pd.DataFrame:
        variables = self.sample.terms.columns if variables is None else variables
        tables = []
        for name in [variables] if isinstance(variables, str) else variables:
            if self._levels(name) == [0, 1] or self._is_factor(name):
                tables.append(self.contrast(name, "difference", None, at))
                continue
            grid = self._grid(at)
            labels = [{"term": name, "contrast": "slope", **setting} for setting in grid]
            tables.append(
                self._labelled(labels, [self._standardised(s, slope_in=name) for s in grid])
            )
        if not tables:
            raise GeeError("The model has no variables, so it has no marginal effects.")
        return pd.concat(tables, ignore_index=True)
