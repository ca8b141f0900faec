"""A shape to which several settings are padded, so that they share their kernels."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from geejax.simulation.design.setting import Setting
from geejax.simulation.draws.covariates import factors

NEVER = {"Intercept": -1e3}  # the log odds of dropout in a setting that has none


@dataclass(frozen=True, eq=False)
class Room:
    """Settings with the same periods, each padded to the most people and clusters of any.

    What one of them needs, such as dropout, all of them get, with numbers that make it idle.
    """

    settings: Sequence[Setting]
    slots: int = 0  # the clusters to which data that are reduced to cells are padded further

    @cached_property
    def people(self) -> int:
        return max(setting.roster.people for setting in self.settings)

    @cached_property
    def shape(self) -> tuple[int, int]:
        clusters = max(setting.shape[1] for setting in self.settings)
        return self.settings[0].roster.periods * self.people, clusters

    @cached_property
    def pads(self) -> bool:
        return any(setting.shape != self.shape for setting in self.settings)

    @cached_property
    def pads_periods(self) -> bool:
        """Whether some setting has padding between its periods."""
        rosters = [setting.roster for setting in self.settings]
        return any(roster.periods > 1 and roster.people < self.people for roster in rosters)

    @cached_property
    def has_dropout(self) -> bool:
        return any(setting.leaving for setting in self.settings)

    @cached_property
    def draws_sizes(self) -> bool:
        return any(setting.roster.size_cv for setting in self.settings)

    @cached_property
    def means_differ(self) -> bool:
        """Whether, in some setting, a fixed covariate gives clusters different means."""
        return any(
            name in setting.fixed and setting.fixed[name].shape[1] > 1
            for setting in self.settings
            for term, coef in setting.coef.items()
            for name in factors(term) * bool(coef.any())
        )
