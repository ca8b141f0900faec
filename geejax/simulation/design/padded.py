"""A setting as rows, with the cheapest generator that draws it."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial

import jax
import numpy as np
from jaxtyping import Array, Float

from geejax import limits
from geejax.errors import GeeError, choose, warn
from geejax.families.standard import POISSON
from geejax.runtime.plan import Effort, Plan
from geejax.runtime.runner import Kernel, run, shared
from geejax.simulation.design.room import NEVER, Room
from geejax.simulation.design.setting import Setting
from geejax.simulation.draws import attrition
from geejax.simulation.draws.attrition import Attrition
from geejax.simulation.draws.covariates import factors
from geejax.simulation.draws.generator import (
    DataGenerator,
    Draws,
    Numbers,
    Recipe,
    TrueModel,
    drawn_covariates,
    root_key,
)
from geejax.simulation.draws.intercepts import Intercepts
from geejax.simulation.draws.methods import METHODS, THRESHOLDED, Method
from geejax.simulation.draws.noise import Places
from geejax.simulation.draws.sampling import Sampler, make_target
from geejax.simulation.draws.target import CellCorrelation, Target

PILOTS = 16  # replicates whose covariates show the levels of those that are drawn
MEANS_AT_ONCE = 2**13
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
    family, (trials, exposure) = setting.family, map(setting.roles.get, ("trials", "exposure"))
    return TrueModel(family.frozen(), setting.link.frozen(), family.levels, trials, exposure)


def _true_mean(model: TrueModel, eta: Float[Array, " m"]) -> Array:
    return model.family.true_means(model.link, eta[:, None, None])[0, ..., 0]


def _true_means(model: TrueModel, eta: Float[np.ndarray, "m n K"]) -> Float[np.ndarray, "n ... K"]:
    """Row by row, in chunks of one size, so that all shapes share the kernel."""
    rows = np.resize(eta.reshape(len(eta), -1).T, (max(eta[0].size, 2), len(eta)))
    plan = Plan(chunk_size=MEANS_AT_ONCE, threads=1, effort=Effort.QUICK)
    means = run(Kernel(_true_mean, (model.generic,)), (rows,), len(rows), plan, 1)[: eta[0].size]
    return np.moveaxis(means.reshape(*eta.shape[1:], *means.shape[1:]), 1, -1)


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


def target_of(
    setting: Setting, method: Method, model: TrueModel, covariates: Mapping[str, np.ndarray]
) -> Target:
    """The moments of a setting's outcomes, at covariates that all its draws share."""
    coef = {term: b for term, b in setting.coef.items() if b.any()}
    mean = _true_means(model, model.predictors(coef, covariates, setting.shape))
    corr = correlation_of(setting, method, covariates)
    target = make_target(model.family, method, mean, corr, setting.scale)
    target = model.with_trials(target, covariates)
    least = setting.scale * (setting.scale > 1)
    if target.trials is not None and not (target.trials * 0.99 >= least).all():
        raise GeeError(
            f"The trials must be positive whole numbers, and above a scale that exceeds 1. "
            f"The least is {covariates[str(model.trials)].min():g}."
        )
    return target


class PaddedSetting:
    """A setting's rows in a room, in which each period has places for the room's people."""

    def __init__(self, setting: Setting, seed: int, room: Room | None = None) -> None:
        self.setting, self.root, roster = setting, root_key(seed, setting.key), setting.roster
        self.room = room = room or Room([setting])
        self.shape = room.shape
        period, place = np.divmod(np.arange(self.shape[0]), room.people)
        cluster, self._own_rows = np.arange(self.shape[1]), place < roster.people
        self._own = self._own_rows[:, None] & (cluster < setting.shape[1])
        rows = (period * roster.people + place) * self._own_rows
        numbers = (rows, cluster * (cluster < setting.shape[1]), *setting.shape)
        self.places = Places._make(np.asarray(values, np.uint32) for values in numbers)
        generate = setting.generated
        generated = generate.follows_key()
        varies = dict.fromkeys(setting.random, True) | generated
        self.drawn = [name for name in varies if varies[name] and name not in ("y", "mask")]
        self.fixed = {name: v for name, v in setting.fixed.items() if name not in generated}
        for name in {"y", "mask"} & self.fixed.keys():
            warn(
                f"A fixed covariate {name!r} does not set the {name} of a replicate; generate can."
            )
        self._laws = laws = {
            name: law for name, law in setting.random.items() if name not in generated
        }
        self.of_clusters = {name for name, law in laws.items() if law.per_cluster}
        self.is_generated = "y" in varies or "mask" in varies
        has_model = room.has_dropout and not setting.geometric
        by_person = room.draws_sizes or (has_model and roster.cohort)
        self.has_gaps = "mask" in varies or (by_person and roster.periods > 1)  # not just last rows
        self.method = None if "y" in generated else method_of(setting)
        if self.method is None and setting.intercepts:
            raise GeeError('generate gives "y", so it must draw any random intercepts itself.')
        if self.method is None and setting.columns.get("rho") != 0:
            warn(
                'generate gives "y", so the design\'s corr, rho and corr_coef have no effect. '
                "Leave them out, and name the generator's own settings with labels."
            )
        self.model = model_of(setting)
        uniforms = attrition.for_each_visit if has_model else attrition.for_each_cluster
        visits = roster.periods if roster.has_periods else room.people
        leaving = Attrition(visits, uniforms, not roster.cohort) if room.has_dropout else None
        names = (tuple(setting.random), tuple(self.drawn))
        self.recipe = Recipe(self.method, leaving, self.model.generic, generate, *names)
        self.used = self.flat(roster.used, False)
        self.known = {name: self.flat(values, 1.0) for name, values in self.fixed.items()}
        for name in (n for n in generated if not generated[n] and n not in ("y", "mask")):
            self.known[name] = self._pilots[name][0]
        self.names = [*self.known, *self.drawn]  # of all the covariates
        for name in setting.roles.values():
            choose("covariate", name, dict.fromkeys(self.names))

    def _grid(self, values: np.ndarray, fill: float) -> np.ndarray:
        values = self.places.padded(values)
        return np.where(self._own, values, np.array(fill, values.dtype))

    def flat(self, values: np.ndarray, fill: float = 0) -> np.ndarray:
        """From (#size, #clusters) to the padded rows, one cluster's after another's."""
        return self._grid(values, fill).T.ravel()

    @cached_property
    def position(self) -> np.ndarray:
        """Of each row in use, within its cluster."""
        return self.flat(np.arange(self.setting.shape[0])[:, None])[self.used]

    def _padded(self, target: Target, by_cluster: bool) -> Target:
        corr, people = target.corr, self.room.people / self.setting.roster.people
        room = round(corr.people * people) if isinstance(corr, CellCorrelation) else 0
        target = target.padded(self.places, self._own_rows, room)
        if not by_cluster:
            return target
        shape = (*target.mean.shape[:-1], self.shape[1])
        mean, variance = (np.broadcast_to(values, shape) for values in target[:2])
        return target._replace(mean=mean, variance=variance)

    def _sampler(self, method: Method, covariates: Mapping[str, np.ndarray]) -> Sampler:
        """By cell, or else by pair. If neither is feasible, the error speaks of unpadded rows."""
        target = target_of(self.setting, method, self.model, covariates)
        corr, few = target.corr, self.setting.shape[0] * target.mean.size <= FEW_PAIRS
        padded = partial(self._padded, by_cluster=self.room.means_differ)
        if (sampler := Sampler(method, padded(target))).is_feasible:
            return sampler
        if isinstance(corr, CellCorrelation) and not corr.totals and few:
            sampler = Sampler(method, padded(target._replace(corr=corr.dense())))
        if not sampler.is_feasible:
            raise GeeError(Sampler(method, target).why_infeasible())
        return sampler

    @property
    def _numbers(self) -> Numbers:
        laws, given = tuple(self.setting.random.values()), self.setting.parameters
        return Numbers(
            self.root, self.places, random=laws, parameters=jax.tree.map(np.float64, given)
        )

    def _with_intercepts(self, numbers: Numbers, method: Method) -> Numbers:
        setting, one = self.setting, np.ones((1, 1))
        units = {level: setting.roster.units(level)[:, None] for level in setting.intercepts}
        intercepts = {
            level: Intercepts(np.float64(sd), self.places.padded(units[level])[:, 0])
            for level, sd in setting.intercepts.items()
        }
        target = Target(one, one, one[None], quantiles=method.quantiles(1 / setting.scale))
        return numbers._replace(target=target, intercepts=intercepts)

    def _with_corr(self, numbers: Numbers, method: Method) -> Numbers:
        setting, corr = self.setting, correlation_of(self.setting, method, self.fixed)
        mean = np.full(setting.shape, setting.family.interior)  # until each replicate's own
        target = make_target(self.model.family, method, mean, corr, setting.scale)
        return numbers._replace(target=self._padded(target, False))

    def generator(self) -> DataGenerator:
        """A correlation that cannot be drawn is refused here, if replicates share their means."""
        setting, roster, method, room = self.setting, self.setting.roster, self.method, self.room
        fixed, explain = jax.tree.map(self.places.padded, self.fixed), None
        numbers = self._numbers._replace(fixed=fixed, family=setting.family.split()[1])
        if room.has_dropout:
            used = None if setting.geometric else self._grid(roster.used, False)
            numbers = numbers._replace(leaving=setting.leaving or NEVER, used=used)
        if room.draws_sizes:
            filled = roster.filled(roster.sizes)[roster.place]
            numbers = numbers._replace(filled=self._grid(filled, 0))
        if method and reads(setting) <= set(self.fixed) and not setting.intercepts:
            sampler = self._sampler(method, self.fixed)
            numbers = numbers._replace(target=sampler.target, prepared=sampler.prepared)
        elif method:
            numbers = (self._with_intercepts if setting.intercepts else self._with_corr)(
                numbers, method
            )
            coef = {
                t: b for t, b in setting.coef.items() if b.any() or {*factors(t)} <= {*self.names}
            }
            numbers = numbers._replace(coef=coef, scale=setting.scale)
            # A copy, since this object keeps its generator, and a cycle would be freed late.
            explain = None if method.is_latent else partial(copy.copy(self)._explain, method)
        return DataGenerator((self.recipe,), (numbers,), explain)

    @cached_property
    def kept_generator(self) -> DataGenerator:
        return self.generator()

    def seed_of(self, replicate: int) -> int:
        """For what else is random in a replicate's analysis. It fits a signed 32-bit integer."""
        return int(
            np.random.SeedSequence([*self.root.tolist(), replicate]).generate_state(1)[0] >> 1
        )

    def with_drawn(self, names: Sequence[str]) -> "PaddedSetting":
        """As if these covariates were drawn, so that an analysis reads them from each replicate."""
        new, moved = copy.copy(self), [name for name in names if name in self.known]
        new.drawn, pilots = [*self.drawn, *moved], self._pilots if self.drawn else {}
        new.known = {name: values for name, values in self.known.items() if name not in moved}
        new.of_clusters = self.of_clusters | {n for n in moved if len(self.fixed.get(n, ())) == 1}
        vars(new).pop("blank", None)
        vars(new)["_pilots"] = pilots | {n: np.tile(self.known[n], (PILOTS, 1)) for n in moved}
        return new

    @cached_property
    def _pilots(self) -> dict[str, np.ndarray]:
        arguments = (shared(self._numbers), np.arange(PILOTS, dtype=np.uint32))
        plan = Plan(chunk_size=PILOTS, effort=Effort.QUICK)
        return run(Kernel(drawn_covariates, (self.recipe,)), arguments, PILOTS, plan, 1)

    @property
    def pilot(self) -> Draws:
        """The first few replicates, with no outcome."""
        covariates = {name: self._pilots[name] for name in self.drawn}
        return Draws(y=np.ones((PILOTS, len(self.used))), covariates=covariates)

    def examples(self, name: str) -> np.ndarray:
        """Many values of a drawn covariate. No kernel is compiled where the host can draw them."""
        law, count = self._laws.get(name), PILOTS * int(self.used.sum())
        values = law.typical(self.drawn.index(name), count) if law else None
        return self._pilots[name][:, self.used] if values is None else values

    @cached_property
    def blank(self) -> Draws:
        """Stands for the draws where only their shapes and the planned rows count."""
        one = np.ones((2, len(self.used)))
        return Draws(y=one, covariates=dict.fromkeys(self.drawn, one))

    def _explain(self, method: Method, draws: Draws, replicate: int) -> None:
        """Refuse a replicate whose own means do not allow the correlation."""
        if self.setting.intercepts:
            raise GeeError(
                f"Replicate {replicate} cannot be drawn: its random intercepts take a mean out of "
                f"the range of {self.setting.family.name} outcomes. Try another link."
            )
        rows, own, shape = (
            self.known | draws.covariates,
            self._own.T.ravel(),
            self.setting.shape[::-1],
        )
        covariates = {name: values[own].reshape(shape).T for name, values in rows.items()}
        try:
            target = target_of(self.setting, method, self.model, covariates)
            cause = Sampler(method, target).why_infeasible()
        except GeeError as error:
            cause = str(error)
        raise GeeError(f"Replicate {replicate} cannot be drawn. {cause}")
