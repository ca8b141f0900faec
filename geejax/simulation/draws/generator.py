"""The one generator of data sets. A design, a calibrated fit and `sample` each give one."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, UInt32

from geejax.errors import whole
from geejax.families.family import Coefficients, Family
from geejax.families.links import ModelLink
from geejax.runtime.plan import DEFAULT_PLAN, Plan
from geejax.runtime.runner import Kernel, Tree, first, run, shared
from geejax.simulation.draws import by_cell, intercepts
from geejax.simulation.draws.attrition import LAG, Attrition
from geejax.simulation.draws.covariates import DrawnCovariate, Generated, term_values
from geejax.simulation.draws.intercepts import Intercepts
from geejax.simulation.draws.methods import Method
from geejax.simulation.draws.noise import Places
from geejax.simulation.draws.target import CellCorrelation, Prepared, Target
from geejax.tensors.blocks import Values, library

INDEPENDENT = Prepared(None, np.ones(1, bool))  # type: ignore[arg-type]


class Draws(NamedTuple):
    """One cluster's rows after another's, with any padding."""

    y: Float[Values, "*R N"]
    covariates: dict[str, Float[Values, "*R N"]]  # those that differ by replicate
    mask: Bool[Values, "*R N"] | None = None
    planned: Bool[Values, "*R N"] | None = None  # the mask before anyone leaves, if sizes vary
    design: Any = None  # in its working basis, once an analysis has made it for all its fits


@dataclass(frozen=True)
class TrueModel:
    """How a design's outcome follows from its covariates."""

    family: Family
    link: ModelLink
    levels: tuple[Hashable, ...]  # the family's, which its equality ignores
    trials: str | None  # this and the next name a covariate
    exposure: str | None

    @property
    def generic(self) -> "TrueModel":
        """Without its family's numbers."""
        return replace(self, family=self.family.split()[0])

    def predictors(
        self, coef: Coefficients, covariates: Mapping[str, Values], shape: tuple[int, ...]
    ) -> Float[Values, " m *shape"]:
        xp = library((coef, covariates))
        eta, zero = xp.zeros((self.family.places, *shape)), xp.zeros(shape)
        for term, b in coef.items():
            b = b.reshape(-1, *[1] * len(shape))
            eta = eta + xp.where(b == 0, 0, b * (term_values(term, covariates) + zero)[None])
        with np.errstate(all="ignore"):
            return eta if self.exposure is None else eta + xp.log(covariates[self.exposure])[None]

    def with_trials(self, target: Target, covariates: Mapping[str, Values]) -> Target:
        """The target of proportions. Trials that are not whole and positive become NaN."""
        if self.trials is None or self.trials not in covariates or target.trials is not None:
            return target
        trials, xp = covariates[self.trials], library(covariates)
        trials = xp.where((trials >= 1) & (trials % 1 == 0), trials, np.nan)
        return target._replace(variance=target.variance / trials, trials=trials)


@dataclass(frozen=True)
class Recipe:
    """What keys the kernel for one block of clusters. Settings that differ in numbers share it."""

    method: Method | None  # None: `generate` gives the outcome
    attrition: Attrition | None = None
    model: TrueModel | None = None  # None: the target says all
    generate: Generated | None = None
    random: tuple[str, ...] = ()  # the names of the covariates that are drawn from a distribution
    drawn: tuple[str, ...] = ()  # the covariates that differ by replicate


class Numbers(NamedTuple):
    """The arrays that a recipe's kernel reads. All are padded to the shape of `places`."""

    root: UInt32[np.ndarray, "*uses 2"]  # one to split, or the outcome's and then the dropout's
    places: Places
    target: Target | None = None
    prepared: Prepared | None = None  # None: each replicate has its own means
    fixed: Mapping[str, np.ndarray] = {}  # covariates
    random: Sequence[DrawnCovariate] = ()
    coef: Coefficients = {}
    scale: float = 1.0
    family: tuple[float, ...] = ()  # the numbers that the recipe's family lacks
    leaving: Mapping[str, float] = {}  # the terms of the log odds of dropout
    used: Bool[np.ndarray, "n K"] | None = None  # the rows that count as visits; None: all
    filled: Float[np.ndarray, "n K"] | None = None  # each row's chance, if sizes vary
    parameters: Mapping[str, Values] = {}  # of `generate`
    intercepts: Mapping[str, Intercepts] = {}  # by level. The target then has no correlation.

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.places.row), len(self.places.cluster)


def root_key(seed: object, *labels: int) -> np.ndarray:
    """Key data that depend on nothing but these numbers."""
    return np.random.SeedSequence([whole("seed", seed, 0), *labels]).generate_state(2)


def prepare(method: Method, target: Target) -> Prepared:
    if isinstance(target.corr, CellCorrelation):
        return by_cell.prepare(method, target, target.corr)
    return method.prepare(target)


def outcomes(
    method: Method, key: Array, target: Target, prepared: Prepared, places: Places
) -> Float[Array, "n K"]:
    """One data set. A cluster that is not feasible holds NaN."""
    if prepared.weights is None:
        y = method.independent(key, target, places)
    elif isinstance(target.corr, CellCorrelation):
        y = by_cell.draw(method, key, target, prepared, places)
    else:
        y = method.draw(key, target, prepared, places)
    return jnp.where(prepared.feasible[None], y, jnp.nan)


def _covariates(
    recipe: Recipe, numbers: Numbers, replicate: Array
) -> tuple[Array, Array, dict[str, Array]]:
    """The keys of the outcome and of the dropout, and the covariates that are drawn."""

    def key(root: Values) -> Array:
        return jax.random.fold_in(jax.random.wrap_key_data(root, impl="threefry2x32"), replicate)

    if recipe.generate is None:
        return key(numbers.root[0]), key(numbers.root[-1]), {}
    keys, places = jax.random.split(key(numbers.root), 3 + len(numbers.random)), numbers.places
    drawn = {
        recipe.random[j]: law.draw(keys[3 + j], places) for j, law in enumerate(numbers.random)
    }
    return (
        keys[0],
        keys[2],
        drawn | jax.tree.map(places.padded, recipe.generate(keys[1], numbers.parameters)),
    )


def _flat(numbers: Numbers, tree: Tree) -> Tree:
    """From (size, clusters) to one cluster's rows after another's."""
    return jax.tree.map(lambda values: jnp.broadcast_to(values, numbers.shape).T.ravel(), tree)


def drawn_covariates(recipe: Recipe, numbers: Numbers, replicate: Array) -> dict[str, Array]:
    """A kernel: one replicate's drawn covariates alone."""
    return _flat(numbers, _covariates(recipe, numbers, replicate)[2])


def _outcome(
    recipe: Recipe, numbers: Numbers, covariates: Mapping[str, Values], key: Array
) -> Array:
    method, model, target, prepared = recipe.method, recipe.model, numbers.target, numbers.prepared
    if method is None or target is None:
        return covariates["y"]
    if model is None:
        assert prepared is not None
        return outcomes(method, key, target, prepared, numbers.places)
    if prepared is None:
        eta = model.predictors(numbers.coef, covariates, numbers.shape)
        if numbers.intercepts:
            eta += intercepts.total(numbers.intercepts, key, numbers.places)[None]
        mean = model.family.true_means(model.link, eta)
        variance = numbers.scale * model.family.joined(numbers.family).variance(mean)
        target = target._replace(mean=mean, variance=variance)
        target = model.with_trials(target, covariates)
        prepared = INDEPENDENT if numbers.intercepts else prepare(method, target)
        valid = method.is_latent or model.family.contains(mean).all(0)
        prepared = prepared._replace(feasible=prepared.feasible & valid)
    target = model.with_trials(target, covariates)
    y = outcomes(method, key, target, prepared, numbers.places)
    return model.family.decode(y) if target.trials is None else jnp.round(y * target.trials)


def _both(mask: Array | None, other: Values) -> Array:
    return other if mask is None else mask & other


def _block(recipe: Recipe, numbers: Numbers, replicate: Array) -> Draws:
    of_outcome, of_dropout, drawn = _covariates(recipe, numbers, replicate)
    covariates, planned = {**numbers.fixed, **drawn}, None
    y = _outcome(recipe, numbers, covariates, of_outcome)
    mask = drawn["mask"] != 0 if "mask" in drawn else None
    if numbers.filled is not None:
        rank = numbers.places.with_rows(1).uniform(jax.random.fold_in(of_dropout, 1))
        mask = _both(mask, planned := rank < numbers.filled)
    if recipe.attrition is not None:
        terms = numbers.leaving.items()
        at_0, at_1 = (
            sum(b * term_values(term, covariates | {LAG: lag}) for term, b in terms)
            for lag in (0.0, 1.0)
        )
        due = True if numbers.used is None else _both(mask, numbers.used)
        seen = recipe.attrition.seen(of_dropout, numbers.places, y, due, at_0, at_1 - at_0)
        mask = _both(mask, seen)
    return _flat(numbers, Draws(y, {name: drawn[name] for name in recipe.drawn}, mask, planned))


def draw(recipes: tuple[Recipe, ...], numbers: tuple[Numbers, ...], replicate: Array) -> Draws:
    """The kernel: one replicate, with one block's rows after another's."""
    blocks = [_block(*block, replicate) for block in zip(recipes, numbers, strict=True)]
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), *blocks)


@dataclass(frozen=True)
class DataGenerator:
    """Replicate r depends only on r, and on a recipe and numbers for each block of clusters.

    `explain` may refuse a replicate whose draws hold NaN, given its number.
    """

    recipes: tuple[Recipe, ...] = ()
    numbers: tuple[Numbers, ...] = ()
    explain: Callable[[Draws, int], None] | None = None

    @property
    def footprint(self) -> float:
        """About how many numbers one draw keeps in play."""
        total = 0.0
        for recipe, numbers in zip(self.recipes, self.numbers, strict=True):
            (size, clusters), target = numbers.shape, numbers.target
            if target is None or numbers.prepared or numbers.intercepts or recipe.method.is_latent:  # type: ignore[union-attr]
                total += 2.0 * size * clusters
            else:  # each cluster matches its own pairs
                side = size if isinstance(target.corr, np.ndarray) else 4 * len(target.corr.same)
                total += 4.0 * max(size, side**2) * clusters
        return total

    def draws(self, replicates: Sequence[int], plan: Plan = DEFAULT_PLAN) -> Draws:
        """These replicates, on the host."""
        arguments = (shared(self.numbers), np.array(replicates, np.uint32))
        count, work = len(replicates), 2 * self.footprint
        return run(Kernel(draw, (self.recipes,)), arguments, count, plan.sized(work * count), work)

    def check(self, replicates: np.ndarray, member: int, plan: Plan) -> None:
        """Refuse this one of the replicates, if it could not be drawn."""
        number = int(replicates[member])
        if self.explain is not None and np.isnan((rows := self.draws([number], plan)).y).any():
            self.explain(first(rows), number)
