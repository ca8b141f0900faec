"""Correlated outcomes with given means, variances and Pearson correlations.

`prepare` does the work that draws with one mean share, and `draw` makes one data set.
Clusters are on the last axis, which has length 1 where they share values.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Float

from geejax.errors import GeeError, choose
from geejax.families.categorical import Categorical
from geejax.families.family import (
    BINOMIAL,
    GAMMA,
    GAUSSIAN,
    NEGATIVE_BINOMIAL,
    POISSON,
    Family,
    Overdispersed,
)
from geejax.simulation.draws.distributions import Counts, Gamma
from geejax.tensors import linalg

SLACK = 1e-9  # by which rounding may carry a probability or a correlation past its bound
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)


class Target(NamedTuple):
    mean: Float[Array, " n #K"]
    variance: Float[Array, " n #K"]
    corr: Any  # a matrix shaped (n, n, #K), or a `cellwise.CellCorrelation`
    extra: Any = None  # a gamma table, or the numbers of trials


class Prepared(NamedTuple):
    weights: Float[Array, "n n #K"]  # a Cholesky factor, or Qaqish's regressions
    feasible: Bool[Array, " #K"]


def method_for(family: Family, method: str | None, scale: float, trials: bool = False) -> str:
    if trials:
        if method is not None or scale < 1:
            raise GeeError(
                "Successes in trials are drawn with no method and a scale of at least 1."
            )
        return "counts"
    if family == BINOMIAL:
        if scale != 1:
            raise GeeError(
                f"A binary outcome's variance is set by its mean, so scale must be 1, not {scale}."
            )
        names = ("emrich-piedmonte", "qaqish")
        return choose("method", method or names[0], dict(zip(names, names, strict=True)))
    if method is not None:
        raise GeeError(f"method= is for binary outcomes, not for the {family.name} family.")
    if isinstance(family, Categorical):
        if scale != 1:
            raise GeeError(f"The {family.name} family has no scale, so it must be 1, not {scale}.")
        return family.name
    if family == NEGATIVE_BINOMIAL:
        raise GeeError("Draws need a value of theta, as in geejax.negative_binomial(2).")
    if family == POISSON or isinstance(family.variance, Overdispersed):
        if scale < 1:
            raise GeeError(f"Counts are drawn with a scale of at least 1, not {scale}.")
        return "counts"
    if family not in (GAUSSIAN, GAMMA):
        raise GeeError(
            f"There is no generator for the {family.name} family. There are ones for gaussian, "
            "binomial, poisson, negative binomial and gamma; a study also takes your own."
        )
    return "normal" if family == GAUSSIAN else "gamma"


def _margin(method: str, target: Target) -> Counts | Gamma:
    if method == "gamma":
        return Gamma(target.mean, target.extra)
    trials = 1 if target.extra is None else target.extra
    mean, variance = jnp.broadcast_arrays(target.mean * trials, target.variance * trials**2)
    return Counts(mean, variance, target.extra)


def _invert(function: Callable[[Array], tuple[Array, Array]], goal: Array, start: Array) -> Array:
    """Where a rising function on (−1, 1) meets `goal`: Newton's steps inside a bracket."""

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, low, high, _, count = state
        value, slope = function(x)
        low, high = jnp.where(value < goal, x, low), jnp.where(value > goal, x, high)
        newton = x - (value - goal) / slope
        moved = jnp.where((newton >= low) & (newton <= high), newton, (low + high) / 2)
        return moved, low, high, jnp.abs(moved - x).max(), count + 1

    start, one = jnp.clip(start, -0.98, 0.98), jnp.ones_like(start)
    state: tuple[Array, ...] = (start, -one, one, jnp.ones(()), jnp.int32(0))
    return lax.while_loop(lambda s: (s[3] > 1e-6) & (s[4] < 50), advance, state)[0]


def _tetrachoric(left: Array, right: Array, covariance: Array) -> Array:
    """The normal correlation at which two thresholded draws have this covariance.

    By Plackett's identity the covariance is an integral over the correlation ρ. With
    ρ = 2t/(1 + t²) the integrand is smooth up to ρ = ±1.
    """
    squares, product = (left * left + right * right) / 2, left * right

    def slope(t: Array) -> Array:
        wide = 1 + t * t
        exponent = (2 * t * product - squares * wide) * wide / (1 - t * t) ** 2
        return jnp.exp(exponent) / (math.pi * wide)

    def integral(t: Array) -> tuple[Array, Array]:
        nodes = zip((_NODES + 1) / 2, _WEIGHTS / 2, strict=True)
        return t * sum(weight * slope(t * node) for node, weight in nodes), slope(t)

    t = _invert(integral, covariance, covariance / slope(jnp.zeros_like(covariance)))
    return 2 * t / (1 + t * t)


def _series(series: Float[Array, "T n K"], rho: Float[Array, "pairs K"]) -> tuple[Array, Array]:
    """The outcomes' correlation when their normal draws have `rho`, and its slope (Mehler)."""
    j, k = np.triu_indices(series.shape[1], 1)

    def horner(carry: tuple[Array, Array], term: Array) -> tuple[Any, None]:
        value, slope = carry
        value = value + term[j] * term[k]
        return (value * rho, slope * rho + value), None

    return lax.scan(horner, (jnp.zeros_like(rho),) * 2, series, reverse=True)[0]


def pair_bounds(method: str, target: Target) -> tuple[Array, Array]:
    """The lowest and highest correlation that each pair j < k can have."""
    j, k = np.triu_indices(len(target.mean), 1)
    if method in ("emrich-piedmonte", "qaqish"):
        odds = jnp.sqrt(target.mean / (1 - target.mean))
        ratio, product = odds[j] / odds[k], odds[j] * odds[k]
        return -jnp.minimum(product, 1 / product), jnp.minimum(ratio, 1 / ratio)
    series = _margin(method, target).hermite()
    one = jnp.ones((len(j), series.shape[2]))
    return _series(series, -one)[0], _series(series, one)[0]


def latent(method: str, target: Target) -> Float[Array, "n n #K"]:
    """The correlation of the normal draws; NaN for a pair that cannot have its target."""
    n = len(target.mean)
    j, k = np.triu_indices(n, 1)
    low, high = pair_bounds(method, target)
    goal, low, high = jnp.broadcast_arrays(target.corr[j, k], low, high)
    possible = (goal > low - SLACK) & (goal < high + SLACK)
    goal = jnp.where(possible, goal, 0)
    if method == "emrich-piedmonte":
        z, spread = ndtri(target.mean), jnp.sqrt(target.mean * (1 - target.mean))
        flat = (a.ravel() for a in jnp.broadcast_arrays(z[j], z[k], goal * spread[j] * spread[k]))
        rho = _tetrachoric(*flat).reshape(goal.shape)
    else:
        series = _margin(method, target).hermite()
        rho = _invert(partial(_series, series), goal, goal)
    pair = np.full((n, n), len(j))
    pair[j, k] = pair[k, j] = np.arange(len(j))
    return jnp.concatenate([jnp.where(possible, rho, jnp.nan), jnp.ones_like(rho[:1])])[pair]


def prepare(method: str, target: Target) -> Prepared:
    direct = method in ("normal", "qaqish") or len(target.mean) == 1
    matrix = target.corr if direct else latent(method, target)
    root = linalg.inverse_root(matrix, 1e-10)
    feasible = jnp.isfinite(root).all((0, 1))
    if method != "qaqish":
        return Prepared(jnp.einsum("ijk,ljk->ilk", matrix, root), feasible)
    # Row j regresses a standardised outcome on the earlier ones (Qaqish 2003).
    weights = linalg.identity_like(root) - root / linalg.diagonal(root)[:, None]
    spread = jnp.sqrt(target.mean * (1 - target.mean))
    ends = (weights * (-target.mean / spread)[None], weights * ((1 - target.mean) / spread)[None])
    lowest = target.mean + spread * jnp.minimum(*ends).sum(1)
    highest = target.mean + spread * jnp.maximum(*ends).sum(1)
    return Prepared(weights, feasible & ((lowest > -SLACK) & (highest < 1 + SLACK)).all(0))


def _conditional_linear(u: Float[Array, "n K"], mean: Array, weights: Array) -> Array:
    spread = jnp.sqrt(mean * (1 - mean))

    def advance(expected: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        j, u, mean, spread, column = row
        y = (u < mean + spread * expected[j]).astype(float)
        return expected + column * ((y - mean) / spread)[None], y

    rows = (jnp.arange(len(u)), u, mean, spread, jnp.swapaxes(weights, 0, 1))
    return lax.scan(advance, jnp.zeros_like(u), rows)[1]


def outcomes(method: str, target: Target, z: Float[Array, "n K"]) -> Float[Array, "n K"]:
    """Of these normal draws. Successes in several trials are given as proportions."""
    if method == "normal":
        return target.mean + jnp.sqrt(target.variance) * z
    if method == "emrich-piedmonte":
        return (z < ndtri(target.mean)).astype(float)
    return _margin(method, target).quantile(jnp.nan_to_num(z))


def draw(method: str, key: Array, target: Target, prepared: Prepared, clusters: int) -> Array:
    """One data set, shaped (n, clusters). A cluster that is not feasible holds NaN."""
    n, weights = len(target.mean), prepared.weights
    if method == "qaqish":
        u = jax.random.uniform(key, (n * clusters,)).reshape(n, clusters)
        y = _conditional_linear(u, target.mean, weights)
        return jnp.where(prepared.feasible[None], y, jnp.nan)
    z = jax.random.normal(key, (n * clusters,)).reshape(n, clusters)
    z = weights[..., 0] @ z if weights.shape[-1] == 1 else jnp.einsum("ijk,jk->ik", weights, z)
    return jnp.where(prepared.feasible[None], outcomes(method, target, z), jnp.nan)
