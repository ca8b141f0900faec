"""Outcomes whose correlation is set by their cells, drawn in time linear in the rows.

A cell is one period of a cluster. Two people's normal draws have the correlation G of their
cells, and one person's have S. So a table of P people is (S − G)^½ times their deviations,
plus (S − G + PG)^½ times their mean, and only two people's correlations need to be matched.

That needs a cell's rows to share their mean. Binary and Poisson outcomes that do not are
thinned from stand-ins that do, whose correlations are stronger by what the thinning costs.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Bool, Float, Int

from geejax.simulation.draws import by_pair
from geejax.simulation.draws.by_pair import Target
from geejax.simulation.draws.distributions import Counts
from geejax.tensors import linalg
from geejax.tensors.arrays import Values, library
from geejax.tensors.groups import Groups

JITTER = 1e-9  # lets the cells' effects of totals be collinear


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CellCorrelation:
    """Stands for a `Target`'s matrix. With `totals`, each row adds up `extra` binary outcomes."""

    between: Float[Values, "T T #K"]  # of two people
    same: Float[Values, "T T #K"]  # of one, with a unit diagonal
    cell: Int[Values, " n #K"]  # −1 in padding
    person: Int[Values, " n #K"]  # below `people`, and distinct within a cell
    people: int = field(metadata={"static": True})
    thinned: bool = field(default=False, metadata={"static": True})  # binary or Poisson only
    totals: bool = field(default=False, metadata={"static": True})

    @property
    def of_two(self) -> Float[Values, "2T 2T #K"]:
        """The matrix of two people who are in every cell, one after the other."""
        xp = library(self)
        same, between = xp.broadcast_arrays(self.same, self.between)
        return xp.vstack([xp.hstack([same, between]), xp.hstack([between, same])])

    def weakened(self, factor: Values) -> "CellCorrelation":
        identity = np.eye(len(self.same))[..., None]
        same = identity + (self.same - identity) * factor
        return replace(self, between=self.between * factor, same=same)

    def dense(self) -> Float[np.ndarray, "n n #K"]:
        pair = (self.cell[:, None], self.cell[None], np.arange(self.same.shape[2]))
        return np.where(
            self.person[:, None] == self.person[None], self.same[pair], self.between[pair]
        )

    def is_level(self, values: Float[np.ndarray, " n #K"]) -> bool:
        """Whether the rows of each cell share their value."""
        cell, values = np.broadcast_arrays(self.cell, values)
        table, place = np.zeros((len(self.same) + 1, cell.shape[1])), np.arange(cell.shape[1])
        table[cell, place] = values
        return bool(((table[cell, place] == values) | (cell < 0)).all())


class Prepared(NamedTuple):
    across: Float[Array, "T T #K"]  # multiplies the people's deviations
    along: Float[Array, "T T #K"]  # and their mean
    feasible: Bool[Array, " #K"]
    ends: Float[Array, "2 T #K"] | None = None  # the range of the means that each stand-in serves


def _groups(corr: CellCorrelation) -> Groups:
    return Groups.of(corr.cell, len(corr.same))


def _least(corr: CellCorrelation, values: Array) -> Float[Array, " T #K"]:
    """In each cell; an empty one gets the first row's value."""
    least = _groups(corr).min(jnp.where(corr.cell >= 0, values, jnp.inf))
    return jnp.where(least < jnp.inf, least, values[:1])


def _ends(corr: CellCorrelation, values: Array) -> Float[Array, "2 T #K"]:
    return jnp.stack([_least(corr, values), -_least(corr, -values)])


def extremes(target: Target) -> Target:
    """Two people, with each cell's lowest mean and its highest."""
    corr = target.corr
    mean, variance = (jnp.concatenate(_ends(corr, own)) for own in target[:2])
    extra = None if corr.totals else target.extra
    if extra is not None and extra.shape[-2] > 1:
        row = _least(corr, jnp.arange(float(len(corr.cell)))[:, None]).astype(int)
        extra = jnp.take_along_axis(extra, jnp.tile(row, (*[1] * (extra.ndim - 2), 2, 1)), -2)
    return Target(mean, variance, corr.of_two, extra)


def _stand_in(method: str, low: Array, high: Array) -> tuple[Array, Array]:
    """Its mean, and the correlation with it of an outcome whose mean is in this range."""
    if method == "counts":
        return jnp.sqrt(low * high), (low / high) ** 0.25
    below, above = jnp.sqrt(low / (1 - low)), jnp.sqrt((1 - high) / high)
    return below / (below + above), jnp.sqrt(below * above)


def _root(matrix: Float[Array, "T T #K"]) -> Float[Array, "T T #K"]:
    return jnp.einsum("ijk,ljk->ilk", matrix, linalg.inverse_root(matrix, 1e-10))


def _factored(method: str, two: Target, corr: CellCorrelation) -> Prepared:
    latent = two.corr if method == "normal" else by_pair.latent(method, two)
    count = len(corr.same)
    between, within = latent[:count, count:], latent[:count, :count] - latent[:count, count:]
    if corr.totals:
        across, along = _root(within), _root(between + JITTER * linalg.identity_like(between))
    else:
        across, along = _root(within), _root(within + corr.people * between)
    return Prepared(across, along, jnp.isfinite(across + along).all((0, 1)))


def prepare(method: str, target: Target) -> Prepared:
    """Unless the outcomes are normal or thinned, each cell's rows must share their margin.

    Stand-ins whose means differ by cell can need an indefinite G, as exchangeable ones do. Such
    a cluster gets one mean for all of them.
    """
    corr = target.corr
    if method == "normal":
        return _factored(method, target._replace(corr=corr.of_two), corr)
    if not corr.thinned:
        return _factored(method, extremes(target), corr)
    own = _ends(corr, target.mean)
    own = jnp.broadcast_to(own, (*own.shape[:2], max(own.shape[2], corr.of_two.shape[2])))
    pooled = jnp.stack([own[0].min(0), own[1].max(0)])[:, None]
    ends = jnp.concatenate([own, jnp.broadcast_to(pooled, own.shape)], 2)
    mean, strength = (jnp.tile(a, (2, 1)) for a in _stand_in(method, *ends))
    wanted = jnp.tile(corr.of_two, (1, 1, mean.shape[1] // corr.of_two.shape[2]))
    wanted = wanted / (strength[:, None] * strength[None])
    variance = mean if method == "counts" else mean * (1 - mean)
    both = _factored(method, Target(mean, variance, wanted), corr)._replace(ends=ends)
    by_cell = both.feasible[: own.shape[2]]
    return jax.tree.map(lambda a: jnp.where(by_cell, *jnp.split(a, 2, -1)), both)


def without_idle_thinning(prepared: Prepared) -> Prepared:
    """On the host: a stand-in that has its outcomes' mean is the outcome."""
    idle = prepared.ends is not None and np.array_equal(*prepared.ends)
    return prepared._replace(ends=None) if idle else prepared


def _mixed(matrix: Float[Array, "T T #K"], z: Float[Array, "T P K"]) -> Float[Array, "T P K"]:
    if matrix.shape[2] == 1:
        return jnp.tensordot(matrix[..., 0], z, 1)
    return (matrix[:, :, None] * z[None]).sum(1)


def _normal(key: Array, corr: CellCorrelation, prepared: Prepared, clusters: int) -> Array:
    count, people = len(corr.same), corr.people
    z = jax.random.normal(key, (count * people * clusters,)).reshape(count, people, clusters)
    shift = _mixed(prepared.along - prepared.across, z.mean(1, keepdims=True))
    table = (_mixed(prepared.across, z) + shift).reshape(count * people, clusters)
    rows = Groups.of(corr.cell * people + corr.person, count * people).spread(table)
    return jnp.broadcast_to(rows, (len(corr.cell), clusters))


def _chance(mean: Array, low: Array, high: Array, stand_in: Array) -> Array:
    """Of a success, given the stand-in's. It is linear in that, and its average is `mean`."""
    below, above = jnp.sqrt(low / (1 - low)), jnp.sqrt((1 - high) / high)
    return mean + jnp.sqrt(mean * (1 - mean)) * (stand_in * (below + above) - below)


def _binomial(key: Array, trials: Array, chance: Array) -> Array:
    """The rarer result is counted, which takes the fewest steps."""
    rarer, count = jnp.clip(jnp.minimum(chance, 1 - chance), 1e-12, 0.5), jnp.maximum(trials, 1)
    law = Counts(count * rarer, count * rarer * (1 - rarer), count)
    found = jnp.round(law.quantile(jax.random.normal(key, law.mean.shape)) * count)
    found = jnp.minimum(found, trials)
    return jnp.where(chance > 0.5, trials - found, found)


def _thinned(method: str, key: Array, mean: Array, low: Array, high: Array, z: Array) -> Array:
    base = _stand_in(method, low, high)[0]
    stand_in = by_pair.outcomes(method, Target(base, base, base), z)
    if method != "counts":
        return (jax.random.uniform(key, z.shape) < _chance(mean, low, high, stand_in)).astype(float)
    kept, (thinning, adding) = jnp.sqrt(mean / high), jax.random.split(key)
    rest = jnp.maximum(mean - kept * base, 1e-12)
    added = Counts(rest, rest).quantile(jax.random.normal(adding, z.shape))
    return _binomial(thinning, stand_in, kept) + added


def _totals(key: Array, target: Target, prepared: Prepared, clusters: int) -> Array:
    """As proportions. Given the cells' effects, people are independent."""
    groups, (of_cells, of_people) = _groups(target.corr), jax.random.split(key)
    ends = _ends(target.corr, target.mean) if prepared.ends is None else prepared.ends
    effect = _mixed(prepared.along, jax.random.normal(of_cells, (groups.count, 1, clusters)))[:, 0]
    threshold = ndtri(_stand_in("emrich-piedmonte", *ends)[0])
    share = ndtr((threshold - effect) / linalg.diagonal(prepared.across))
    chance = _chance(target.mean, *map(groups.spread, (*ends, share)))
    chance = jnp.clip(jnp.nan_to_num(chance), 0, 1)
    return _binomial(of_people, target.extra, chance) / target.extra


def draw(method: str, key: Array, target: Target, prepared: Prepared, clusters: int) -> Array:
    """One data set, shaped (n, clusters). A cluster that is not feasible holds NaN."""
    corr, (of_normals, of_thinning) = target.corr, jax.random.split(key)
    if corr.totals:
        y = _totals(key, target, prepared, clusters)
    elif prepared.ends is None:
        y = by_pair.outcomes(method, target, _normal(of_normals, corr, prepared, clusters))
    else:
        low, high = map(_groups(corr).spread, prepared.ends)
        z = _normal(of_normals, corr, prepared, clusters)
        mean = jnp.where(corr.cell >= 0, target.mean, low)
        y = _thinned(method, of_thinning, mean, low, high, z)
    return jnp.where(prepared.feasible[None], y, jnp.nan)
