"""Data sets that share their means, and the reasons why a correlation cannot be drawn."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from geejax import limits
from geejax.correlation.by_time import correlation_matrix
from geejax.errors import GeeError, between, no_extra, whole
from geejax.families.family import Family, FamilyLike
from geejax.options import lookup
from geejax.packing import padding
from geejax.runtime.plan import Plan
from geejax.runtime.runner import once, placed
from geejax.simulation.draws import by_cell, generator
from geejax.simulation.draws.distributions import LONGEST_WALK
from geejax.simulation.draws.generator import DataGenerator, Numbers, Recipe, root_key
from geejax.simulation.draws.methods import METHODS, SLACK, Method
from geejax.simulation.draws.noise import Places
from geejax.simulation.draws.target import CellCorrelation, Prepared, Target, by_cluster
from geejax.tensors.blocks import Values

SLAB_PAIRS = 2**20  # prepared at once, where clusters have their own means
FEW_KINDS = 16


def make_target(
    family: Family,
    method: Method,
    mean: Values,
    corr: np.ndarray | CellCorrelation,
    scale: float,
) -> Target:
    """`mean` has clusters last, and a matrix `corr` is (n, n) or (n, n, clusters)."""
    mean = mean[..., :1] if (mean == mean[..., :1]).all() else mean
    if not method.is_latent:
        if (outside := ~family.contains(mean)).any():
            raise GeeError(
                f"A {family.name} mean must lie strictly between {family.lower:g} and "
                f"{family.upper:g}, but one is {mean[outside][0]}."
            )
        rows = 2.0 * len(corr.same) if isinstance(corr, CellCorrelation) else len(mean)
        limits.check_numbers(rows**2 * mean.shape[1], "The correlations", "Draw fewer clusters.")
    with jax.enable_x64():  # the families that can be drawn compute theirs in NumPy
        variance = scale * np.asarray(family.variance(mean))
    corr = np.atleast_3d(corr) if isinstance(corr, np.ndarray) else corr
    return Target(mean, variance, corr, quantiles=method.quantiles(1 / scale))


def _pair_bounds(method: Method, target: Target) -> tuple[Target, tuple[Array, Array]]:
    if isinstance(target.corr, CellCorrelation):
        target = by_cell.extremes(target, target.corr)
    return target, method.pair_bounds(target)


def _differs(values: Values) -> bool:
    return np.ndim(values) > 0 and values.shape[-1] > 1


def _of_clusters(target: Target, clusters: np.ndarray) -> Target:
    return jax.tree.map(lambda a: a[..., clusters] if _differs(a) else a, target)


def _kinds(target: Target) -> tuple[Target, np.ndarray]:
    """The target of distinct clusters, with few rounded up, and each cluster's place in it."""
    if not (arrays := [values.T for values in jax.tree.leaves(target) if _differs(values)]):
        return target, np.zeros(1, int)
    first, kind = padding.kinds(arrays)
    count = max(4 ** math.ceil(math.log(len(first), 4)), 4)
    first = np.resize(first, count if count <= FEW_KINDS else len(first))
    return _of_clusters(target, first), kind


def _prepared_in_slabs(method: Method, target: Target, clusters: int) -> Prepared:
    """Matching a pair needs many working numbers, so only a few clusters go at a time."""
    corr = target.corr
    rows = 2 * len(corr.same) if isinstance(corr, CellCorrelation) else len(corr)
    if (step := max(SLAB_PAIRS // rows**2, 2)) >= clusters:
        return once(generator.prepare, (method,), target)
    slabs = np.resize(np.arange(clusters), (-(-clusters // step), step))
    parts = [once(generator.prepare, (method,), _of_clusters(target, slab)) for slab in slabs]
    return jax.tree.map(lambda *a: np.concatenate(a, -1) if _differs(a[0]) else a[0], *parts)


def _weakened(matrix: np.ndarray, factor: float | np.ndarray) -> np.ndarray:
    identity = np.eye(len(matrix))[..., None]
    return identity + (matrix - identity) * factor


@dataclass(frozen=True)
class Sampler:
    """Data sets that share their means."""

    method: Method
    target: Target

    @cached_property
    def prepared(self) -> Prepared:
        """Prepared once for each kind of cluster, and in few shapes.

        A stand-in that has its outcomes' mean is the outcome, and needs no thinning.
        """
        target = self.target
        if isinstance(target.corr, CellCorrelation):
            target = by_cell.condensed(target, target.corr)
        by_kind, kind = _kinds(target)
        prepared = _prepared_in_slabs(self.method, by_kind, kind.max() + 1)
        prepared = jax.tree.map(lambda values: by_cluster(values, kind), prepared)
        idle = prepared.ends is not None and np.array_equal(*prepared.ends)
        return prepared._replace(ends=None) if idle else prepared

    @property
    def is_feasible(self) -> bool:
        return bool(self.prepared.feasible.all())

    def weakened(self, factor: float | np.ndarray) -> "Sampler":
        """With each cluster's correlations multiplied by `factor`."""
        if isinstance(corr := self.target.corr, CellCorrelation):
            corr = replace(corr, between=corr.between * factor, same=_weakened(corr.same, factor))
        else:
            corr = _weakened(corr, factor)
        return Sampler(self.method, self.target._replace(corr=corr))

    def checked(self) -> "Sampler":
        if not self.is_feasible:
            raise GeeError(self.why_infeasible())
        return self

    def why_infeasible(self) -> str:
        target, (low, high) = once(_pair_bounds, (self.method,), self.target)
        mean, corr = target.mean, target.corr
        in_cells = isinstance(self.target.corr, CellCorrelation)
        j, k = np.triu_indices(len(mean), 1)
        low, high, goal = np.broadcast_arrays(low, high, corr[j, k])
        if np.isnan(high).any():
            return f"These counts spread over more than {LONGEST_WALK:,} values, the limit."
        excess = np.maximum(goal - high, low - goal)
        pair, cluster = np.unravel_index(excess.argmax(), excess.shape)
        if excess.max() > SLACK:
            rows = (j[pair], k[pair])
            means = " and ".join(f"{mean[row, cluster % mean.shape[1]]:.4g}" for row in rows)
            which = "two rows" if in_cells else f"rows {rows[0]} and {rows[1]}"
            return (
                f"A correlation of {goal[pair, cluster]:.4g} is impossible between {which} "
                f"of a cluster, whose means are {means}. The feasible bounds are "
                f"{low[pair, cluster]:.4f} and {high[pair, cluster]:.4f}."
            )
        works, fails = 0.0, 1.0
        for _ in range(14):
            middle = (works + fails) / 2
            feasible = self.weakened(middle).is_feasible
            works, fails = (middle, fails) if feasible else (works, middle)
        largest = goal.ravel()[np.abs(goal).argmax()]
        rivals = [name for name in ("qaqish", "emrich-piedmonte") if METHODS[name] != self.method]
        other = rivals[0] if len(rivals) == 1 and not in_cells else None
        if other and not Sampler(METHODS[other], self.target).is_feasible:
            other = None
        return (
            f"Each pair's correlation is possible, but this method cannot give them all at once. "
            f"For this pattern the feasible bound is {works * largest:.4f}, against {largest:.4g}."
            + (f' Or try method="{other}".' if other else "")
        )

    def draws(self, clusters: int, root: np.ndarray, count: int) -> Float[np.ndarray, "count K n"]:
        """Each depends only on `root` and its number."""
        places = Places.of(len(self.target.mean), clusters)
        numbers = Numbers(root[None], places, self.target, self.prepared)
        drawn = DataGenerator((Recipe(self.method),), (numbers,)).draws(range(count))
        return drawn.y.reshape(count, clusters, -1)


def _in_kernel(method: Method, target: Target, key: object, size: int) -> Float[Array, "size K n"]:
    """Inside a design's `generate`. A cluster whose means do not allow the correlation is NaN."""
    if not isinstance(key, jax.Array):
        raise GeeError("Inside generate, pass seed=key, or all replicates would be alike.")
    prepared, places = method.prepare(target), Places.of(len(target.mean), target.mean.shape[-1])
    keys = jax.random.split(key, size)
    return jax.vmap(lambda one: generator.outcomes(method, one, target, prepared, places).T)(keys)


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
    family, corr, scale = lookup.family(family), correlation_matrix(corr), between("scale", scale)
    chosen = METHODS[family.drawn_by(method, scale)]
    traced = isinstance(placed(0, Plan().devices()[0]), jax.core.Tracer)  # constants are, too
    try:
        array = jnp.asarray(mean, float) if traced else np.array(mean, float)
    except (TypeError, ValueError) as error:
        raise GeeError(f"mean must be an array of numbers: {error}") from error
    family, means = family.of_means(array, len(corr))
    size = whole("size", size)
    if traced:
        variance, quantiles = scale * family.variance(means), chosen.quantiles(1 / scale)
        target = Target(means, variance, jnp.asarray(corr[..., None]), quantiles=quantiles)
        y: Values = _in_kernel(chosen, target, seed, size)
    else:
        limits.check_numbers(float(size) * means.size, "The draws", "Draw them in parts.")
        alike, parts = chosen.is_latent or (means == means[..., :1]).all(), []
        width = means.shape[-1] if alike else max(SLAB_PAIRS // corr.size, 1)
        for start in range(0, means.shape[-1], width):
            slab = means[..., start : start + width]
            sampler = Sampler(chosen, make_target(family, chosen, slab, corr, scale)).checked()
            parts.append(sampler.draws(slab.shape[-1], root_key(seed, start), size))
        y = np.concatenate(parts, 1)
    return family.decode(y.reshape(size, *array.shape[: array.ndim + 2 - means.ndim]))
