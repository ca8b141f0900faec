"""The columns with a role of their own: outcome, offset, exposure, trials and weights."""

import itertools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from geejax.data.frames import numbers, refuse_rows
from geejax.data.schedule import Schedule
from geejax.equations.model import Model
from geejax.errors import GeeError, listing, warn
from geejax.families.family import BINOMIAL, Family, admits
from geejax.packing.columns import total_offset


class Outcome(NamedTuple):
    name: str
    values: np.ndarray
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
        return Outcome(name, values)
    if model.odds_ratios:
        refuse_rows(column, (values != 0) & (values != 1), "must be 0 or 1 to have odds ratios")
    refuse_rows(column, ~admits(model.family, values), *range_rule(model.family))
    return Outcome(name, values, ("True" if column.dtype.kind == "b" else "1") if binary else None)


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
