"""The correlation that two normal draws need, for the outcomes made of them to have a given one."""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)


def invert(function: Callable[[Array], tuple[Array, Array]], goal: Array, start: Array) -> Array:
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


def tetrachoric(left: Array, right: Array, covariance: Array) -> Array:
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

    t = invert(integral, covariance, covariance / slope(jnp.zeros_like(covariance)))
    return 2 * t / (1 + t * t)


def mehler(series: Float[Array, "T n K"], rho: Float[Array, "pairs K"]) -> tuple[Array, Array]:
    """The outcomes' correlation when their normal draws have `rho`, and its slope (Mehler)."""
    j, k = np.triu_indices(series.shape[1], 1)

    def horner(carry: tuple[Array, Array], term: Array) -> tuple[tuple[Array, Array], None]:
        value, slope = carry
        value = value + term[j] * term[k]
        return (value * rho, slope * rho + value), None

    return lax.scan(horner, (jnp.zeros_like(rho),) * 2, series, reverse=True)[0]
