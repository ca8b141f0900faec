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

OFFSETS = ("offset", "exposure")  # the other roles are weights, in which a zero drops its row


def read_outcome(
    family: Family, column: pd.Series, trials: pd.Series | None, dtype: object = None
) -> tuple[Family, Outcome]:
    """The outcome as its family reads it, or with `trials`, as counts of successes."""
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


def _checked(role: str, column: pd.Series) -> np.ndarray:
    if role == "exposure":
        return _positive(column, "Drop the rows with no exposure.")
    cure = "Weights cannot be negative; a zero drops its row."
    return numbers(column) if role == "offset" else _positive(column, cure)


def read(
    roles: Mapping[str, pd.Series], offsets: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """The checked values of each role. Of the `offset_parts`, the formula's joins the offset."""
    values = {role: _checked(role, column) for role, column in roles.items()}
    if "offset()" in offsets:
        values["offset"] = offsets["offset()"] + values.get("offset", 0)
    return values


def offset_parts(
    roles: Mapping[str, pd.Series], in_formula: np.ndarray | None, index: pd.Index
) -> dict[str, np.ndarray]:
    """What an offset, an exposure and the formula's offset() terms each add to the predictor."""
    parts = {}
    if "exposure" in roles:
        parts["exposure"] = np.log(_checked("exposure", roles["exposure"]))
    if "offset" in roles:
        parts["offset"] = numbers(roles["offset"])
    if in_formula is not None:
        parts["offset()"] = numbers(pd.Series(in_formula.sum(1), index, name="offset()"))
    return parts


def warn_if_repeated(parts: Mapping[str, np.ndarray]) -> None:
    """Warn if two of the `offset_parts` are one offset, given twice."""
    for one, other in itertools.combinations(parts, 2):
        if parts[one].any() and np.allclose(parts[one], parts[other]):
            warn(f"The {one} and the {other} are the same, so it is counted twice. Give only one.")


def require_even(sampling: np.ndarray, schedule: Schedule, corr: str) -> None:
    """Under a working correlation, a cluster has one sampling weight."""
    ordered = sampling[schedule.original(slice(None))]
    varies = np.abs(ordered / ordered[schedule.starts[schedule.cluster]] - 1) > 1e-12
    if varies.any() and corr != "independence":
        cluster = schedule.labels[schedule.cluster[varies.argmax()]]
        raise GeeError(
            f"The sampling weights vary within cluster {cluster}. Under {corr} they must be "
            'constant within a cluster; weights by row need corr="independence".'
        )
