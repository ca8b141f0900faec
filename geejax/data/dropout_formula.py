"""The dropout formula: a logistic model for being seen, given that the visit before was."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from geejax.data import formulas
from geejax.data.basis import checked_basis
from geejax.data.frames import Table, settled
from geejax.data.schedule import Schedule
from geejax.errors import GeeError

_LAG = re.compile(r"`[^`]*`|(?<![\w.])lag\(\s*(`[^`]+`|(?:[^()]|\([^()]*\))*?)\s*\)")


class DropoutColumns(NamedTuple):
    """ξ = constant + slope · lag(y). Rows in which it is not known hold NaN."""

    constant: Float[np.ndarray, "N d"]
    slope: Float[np.ndarray, "N d"] | None = None


def quote_lags(text: str) -> str:
    """With each lag(column) as a quoted name."""
    return _LAG.sub(lambda m: m[0] if m[1] is None else f"`lag({m[1].strip('`')})`", text)


def previous_rows(schedule: Schedule) -> Int[np.ndarray, " N"]:
    """For each row of the input, the row of the visit before, or −1."""
    rows = schedule.original(np.arange(len(schedule.cluster)))
    previous = np.empty_like(rows)
    previous[rows] = np.where(schedule.position > 0, np.roll(rows, 1), -1)
    return previous


def describe_visit(schedule: Schedule, sorted_row: int) -> str:
    label = schedule.labels[schedule.cluster[sorted_row]]
    return f"Cluster {label} at time {schedule.time_label(sorted_row)}"


def require_monotone(schedule: Schedule, seen: Bool[np.ndarray, " N"]) -> None:
    """Everyone is seen at first, and nobody comes back."""
    schedule.require_distinct("dropout")
    seen, is_first = seen[schedule.original(slice(None))], schedule.position == 0
    if (unseen := is_first & ~seen).any():
        raise GeeError(
            f"{describe_visit(schedule, int(unseen.argmax()))} has no outcome, but dropout needs "
            f"the first visit to be seen ({unseen.sum():,} such clusters). Leave them out."
        )
    if (returns := ~is_first & seen & ~np.roll(seen, 1)).any():
        raise GeeError(
            f"{describe_visit(schedule, int(returns.argmax()))} returns after a missed visit "
            f"({returns.sum():,} such in all), but dropout weights need monotone dropout. Impute "
            "the gaps, or blank the outcomes that follow them."
        )


@dataclass(frozen=True)
class DropoutFormula:
    """Each lag(column) stands for a column of that name, which holds the previous visit's value."""

    text: str  # with those names quoted
    terms: formulas.Terms
    lags: Mapping[str, str | None]  # the column that each is the lag of; None: the outcome

    @staticmethod
    def parse(
        text: str, known: list[str], scope: Mapping[str, Any], outcome: str | None = None
    ) -> "DropoutFormula":
        """lag(y) is the outcome's, unless the outcome has another name and y is a column."""
        lags: dict[str, str | None] = {}
        for name in (match.strip("`") for match in _LAG.findall(text) if match):
            is_outcome = name == outcome or (name == "y" and (outcome is None or "y" not in known))
            if not is_outcome and name not in known:
                raise GeeError(
                    f"In the dropout formula, lag() takes the outcome or a column, not {name!r}."
                )
            lags[f"lag({name})"] = None if is_outcome else name
        quoted = quote_lags(text)
        terms = formulas.parse(quoted, [*known, *lags], scope)[1]
        if outcome in terms.columns:
            raise GeeError(
                f"The dropout formula holds {outcome}, which is unknown at a missed visit. "
                f"Use the previous visit's: lag({outcome})."
            )
        return DropoutFormula(quoted, terms, lags)

    def frame(self, table: Table, rows: pd.Index, previous: np.ndarray) -> pd.DataFrame:
        """What the formula reads of these rows of the table, but for the outcome."""
        plain = [name for name in self.terms.columns if name not in self.lags]
        frame = table.frame(plain).reindex(rows)
        for name, source in self.lags.items():
            if source is not None:
                values = table.column(source).iloc[np.asarray(rows)[previous]].set_axis(rows)
                frame[name] = values.where(previous >= 0)
        return frame

    @property
    def of_outcome(self) -> list[str]:
        return [name for name, source in self.lags.items() if source is None]

    def with_outcome(self, frame: pd.DataFrame, lagged: np.ndarray | float) -> pd.DataFrame:
        columns = {name: settled(frame[name]) for name in frame}
        return pd.DataFrame(columns | dict.fromkeys(self.of_outcome, lagged), frame.index)

    def _is_linear(self, built: formulas.Terms) -> bool:
        reading = (a for a, f in built.factors.items() if set(f.reads) & set(self.of_outcome))
        return all(atom.kind == "name" for atom in reading)

    def _split(
        self, built: formulas.Terms, frame: pd.DataFrame, rows: np.ndarray
    ) -> DropoutColumns:
        """The design of these rows, as a linear function of the previous outcome."""
        parts = np.full((2, len(frame), len(built.names)), np.nan)
        for part, lagged in zip(parts, (0.0, 1.0), strict=True):
            part[rows] = built.rebuild(self.with_outcome(frame[rows], lagged))
        return DropoutColumns(parts[0], parts[1] - parts[0] if self.of_outcome else None)

    def of_one(
        self,
        frame: pd.DataFrame,
        later: Bool[np.ndarray, " N"],
        lagged: Float[np.ndarray, " N"],
        binary: bool,
    ) -> DropoutColumns:
        """For one outcome, whose lag is NaN in the rows that are not at risk.

        If it can be, the design is given for all `later` visits and any previous outcome, so
        that dropout can be simulated.
        """
        at_risk = ~np.isnan(lagged)
        built, design = self.terms.build(self.with_outcome(frame[at_risk], lagged[at_risk]))
        checked_basis(design, built.names, "dropout design", frame.index[at_risk])
        if binary or self._is_linear(built):
            for rows in (later & frame.notna().all(axis=1).to_numpy(), at_risk):
                try:
                    return self._split(built, frame, rows)
                except GeeError:  # a level that nobody at risk has
                    continue
        constant = np.full((len(frame), design.shape[1]), np.nan)
        constant[at_risk] = design
        return DropoutColumns(constant)

    def of_any(
        self, frame: pd.DataFrame, later: Bool[np.ndarray, " N"], binary: bool
    ) -> DropoutColumns:
        """For outcomes that are not yet known."""
        rows = later & frame.notna().all(axis=1).to_numpy()
        if not rows.any():
            raise GeeError("No cluster has a second visit with all that the dropout formula reads.")
        return self._split(self.linear_terms(frame[rows], binary), frame, rows)

    def linear_terms(self, frame: pd.DataFrame, binary: bool) -> formulas.Terms:
        """The terms, built on stand-ins for the previous outcome."""
        stand_in = np.arange(len(frame)) % 2.0 if binary else np.arange(len(frame)) % 3 + 1.0
        built = self.terms.build(self.with_outcome(frame, stand_in))[0]
        if not (binary or self._is_linear(built)):
            raise GeeError(
                "With many data sets, lag(y) can enter the dropout formula only as itself and in "
                "interactions. For other terms, give fit_batch the dropout model's design array."
            )
        return built
