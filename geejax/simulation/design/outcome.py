"""A design's outcome: its mean from the covariates, and the cheapest way to draw it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from geejax import limits
from geejax.errors import GeeError, choose
from geejax.families.categorical import Categorical
from geejax.families.family import POISSON, Family, interior
from geejax.families.links import ModelLink
from geejax.runtime.runner import once
from geejax.simulation.design.grid import Setting, factors
from geejax.simulation.draws import by_level, by_pair
from geejax.simulation.draws.by_cell import CellCorrelation
from geejax.simulation.draws.by_pair import Target
from geejax.simulation.draws.sampling import Prepared, Sampler, generator, make_target
from geejax.tensors.arrays import Values, library

# Matching pair by pair reaches stronger correlations than thinning does.
FEW_ROWS = 32  # up to here it is used for rows that have their own means,
FEW_PAIRS = 2**21  # and up to here whenever the way by cells is not feasible


def term_values(term: str, covariates: Mapping[str, Values]) -> Values:
    return math.prod((choose("covariate", name, covariates) for name in factors(term)), start=1.0)


def _mean(link: ModelLink, eta: Array) -> Array:
    return link.function(eta)


def _method(setting: Setting) -> str:
    if setting.aggregated and setting.method not in (None, "emrich-piedmonte"):
        raise GeeError(f"Totals are drawn by emrich-piedmonte, not by {setting.method!r}.")
    by_trials = "trials" in setting.roles and not setting.aggregated
    return by_pair.method_for(setting.family, setting.method, setting.scale, by_trials)


@dataclass(frozen=True)
class Outcome:
    """What a compiled draw of it depends on."""

    shape: tuple[int, int]
    family: Family
    link: ModelLink
    method: str | None  # None: `generate` gives the outcome
    terms: tuple[str, ...]  # whose coefficients are not 0
    trials: str | None
    exposure: str | None
    varies: bool  # whether each replicate has its own means

    @staticmethod
    def of(setting: Setting, fixed: Mapping[str, np.ndarray], is_drawn: bool) -> "Outcome":
        terms = tuple(term for term, value in setting.coef.items() if value != 0)
        return Outcome(
            shape=setting.shape,
            family=setting.family.frozen(),
            link=setting.link.frozen(),
            method=_method(setting) if is_drawn else None,
            terms=terms,
            trials=setting.roles.get("trials"),
            exposure=setting.roles.get("exposure"),
            varies=is_drawn and setting.by_level is None and not reads(setting) <= set(fixed),
        )

    def predictor(self, coef: Mapping[str, Values], covariates: Mapping[str, Values]) -> Values:
        eta = sum((coef[term] * term_values(term, covariates) for term in self.terms), 0.0)
        if self.exposure is not None:
            with np.errstate(all="ignore"):
                eta = eta + library(covariates).log(covariates[self.exposure])
        return eta

    def _correlation(
        self, setting: Setting, covariates: Mapping[str, np.ndarray]
    ) -> np.ndarray | CellCorrelation:
        """By cell wherever the method allows."""
        corr = setting.corr
        if not isinstance(corr, CellCorrelation) or self.method in ("normal", "gamma"):
            return corr
        level = all(
            setting.random[name].per_cluster
            if name in setting.random
            else name in covariates and corr.is_level(covariates[name])
            for name in reads(setting)
        )
        thins = self.method == "emrich-piedmonte" or (setting.family, setting.scale) == (POISSON, 1)
        if thins and (level or corr.totals or self.shape[0] > FEW_ROWS):
            return replace(corr, thinned=True)
        if level and self.method == "counts":
            return corr
        limits.check_dense(self.shape[0])
        return corr.dense()

    def _with_trials(self, target: Target, covariates: Mapping[str, Values]) -> Target:
        """Of proportions. Trials that are not whole and positive become NaN."""
        if self.trials is None:
            return target
        trials, xp = covariates[self.trials], library(covariates)
        trials = xp.where((trials >= 1) & (trials % 1 == 0), trials, np.nan)
        variance = target.variance / trials if self.method == "counts" else target.variance
        return target._replace(variance=variance, extra=trials)

    def _target(
        self, setting: Setting, mean: np.ndarray, covariates: Mapping[str, np.ndarray]
    ) -> Target:
        corr = self._correlation(setting, covariates)
        return make_target(self.family, str(self.method), mean, corr, setting.scale)

    def sampler(self, setting: Setting, covariates: Mapping[str, np.ndarray]) -> Sampler:
        eta = self.predictor(setting.coef, covariates) + np.zeros(self.shape)
        target = self._target(setting, once(_mean, (self.link,), eta), covariates)
        if self.trials in covariates:
            target = self._with_trials(target, covariates)
            if not (target.extra * 0.99 >= (setting.scale > 1) * setting.scale).all():
                raise GeeError(
                    f"The trials must be positive whole numbers, and above a scale that exceeds 1. "
                    f"The least is {covariates[str(self.trials)].min():g}."
                )
        sampler, corr = Sampler(str(self.method), target), target.corr
        has_choice = isinstance(corr, CellCorrelation) and not corr.totals
        if (
            has_choice
            and self.shape[0] * target.mean.size <= FEW_PAIRS
            and not sampler.prepared.feasible.all()
        ):
            by_pair = Sampler(sampler.method, target._replace(corr=corr.dense()))
            return by_pair if by_pair.prepared.feasible.all() else sampler
        return sampler

    def prepare(
        self, setting: Setting, fixed: Mapping[str, np.ndarray]
    ) -> tuple[Target | None, Prepared | None]:
        """A mean that all replicates share is prepared here, and any other in the kernel."""
        if self.method is None:
            return None, None
        if setting.by_level is not None:
            return by_level.planned(
                setting.corr, self.shape[0], setting.by_level, self.family
            ), None
        if self.varies:
            return self._target(setting, np.full(self.shape, interior(self.family)), fixed), None
        sampler = self.sampler(setting, fixed).checked()
        return sampler.target, sampler.prepared

    def _levels(
        self, family: Categorical, key: Array, covariates: Mapping[str, Values], target: Target
    ) -> Float[Array, "n K"]:
        (by_term, values), zero = target.extra, jnp.zeros((1, *self.shape))
        eta = zero
        for term, coef in by_term.items():
            eta = eta + coef[:, None, None] * (term_values(term, covariates) + zero[0])[None]
        target = by_level.target(family.probabilities(self.link, eta).swapaxes(0, 1), target.corr)
        prepared = by_level.prepare(family.name, target)
        return by_level.level_values(
            values, by_level.draw(family.name, key, target, prepared, self.shape[1])
        )

    def draw(
        self,
        key: Array,
        covariates: Mapping[str, Values],
        coef: Mapping[str, Values],
        scale: Values,
        target: Target,
        prepared: Prepared | None,
    ) -> Float[Array, "n K"]:
        if isinstance(self.family, Categorical):
            return self._levels(self.family, key, covariates, target)
        method = generator(target)
        if prepared is None:
            mean = self.link.function(self.predictor(coef, covariates) + jnp.zeros(self.shape))
            valid = (mean > self.family.lower) & (mean < self.family.upper)
            target = target._replace(mean=mean, variance=scale * self.family.variance(mean))
            target = self._with_trials(target, covariates)
            prepared = method.prepare(self.method, target)
            prepared = prepared._replace(feasible=prepared.feasible & valid.all(0))
        elif self.trials is not None and target.extra is None:
            target = self._with_trials(target, covariates)
        y = method.draw(self.method, key, target, prepared, self.shape[1])
        return y if self.trials is None else jnp.round(y * target.extra)


def reads(setting: Setting) -> set[str]:
    """The covariates on which the latent correlations depend. The trials of totals are not one."""
    names = {name for term, value in setting.coef.items() if value != 0 for name in factors(term)}
    return names | {
        n for role, n in setting.roles.items() if role != "trials" or not setting.aggregated
    }
