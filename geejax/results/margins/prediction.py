"""Predictions, for the rows of the fit or for new ones read in the same way."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array
from scipy.special import expit

from geejax.data.frames import Table, settled
from geejax.errors import GeeError, choose, listing, warn
from geejax.families.links import IDENTITY, ModelLink
from geejax.fitted.report import Report
from geejax.inference import significance
from geejax.inference.covariances import Cov
from geejax.inference.degrees import Df
from geejax.options.record import Column
from geejax.packing import roles
from geejax.packing.sample import Sample
from geejax.results import odds
from geejax.runtime.runner import once

_ENDS = ("conf_low", "conf_high")


class Rows(NamedTuple):
    """What the mean model needs of some rows."""

    design: np.ndarray
    offset: np.ndarray


def _mean_and_slope(link: ModelLink, eta: Array) -> tuple[Array, Array]:
    return jax.jvp(link.function, (eta,), (jnp.ones_like(eta),))


def _limit(
    link: ModelLink, end: np.ndarray, eta: np.ndarray, mean: np.ndarray, slope: np.ndarray
) -> np.ndarray:
    """The mean at an interval's end. Under a power link, one that passes η = 0 gives 0 or ∞."""
    found, direction = once(_mean_and_slope, (link,), end)[0], np.sign(slope * (end - eta))
    broken = (end * eta <= 0) & ~((found - mean) * direction >= 0)
    return np.where(broken, np.where(direction * mean < 0, 0, np.copysign(np.inf, mean)), found)


def offsets(
    sample: Sample, frame: pd.DataFrame, given: Mapping[str, pd.Series]
) -> dict[str, np.ndarray]:
    in_formula = sample.offset_terms.rebuild(frame) if sample.offset_terms else None
    return roles.offset_parts(given, in_formula, frame.index)


def _counted_once(sample: Sample, parts: Mapping[str, np.ndarray]) -> list[np.ndarray]:
    """Without an offset or exposure that the fit already has under another name."""
    own = {name: parts[name] for name in parts if name in (*sample.offset_columns, "offset()")}
    added = {
        name: part
        for name, part in parts.items()
        if name not in own and not any(np.allclose(part, other) for other in own.values())
    }
    if own and added:
        warn(
            f"The fit has its own {listing(own)}, and {listing(added)}= is applied on top of it. "
            "To predict at another exposure or offset, change that column of the new data."
        )
    return [*own.values(), *added.values()]


@dataclass(frozen=True)
class Predictor:
    """A fit, with the choices that every table of it follows."""

    report: Report
    sample: Sample
    cov: Cov | None
    df: Df | None
    level: float

    @property
    def beta(self) -> np.ndarray:
        return self.report.solved.estimates[0, self.report.solved.part("mean")]

    def table(self, values: np.ndarray, gradients: np.ndarray) -> pd.DataFrame:
        """Inference for functions of the parameters with these values and gradients."""
        rows, matrix = self.report.covering(gradients, self.cov)
        error = significance.root(((rows[0] @ matrix[0]) * rows[0]).sum(1))
        df = self.report.degrees(gradients, self.cov, self.df)[0]
        return pd.DataFrame(significance.columns(values, error, df, self.level))

    def own_rows(self) -> Rows:
        sample = self.sample
        offset = np.zeros(len(sample.frame)) if sample.offset is None else sample.offset
        return Rows(sample.terms.rebuild(sample.frame), offset)

    def _new_rows(self, table: Table, given: Mapping[str, Column]) -> tuple[np.ndarray, Rows]:
        """Which rows are complete, and those rows."""
        sample = self.sample
        for name, column in sample.offset_columns.items():
            if column is None and name not in given:
                raise GeeError(f"The fit took its {name} as an array, so pass {name}= here too.")
        options = {**sample.offset_columns, **given}
        extra = {name: table.option(name, value) for name, value in options.items()}
        parts = [part for part in (sample.terms, sample.offset_terms) if part]
        if borrowed := [text for part in parts for text in part.borrowed(sample.frame)]:
            warn(
                f"{listing(borrowed)} holds values for the rows of the fit, which do not follow "
                "new data. Make them a column of the data."
            )
        frame = table.frame(dict.fromkeys(name for part in parts for name in part.columns))
        keep = frame.notna().all(axis=1).to_numpy(copy=True)
        for values in extra.values():
            keep &= values.notna().to_numpy()
        if not keep.any():
            return keep, Rows(np.empty((0, len(sample.terms.names))), np.empty(0))
        frame = pd.DataFrame({n: settled(frame[n][keep]) for n in frame}, index=frame.index[keep])
        extra = {name: settled(values[keep]) for name, values in extra.items()}
        offset = sum(_counted_once(sample, offsets(sample, frame, extra)), np.zeros(len(frame)))
        return keep, Rows(sample.terms.rebuild(frame), offset)

    def _columns(self, rows: Rows, link: ModelLink, interval: bool) -> dict[str, np.ndarray]:
        eta = rows.design @ self.beta + rows.offset
        mean, slope = once(_mean_and_slope, (link,), eta)
        if not interval:
            return {"estimate": mean}
        table = self.table(eta, rows.design)
        ends = [_limit(link, table[end].to_numpy(), eta, mean, slope) for end in _ENDS]
        error = np.abs(slope) * table["std_error"].to_numpy()
        return {
            "estimate": mean,
            "std_error": error,
            **dict(zip(_ENDS, np.sort(ends, 0), strict=True)),
        }

    def _by_level(self, rows: Rows, linked: bool, interval: bool) -> dict[str, np.ndarray]:
        """Each is (rows, levels). A probability's interval is made on the logit scale."""
        model = self.report.solved.model
        static = (model.family, model.link if linked else None, interval)
        values, gradients = once(odds.by_level, static, self.beta, *rows)
        if not interval:
            return {"estimate": values}
        table = self.table(np.zeros(values.size), gradients.reshape(-1, len(self.beta)))
        error, *steps = (table[n].to_numpy().reshape(values.shape) for n in ("std_error", *_ENDS))
        ends = [values + step for step in steps]
        if linked:
            rest = np.maximum(1 - values, 1e-15)
            ends = [expit(np.log(values / rest) + step / (values * rest)) for step in steps]
        return {"estimate": values, "std_error": error, **dict(zip(_ENDS, ends, strict=True))}

    def predict(
        self, data: object, scale: str, interval: bool, given: Mapping[str, Column]
    ) -> pd.Series | pd.DataFrame:
        link = choose("scale", scale, {"response": self.report.solved.model.link, "link": IDENTITY})
        if data is not None:
            table = Table(data)
            index = pd.RangeIndex(len(table)) if table.index is None else table.index
            keep, rows = self._new_rows(table, given)
        elif given:
            raise GeeError("offset= and exposure= go with new data. Pass the data too.")
        else:
            index, keep, rows = self.sample.index, self.sample.frame.index, self.own_rows()
        if by_level := self.report.solved.model.is_categorical:
            columns = self._by_level(rows, scale == "response", interval)
            levels = odds.level_labels(self.sample, of_predictors=scale == "link")
            labels = pd.MultiIndex.from_product([list(columns), levels])
        else:
            columns = self._columns(rows, link, interval)
            labels = pd.Index(list(columns))
        values = np.full((len(index), len(labels)), np.nan)
        values[keep] = np.column_stack(list(columns.values()))
        found = pd.DataFrame(values, index, labels)
        if interval:
            return found
        return found["estimate"] if by_level else found["estimate"].rename("predicted")
