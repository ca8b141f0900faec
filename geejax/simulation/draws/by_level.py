"""Correlated ordinal and nominal outcomes with exact marginal probabilities.

An ordinal row cuts one normal draw at its own quantiles. A nominal row has a draw for each level,
turns those into Gumbel noise on its log probabilities, and takes the largest. The correlation
is that of the normal draws. A `Target` holds the probabilities as its mean, shaped (n, J, #K).
"""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr, ndtr
from jaxtyping import Array, Float

from geejax import limits
from geejax.errors import GeeError, between, listing, several
from geejax.families.categorical import Categorical, tail_sums
from geejax.families.family import Family
from geejax.simulation.draws import by_pair
from geejax.simulation.draws.by_cell import CellCorrelation
from geejax.simulation.draws.by_pair import Prepared, Target
from geejax.tensors.arrays import Values

ByLevel = dict[str, Float[np.ndarray, " m"]]  # each term's coefficient in each predictor
_OF_LEVEL = re.compile(r"(.+)\[([^\[\]]+)\]")


def target(shares: Float[Values, "n J #K"], corr: Float[Values, "n n #K"]) -> Target:
    return Target(mean=shares, variance=shares * (1 - shares), corr=corr)


def prepare(method: str, target: Target) -> Prepared:
    return by_pair.prepare("normal", target)


def draw(method: str, key: Array, target: Target, prepared: Prepared, clusters: int) -> Array:
    """The position of each row's level, shaped (n, clusters)."""
    shares = jnp.swapaxes(target.mean, 0, 1)
    levels, n, _ = shares.shape
    count = 1 if method == "ordinal" else levels
    z = jax.random.normal(key, (count * n * clusters,)).reshape(count, n, clusters)
    weights = prepared.weights
    if weights.shape[-1] == 1:
        z = jnp.einsum("ij,ajk->aik", weights[..., 0], z)
    else:
        z = jnp.einsum("ijk,ajk->aik", weights, z)
    if method == "ordinal":
        positions = (ndtr(-z) < tail_sums(shares)[1:]).sum(0)
    else:
        positions = jnp.argmax(jnp.log(shares) - jnp.log(-log_ndtr(z)), 0)
    return jnp.where(jnp.isfinite(shares).all(0), positions, jnp.nan)


def with_levels(family: Categorical, count: int) -> Categorical:
    """Unless they are declared, drawn levels are 0, 1, 2, ..."""
    if family.levels and family.n_levels != count:
        raise GeeError(
            f"The family declares the levels {listing(family.levels)}, but the probabilities or "
            f"cuts are those of {count} levels."
        )
    return family if family.levels else family.having(range(count))


def level_values(values: Values, positions: Values) -> Values:
    return sum((positions == j) * value for j, value in enumerate(values)) + 0 * positions


def check_probabilities(shares: Values, size: int) -> None:
    if shares.shape[-2:-1] != (size,) or 0 in shares.shape:
        raise GeeError(
            f"corr is {size}×{size}, so mean must be shaped (..., {size}, levels) and hold each "
            f"row's probabilities, but its shape is {shares.shape}."
        )
    if isinstance(shares, np.ndarray) and not (
        (shares >= 0).all() and np.allclose(shares.sum(-1), 1, rtol=0, atol=1e-6)
    ):
        raise GeeError(
            "Along the last axis of mean, probabilities must be at least 0 and sum to 1."
        )


def _ordinal(
    family: Categorical, link: str, coef: Mapping[str, float], cuts: Sequence[float] | None
) -> tuple[Categorical, ByLevel]:
    if cuts is None or "Intercept" in coef:
        raise GeeError('An ordinal design has cuts in the place of "Intercept": cuts=[-1, 0, 1].')
    values = np.array([between("A cut", cut, -1e100, 1e100) for cut in several(cuts)])
    if link != "adjacent" and not (np.diff(values) > 0).all():
        raise GeeError(f"The cuts must rise, but they are {listing(values)}.")
    slopes = {term: np.full(len(values), -value) for term, value in coef.items()}
    return with_levels(family, len(values) + 1), {"Intercept": values, **slopes}


def _nominal(family: Categorical, coef: Mapping[str, float]) -> tuple[Categorical, ByLevel]:
    found = {name: _OF_LEVEL.fullmatch(name) for name in coef}
    if not family.levels:
        numbers = [int(m[2]) for m in found.values() if m and re.fullmatch("[0-9]{1,3}", m[2])]
        family = family.having(range(max([1, *numbers]) + 1))
    others, by_level = list(map(str, family.levels[1:])), ByLevel()
    for name, match in found.items():
        if match is None or match[2] not in others:
            raise GeeError(
                f"A nominal design's coefficients are named by term and level, as in "
                f"'arm[{others[0]}]', but one is {name!r}. The first level is the baseline, and "
                f"the others are {listing(others)}."
            )
        by_level.setdefault(match[1], np.zeros(len(others)))[others.index(match[2])] = coef[name]
    return family, by_level


def stated_levels(
    family: Family, link: str, coef: Mapping[str, float], cuts: Sequence[float] | None
) -> tuple[Family, ByLevel | None]:
    """A design's family with its levels, and its coefficients, if it is categorical."""
    if isinstance(family, Categorical) and family.ordered:
        return _ordinal(family, link, coef, cuts)
    if cuts is not None:
        raise GeeError(f'cuts are for family="ordinal", not {family.name}.')
    return _nominal(family, coef) if isinstance(family, Categorical) else (family, None)


def planned(
    corr: np.ndarray | CellCorrelation, size: int, by_level: ByLevel, family: Family
) -> Target:
    """A design's target, whose probabilities each replicate makes from `extra`."""
    assert isinstance(family, Categorical)
    limits.check_dense(size)
    matrix = np.atleast_3d(corr.dense() if isinstance(corr, CellCorrelation) else corr)
    fields: tuple[Any, ...] = (None, None, matrix, (by_level, np.array(family.values, float)))
    return Target(*fields)
