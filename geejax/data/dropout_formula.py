"""The dropout formula: a logistic model for being seen, given that the visit before was."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from geejax.data import formulas
from geejax.data.basis import checked_basis
from geejax.data.formulas import Terms
from geejax.data.frames import Table, settled
from geejax.data.schedule import Schedule
from geejax.errors import GeeError, listing, warn

_LAG = re.compile(r"`[^`]*`|(?<![\w.])lag\(\s*(`[^`]+`|(?:[^()]|\([^()]*\))*?)\s*\)")
# The design ξ = constant + slope · lag(y), as (constant, slope). It is NaN where it is not known.
LinearDesign = tuple[Float[np.ndarray, "N d"], Float[np.ndarray, "N d"] | None]
RowMask = Bool[np.ndarray, " N"]


def quote_lags(text: str) -> str:
    """The formula with each lag(column) as a quoted name."""
    return _LAG.sub(lambda m: m[0] if m[1] is None else f"`lag({m[1].strip('`')})`", text)


def previous_rows(schedule: Schedule) -> Int[np.ndarray, " N"]:
    """For each row of the input, the row of the visit before, or −1."""
    rows = schedule.original(np.arange(len(schedule.cluster)))
    previous = np.empty_like(rows)
    previous[rows] = np.where(schedule.position > 0, np.roll(rows, 1), -1)
    return previous


def _warn_of_order(schedule: Schedule) -> None:
    if schedule.clock is not None and schedule.clock.unit is None:
        warn(
            "Dropout weights need the order of the visits, but time holds labels that declare "
            f"none. The alphabet was used: {listing(schedule.visit_labels())}. "
            + schedule.clock.cure
        )


def count_cut_off(schedule: Schedule, seen: RowMask) -> int:
    """The clusters that are seen at their last row, but have fewer and end before others do."""
    last = schedule.starts + schedule.sizes - 1
    is_short = (schedule.sizes < schedule.sizes.max()) & (schedule.time[last] < schedule.time.max())
    return int((is_short & seen[schedule.original(last)]).sum())


def require_monotone(schedule: Schedule, seen: RowMask) -> None:
    """Everyone is seen at first, and nobody comes back."""
    schedule.require_distinct("dropout")
    _warn_of_order(schedule)
    seen, is_first = seen[schedule.original(slice(None))], schedule.position == 0

    def first_of(rows: np.ndarray) -> str:
        row = int(rows.argmax())
        label = schedule.labels[schedule.cluster[row]]
        return f"Cluster {label} at time {schedule.time_label(row)}"

    if (unseen := is_first & ~seen).any():
        raise GeeError(
            f"{first_of(unseen)} has no outcome, but dropout needs "
            f"the first visit to be seen ({unseen.sum():,} such clusters). Leave them out."
        )
    if (returns := ~is_first & seen & ~np.roll(seen, 1)).any():
        raise GeeError(
            f"{first_of(returns)} returns after a missed visit "
            f"({returns.sum():,} such in all), but dropout weights need monotone dropout. Impute "
            "the gaps, or blank the outcomes that follow them."
        )


@dataclass(frozen=True)
class DropoutFormula:
    """A parsed dropout formula. Each lag(column) names a column of the previous visit's values."""

    text: str  # with those names quoted
    terms: Terms
    lags: Mapping[str, str | None]  # the column that each is the lag of; None: the outcome

    @staticmethod
    def parse(
        text: str, known: list[str], scope: Mapping[str, object], outcome: str | None = None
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
        for name, column in self.lags.items():
            if column is not None:
                values = table.column(column).iloc[np.asarray(rows)[previous]].set_axis(rows)
                frame[name] = values.where(previous >= 0)
        return frame

    @property
    def outcome_lags(self) -> list[str]:
        return [name for name, column in self.lags.items() if column is None]

    def with_outcome(self, frame: pd.DataFrame, lagged: np.ndarray | float) -> pd.DataFrame:
        columns = {name: settled(frame[name]) for name in frame}
        return pd.DataFrame(columns | dict.fromkeys(self.outcome_lags, lagged), frame.index)

    def _is_linear(self, built: Terms) -> bool:
        reading = (a for a, f in built.factors.items() if set(f.reads) & set(self.outcome_lags))
        return all(atom.kind == "name" for atom in reading)

    def linear_design(self, built: Terms, frame: pd.DataFrame, rows: RowMask) -> LinearDesign:
        """The design of these rows, as a linear function of the previous outcome."""
        parts = np.full((2, len(frame), len(built.names)), np.nan)
        for part, lagged in zip(parts, (0.0, 1.0), strict=True):
            part[rows] = built.rebuild(self.with_outcome(frame[rows], lagged))
        return parts[0], parts[1] - parts[0] if self.outcome_lags else None

    def design(
        self, frame: pd.DataFrame, later: RowMask, lagged: np.ndarray, binary: bool
    ) -> LinearDesign:
        """The design for one outcome, whose lag is NaN in the rows that are not at risk.

        If it can be, the design is given for all `later` visits and any previous outcome, so
        that dropout can be simulated.
        """
        at_risk = ~np.isnan(lagged)
        built, design = self.terms.build(self.with_outcome(frame[at_risk], lagged[at_risk]))
        checked_basis(design, built.names, "dropout design", frame.index[at_risk])
        if binary or self._is_linear(built):
            for rows in (later & frame.notna().all(axis=1).to_numpy(), at_risk):
                try:
                    return self.linear_design(built, frame, rows)
                except GeeError:  # a level that nobody at risk has
                    continue
        constant = np.full((len(frame), design.shape[1]), np.nan)
        constant[at_risk] = design
        return constant, None

    def linear_terms(self, frame: pd.DataFrame, binary: bool) -> Terms:
        """The terms, built on stand-ins for the previous outcome."""
        stand_in = np.arange(len(frame)) % 2.0 if binary else np.arange(len(frame)) % 3 + 1.0
        built = self.terms.build(self.with_outcome(frame, stand_in))[0]
        if not (binary or self._is_linear(built)):
            raise GeeError(
                "With many data sets, lag(y) can enter the dropout formula only as itself and in "
                "interactions. For other terms, give fit_batch the dropout model's design array."
            )
        return built
