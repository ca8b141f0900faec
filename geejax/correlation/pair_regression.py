"""A regression for the correlation of each pair of rows, from a formula, function or matrix."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Array

from geejax.correlation.binding import Binding, WorkingCorrelation, check_pairs, check_parameters
from geejax.correlation.structure import Structure
from geejax.data import formulas
from geejax.data.basis import checked_basis
from geejax.data.clock import Clock
from geejax.data.dates import without_zone
from geejax.data.frames import numbers
from geejax.data.schedule import Schedule
from geejax.errors import GeeError, choose, listing
from geejax.families.links import IDENTITY
from geejax.tensors import linalg
from geejax.tensors.blocks import Layout

_CALL = re.compile(r"([^\W\d]\w*)\s*\(\s*(?:`([^`]+)`|([^()`]*?))\s*\)")
_MOST_CALLS = 60  # terms multiply out, so the text must be short in helper calls

Helper = Callable[[pd.Series, np.ndarray, np.ndarray], np.ndarray | pd.Categorical]
PairDesign = tuple[np.ndarray, list[str]]  # X₃, with a row for each pair, and its columns' names
PairFunction = Callable[[pd.DataFrame, pd.DataFrame], object]


def _same(column: pd.Series, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    codes = pd.factorize(column)[0]
    return (codes[left] == codes[right]).astype(float)


def _absdiff(column: pd.Series, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Dates differ by days, also where they are text."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        dates = Clock.read(column).local
        column = column if dates is None else pd.Series(dates, column.index, name=column.name)
    if column.dtype.kind in "mM":
        moments = without_zone(column)
        column = (moments - moments.min()) / pd.Timedelta(days=1)
    values = numbers(column)
    return np.abs(values[left] - values[right])


def _both(column: pd.Series, left: np.ndarray, right: np.ndarray) -> np.ndarray | pd.Categorical:
    """1 if both rows are true; for other values, a factor of the one that both share."""
    if column.dtype.kind in "biuf" and column.isin([0, 1]).all():
        values = column.to_numpy(float)
        return values[left] * values[right]
    codes, levels = pd.factorize(column, sort=True)
    shared = np.where(codes[left] == codes[right], codes[left] + 1, 0)
    names = ["(differ)", *map(str, levels)]
    return pd.Categorical.from_codes(shared, names).remove_unused_categories()


def _pair(column: pd.Series, left: np.ndarray, right: np.ndarray) -> pd.Categorical:
    codes, levels = pd.factorize(column, sort=True)
    low, high = np.minimum(codes[left], codes[right]), np.maximum(codes[left], codes[right])
    index, kinds = pd.factorize(low * len(levels) + high, sort=True)
    names = [f"{levels[kind // len(levels)]}, {levels[kind % len(levels)]}" for kind in kinds]
    return pd.Categorical.from_codes(index, names)


HELPERS: dict[str, Helper] = {"same": _same, "absdiff": _absdiff, "both": _both, "pair": _pair}


def parse(text: str) -> tuple[formulas.Terms, dict[str, tuple[Helper, str]]]:
    """The formula over helper columns, and what each is made of. No Python is evaluated."""
    calls: dict[str, tuple[Helper, str]] = {}

    def quote(match: re.Match[str]) -> str:
        column = match[2] or match[3]
        calls[f"{match[1]}({column})"] = (choose("pair helper", match[1], HELPERS), column)
        return f"`{match[1]}({column})`"

    quoted, rest = _CALL.sub(quote, text), _CALL.sub("@", text).strip().removeprefix("~")
    stray = re.search(r"[^\s@01+\-*:()]+|@\s*[(@01]|\*\s*\*", rest)
    if stray or "@" in text or rest.count("@") > _MOST_CALLS or rest.count("*") > 6:
        raise GeeError(
            f"Cannot read the pair formula {text!r}. It joins 0, 1 and the helpers "
            f"{listing(HELPERS)} with +, -, : and *, as in '1 + same(side) + absdiff(t)'."
        )
    return formulas.parse(quoted, list(calls), {})[1], calls


def _from_formula(text: str, frame: pd.DataFrame, schedule: Schedule) -> PairDesign:
    terms, calls = parse(text)
    left, right = map(schedule.original, schedule.pairs())
    columns = {name: helper(frame[column], left, right) for name, (helper, column) in calls.items()}
    terms, design = terms.build(pd.DataFrame(columns, index=pd.RangeIndex(len(left))))
    return design, terms.names


def _as_design(design: object) -> PairDesign:
    labelled = isinstance(design, dict | pd.DataFrame | pd.Series)
    try:
        table = pd.DataFrame(design if labelled else np.asarray(design))
        values = table.to_numpy(float)
    except (ValueError, TypeError) as error:
        raise GeeError(f"A pair design must be a matrix of numbers: {error}") from error
    return values, [name if isinstance(name, str) else f"alpha{name}" for name in table.columns]


def _from_function(function: PairFunction, frame: pd.DataFrame, schedule: Schedule) -> PairDesign:
    left, right = (frame.iloc[schedule.original(rows)] for rows in schedule.pairs())
    result = function(left.reset_index(drop=True), right.reset_index(drop=True))
    if isinstance(result, list | tuple):
        result = np.column_stack([np.broadcast_to(part, len(left)) for part in result])
    design, names = _as_design(result)
    if len(design) != len(left):
        raise GeeError(
            f"The pair function returned {len(design)} rows for {len(left)} pairs. "
            "It gets two frames with one row a pair, and must return one row a pair."
        )
    return design, names


def _from_matrix(matrix: object, schedule: Schedule) -> PairDesign:
    """One cluster's pairs over all the times, or every cluster's, stacked in data order."""
    design, names = _as_design(matrix)
    left, right = schedule.pairs()
    times = schedule.n_visits
    if len(design) == len(left):
        rows = schedule.original(np.arange(len(schedule.cluster)))
        first_seen = np.minimum.reduceat(rows, schedule.starts)
        stacked = np.argsort(first_seen[schedule.cluster[left]], kind="stable")
        return design[np.argsort(stacked)], names
    if len(design) != times * (times - 1) // 2:
        raise GeeError(
            f"The pair design has {len(design)} rows. It needs {times * (times - 1) // 2} for the "
            f"pairs of {times} times, or {len(left)} for the pairs of all clusters, stacked."
        )
    schedule.require_distinct("a pair design shared by all clusters")
    j, k = schedule.visit[left].astype(np.int64), schedule.visit[right]
    return design[j * times - j * (j + 1) // 2 + k - j - 1], names


@dataclass(frozen=True)
class PairRegression(Structure):
    """A regression g₃(ρ) = X₃α for the pairs' correlations: Yan and Fine (4)."""

    @property
    def linear(self) -> bool:
        return self.link == IDENTITY

    def correlations(self, alpha: Array, layout: Layout, n: int) -> Array:
        assert layout.pairs is not None
        linked = linalg.mix(alpha[None], layout.pairs.reshape(len(alpha), 1, -1))
        return self.link.inverse(linalg.stored(linked).reshape(layout.pairs.shape[1:]))


@dataclass(frozen=True, eq=False)
class _Pairs(WorkingCorrelation):
    source: Any
    name = "pairs"

    @property
    def reads_every_column(self) -> bool:  # type: ignore[override]
        return callable(self.source)

    def reads(self) -> Sequence[str]:
        if not isinstance(self.source, str):
            return ()
        return [column for _, column in parse(self.source)[1].values()]

    def bind(self, schedule: Schedule, frame: pd.DataFrame) -> Binding:
        check_pairs(schedule, self.name)
        if isinstance(self.source, str):
            design, names = _from_formula(self.source, frame, schedule)
        elif callable(self.source):
            design, names = _from_function(self.source, frame, schedule)
        else:
            design, names = _from_matrix(self.source, schedule)
        check_parameters(len(names), "The pair design")
        check_pairs(schedule, self.name, len(names))
        checked_basis(design, names, "pair design")
        return Binding(PairRegression(len(names)), names, pairs=design)


def pairs(design: Any) -> WorkingCorrelation:
    """A regression model for the correlation of each pair of rows.

    `design` is a formula of the helpers `same`, `absdiff`, `both` and `pair`; a matrix
    with pairs in the order (1,2), (1,3), ..., (2,3), ..., for one cluster or for all of
    them stacked; or a function of two frames that hold each pair's left and right rows.
    """
    if isinstance(design, str):
        parse(design)
    return _Pairs(design)
