"""A setting's replicates, drawn on the device."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from geejax.errors import GeeError, choose
from geejax.model import frozen
from geejax.model.families import Family, interior
from geejax.model.links import ModelLink
from geejax.packing.columns import Values, library
from geejax.runtime.plan import Plan
from geejax.runtime.runner import Kernel, once, run
from geejax.simulation import generators
from geejax.simulation.design import Random, Setting, factors
from geejax.simulation.generated import Generated
from geejax.simulation.generators import Prepared, Target
from geejax.simulation.sampling import Sampler, make_target, replicate_key, root_key

PILOTS = 16  # replicates whose covariates show the levels of those that are drawn


class Draws(NamedTuple):
    """One cluster's rows after another's, padded to the source's shape."""

    y: Float[Values, "*R N"]
    covariates: dict[str, Float[Values, "*R N"]]  # those that differ by replicate
    mask: Bool[Values, "*R N"] | None = None


@dataclass(frozen=True)
class _Recipe:
    """What a compiled draw depends on. Settings that differ only in numbers share it."""

    shape: tuple[int, int]
    padded: tuple[int, int]
    family: Family
    link: ModelLink
    method: str | None  # None: `generate` gives the outcome
    random: tuple[tuple[str, Random], ...]
    generate: Generated
    drawn: tuple[str, ...]  # the covariates that differ by replicate
    terms: tuple[str, ...] = ()  # of a mean that varies by replicate


class _Numbers(NamedTuple):
    fixed: dict[str, Any]
    coef: Any
    scale: Any
    dropout: Any
    target: Target | None
    prepared: Prepared | None


def term_values(term: str, covariates: Mapping[str, Any]) -> Any:
    return math.prod((choose("covariate", name, covariates) for name in factors(term)), start=1.0)


def _covariate(random: Random, key: Array, shape: tuple[int, int]) -> Array:
    shape, (a, *b) = (1 if random.per_cluster else shape[0], shape[1]), random.parameters
    if random.distribution == "normal":
        return a + b[0] * jax.random.normal(key, shape)
    u = jax.random.uniform(key, shape)
    return (u < a).astype(float) if random.distribution == "bernoulli" else a + (b[0] - a) * u


def _mean(link: ModelLink, eta: Array) -> Array:
    return link.function(eta)


def _flat(values: Values, shape: tuple[int, int], padded: tuple[int, int], fill: float) -> Values:
    """From (size, clusters) to rows."""
    xp, spare = library(values), [(0, room - own) for room, own in zip(padded, shape, strict=True)]
    return xp.pad(xp.broadcast_to(values, shape), spare, constant_values=fill).T.ravel()


def _keys(recipe: _Recipe, root: Array, replicate: Array) -> Array:
    """For the outcome, `generate`, dropout, and each random covariate."""
    return jax.random.split(replicate_key(root, replicate), 3 + len(recipe.random))


def _covariates(recipe: _Recipe, keys: Array) -> dict[str, Array]:
    drawn = {
        name: _covariate(random, keys[3 + j], recipe.shape)
        for j, (name, random) in enumerate(recipe.random)
    }
    return drawn | recipe.generate(keys[1])


def _predictor(
    coef: Mapping[str, Values], covariates: Mapping[str, Values], zero: Values
) -> Values:
    return sum((b * term_values(term, covariates) for term, b in coef.items()), zero)


def _outcome(recipe: _Recipe, numbers: _Numbers, drawn: Mapping[str, Array], key: Array) -> Array:
    target, prepared = numbers.target, numbers.prepared
    assert target is not None and recipe.method is not None
    if prepared is None:
        coef = dict(zip(recipe.terms, numbers.coef, strict=True))
        eta = _predictor(coef, {**numbers.fixed, **drawn}, jnp.zeros(recipe.shape))
        mean = recipe.link.function(eta)
        valid = (mean > recipe.family.lower) & (mean < recipe.family.upper)
        target = target._replace(mean=mean, variance=numbers.scale * recipe.family.variance(mean))
        prepared = generators.prepare(recipe.method, target)
        prepared = prepared._replace(feasible=prepared.feasible & valid.all(0))
    return generators.draw(recipe.method, key, target, prepared, recipe.shape[1])


def _replicate(recipe: _Recipe, numbers: _Numbers, root: Array, replicate: Array) -> Draws:
    keys = _keys(recipe, root, replicate)
    drawn = _covariates(recipe, keys)
    y = drawn["y"] if recipe.method is None else _outcome(recipe, numbers, drawn, keys[0])
    mask = drawn["mask"] != 0 if "mask" in drawn else None
    if numbers.dropout is not None:
        uniform = jax.random.uniform(keys[2], (1, recipe.shape[1]))
        stay = jnp.log(uniform) / jnp.log1p(-numbers.dropout)
        present = jnp.arange(float(recipe.shape[0]))[:, None] <= stay
        mask = present if mask is None else mask & present
    draws = Draws(y, {name: drawn[name] for name in recipe.drawn}, mask)
    return jax.tree.map(lambda a: _flat(a, recipe.shape, recipe.padded, 0), draws)


def _pilot(recipe: _Recipe, root: Array, replicate: Array) -> dict[str, Array]:
    made = _covariates(recipe, _keys(recipe, root, replicate))
    return {name: _flat(values, recipe.shape, recipe.padded, 0) for name, values in made.items()}


class Source:
    """Replicate r of a setting depends only on the seed, the setting and r.

    `shape` may be larger than the setting's (size, clusters), so that settings share kernels.
    """

    def __init__(self, setting: Setting, seed: int, shape: tuple[int, int]) -> None:
        self.setting, self.root, self.shape = setting, root_key(seed, setting.key), shape
        generate = Generated.of(setting.generate, setting.shape)
        made = generate.follows_key()
        varies = dict.fromkeys(setting.random, True) | made
        self.drawn = [name for name in varies if varies[name] and name not in ("y", "mask")]
        self.has_gaps, self.is_padded = "mask" in made, shape != setting.shape
        self.used = self.flat(np.arange(setting.shape[0])[:, None] < setting.sizes[None], False)
        method = None
        if "y" not in made:
            method = generators.method_for(setting.family, setting.method, setting.scale)
        self.recipe = _Recipe(
            shape=setting.shape,
            padded=shape,
            family=frozen.family(setting.family),
            link=frozen.link(setting.link),
            method=method,
            random=tuple(setting.random.items()),
            generate=generate,
            drawn=tuple(self.drawn),
        )
        fixed = {name: values for name, values in setting.fixed.items() if name not in made}
        self.known = {name: self.flat(values, 1.0) for name, values in fixed.items()}
        for name in (name for name in made if not made[name] and name not in ("y", "mask")):
            self.known[name] = self._pilots[name][0]
        self.arguments = (self._numbers(fixed), self.root)
        self.kernel = Kernel(_replicate, (self.recipe,))

    def _numbers(self, fixed: dict[str, np.ndarray]) -> _Numbers:
        """A mean that all replicates share is prepared here, and any other in the kernel."""
        setting, target, prepared = self.setting, None, None
        coef = {term: b for term, b in setting.coef.items() if b != 0 and self.recipe.method}
        if self.recipe.method and all(name in fixed for term in coef for name in factors(term)):
            sampler = self._sampler(coef, fixed).checked()
            target, prepared, coef = sampler.target, sampler.prepared, {}
        elif self.recipe.method:
            target = self._target(np.full(setting.shape, interior(setting.family)))
            self.recipe = replace(self.recipe, terms=tuple(coef))
        dropout = setting.dropout or None
        return _Numbers(fixed, list(coef.values()), setting.scale, dropout, target, prepared)

    def _target(self, mean: np.ndarray) -> Target:
        setting, method = self.setting, str(self.recipe.method)
        return make_target(self.recipe.family, method, mean, setting.corr, setting.scale)

    def _sampler(self, coef: Mapping[str, float], covariates: Mapping[str, np.ndarray]) -> Sampler:
        eta = _predictor(coef, covariates, np.zeros(self.setting.shape))
        return Sampler(str(self.recipe.method), self._target(once(_mean, (self.recipe.link,), eta)))

    def flat(self, values: np.ndarray, fill: float = 0) -> np.ndarray:
        """An array of the setting, as rows."""
        return _flat(values, self.setting.shape, self.shape, fill)

    @cached_property
    def _pilots(self) -> dict[str, np.ndarray]:
        arguments = (self.root[None], np.arange(PILOTS, dtype=np.uint32))
        plan = Plan(chunk_size=PILOTS, quick=True)
        return run(Kernel(_pilot, (self.recipe,)), arguments, PILOTS, plan, 1)

    @property
    def pilot(self) -> Draws:
        """The first few replicates, with no outcome."""
        covariates = {name: self._pilots[name] for name in self.drawn}
        return Draws(y=np.ones((PILOTS, len(self.used))), covariates=covariates)

    @property
    def numbers(self) -> float:
        """About how many numbers one draw keeps in play."""
        size, clusters = self.setting.shape
        return 2.0 * size * clusters * (2 * size if self.recipe.terms else 1)

    def check(self, draws: Draws, replicates: np.ndarray) -> None:
        """Refuse a replicate whose own means do not allow the correlation."""
        if not self.recipe.terms or not (failed := np.isnan(draws.y).any(1)).any():
            return
        which, (size, clusters) = int(failed.argmax()), self.setting.shape
        rows = self.known | {name: values[which] for name, values in draws.covariates.items()}
        covariates = {n: v.reshape(self.shape[::-1]).T[:size, :clusters] for n, v in rows.items()}
        coef = {term: self.setting.coef[term] for term in self.recipe.terms}
        try:
            cause = self._sampler(coef, covariates).why_infeasible()
        except GeeError as error:
            cause = str(error)
        raise GeeError(f"Replicate {replicates[which]} cannot be drawn. {cause}")
