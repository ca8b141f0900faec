"""The columns with a role of their own: outcome, offset, exposure, trials and weights."""

import itertools
from collections.abc import Mapping

import numpy as np
import pandas as pd

from geejax.data.frames import numbers, refuse_rows
from geejax.data.schedule import Schedule
from geejax.errors import GeeError, warn
from geejax.families.family import Family
from geejax.families.rows import Outcome
from geejax.packing.columns import total_offset


def read_outcome(
    family: Family, column: pd.Series, trials: pd.Series | None, dtype: object = None
) -> tuple[Family, Outcome]:
    """`Family.read`, or with `trials` the counts of successes."""
    if trials is None:
        return family.read(column, dtype)
    name, values, count = str(column.name), numbers(column), _positive(trials)
    refuse_rows(column, (values < 0) | (values > count), "must lie between 0 and trials=")
    fractions = values.max() <= 1 and (values % 1).any()
    if fractions and np.allclose(values * count, np.round(values * count)):
        raise GeeError(
            f"With trials=, {name!r} must count the successes, but it holds proportions. "
            "Multiply it by the trials, or pass them as weights=."
        )
    return family, Outcome(name, values)


def _positive(column: pd.Series, cure: str = "") -> np.ndarray:
    values = numbers(column)
    refuse_rows(column, values <= 0, "must be positive", cure)
    return values


def read(
    given: Mapping[str, pd.Series], in_formula: np.ndarray | None, index: pd.Index
) -> dict[str, np.ndarray]:
    """The checked values of each role. The formula's offset() terms join the offset."""
    cure = "Weights cannot be negative; a zero drops its row."
    cures = {"exposure": "Drop the rows with no exposure."}
    values = {
        name: numbers(column) if name == "offset" else _positive(column, cures.get(name, cure))
        for name, column in given.items()
    }
    if in_formula is not None:
        terms = numbers(pd.Series(in_formula.sum(1), index, name="offset()"))
        values["offset"] = terms + values.get("offset", 0)
    return values


def read_offset(
    given: Mapping[str, pd.Series], in_formula: np.ndarray | None, index: pd.Index
) -> np.ndarray | None:
    """The sum of the offset, the log exposure and the formula's offset() terms."""
    values = read(given, in_formula, index)
    return total_offset(values.get("offset"), values.get("exposure"))


def offset_parts(
    given: Mapping[str, pd.Series], in_formula: np.ndarray | None, index: pd.Index
) -> dict[str, np.ndarray]:
    """What an offset, an exposure and the formula's offset() terms each add to the predictor."""
    parts = {
        name: read_offset({name: given[name]}, None, index)
        for name in ("exposure", "offset")
        if name in given
    }
    parts["offset()"] = read_offset({}, in_formula, index)
    return {name: part for name, part in parts.items() if part is not None}


def warn_if_repeated(
    given: Mapping[str, pd.Series], in_formula: np.ndarray | None, index: pd.Index
) -> None:
    parts = offset_parts(given, in_formula, index)
    for one, other in itertools.combinations(parts, 2):
        if parts[one].any() and np.allclose(parts[one], parts[other]):
            warn(f"The {one} and the {other} are the same, so it is counted twice. Give only one.")


def require_even(sampling: np.ndarray, schedule: Schedule, corr: str) -> None:
    """Under a working correlation, a cluster has one sampling weight."""
    ordered = sampling[schedule.original(np.arange(len(sampling)))]
    varies = np.abs(ordered / ordered[schedule.starts[schedule.cluster]] - 1) > 1e-12
    if varies.any() and corr != "independence":
        cluster = schedule.labels[schedule.cluster[varies.argmax()]]
        raise GeeError(
            f"The sampling weights vary within cluster {cluster}. Under {corr} they must be "
            'constant within a cluster; weights by row need corr="independence".'
        )
