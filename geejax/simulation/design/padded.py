"""A setting as rows: which covariates are known, which are drawn, and its generator."""

from functools import cached_property, partial

import numpy as np

from geejax.errors import GeeError, choose, warn
from geejax.runtime.plan import Effort, Plan
from geejax.runtime.runner import Kernel, run
from geejax.simulation.design.grid import Setting
from geejax.simulation.design.outcome import correlation_of, method_of, model_of, reads, sampler_of
from geejax.simulation.draws import attrition
from geejax.simulation.draws.attrition import Attrition
from geejax.simulation.draws.covariates import Generated
from geejax.simulation.draws.generator import DataGenerator, Draws, Numbers, Recipe, root_key
from geejax.simulation.draws.methods import Method
from geejax.simulation.draws.sampling import make_target

PILOTS = 16  # replicates whose covariates show the levels of those that are drawn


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
