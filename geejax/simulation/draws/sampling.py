"""Draws on the host's schedule, and the reasons why a correlation cannot be drawn."""

from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from geejax import limits
from geejax.correlation.by_time import correlation_matrix
from geejax.errors import GeeError, between, no_extra, whole
from geejax.families.categorical import Categorical, resolve_family
from geejax.families.family import Family, FamilyLike
from geejax.runtime.plan import Plan
from geejax.runtime.runner import Kernel, once, placed, run, shared
from geejax.simulation.draws import by_cell, by_level, by_pair, distributions
from geejax.simulation.draws.by_cell import CellCorrelation
from geejax.simulation.draws.by_pair import Target
from geejax.simulation.draws.distributions import LONGEST_WALK
from geejax.tensors.arrays import Values

SLAB_PAIRS = 2**20  # prepared at once, where clusters have their own means

Prepared: TypeAlias = by_pair.Prepared | by_cell.Prepared


def generator(target: Target) -> ModuleType:
    """The module whose `prepare` and `draw` take this target's correlation."""
    if np.ndim(target.mean) == 3:
        return by_level
    return by_cell if isinstance(target.corr, CellCorrelation) else by_pair


def root_key(seed: object, *labels: int) -> np.ndarray:
    """Key data that depend on nothing but these numbers."""
    return np.random.SeedSequence([whole("seed", seed, 0), *labels]).generate_state(2)


def replicate_key(root: Array, replicate: Array) -> Array:
    return jax.random.fold_in(jax.random.wrap_key_data(root, impl="threefry2x32"), replicate)


def draw(
    method: str, clusters: int, target: Target, prepared: Prepared, root: Array, replicate: Array
) -> Array:
    return generator(target).draw(
        method, replicate_key(root, replicate), target, prepared, clusters
    )


def _variance(family: Family, mean: Array) -> Array:
    return family.variance(mean)


def make_target(
    family: Family, method: str, mean: np.ndarray, corr: np.ndarray | CellCorrelation, scale: float
) -> Target:
    """`mean` is (n, clusters), and a matrix `corr` is (n, n) or (n, n, clusters)."""
    outside = ~((mean > family.lower) & (mean < family.upper))
    if outside.any():
        raise GeeError(
            f"A {family.name} mean must lie strictly between {family.lower:g} and "
            f"{family.upper:g}, but one is {mean[outside][0]}."
        )
    mean = mean[:, :1] if (mean == mean[:, :1]).all() else mean
    rows = 2 * len(corr.same) if isinstance(corr, CellCorrelation) else len(mean)
    limits.check_numbers(
        float(rows) ** 2 * mean.shape[1], "The correlations", "Draw fewer clusters."
    )
    variance = scale * once(_variance, (family.frozen(),), mean)
    extra = distributions.gamma_table(1 / scale) if method == "gamma" else None
    fields: tuple[Any, ...] = (
        mean,
        variance,
        np.atleast_3d(corr) if isinstance(corr, np.ndarray) else corr,
        extra,
    )
    return Target(*fields)


@dataclass(frozen=True)
class Sampler:
    """Data sets that share their means."""

    method: str
    target: Target

    @cached_property
    def prepared(self) -> Prepared:
        prepared = once(generator(self.target).prepare, (self.method,), self.target)
        return by_cell.without_idle_thinning(prepared) if self._by_cell else prepared

    @property
    def _by_cell(self) -> bool:
        return isinstance(self.target.corr, CellCorrelation)

    def weakened(self, factor: Any) -> "Sampler":
        """With each cluster's correlations multiplied by `factor`."""
        if self._by_cell:
            return Sampler(
                self.method, self.target._replace(corr=self.target.corr.weakened(factor))
            )
        identity = np.eye(len(self.target.corr))[..., None]
        corr = identity + (self.target.corr - identity) * factor
        return Sampler(self.method, self.target._replace(corr=corr))

    def checked(self) -> "Sampler":
        if not self.prepared.feasible.all():
            raise GeeError(self.why_infeasible())
        return self

    def why_infeasible(self) -> str:
        target = once(by_cell.extremes, (), self.target) if self._by_cell else self.target
        mean, corr = np.asarray(target.mean), np.asarray(target.corr)
        j, k = np.triu_indices(len(mean), 1)
        low, high = np.array([-1.0, 1.0])[:, None]
        if self.method != "normal":
            low, high = once(by_pair.pair_bounds, (self.method,), target)
        low, high, goal = np.broadcast_arrays(low, high, corr[j, k])
        if np.isnan(high).any():
            return f"These counts spread over more than {LONGEST_WALK:,} values, the limit."
        excess = np.maximum(goal - high, low - goal)
        pair, cluster = np.unravel_index(excess.argmax(), excess.shape)
        if excess.max() > by_pair.SLACK:
            rows = (j[pair], k[pair])
            means = " and ".join(f"{mean[row, cluster % mean.shape[1]]:.4g}" for row in rows)
            which = "two rows" if self._by_cell else f"rows {rows[0]} and {rows[1]}"
            return (
                f"A correlation of {goal[pair, cluster]:.4g} is impossible between {which} "
                f"of a cluster, whose means are {means}. The feasible bounds are "
                f"{low[pair, cluster]:.4f} and {high[pair, cluster]:.4f}."
            )
        works, fails = 0.0, 1.0
        for _ in range(14):
            middle = (works + fails) / 2
            feasible = self.weakened(middle).prepared.feasible.all()
            works, fails = (middle, fails) if feasible else (works, middle)
        largest = goal.ravel()[np.abs(goal).argmax()]
        other = {"qaqish": "emrich-piedmonte", "emrich-piedmonte": "qaqish"}.get(self.method)
        if self._by_cell or (other and not Sampler(other, self.target).prepared.feasible.all()):
            other = None
        return (
            f"Each pair's correlation is possible, but this method cannot give them all at once. "
            f"For this pattern the feasible bound is {works * largest:.4f}, against {largest:.4g}."
            + (f' Or try method="{other}".' if other else "")
        )

    def draws(self, clusters: int, root: np.ndarray, replicates: np.ndarray) -> np.ndarray:
        """Shaped (replicates, n, clusters). Each depends only on `root` and its number."""
        numbers = 4.0 * clusters * len(self.target.mean)
        arguments = (*shared((self.target, self.prepared, root)), replicates.astype(np.uint32))
        plan = Plan().sized(numbers * len(replicates))
        return run(Kernel(draw, (self.method, clusters)), arguments, len(replicates), plan, numbers)


def _traced(
    family: Family,
    method: str,
    mean: Array,
    corr: np.ndarray,
    scale: float,
    key: int | Array,
    size: int,
) -> Array:
    """Inside a design's `generate`. A cluster whose means do not allow the correlation is NaN."""
    if not isinstance(key, jax.Array):
        raise GeeError("Inside generate, pass seed=key, or all replicates would be alike.")
    _check_shape(mean.shape, corr)
    means = mean.reshape(-1, len(corr)).T
    extra = distributions.gamma_table(1 / scale) if method == "gamma" else None
    target = Target(means, scale * family.variance(means), jnp.asarray(corr[..., None]), extra)
    prepared = by_pair.prepare(method, target)
    keys = jax.random.split(key, whole("size", size))
    draws = jax.vmap(lambda own: by_pair.draw(method, own, target, prepared, means.shape[1]))(keys)
    return draws.swapaxes(1, 2).reshape(size, *mean.shape)


def _check_shape(shape: tuple[int, ...], corr: np.ndarray) -> None:
    if shape[-1:] != (len(corr),) or 0 in shape:
        raise GeeError(
            f"corr is {len(corr)}×{len(corr)}, so the last axis of mean must have length "
            f"{len(corr)}, but its shape is {shape}."
        )


def _of_levels(
    family: Categorical, mean: Values, corr: np.ndarray, size: int, seed: int | Array, traced: bool
) -> Values:
    try:
        shares = jnp.asarray(mean, float) if traced else np.array(mean, float)
    except (TypeError, ValueError) as error:
        raise GeeError(f"mean must be an array of probabilities: {error}") from error
    by_level.check_probabilities(shares, len(corr))
    family = by_level.with_levels(family, shares.shape[-1])
    limits.check_numbers(float(whole("size", size)) * shares.size, "The draws", "Draw fewer.")
    by_cluster = shares.reshape(-1, *shares.shape[-2:])
    target = by_level.target(by_cluster.transpose(1, 2, 0), corr[..., None])
    draws: Values
    if not traced:
        draws = Sampler(family.name, target).draws(len(by_cluster), root_key(seed), np.arange(size))
    elif isinstance(seed, jax.Array):
        given = (target, by_level.prepare(family.name, target), len(by_cluster))
        draws = jax.vmap(lambda key: by_level.draw(family.name, key, *given))(
            jax.random.split(seed, size)
        )
    else:
        raise GeeError("Inside generate, pass seed=key, or all replicates would be alike.")
    return by_level.level_values(
        family.values, draws.swapaxes(1, 2).reshape(size, *shares.shape[:-1])
    )


def sample(
    family: FamilyLike,
    mean: ArrayLike,
    corr: ArrayLike,
    *,
    size: int = 1,
    seed: int | Array = 0,
    scale: float = 1.0,
    method: str | None = None,
    **unknown: object,
) -> Values:
    """Draw `size` data sets, each shaped like `mean`, whose last axis runs within a cluster.

    `corr` is the Pearson correlation matrix of the outcomes, and their variance is
    `scale` × v(mean). For binary outcomes `method` is "emrich-piedmonte" or "qaqish".
    Inside a design's `generate`, `seed` is its key.

    For ordinal and nominal outcomes, `mean` has one more axis, of the levels' probabilities, and
    `corr` is that of latent normal draws.
    """
    no_extra(unknown, sample)
    family, corr, scale = resolve_family(family), correlation_matrix(corr), between("scale", scale)
    method = by_pair.method_for(family, method, scale)
    traced = isinstance(placed(0, Plan().devices()[0]), jax.core.Tracer)  # constants are, too
    if isinstance(family, Categorical):
        return _of_levels(family, mean, corr, size, seed, traced)
    if traced:
        return _traced(family, method, jnp.asarray(mean, float), corr, scale, seed, size)
    try:
        mean = np.array(mean, float)
    except (TypeError, ValueError) as error:
        raise GeeError(f"mean must be an array of numbers: {error}") from error
    _check_shape(mean.shape, corr)
    limits.check_numbers(float(whole("size", size)) * mean.size, "The draws", "Draw them in parts.")
    clusters, parts = mean.reshape(-1, len(corr)), []
    alike = (clusters == clusters[:1]).all()
    slab = len(clusters) if alike else max(SLAB_PAIRS // corr.size, 1)
    for first in range(0, len(clusters), slab):
        own = clusters[first : first + slab].T
        sampler = Sampler(method, make_target(family, method, own, corr, scale)).checked()
        draws = sampler.draws(own.shape[1], root_key(seed, first), np.arange(size))
        parts.append(draws.swapaxes(1, 2))
    return np.concatenate(parts, 1).reshape(size, *mean.shape)
