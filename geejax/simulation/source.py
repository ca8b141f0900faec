"""A setting's replicates, drawn on the device."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from geejax.errors import GeeError, choose
from geejax.model.families import Family, interior
from geejax.model.links import ModelLink
from geejax.runtime.plan import Plan
from geejax.runtime.runner import Kernel, guarded, once, run, shared
from geejax.simulation import generators
from geejax.simulation.design import Random, Setting, factors
from geejax.simulation.generators import Prepared, Target
from geejax.simulation.sampling import Sampler, make_target, replicate_key, root_key


class Draws(NamedTuple):
    """Arrays shaped (replicates, size, clusters), with 1 on any axis that is shared."""

    y: Any
    covariates: dict[str, Any]
    mask: Any = None
    mean: Any = None  # given if it varies by replicate


@dataclass(frozen=True)
class _Recipe:
    """What a compiled draw depends on. Settings that differ only in numbers share it."""

    shape: tuple[int, int]
    family: Family
    link: ModelLink
    method: str | None  # None: `generate` gives the outcome
    random: tuple[tuple[str, Random], ...]
    generate: Callable[..., Mapping[str, Any]] | None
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


def _generated(generate: Any, shape: tuple[int, int], key: Array) -> dict[str, Array]:
    given = {} if generate is None else generate(key, shape[1], shape[0])
    if not isinstance(given, Mapping):
        raise GeeError(
            'generate must return a dict of covariates, with "y" and "mask" if it sets them.'
        )
    try:
        return {name: jnp.broadcast_to(v, shape[::-1]).T.astype(float) for name, v in given.items()}
    except (TypeError, ValueError) as error:
        raise GeeError(f"generate must return arrays shaped {shape[::-1]}: {error}") from error


def _mean(link: ModelLink, eta: Array) -> Array:
    return link.function(eta)


def _replicate(recipe: _Recipe, numbers: _Numbers, root: Array, replicate: Array) -> Draws:
    keys = jax.random.split(replicate_key(root, replicate), 3 + len(recipe.random))
    drawn = {
        name: _covariate(random, keys[3 + j], recipe.shape)
        for j, (name, random) in enumerate(recipe.random)
    }
    drawn |= _generated(recipe.generate, recipe.shape, keys[1])
    y, mask, mean = drawn.pop("y", None), drawn.pop("mask") != 0 if "mask" in drawn else None, None
    if numbers.dropout is not None:
        stay = jnp.log(jax.random.uniform(keys[2], (1, recipe.shape[1]))) / jnp.log1p(
            -numbers.dropout
        )
        present = jnp.arange(float(recipe.shape[0]))[:, None] <= stay
        mask = present if mask is None else mask & present
    if recipe.method is not None:
        target, prepared = numbers.target, numbers.prepared
        assert target is not None
        if prepared is None:
            values = [term_values(term, numbers.fixed | drawn) for term in recipe.terms]
            eta = sum(
                (b * x for b, x in zip(numbers.coef, values, strict=True)), jnp.zeros(recipe.shape)
            )
            mean = recipe.link.function(eta)
            valid = (mean > recipe.family.lower) & (mean < recipe.family.upper)
            variance = numbers.scale * recipe.family.variance(mean)
            target = target._replace(mean=mean, variance=variance)
            prepared = generators.prepare(recipe.method, target)
            prepared = prepared._replace(feasible=prepared.feasible & valid.all(0))
        y = generators.draw(recipe.method, keys[0], target, prepared, recipe.shape[1])
    return Draws(y, drawn, mask, mean)


class Source:
    """Replicate r of a setting depends only on the seed, the setting and r."""

    def __init__(self, setting: Setting, seed: int) -> None:
        self.setting, self.root = setting, root_key(seed, setting.key)
        with jax.enable_x64():
            key = jax.eval_shape(jax.random.key, 0)
            made = jax.eval_shape(lambda k: _generated(setting.generate, setting.shape, k), key)
        random, family = tuple(setting.random.items()), setting.family
        method = (
            None if "y" in made else generators.method_for(family, setting.method, setting.scale)
        )
        self.recipe = _Recipe(setting.shape, family, setting.link, method, random, setting.generate)
        self.fixed = {name: values for name, values in setting.fixed.items() if name not in made}
        coef = {term: b for term, b in setting.coef.items() if b != 0}
        target = prepared = None
        if method is not None and all(n in self.fixed for term in coef for n in factors(term)):
            eta = sum(
                (b * term_values(t, self.fixed) for t, b in coef.items()), np.zeros(setting.shape)
            )
            sampler = self.sampler(once(_mean, (setting.link,), eta)).checked()
            target, prepared, coef = sampler.target, sampler.prepared, {}
        elif method is not None:
            target = self.sampler(np.full(setting.shape, interior(family))).target
            self.recipe = replace(self.recipe, terms=tuple(coef))
        dropout = setting.dropout or None
        own = _Numbers(self.fixed, list(coef.values()), setting.scale, dropout, target, prepared)
        self.arguments = shared((own, self.root))
        self.kernel = Kernel(_replicate, (self.recipe,))
        if setting.generate is not None:
            self.kernel = guarded(self.kernel, (*self.arguments, np.zeros(1, np.uint32)))

    def sampler(self, mean: np.ndarray) -> Sampler:
        setting, method = self.setting, self.recipe.method
        assert method is not None
        return Sampler(
            method, make_target(setting.family, method, mean, setting.corr, setting.scale)
        )

    def draws(self, replicates: Sequence[int], plan: Plan) -> Draws:
        size, clusters = self.setting.shape
        numbers = 4.0 * size * clusters * (size if self.recipe.terms else 1)
        arguments = (*self.arguments, np.array(replicates, np.uint32))
        draws = run(self.kernel, arguments, len(replicates), plan, numbers)
        if draws.mean is not None and (failed := np.isnan(draws.y).any((1, 2))).any():
            first = int(failed.argmax())
            try:
                cause = self.sampler(draws.mean[first]).why_infeasible()
            except GeeError as error:
                cause = str(error)
            raise GeeError(f"Replicate {replicates[first]} cannot be drawn. {cause}")
        return draws._replace(covariates=shared(self.fixed) | draws.covariates)
