"""The cheapest way to draw a setting's outcome."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from jaxtyping import Array

from geejax import limits
from geejax.errors import GeeError
from geejax.families.family import Family
from geejax.families.links import ModelLink
from geejax.families.standard import POISSON
from geejax.runtime.runner import once
from geejax.simulation.design.grid import Setting
from geejax.simulation.draws.covariates import factors
from geejax.simulation.draws.generator import TrueModel
from geejax.simulation.draws.methods import METHODS, THRESHOLDED, Method
from geejax.simulation.draws.sampling import Sampler, make_target
from geejax.simulation.draws.target import CellCorrelation

# Matching pair by pair reaches stronger correlations than thinning does.
FEW_ROWS = 32  # up to here it is used for rows that have their own means,
FEW_PAIRS = 2**21  # and up to here whenever the way by cells is not feasible


def method_of(setting: Setting) -> Method:
    if setting.aggregated and setting.method not in (None, "emrich-piedmonte"):
        raise GeeError(f"Totals are drawn by emrich-piedmonte, not by {setting.method!r}.")
    if setting.aggregated or "trials" not in setting.roles:
        return METHODS[setting.family.drawn_by(setting.method, setting.scale)]
    if setting.method is not None or setting.scale < 1:
        raise GeeError("Successes in trials are drawn with no method and a scale of at least 1.")
    return METHODS["successes"]


def model_of(setting: Setting) -> TrueModel:
    terms, family = tuple(term for term, b in setting.coef.items() if b.any()), setting.family
    trials, exposure = map(setting.roles.get, ("trials", "exposure"))
    return TrueModel(family.frozen(), setting.link.frozen(), family.levels, terms, trials, exposure)


def reads(setting: Setting) -> set[str]:
    """The covariates on which the latent correlations depend. The trials of totals are not one."""
    roles = [n for role, n in setting.roles.items() if role != "trials" or not setting.aggregated]
    return {*roles, *(n for term, b in setting.coef.items() if b.any() for n in factors(term))}


def correlation_of(
    setting: Setting, method: Method, covariates: Mapping[str, np.ndarray]
) -> np.ndarray | CellCorrelation:
    """The correlation as it is drawn: by cell wherever the method allows, else as a matrix."""
    corr = setting.corr
    if not isinstance(corr, CellCorrelation) or method.scale_free:
        return corr
    level = all(
        setting.random[name].per_cluster
        if name in setting.random
        else name in covariates and corr.is_level(covariates[name])
        for name in reads(setting)
    )
    thins = method == THRESHOLDED or (setting.family, setting.scale) == (POISSON, 1)
    if thins and (level or corr.totals or setting.shape[0] > FEW_ROWS):
        return replace(corr, thinned=True)
    if level and method.by_cell:
        return corr
    limits.check_dense(setting.shape[0])
    return corr.dense()


def _true_means(family: Family, link: ModelLink, eta: Array) -> Array:
    return family.true_means(link, eta)


def sampler_of(
    setting: Setting, method: Method, model: TrueModel, covariates: Mapping[str, np.ndarray]
) -> Sampler:
    """The sampler of a setting's outcomes, at covariates that all its draws share."""
    eta = model.predictors(setting.coef, covariates, setting.shape)
    mean = once(_true_means, (model.family, model.link), eta)
    corr = correlation_of(setting, method, covariates)
    target = make_target(model.family, method, mean, corr, setting.scale)
    target = model.with_trials(target, covariates)
    least = setting.scale * (setting.scale > 1)
    if target.trials is not None and not (target.trials * 0.99 >= least).all():
        raise GeeError(
            f"The trials must be positive whole numbers, and above a scale that exceeds 1. "
            f"The least is {covariates[str(model.trials)].min():g}."
        )
    sampler, few = Sampler(method, target), setting.shape[0] * target.mean.size <= FEW_PAIRS
    if isinstance(corr, CellCorrelation) and not corr.totals and few and not sampler.is_feasible:
        by_pair = Sampler(method, target._replace(corr=corr.dense()))
        return by_pair if by_pair.is_feasible else sampler
    return sampler
