"""Correlations that decay with the lag between periods, in new people or in a cohort."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from geejax.correlation.autoregressive import SMALLEST_POSITIVE, power
from geejax.correlation.binding import Binding, WorkingCorrelation
from geejax.correlation.periods import Cohort, Periods
from geejax.correlation.structure import POSITIVE, PairTerms, Residuals
from geejax.correlation.subgroups import ByPeriod, in_sorted_rows
from geejax.data.clock import Clock
from geejax.data.schedule import Schedule
from geejax.errors import GeeError, listing
from geejax.tensors.blocks import Layout

FIRST_DECAY = 0.7  # the starting ρ. This and the next two are per usual gap between periods
LARGEST_DECAY = 10.0
DECAY_STEP = 0.5  # the longest, relative to ρ


@dataclass(frozen=True)
class Decay(Periods):
    """Exponential decay: α₀ρ^lag between two people. `gap` is the usual lag between periods."""

    size: int = 2
    whole_lags: bool = True
    gap: float = 1.0

    @property
    def positive_start(self) -> float:
        return POSITIVE

    def _decayed(self, alpha: Array, lag: Array) -> Array:
        steps = jnp.where(lag > 0, lag, 1)
        return jnp.where(lag > 0, power(self.link.inverse(alpha[1]), steps, self.whole_lags), 1)

    def between(self, alpha: Array, lag: Array) -> Array:
        return self.link.inverse(alpha[0]) * self._decayed(alpha, lag)

    def start_totals(self, residuals: Residuals, layout: Layout) -> Array:
        cells = self.cells(layout, len(residuals.e))
        parts = map(cells.inner_products, (residuals, residuals.counting(cells.present)))
        return jnp.stack([(part * residuals.weight[:1]).sum() for part in parts])

    def initial_alpha(self, totals: Array | None) -> Array:
        """The correlation within periods, kept away from α₀ = 0, where ρ has no slope."""
        totals = jnp.zeros(2) if totals is None else totals
        same = jnp.where(totals[1] > 0, totals[0] / jnp.maximum(totals[1], 1e-300), 0.5)
        same = jnp.where(jnp.abs(same) < 1e-3, 1e-3, jnp.minimum(same, 0.95))
        return self.link.forward(jnp.stack([same, FIRST_DECAY ** (1 / self.gap)]))

    @property
    def rates(self) -> tuple[float, float]:
        """The range in which ρ is sought."""
        high = min(LARGEST_DECAY ** (1 / self.gap), self.link.range[1] - 1e-6)
        return -high if self.whole_lags else SMALLEST_POSITIVE, high

    def update(self, equation: Callable[[Array], PairTerms], alpha: Array) -> Array:
        """Scoring cycles when α₀ is small beside the noise, as it often is in trials.

        α₀ is linear. So ρ takes a bounded Newton step down the profiled sum of squares,
        and α₀ is then solved for.
        """

        def unlinked(rho: Array) -> PairTerms:
            linked = self.link.forward(rho)
            (score, information), slope = equation(linked), self.link.with_slope(linked)[1]
            return score / slope, information / jnp.outer(slope, slope)

        def score_twice(rho: Array) -> tuple[Array, Array]:
            score = unlinked(rho)[0]
            return score, score

        rho = self.link.inverse(alpha)
        rise, score = jax.jacfwd(score_twice, has_aux=True)(rho)
        share = rise[1, 0] / rise[0, 0]
        slope, curvature = score[1] - share * score[0], share * rise[0, 1] - rise[1, 1]
        longest = DECAY_STEP * jnp.maximum(jnp.abs(rho[1]), 0.5) / self.gap
        divisor = jnp.maximum(curvature, jnp.abs(slope) / longest)
        step = jnp.where(divisor > 0, slope / jnp.where(divisor > 0, divisor, 1), 0)
        rho = rho.at[1].set(jnp.clip(rho[1] + step, *self.rates))
        score, information = unlinked(rho)
        return self.link.forward(rho.at[0].add(score[0] / information[0, 0]))

    def shrunk(self, alpha: Array, excess: Array) -> tuple[Array, Array]:
        inside = self.link.forward(self.link.inverse(alpha[0]) / jnp.maximum(excess, 1))
        return jnp.where(excess > 1, alpha.at[0].set(inside), alpha), jnp.ones(())


@dataclass(frozen=True)
class ProportionalDecay(Decay, Cohort):
    """ρ^lag within a person, and α₀ρ^lag between two."""

    def within(self, alpha: Array, lag: Array) -> Array:
        return (1 - self.link.inverse(alpha[0])) * self._decayed(alpha, lag)

    def shrunk(self, alpha: Array, excess: Array) -> tuple[Array, Array]:
        """No parameter scales all the correlations, so a multiplier does."""
        return alpha, 1 / jnp.maximum(excess, 1)


@dataclass(frozen=True)
class _Decay(ByPeriod):
    def bind_totals(self, schedule: Schedule, frame: pd.DataFrame) -> Binding:
        if self.person is not None:
            return super().bind_totals(schedule, frame)
        return self.bind(schedule, frame, totals=True)

    def bind(self, schedule: Schedule, frame: pd.DataFrame, totals: bool = False) -> Binding:
        clock = Clock.read(frame[self.period])
        if clock.unit is None:
            raise GeeError(
                f"{self.name} needs the distances between periods, but {self.period} holds the "
                f"labels {listing(frame[self.period].unique())}. {clock.cure}"
            )
        codes = pd.factorize(in_sorted_rows(clock.values, schedule), sort=True)[0]
        cells = self._cells(schedule, codes)
        by_cell = Schedule(cells.cluster, schedule.labels, clock.take(cells.examples(schedule)))
        lag, is_whole, unit = by_cell.lags(self.name)
        gaps = np.diff(lag)[np.diff(cells.cluster) == 0]
        if not (cells.pairs or totals) and cells.widths.max() == 2 and np.ptp(gaps) == 0:
            raise GeeError(
                f"All pairs of rows are equally many periods apart, so {self.name} cannot tell its "
                'two parameters apart. Use corr="exchangeable".'
            )
        gap = 2 ** float(np.round(np.log2(np.median(gaps))))
        fields: dict[str, Any] = {"n_cells": cells.padded_width, "whole_lags": is_whole, "gap": gap}
        if self.person is None:
            structure, labels = Decay(**fields), cells.labels(schedule)
        else:
            people, visit = self._people(schedule, frame, cells)
            if people.widths.max() == 1:
                raise GeeError(
                    f"Each cluster has one {self.person}, so no correlation between people can be "
                    f'estimated. Use corr="ar1" with time="{self.period}".'
                )
            fields |= {"n_persons": people.padded_width, "n_visits": int(visit.max()) + 1}
            structure = ProportionalDecay(**fields)
            labels = cells.labels(schedule, people.rank, visit)
        names = [f"same {self.period}", "decay"]
        return Binding(structure, names, lag[cells.group], labels, time_unit=unit)


def decay(period: str) -> WorkingCorrelation:
    """α₀ρ^lag between two people whose periods are `lag` apart. The parameters are α₀ and ρ."""
    return _Decay.of("decay", period)


def proportional_decay(period: str, person: str) -> WorkingCorrelation:
    """A cohort with ρ^lag within a person, and α₀ρ^lag between two. The parameters are α₀ and ρ."""
    return _Decay.of("proportional_decay", period, person)
