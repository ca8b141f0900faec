"""A randomised trial's arm means by model-robust standardisation: Li et al. and Fang et al. (2025).

In each period, the model's average prediction under a treatment is corrected by the average
residual of the cells that got that treatment. So randomisation alone makes it consistent.
A cell is one period of one cluster; there are Z treatments, and J levels of the outcome or one.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy import special

from geejax.families.family import Family
from geejax.families.links import ModelLink
from geejax.families.rows import Predictors

AVERAGES = ("person", "cluster", "period", "cell")


class Scale(NamedTuple):
    """The scale on which two means are subtracted."""

    function: Callable[[np.ndarray], np.ndarray]
    slope: Callable[[np.ndarray], np.ndarray]
    is_log: bool = True  # so that the difference is the logarithm of a ratio


SCALES = {
    "difference": Scale(np.positive, np.ones_like, is_log=False),
    "ratio": Scale(np.log, np.reciprocal),
    "odds-ratio": Scale(special.logit, lambda mean: 1 / (mean * (1 - mean))),
}


class TrialCells(NamedTuple):
    people: Float[Array, "K T"]
    sampling: Float[Array, "K T"]  # their mean sampling weight
    arms: Float[Array, "Z K T"]  # 1 where the cell had that treatment
    outcome: Float[Array, "J K T"]  # the mean
    cell: Int[Array, " N"]  # of each row
    share: Float[Array, " N"]  # each row's, in its cell's mean
    rows: tuple[Predictors, ...]  # under each treatment


def _predicted(
    family: Family, link: ModelLink, cells: TrialCells, beta: Float[Array, " p"]
) -> Float[Array, "Z J K T"]:
    each = jnp.stack([family.expected(link, family.predictors(beta, rows)) for rows in cells.rows])
    weighted = jnp.moveaxis(each * cells.share[None, None], -1, 0)
    sums = jax.ops.segment_sum(weighted, cells.cell, cells.people.size)
    return jnp.moveaxis(sums, 0, -1).reshape(*each.shape[:2], *cells.people.shape)


def arm_means(
    family: Family, link: ModelLink, cells: TrialCells, beta: Float[Array, " p"], deleted: Array
) -> Float[Array, "4 Z J"]:
    """Under each of the `AVERAGES`, without the cluster `deleted`, which may be −1.

    Only the periods that have every treatment count. If there is none, the means are NaN.
    """
    people = cells.people * (jnp.arange(len(cells.people)) != deleted)[:, None]
    is_mixed = ((cells.arms * people[None]).sum(1) > 0).all(0)
    people, predicted = people * is_mixed[None], _predicted(family, link, cells, beta)

    def share(weight: Array, axis: int) -> Array:
        total = weight.sum(axis, keepdims=True)
        return weight / jnp.where(total > 0, total, 1)

    def mean(weight: Float[Array, "K T"], periods_alike: bool) -> Float[Array, "Z J"]:
        weight = weight * cells.sampling
        everyone, own_arm = share(weight, 0)[None, None], share(cells.arms * weight[None], 1)
        by_period = everyone * predicted + own_arm[:, None] * (cells.outcome[None] - predicted)
        periods = 1.0 * is_mixed if periods_alike else weight.sum(0)
        return by_period.sum(2) @ periods / periods.sum()

    weights = (people, share(people, 1), people, 1.0 * (people > 0))
    return jnp.stack(list(map(mean, weights, (False, False, True, True))))
