"""The correlation that two normal draws need, for the outcomes made of them to have a given one."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from geejax.tensors import linalg

NODES, FIRST_NODES = 12, 4  # of Gauss's rule, and of the rough one that improves the start


def invert(
    function: Callable[[Array], tuple[Array, Array]], goal: Array, start: Array, order: int = 2
) -> Array:
    """Where a rising function on (−1, 1) meets `goal`: Newton's steps inside a bracket.

    The function gives its value and its slope. The error after a step is its length to the `order`.
    """

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, low, high, _, count = state
        value, slope = linalg.stored(function(x))
        low, high = jnp.where(value < goal, x, low), jnp.where(value > goal, x, high)
        newton = x - (value - goal) / slope
        moved = jnp.where(inside := (newton >= low) & (newton <= high), newton, (low + high) / 2)
        length = jnp.abs(moved - x)
        return moved, low, high, jnp.where(inside, length**order, length**2).max(), count + 1

    start, one = jnp.clip(start, -0.98, 0.98), jnp.ones_like(start)
    state: tuple[Array, ...] = (start, -one, one, jnp.ones(()), jnp.int32(0))
    return lax.while_loop(lambda s: (s[3] > 1e-12) & (s[4] < 50), advance, state)[0]


def tetrachoric(left: Array, right: Array, covariance: Array) -> Array:
    """The normal correlation at which two thresholded draws have this covariance.

    By Plackett's identity the covariance is an integral over the correlation ρ. With
    ρ = 2t/(1 + t²) the integrand is smooth up to ρ = ±1.
    """
    squares, product = linalg.stored(((left * left + right * right) / 2, left * right))

    def slope(t: Array) -> Array:
        wide, narrow = 1 + t * t, (1 - t * t) ** 2
        share = 1 / (wide * narrow)  # one division serves twice
        exponent = (2 * t * product - squares * wide) * wide * wide * share
        return jnp.exp(exponent) * narrow * share / math.pi

    def integral(t: Array, count: int = NODES) -> tuple[Array, Array]:
        """With the slope that turns Newton's method into Halley's, which is of order 3."""
        nodes = zip(*np.polynomial.legendre.leggauss(count), strict=True)
        value = linalg.stored(t * sum(w / 2 * slope(t * ((x + 1) / 2)) for x, w in nodes))
        rise, bend = jax.jvp(slope, (t,), (jnp.ones_like(t),))
        return value, jnp.clip(rise - (value - covariance) * bend / (2 * rise), rise / 2, 2 * rise)

    # The start inverts the integral's Taylor series, t + ab·t² + (2a²b² − 2a² − 2b² − 1)t³/3.
    first = covariance / slope(jnp.zeros_like(covariance))
    cubic = 2 * product**2 - (2 * product**2 - 4 * squares - 1) / 3
    start = first * jnp.clip(1 - product * first + cubic * first**2, 0.5, 2)
    start = linalg.stored(jnp.clip(start, -0.9, 0.9))
    value, rise = linalg.stored(integral(start, FIRST_NODES))
    step = (covariance - value) / rise
    t = invert(integral, covariance, start + jnp.where(abs(step) < 0.2, step, 0), order=3)
    return 2 * t / (1 + t * t)


def mehler(series: Float[Array, "T n K"], rho: Float[Array, "pairs K"]) -> tuple[Array, Array]:
    """The outcomes' correlation when their normal draws have `rho`, and its slope (Mehler)."""
    j, k = np.triu_indices(series.shape[1], 1)

    def horner(carry: tuple[Array, Array], term: Array) -> tuple[tuple[Array, Array], None]:
        value, slope = carry
        value = value + term[j] * term[k]
        return (value * rho, slope * rho + value), None

    return lax.scan(horner, (jnp.zeros_like(rho),) * 2, series, reverse=True)[0]
