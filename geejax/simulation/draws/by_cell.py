"""Outcomes whose correlation is set by their cells, drawn in time linear in the rows.

A cell is one period of a cluster. Two people's normal draws have the correlation G of their
cells, and one person's have S. So a table of P people is (S − G)^½ times their deviations,
plus (S − G + PG)^½ times their mean, and only two people's correlations need to be matched.

That needs a cell's rows to share their mean. Binary and Poisson outcomes that do not are
thinned from stand-ins that do, whose correlations are stronger by what the thinning costs.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Float

from geejax.simulation.draws.distributions import binomial
from geejax.simulation.draws.methods import THRESHOLDED, Method, cholesky
from geejax.simulation.draws.noise import Places, threshold
from geejax.simulation.draws.target import CellCorrelation, Prepared, Target
from geejax.tensors import linalg
from geejax.tensors.groups import Groups

JITTER = 1e-9  # lets the cells' effects of totals be collinear


def _groups(corr: CellCorrelation) -> Groups:
    return Groups.of(corr.cell, len(corr.same))


def _least(corr: CellCorrelation, values: Array) -> Float[Array, " T #K"]:
    """The least value in each cell; an empty one gets the first row's value."""
    least = _groups(corr).min(jnp.where(corr.cell >= 0, values, jnp.inf))
    return jnp.where(least < jnp.inf, least, values[:1])


def _ends(corr: CellCorrelation, values: Array) -> Float[Array, "2 T #K"]:
    return jnp.stack([_least(corr, values), -_least(corr, -values)])


def extremes(target: Target, corr: CellCorrelation) -> Target:
    """Two people, with each cell's lowest mean and its highest."""

    def of_two(values: Array | None) -> Array | None:
        if values is None or values.shape[-2] == 1:
            return values
        row = _least(corr, jnp.arange(float(len(corr.cell)))[:, None]).astype(int)
        return jnp.take_along_axis(values, jnp.tile(row, (*[1] * (values.ndim - 2), 2, 1)), -2)

    mean, variance = (jnp.concatenate(_ends(corr, values)) for values in target[:2])
    trials = None if corr.totals else of_two(target.trials)
    return Target(mean, variance, corr.of_two, trials, of_two(target.quantiles))


def condensed(target: Target, corr: CellCorrelation) -> Target:
    """On the host: each cell's rows of lowest and highest mean, which are all that `prepare` reads.

    So cells of any size share its kernel.
    """
    count, (mean, cell) = len(corr.same), np.broadcast_arrays(target.mean, corr.cell)
    inside = cell == np.arange(count)[:, None, None]
    rows = np.vstack([np.where(inside, sign * mean, np.inf).argmin(1) for sign in (1, -1)])

    def of_rows(values: np.ndarray) -> np.ndarray:
        index = rows.reshape(*[1] * (values.ndim - 2), *rows.shape)
        return values if values.shape[-2] == 1 else np.take_along_axis(values, index, -2)

    cells = np.where(np.tile(inside.any(1), (2, 1)), np.arange(2 * count)[:, None] % count, -1)
    corr = replace(corr, cell=cells, person=0 * cells, room=1)
    return jax.tree.map(of_rows, target._replace(corr=None))._replace(corr=corr)


def _factored(method: Method, two: Target, corr: CellCorrelation) -> Prepared:
    latent, count = method.latent(two), len(corr.same)
    between, within = latent[:count, count:], latent[:count, :count] - latent[:count, count:]
    of_means = within + corr.people * between
    of_means = between + JITTER * linalg.identity_like(between) if corr.totals else of_means
    across, along = cholesky(within), cholesky(of_means)
    return Prepared(across, jnp.isfinite(across + along).all((0, 1)), along)


def prepare(method: Method, target: Target, corr: CellCorrelation) -> Prepared:
    """Unless the outcomes are normal or thinned, each cell's rows must share their margin.

    Stand-ins whose means differ by cell can need an indefinite G, as exchangeable ones do. Such
    a cluster gets one mean for all of them.
    """
    if not corr.thinned:
        return _factored(method, extremes(target, corr), corr)
    each = _ends(corr, target.mean)
    each = jnp.broadcast_to(each, (*each.shape[:2], max(each.shape[2], corr.of_two.shape[2])))
    pooled = jnp.stack([each[0].min(0), each[1].max(0)])[:, None]
    ends = jnp.concatenate([each, jnp.broadcast_to(pooled, each.shape)], 2)
    mean, variance, strength = (jnp.tile(a, (2, 1)) for a in method.stand_in(*ends))
    wanted = jnp.tile(corr.of_two, (1, 1, mean.shape[1] // corr.of_two.shape[2]))
    wanted = wanted / (strength[:, None] * strength[None])
    both = _factored(method, Target(mean, variance, wanted), corr)._replace(ends=ends)
    by_cell = both.feasible[: each.shape[2]]
    return jax.tree.map(lambda a: jnp.where(by_cell, *jnp.split(a, 2, -1)), both)


def _mixed(matrix: Float[Array, "T T #K"], z: Float[Array, "T P K"]) -> Float[Array, "T P K"]:
    if matrix.shape[2] == 1:
        return jnp.tensordot(matrix[..., 0], z, 1)
    return (matrix[:, :, None] * z[None]).sum(1)


def _normal(key: Array, corr: CellCorrelation, prepared: Prepared, places: Places) -> Array:
    count, person, people = len(corr.same), jnp.arange(corr.room, dtype=np.uint32), corr.people
    table = places._replace(row=person, rows=jnp.asarray(people, np.uint32)).stacked(count)
    z = table.normal(key).reshape(count, corr.room, -1)
    mean = (
        jnp.where((person < table.rows // count)[None, :, None], z, 0).sum(1, keepdims=True)
        / people
    )
    z = _mixed(prepared.weights, z) + _mixed(prepared.of_means - prepared.weights, mean)
    place = Groups.of(corr.cell * corr.room + corr.person, count * corr.room)
    rows = place.spread(z.reshape(count * corr.room, -1))
    return jnp.broadcast_to(rows, (len(corr.cell), len(places.cluster)))


def _totals(
    key: Array, target: Target, corr: CellCorrelation, prepared: Prepared, places: Places
) -> Array:
    """Binary totals, as proportions. Given the cells' effects, people are independent."""
    groups, (of_cells, of_people), trials = _groups(corr), jax.random.split(key), target.trials
    assert trials is not None
    ends = _ends(corr, target.mean) if prepared.ends is None else prepared.ends
    effect = _mixed(prepared.of_means, places.with_rows(groups.count).normal(of_cells)[:, None])
    cut = threshold(THRESHOLDED.stand_in(*ends)[0])
    share = ndtr((cut - effect[:, 0]) / linalg.diagonal(prepared.weights))
    chance = THRESHOLDED.chance(target.mean, *map(groups.spread, (*ends, share)))
    chance = jnp.clip(jnp.nan_to_num(chance), 0, 1)
    return binomial(places.normal(of_people), trials, chance) / trials


def draw(
    method: Method, key: Array, target: Target, prepared: Prepared, places: Places
) -> Float[Array, "n K"]:
    corr = target.corr
    assert isinstance(corr, CellCorrelation)
    if corr.totals:
        return _totals(key, target, corr, prepared, places)
    of_normals, of_thinning = jax.random.split(key)
    z = _normal(of_normals, corr, prepared, places)
    if prepared.ends is None:
        return method.outcomes(target, z)
    ends = list(map(_groups(corr).spread, prepared.ends))
    stand_in = method.outcomes(Target(*method.stand_in(*ends)[:2], corr), z)
    mean = jnp.where(corr.cell >= 0, target.mean, ends[0])
    return method.thinned(of_thinning, places, mean, ends, stand_in)
