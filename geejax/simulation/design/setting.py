"""One checked setting of a design: all that its data are drawn from."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from geejax.families.family import Coefficients, Family
from geejax.families.links import ModelLink
from geejax.simulation.design.roster import Roster
from geejax.simulation.design.true_correlation import TrueStructure
from geejax.simulation.draws.covariates import DrawnCovariate, Generate, Generated
from geejax.simulation.draws.target import CellCorrelation

SLOW_ROWS = 200  # from which a matrix makes the draws cost more than the fits
EXCHANGEABLE = ("independence", "exchangeable")  # the structures with one value for all pairs


@dataclass(frozen=True, eq=False)
class Setting:
    """One cell of a design's grid. Arrays are (size, clusters), or 1 on an axis they share."""

    columns: dict[str, Any]  # what the table says of it
    key: int  # seeds its draws
    roster: Roster
    family: Family
    link: ModelLink
    scale: float
    corr: np.ndarray | CellCorrelation
    stated: TrueStructure | None  # None: `corr` was given as a matrix, or by `rho` alone
    method: str | None
    leaving: dict[str, float]  # the terms of the log odds of leaving before each visit
    geometric: bool  # that chance is constant, and each row is a visit
    coef: Coefficients
    fixed: dict[str, np.ndarray]
    random: dict[str, DrawnCovariate]
    roles: dict[str, str]  # the covariates that are the trials and the exposure
    generate: Generate | None
    parameters: dict[str, float]  # of `generate`
    intercepts: dict[str, float]  # the standard deviations of the random ones, by level
    truth: dict[str, float]  # as the user states it, by target

    @property
    def shape(self) -> tuple[int, int]:
        return self.roster.shape

    @property
    def sizes(self) -> np.ndarray:
        return self.roster.sizes

    @property
    def varies_trials(self) -> bool:
        """Whether `size_cv` draws the number of people whom each row totals."""
        return self.aggregated and "size_cv" in self.columns

    @property
    def generated(self) -> Generated:
        return Generated.of(self.generate, self.shape, self.parameters)

    @property
    def generates_outcome(self) -> bool:
        return self.generate is not None and "y" in self.generated.names

    @property
    def draws_slowly(self) -> bool:
        """Whether its clusters are drawn by a large matrix, which method="quickest" would spare."""
        is_exchangeable = self.columns["true_corr"] in EXCHANGEABLE
        is_large = isinstance(self.corr, np.ndarray) and len(self.corr) >= SLOW_ROWS
        has_choice = not (self.method or self.family.has_levels or self.generates_outcome)
        return is_exchangeable and is_large and has_choice

    @property
    def aggregated(self) -> bool:
        return isinstance(self.corr, CellCorrelation) and self.corr.totals
