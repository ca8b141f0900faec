"""A setting as rows, with the cheapest generator that draws it."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from geejax import limits
from geejax.errors import GeeError, choose, warn
from geejax.families.standard import POISSON
from geejax.runtime.plan import Effort, Plan
from geejax.runtime.runner import Kernel, once, run
from geejax.simulation.design.grid import Setting
from geejax.simulation.draws import attrition
from geejax.simulation.draws.attrition import Attrition
from geejax.simulation.draws.covariates import Generated, factors
from geejax.simulation.draws.generator import (
    DataGenerator,
    Draws,
    Numbers,
    Recipe,
    TrueModel,
    root_key,
)
from geejax.simulation.draws.methods import METHODS, THRESHOLDED, Method
from geejax.simulation.draws.sampling import Sampler, make_target
from geejax.simulation.draws.target import CellCorrelation

PILOTS = 16  # replicates whose covariates show the levels of those that are drawn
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


def sampler_of(
    setting: Setting, method: Method, model: TrueModel, covariates: Mapping[str, np.ndarray]
) -> Sampler:
    """The sampler of a setting's outcomes, at covariates that all its draws share."""
    eta = model.predictors(setting.coef, covariates, setting.shape)
    mean = once(type(model.family).true_means, (model.family, model.link), eta)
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


class PaddedSetting:
    """A setting's rows in a `shape` that may exceed its own, so that settings share kernels."""

    def __init__(self, setting: Setting, seed: int, shape: tuple[int, int]) -> None:
        self.setting, self.root, self.shape = setting, root_key(seed, setting.key), shape
        generate, roster = Generated.of(setting.generate, setting.shape), setting.roster
        generated = generate.follows_key()
        varies = dict.fromkeys(setting.random, True) | generated
        self.drawn = [name for name in varies if varies[name] and name not in ("y", "mask")]
        self.fixed = {name: v for name, v in setting.fixed.items() if name not in generated}
        for name in {"y", "mask"} & self.fixed.keys():
            warn(
                f"A fixed covariate {name!r} does not set the {name} of a replicate; generate can."
            )
        self.is_padded = shape != setting.shape
        self.is_generated = "y" in varies or "mask" in varies
        has_model = bool(setting.leaving) and not setting.geometric
        self.has_gaps = "mask" in varies or has_model or bool(roster.size_cv)
        self.method = None if "y" in generated else method_of(setting)
        self.model = model_of(setting)
        uniforms = attrition.for_each_visit if has_model else attrition.for_each_cluster
        leaving = Attrition(roster.visits, uniforms, not roster.cohort) if setting.leaving else None
        covariates = (tuple(setting.random.items()), generate, tuple(self.drawn))
        self.recipe = Recipe(setting.shape, shape, self.method, leaving, self.model, *covariates)
        self.flat = self.recipe.flat
        self.used = self.flat(roster.used, False)
        self.known = {name: self.flat(values, 1.0) for name, values in self.fixed.items()}
        for name in (n for n in generated if not generated[n] and n not in ("y", "mask")):
            self.known[name] = self._pilots[name][0]
        self.names = [*self.known, *self.drawn]  # of all the covariates
        for name in setting.roles.values():
            choose("covariate", name, dict.fromkeys(self.names))

    def generator(self) -> DataGenerator:
        """A correlation that cannot be drawn is refused here, if replicates share their means."""
        setting, roster, method = self.setting, self.setting.roster, self.method
        numbers, check = Numbers(self.root, fixed=self.fixed, leaving=setting.leaving), None
        if setting.leaving and not setting.geometric:
            numbers = numbers._replace(used=roster.used)
        if roster.size_cv:
            numbers = numbers._replace(filled=roster.filled(roster.sizes)[roster.place])
        if method and reads(setting) <= set(self.fixed):
            sampler = sampler_of(setting, method, self.model, self.fixed).checked()
            numbers = numbers._replace(target=sampler.target, prepared=sampler.prepared)
        elif method:
            mean = np.full(setting.shape, setting.family.interior)  # until each replicate's own
            corr = correlation_of(setting, method, self.fixed)
            target = make_target(self.model.family, method, mean, corr, setting.scale)
            coef = {term: setting.coef[term] for term in self.model.terms}
            numbers = numbers._replace(target=target, coef=coef, scale=setting.scale)
            check = None if method.is_latent else partial(self._check, method)
        return DataGenerator((self.recipe,), (numbers,), check)

    @cached_property
    def _pilots(self) -> dict[str, np.ndarray]:
        arguments = (self.root[None], np.arange(PILOTS, dtype=np.uint32))
        plan = Plan(chunk_size=PILOTS, effort=Effort.QUICK)
        return run(Kernel(Recipe.covariates, (self.recipe,)), arguments, PILOTS, plan, 1)

    @property
    def pilot(self) -> Draws:
        """The first few replicates, with no outcome."""
        covariates = {name: self._pilots[name] for name in self.drawn}
        return Draws(y=np.ones((PILOTS, len(self.used))), covariates=covariates)

    @cached_property
    def blank(self) -> Draws:
        """Stands for the draws where only their shapes and the planned rows count."""
        one = np.ones((2, len(self.used)))
        return Draws(y=one, covariates=dict.fromkeys(self.drawn, one))

    def _check(self, method: Method, draws: Draws, replicates: np.ndarray) -> None:
        """Refuse a replicate whose own means do not allow the correlation."""
        if not (failed := np.isnan(draws.y).any(1)).any():
            return
        which, (size, clusters) = int(failed.argmax()), self.setting.shape
        rows = self.known | {name: values[which] for name, values in draws.covariates.items()}
        covariates = {n: v.reshape(self.shape[::-1]).T[:size, :clusters] for n, v in rows.items()}
        try:
            cause = sampler_of(self.setting, method, self.model, covariates).why_infeasible()
        except GeeError as error:
            cause = str(error)
        raise GeeError(f"Replicate {replicates[which]} cannot be drawn. {cause}")
