"""Whom a design measures, when, and under which treatment."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike
from scipy import special

from geejax import limits
from geejax.errors import GeeError, choose, whole

LARGER = 1e-5  # the chance of a gamma size beyond the room that a cluster has, where it is cut


def _named(name: str, periods: int) -> Float[np.ndarray, "S T"]:
    period, two = np.arange(periods), np.arange(2)[:, None]
    schedules = {
        "parallel": two + 0 * period,
        "stepped-wedge": period > np.arange(max(periods - 1, 1))[:, None],
        "crossover": (two + period) % 2,
    }
    return choose("schedule", name, schedules).astype(float)


def _matrix(schedule: ArrayLike, periods: int | None) -> Float[np.ndarray, "S T"]:
    try:
        matrix = np.array(schedule, float)
    except (TypeError, ValueError, OverflowError):
        matrix = np.zeros(0)
    if matrix.ndim != 2 or not matrix.size or np.isinf(matrix).any():
        raise GeeError(
            'schedule must be "parallel", "stepped-wedge", "crossover", or a matrix of numbers '
            "with a row for each sequence and a column for each period."
        )
    if periods not in (None, matrix.shape[1]):
        raise GeeError(f"The schedule has {matrix.shape[1]} columns, but periods is {periods}.")
    for axis, name in enumerate(("period", "sequence")):
        if (empty := np.isnan(matrix).all(axis)).any():
            raise GeeError(f"The schedule measures nothing in {name} {empty.argmax()}. Drop it.")
    return matrix


def _sequences(schedule: str | ArrayLike, periods: int | None) -> Float[np.ndarray, "S T"]:
    if periods is not None:
        periods = whole("periods", periods, 1, limits.STUDY_PERIODS)
    if not isinstance(schedule, str):
        return _matrix(schedule, periods)
    matrix = _named(schedule, periods or 1)
    if periods is None and schedule != "parallel":
        raise GeeError(f"A {schedule} schedule needs the number of periods, as in periods=4.")
    return matrix


@dataclass(frozen=True, eq=False)
class Roster:
    """A cluster's rows go period by period, and within a period person by person."""

    sizes: Int[np.ndarray, " K"]  # in one period; with `size_cv`, their means
    size_cv: float
    sequences: Float[np.ndarray, "S T"]  # of `arm`, with NaN where nothing is measured
    has_periods: bool
    cohort: bool

    @staticmethod
    def of(
        sizes: np.ndarray,
        size_cv: float,
        schedule: str | ArrayLike,
        periods: int | None,
        cohort: bool,
    ) -> "Roster":
        has_periods = periods is not None or not isinstance(schedule, str)
        if cohort and not has_periods:
            raise GeeError("cohort=True says who is measured in each period, so it needs periods.")
        roster = Roster(sizes, size_cv, _sequences(schedule, periods), has_periods, cohort)
        used = roster.sequences[: len(sizes)]
        if not (np.fmax.reduce(used) > np.fmin.reduce(used)).any():
            raise GeeError(
                "In this schedule treatment is confounded with period: in no period do two "
                "clusters differ in arm. Add a sequence that switches at another time, or never. "
                "A stepped wedge needs at least 3 periods."
            )
        rows = float(roster.people) * roster.periods * len(sizes)
        limits.check_numbers(rows, "One replicate", "Use fewer rows.", limits.STUDY_ROWS)
        return roster

    @property
    def periods(self) -> int:
        return self.sequences.shape[1]

    @cached_property
    def people(self) -> int:
        """The most that a cluster has in one period."""
        largest, spread = int(self.sizes.max()), self.size_cv**2
        if not spread:
            return largest
        return max(round(largest * spread * special.gammainccinv(1 / spread, LARGER)), largest)

    @property
    def shape(self) -> tuple[int, int]:
        return self.periods * self.people, len(self.sizes)

    @property
    def period(self) -> Int[np.ndarray, " n"]:
        return np.arange(self.periods).repeat(self.people)

    @property
    def place(self) -> Int[np.ndarray, " n"]:
        """Each row's position within its period."""
        return np.tile(np.arange(self.people), self.periods)

    @property
    def arms(self) -> Float[np.ndarray, "T K"]:
        return self.sequences[np.arange(len(self.sizes)) % len(self.sequences)].T

    def filled(self, sizes: Int[np.ndarray, " #K"]) -> Float[np.ndarray, " P #K"]:
        """The chance that each place is filled, in clusters of these mean sizes."""
        place, spread = np.arange(self.people)[:, None], self.size_cv**2
        if not spread:
            return (place < sizes).astype(float)
        distinct, index = np.unique(sizes, return_inverse=True)
        beyond = special.gammaincc(1 / spread, (place + 0.5) / (distinct * spread))
        return np.where(place > 0, beyond, 1)[:, index]

    @property
    def used(self) -> Bool[np.ndarray, "n K"]:
        """The rows that some replicate can have."""
        return ~np.isnan(self.arms)[self.period] & (self.filled(self.sizes) > 0)[self.place]

    def covariates(self) -> dict[str, Float[np.ndarray, "#n #K"]]:
        row = np.arange(float(self.shape[0]))[:, None]
        if not self.has_periods:
            return {"arm": self.arms, "time": row}
        period = self.period[:, None].astype(float)
        person = self.place[:, None].astype(float) if self.cohort else row
        arm = np.nan_to_num(self.arms)[self.period]
        treated = np.nan_to_num(self.arms) != 0
        since = (treated.cumsum(0) * treated)[self.period].astype(float)
        return {"arm": arm, "time": period, "period": period, "person": person, "since": since}

    def units(self, level: str) -> Int[np.ndarray, " #n"]:
        """Each row's number among its cluster's periods or people, or 0 for the "cluster"."""
        person = self.place if self.cohort else np.arange(self.shape[0])
        return {"cluster": np.zeros(1, int), "period": self.period, "person": person}[level]

    @property
    def visits(self) -> int:
        """Without periods, a cluster is one person, and each row a visit."""
        return self.periods if self.has_periods else self.people
