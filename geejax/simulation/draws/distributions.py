"""The distribution of one row, given its mean and variance, as a function of a normal draw."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jax.scipy.special import gammaln, ndtr, ndtri
from jaxtyping import Array, Float
from scipy import special

TERMS = 96  # of the Hermite series
EDGE = 7.5  # normal draws are cut here, which changes one in 10¹³
NODES = 1201  # in a table of quantiles
LONGEST_WALK = 100_000  # counts that one draw may step through


@custom_vmap
def _largest_in_batch(values: Array) -> Array:
    """Under vmap, the largest of the members' values. A loop that reads it runs as one for all."""
    return values


@_largest_in_batch.def_vmap
def _(size: int, batched: list[bool], values: Array) -> tuple[Array, bool]:
    return _largest_in_batch(values.max(0) if batched[0] else values), False


class Counts(NamedTuple):
    """Poisson or negative binomial counts; with `trials`, binomial or beta-binomial ones."""

    mean: Float[Array, " n #K"]
    variance: Float[Array, " n #K"]
    trials: Float[Array, " n #K"] | None = None

    def _rarer(self) -> tuple["Counts", Float[Array, " n #K"]]:
        """The failures where they are the fewer, with a sign of −1 there.

        A walk starts nine deviations below the mean, and must leave no long tail behind it.
        """
        if self.trials is None:
            return self, jnp.ones_like(self.mean)
        failures = self.trials - self.mean
        sign = jnp.where(failures < self.mean, -1.0, 1.0)
        return self._replace(mean=jnp.minimum(self.mean, failures)), sign

    def _law(self) -> tuple[Callable[[Array], Array], Callable[[Array], Array]]:
        """The log probability of k, and the ratio of the next probability to it."""
        mean, m = self.mean, self.trials
        if m is None:
            extra = jnp.maximum(self.variance / mean - 1, 1e-9)
            size = mean / extra

            def log_count(k: Array) -> Array:
                level = _log_rising(size, k) + k * jnp.log(extra) - gammaln(k + 1)
                return level - (size + k) * jnp.log1p(extra)

            return log_count, lambda k: (mean + k * extra) / ((k + 1) * (1 + extra))
        inflation = self.variance / (mean * (1 - mean / m))
        total = 1 / jnp.clip((inflation - 1) / jnp.maximum(m - 1, 1), 1e-9, 0.99) - 1
        a, b = total * mean / m, total * (1 - mean / m)

        def log_successes(k: Array) -> Array:
            ways = gammaln(m + 1) - gammaln(k + 1) - gammaln(m - k + 1)
            return ways + _log_rising(a, k) + _log_rising(b, m - k) - _log_rising(total, m)

        def ratio(k: Array) -> Array:
            return jnp.where(k < m, (m - k) * (k + a) / ((k + 1) * (m - k - 1 + b)), 0)

        return log_successes, ratio

    def _walk(
        self, visit: Callable[[Any, Array], Any], start: Any, until: Array
    ) -> tuple[Array, Any]:
        """The first count, and `visit` folded over the distribution function up to `until`.

        It may go further. So draws that share their margins also share the distribution function.
        """
        (log_probability, ratio), farthest = self._law(), _largest_in_batch(until)
        first = jnp.maximum(jnp.floor(self.mean - 9 * jnp.sqrt(self.variance)), 0)

        def is_likely(step: Array, probability: Array) -> Array:
            return (probability > 1e-17) | (first + step < self.mean)

        def unfinished(state: tuple[Any, ...]) -> Array:
            step, probability, below, _ = state
            is_short = ((below < farthest) & is_likely(step, probability)).any()
            return _largest_in_batch(is_short) & (step < LONGEST_WALK)

        def advance(state: tuple[Any, ...]) -> tuple[Any, ...]:
            step, probability, below, carry = state
            carry = visit(carry, jnp.where(is_likely(step, probability), below + probability, 1.0))
            return step + 1, probability * ratio(first + step), below + probability, carry

        state = (jnp.zeros(()), jnp.exp(log_probability(first)), jnp.zeros_like(first), start)
        step, probability, below, carry = lax.while_loop(unfinished, advance, state)
        is_cut_off = ((below < until) & is_likely(step, probability)).any()
        return jnp.where(is_cut_off, jnp.nan, first), carry

    def quantile(self, z: Float[Array, "n K"]) -> Float[Array, "n K"]:
        rarer, sign = self._rarer()
        u = ndtr(jnp.clip(sign * z, -EDGE, EDGE))
        first, steps = rarer._walk(lambda count, cdf: count + (cdf < u).astype(float), 0 * u, u)
        if self.trials is None:
            return first + steps
        count = jnp.minimum(first + steps, self.trials)
        return jnp.where(sign < 0, self.trials - count, count) / self.trials

    def hermite(self) -> Float[Array, "T n #K"]:
        """The correlation of the count with each normalised Hermite polynomial of its draw."""

        def add(total: Array, cdf: Array) -> Array:
            z = ndtri(jnp.clip(cdf, 1e-300, 1 - 1e-16))
            density = jnp.exp(-z * z / 2) / math.sqrt(2 * math.pi)
            return total + _polynomials(z, density)[:-1]

        start = jnp.zeros((TERMS, *jnp.broadcast_shapes(self.mean.shape, self.variance.shape)))
        rarer, sign = self._rarer()
        first, total = rarer._walk(add, start, jnp.asarray(1 - 1e-11))
        order = jnp.arange(1.0, TERMS + 1)[:, None, None]
        total = jnp.where(order % 2 == 0, sign[None] * total, total)
        return (total + 0 * first[None]) / jnp.sqrt(order * self.variance[None])


def _log_rising(a: Array, k: Array) -> Array:
    """log Γ(a + k)/Γ(a), by Stirling's series where the two terms would cancel."""
    series = (a - 0.5) * jnp.log1p(k / a) + k * jnp.log(a + k) - k + (1 / (a + k) - 1 / a) / 12
    return jnp.where(a > 1e3, series, gammaln(a + k) - gammaln(a))


def _polynomials(z: Array, weight: Array) -> Array:
    """`weight` times He_j(z)/√j!, for j from 0 to TERMS."""

    def advance(pair: tuple[Array, Array], j: Array) -> tuple[tuple[Array, Array], Array]:
        before, now = pair
        return (now, (z * now - jnp.sqrt(j) * before) * lax.rsqrt(j + 1)), now

    return lax.scan(advance, (jnp.zeros_like(weight), weight), jnp.arange(TERMS + 1.0))[1]


def gamma_table(shape: float | np.ndarray) -> np.ndarray:
    """Log quantiles of gamma distributions of mean 1, on an even grid of normal draws."""
    shape = np.atleast_2d(shape)
    distinct, index = np.unique(shape, return_inverse=True)
    z = np.linspace(-EDGE, EDGE, NODES)[:, None]
    tail = special.ndtr(-np.abs(z))
    lower, upper = special.gammaincinv(distinct, tail), special.gammainccinv(distinct, tail)
    table = np.log(np.maximum(np.where(z < 0, lower, upper) / distinct, 1e-300))
    return table[..., None] if len(distinct) == 1 else table[:, index.reshape(shape.shape)]


class Gamma(NamedTuple):
    mean: Float[Array, " n #K"]
    table: Float[Array, " G #n #K"]

    def quantile(self, z: Float[Array, "n K"]) -> Float[Array, "n K"]:
        place = (jnp.clip(z, -EDGE, EDGE) + EDGE) * ((NODES - 1) / (2 * EDGE))
        low = jnp.minimum(place.astype(jnp.int32), NODES - 2)
        left, right = (jnp.take_along_axis(self.table, i[None], 0)[0] for i in (low, low + 1))
        return self.mean * jnp.exp(left + (right - left) * (place - low.astype(float)))

    def hermite(self) -> Float[Array, "T n #K"]:
        z = jnp.linspace(-EDGE, EDGE, NODES)
        weight = jnp.exp(-z * z / 2) / jnp.exp(-z * z / 2).sum()
        centred = jnp.exp(self.table) - 1
        spread = jnp.sqrt(jnp.tensordot(weight, centred**2, 1))
        series = jnp.tensordot(_polynomials(z, weight)[1:], centred, 1) / spread[None]
        return jnp.broadcast_to(series, (TERMS, len(self.mean), series.shape[2]))


def binomial(z: Array, trials: Array, chance: Array) -> Array:
    """Binomial draws from normal ones. The rarer result is counted: that takes the fewest steps."""
    rarer, count = jnp.clip(jnp.minimum(chance, 1 - chance), 1e-12, 0.5), jnp.maximum(trials, 1)
    law = Counts(count * rarer, count * rarer * (1 - rarer), count)
    drawn = jnp.round(law.quantile(z) * count)
    drawn = jnp.minimum(drawn, trials)
    return jnp.where(chance > 0.5, trials - drawn, drawn)
