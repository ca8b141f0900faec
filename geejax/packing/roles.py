"""The columns with a role of their own: outcome, offset, exposure, trials and weights."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from geejax.data.frames import numbers, refuse_rows
from geejax.data.schedule import Schedule
from geejax.errors import GeeError, listing
from geejax.model.families import BINOMIAL, Family, admits
from geejax.model.spec import Model

NUMERIC = ("offset", "exposure", "trials", "weights", "sampling_weights")


class Outcome(NamedTuple):
    name: str
    values: np.ndarray  # a proportion, if there are trials
    event: str | None = None


def range_rule(family: Family) -> tuple[str, str]:
    """What a family asks of its outcomes, and what to do about others."""
    if np.isinf(family.upper):
        rule = f"must be {'at least' if family.closed else 'above'} {family.lower:g}"
    else:
        rule = f"must lie between {family.lower:g} and {family.upper:g}"
    cure = "Choose a family whose range holds them."
    if family == BINOMIAL:
        cure = (
            'For successes out of several trials, pass trials=; for counts, use family="poisson".'
        )
    return f"{rule} for the {family.name} family", cure


def read_outcome(model: Model, column: pd.Series, trials: pd.Series | None) -> Outcome:
    name, binary = str(column.name), (model.family.lower, model.family.upper) == (0, 1)
    if trials is not None and not binary:
        raise GeeError('trials= is for family="binomial". For counts over time, use exposure=.')
    if isinstance(column.dtype, pd.CategoricalDtype) and binary and trials is None:
        levels = column.cat.categories
        if len(levels) != 2:
            raise GeeError(
                f"A binary outcome needs two levels, but {name!r} has {len(levels)}: "
                f"{listing(map(repr, levels))}. Recode it."
            )
        return Outcome(name, column.cat.codes.to_numpy(float), str(levels[-1]))
    values = numbers(column)
    if trials is not None:
        count = _positive(trials)
        refuse_rows(column, (values < 0) | (values > count), "must lie between 0 and trials=")
        if (
            values.max() <= 1
            and (values % 1).any()
            and np.allclose(values * count, np.round(values * count))
        ):
            raise GeeError(
                f"With trials=, {name!r} must count the successes, but it holds proportions. "
                "Multiply it by the trials, or pass them as weights=."
            )
        return Outcome(name, values / count)
    refuse_rows(column, ~admits(model.family, values), *range_rule(model.family))
    return Outcome(name, values, ("True" if column.dtype.kind == "b" else "1") if binary else None)


def _positive(column: pd.Series, cure: str = "") -> np.ndarray:
    values = numbers(column)
    refuse_rows(column, values <= 0, "must be positive", cure)
    return values


def read_offset(
    given: Mapping[str, pd.Series], in_formula: np.ndarray | None, index: pd.Index
) -> np.ndarray | None:
    """The sum of the offset, the log exposure and the formula's offset() terms."""
    parts = []
    if in_formula is not None:
        parts.append(numbers(pd.Series(in_formula.sum(1), index, name="offset()")))
    if "offset" in given:
        parts.append(numbers(given["offset"]))
    if "exposure" in given:
        parts.append(np.log(_positive(given["exposure"], "Drop the rows with no exposure.")))
    return np.sum(parts, 0) if parts else None


def read_precision(given: Mapping[str, pd.Series]) -> np.ndarray | None:
    cure = "Weights cannot be negative; a zero drops its row."
    parts = [_positive(given[name], cure) for name in ("trials", "weights") if name in given]
    return np.prod(parts, 0) if parts else None


def read_sampling(
    column: pd.Series | None, schedule: Schedule, corr: str
) -> tuple[np.ndarray | None, bool]:
    """Sampling weights scaled to mean 1, and whether they vary within clusters."""
    if column is None:
        return None, False
    values = _positive(column)
    ordered = values[schedule.original(np.arange(len(values)))]
    varies = np.abs(ordered / ordered[schedule.starts[schedule.cluster]] - 1) > 1e-12
    if varies.any() and corr != "independence":
        cluster = schedule.labels[schedule.cluster[varies.argmax()]]
        raise GeeError(
            f"The sampling weights vary within cluster {cluster}. Under {corr} they must be "
            'constant within a cluster; weights by row need corr="independence".'
        )
    return values / values.mean(), bool(varies.any())
