"""Predictions, for the rows of the fit or for new ones read in the same way."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from geejax.data.frames import Table, settled
from geejax.errors import GeeError, choose, listing, warn
from geejax.families.rows import Predictors
from geejax.fitted.report import Report
from geejax.inference import significance
from geejax.inference.covariances import Cov
from geejax.inference.degrees import Df
from geejax.options.record import Column
from geejax.packing import roles
from geejax.packing.sample import Sample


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

    def own_rows(self) -> Predictors:
        sample = self.sample
        offset = np.zeros(len(sample.frame)) if sample.offset is None else sample.offset
        return Predictors(sample.terms.rebuild(sample.frame), offset)

    def _new_rows(self, table: Table, given: Mapping[str, Column]) -> tuple[np.ndarray, Predictors]:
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
            return keep, Predictors(np.empty((0, len(sample.terms.names))), np.empty(0))
        frame = pd.DataFrame({n: settled(frame[n][keep]) for n in frame}, index=frame.index[keep])
        extra = {name: settled(values[keep]) for name, values in extra.items()}
        offset = sum(_counted_once(sample, offsets(sample, frame, extra)), np.zeros(len(frame)))
        return keep, Predictors(sample.terms.rebuild(frame), offset)

    def predict(
        self, data: object, scale: str, interval: bool, given: Mapping[str, Column]
    ) -> pd.Series | pd.DataFrame:
        link = choose("scale", scale, {"response": self.report.solved.model.link, "link": None})
        if data is not None:
            table = Table(data)
            index = pd.RangeIndex(len(table)) if table.index is None else table.index
            keep, rows = self._new_rows(table, given)
        elif given:
            raise GeeError("offset= and exposure= go with new data. Pass the data too.")
        else:
            index, keep, rows = self.sample.index, self.sample.frame.index, self.own_rows()
        family, outcome, columns = self.report.solved.model.family, self.sample.outcome.name, {}
        predictions = family.predictions(link, self.beta, rows, self.table if interval else None)
        for name, values in predictions.items():
            every = np.full((len(index), *values.shape[1:]), np.nan)
            every[keep] = values
            columns[name] = self.sample.family.labelled(
                every, index, "predicted", outcome, not link
            )
        return pd.concat(columns, axis=1) if interval else columns["estimate"]
