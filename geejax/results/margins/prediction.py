"""Predicted means, for the rows of a fit or for new data coded in the same way."""

from collections.abc import Hashable, Mapping, Sequence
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
    sample: Sample, frame: pd.DataFrame, columns: Mapping[str, pd.Series]
) -> dict[str, np.ndarray]:
    """The parts of these rows' offset: from the formula, and from offset or exposure columns."""
    in_formula = sample.offset_terms.rebuild(frame) if sample.offset_terms else None
    return roles.offset_parts(columns, in_formula, frame.index)


def _counted_once(sample: Sample, parts: Mapping[str, np.ndarray]) -> list[np.ndarray]:
    """The offset's parts, less any that the fit already has under another name."""
    fitted = {name: parts[name] for name in parts if name in (*sample.offset_columns, "offset()")}
    added = {name: part for name, part in parts.items() if name not in fitted}
    for other in fitted.values():
        added = {name: part for name, part in added.items() if not np.allclose(part, other)}
    if fitted and added:
        warn(
            f"The fit has its own {listing(fitted)}, and {listing(added)}= is applied on top of "
            "it. To predict at another exposure or offset, change that column of the new data."
        )
    return [*fitted.values(), *added.values()]


def labelled(
    sample: Sample, labels: Sequence[Mapping[str, object]], levels: Sequence[Hashable]
) -> pd.DataFrame:
    """The first columns of a table of margins. Each label is repeated for any levels."""
    name = sample.outcome.name if "level" in labels[0] else "level"
    return pd.DataFrame([{**row, name: level} for row in labels for level in levels] or labels)


@dataclass(frozen=True)
class Predictor:
    """Predictions from a fit, with delta-method intervals under one `cov`, `df` and `level`."""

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

    def covariance(self, gradients: np.ndarray) -> np.ndarray:
        """Of functions of the parameters with these gradients."""
        rows, matrix = self.report.covering(gradients, self.cov)
        return rows[0] @ matrix[0] @ rows[0].T

    def _new_rows(self, table: Table, passed: dict[str, Column]) -> tuple[np.ndarray, Predictors]:
        """Which rows of new data are complete, and their design and offset."""
        sample = self.sample
        for name, column in sample.offset_columns.items():
            if column is None and name not in passed:
                raise GeeError(f"The fit took its {name} as an array, so pass {name}= here too.")
        options = {**sample.offset_columns, **passed}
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
        self, data: object, scale: str, interval: bool, **options: Column | None
    ) -> pd.Series | pd.DataFrame:
        """`options` are the new data's offset and exposure."""
        sample, model, outcome = self.sample, self.report.solved.model, self.sample.outcome.name
        link = choose("scale", scale, {"response": model.link, "link": None})
        passed = {name: value for name, value in options.items() if value is not None}
        if data is not None:
            table = Table(data)
            index = pd.RangeIndex(len(table)) if table.index is None else table.index
            keep, rows = self._new_rows(table, passed)
        elif passed:
            raise GeeError("offset= and exposure= go with new data. Pass the data too.")
        else:
            known = ~sample.lacking() if sample.stand_ins else slice(None)
            index, keep = sample.index, sample.frame.index[known]
            rows = Predictors(sample.terms.rebuild(sample.frame)[known], sample.total_offset[known])
        columns, inference = {}, self.table if interval else None
        for name, values in model.family.predictions(link, self.beta, rows, inference).items():
            full = np.full((len(index), *values.shape[1:]), np.nan)
            full[keep] = values
            columns[name] = sample.family.labelled(full, index, "predicted", outcome, not link)
        return pd.concat(columns, axis=1) if interval else columns["estimate"]
