"""The structures that cost O(n) a cluster: independence, exchangeable and AR(1)."""

from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from geejax.model.pair_sums import Equation, Residuals, before
from geejax.model.structure import SINGULAR, Classes, Factor, Layout, Structure

SMALLEST_POSITIVE = 1e-8  # where α is held when fractional lags forbid a negative one


@dataclass(frozen=True)
class Independence(Structure):
    dense: ClassVar[bool] = False

    def correlations(self, alpha: Array, layout: Layout, n: int) -> Array:
        return jnp.zeros((n, n, 1))

    def factor(self, alpha: Array, shrink: Array, layout: Layout, n: int) -> Factor:
        return Factor(lambda v: v, lambda v: v, jnp.zeros(1), lambda: jnp.ones((1, 1)))


@dataclass(frozen=True)
class Exchangeable(Classes):
    """R has eigenvalue 1 + (n − 1)ρ along the cluster's mean, and 1 − ρ across it."""

    size: int = 1
    dense: ClassVar[bool] = False

    def classes(self, layout: Layout, n: int) -> Array:
        return jnp.zeros((n, n, 1), jnp.int32)

    def _eigenvalues(self, rho: Array, layout: Layout, n: int) -> tuple[Array, Array, Array]:
        rows = jnp.maximum(layout.present(n).sum(0), 1)
        return rows, 1 + (rows - 1) * rho, jnp.where(rows > 1, 1 - rho, 1)

    def factor(self, alpha: Array, shrink: Array, layout: Layout, n: int) -> Factor:
        rho = shrink * self.link.inverse(alpha[0])
        rows, along, across = self._eigenvalues(rho, layout, n)
        across = jnp.where(jnp.minimum(along, across) > SINGULAR, across, jnp.nan)

        def scaled(v: Array, on_mean: Array, on_rest: Array) -> Array:
            shift = v.sum(1, keepdims=True) * ((on_mean - on_rest) / rows)[None, None]
            return v * on_rest[None, None] + shift * layout.present(n)[None]

        return Factor(
            lambda v: scaled(v, lax.rsqrt(along), lax.rsqrt(across)),
            lambda v: scaled(v, 1 / along, 1 / across),
            jnp.log(along) + (rows - 1) * jnp.log(across),
            lambda: ((1 / along + (rows - 1) / across) / rows)[None],
        )

    def excess(self, alpha: Array, layout: Layout, n: int, floor: Array) -> Array:
        _, along, across = self._eigenvalues(self.link.inverse(alpha[0]), layout, n)
        return (1 - jnp.minimum(along, across)) / (1 - floor)

    def moments(self, residuals: Residuals, layout: Layout) -> tuple[Array, Array]:
        def pairs(values: Residuals) -> Array:
            if values.by_row or values.adjusted is not None:
                return (before(values.earlier) * values.later).sum()[None]
            e = values.e
            return ((e.sum(0) ** 2 - (e * e).sum(0)) * values.weight[0]).sum()[None] / 2

        return pairs(residuals), pairs(residuals.counting(layout.present(len(residuals.e))))


def power(base: Array, lag: Array, whole_lags: bool) -> Array:
    """For positive lags. With fractional ones it is NaN unless the base is positive."""
    size = jnp.exp((lag - 1) * jnp.log(jnp.maximum(jnp.abs(base), 1e-30)))
    if whole_lags:
        return jnp.where((base < 0) & (lag % 2 == 0), -size, size) * base
    return jnp.where(base > 0, size * base, jnp.nan)


def _previous(v: Array) -> Array:
    """Each row's predecessor, with zeros for the first."""
    return lax.pad(v, 0.0, [(0, 0, 0)] * (v.ndim - 2) + [(1, -1, 0), (0, 0, 0)])


def _next(v: Array) -> Array:
    return lax.pad(v, 0.0, [(0, 0, 0)] * (v.ndim - 2) + [(-1, 1, 0), (0, 0, 0)])


def _chain_sum(steps: Float[Array, " n #K"], residuals: Residuals) -> Float[Array, ""]:
    """The weighted Σ z over j < k, each times the product of the steps between its rows."""
    steps, values = jnp.broadcast_arrays(steps, residuals.earlier)

    def advance(carry: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        reached = row[0] * carry
        return reached + row[1], reached

    reached = lax.scan(advance, jnp.zeros_like(values[0]), (steps, values))[1]
    return (reached * residuals.later).sum()


@dataclass(frozen=True)
class Autoregressive(Structure):
    """ρ = α^lag. A Markov chain, so the steps between neighbouring rows say everything."""

    size: int = 1
    whole_lags: bool = True
    dense: ClassVar[bool] = False
    ordered: ClassVar[bool] = True

    def _power(self, alpha: Array, lag: Array) -> Array:
        return power(self.link.inverse(alpha[0]), lag, self.whole_lags)

    def _gaps(self, layout: Layout, n: int) -> tuple[Float[Array, " n #K"], Float[Array, " n #K"]]:
        """Each row's lag to its predecessor, and whether it has one."""
        assert layout.time is not None
        present = layout.present(n)
        linked = present * _previous(present)
        return jnp.where(linked > 0, layout.time - _previous(layout.time), 1), linked

    def _steps(self, alpha: Array, layout: Layout, n: int) -> Float[Array, " n #K"]:
        gaps, linked = self._gaps(layout, n)
        return self._power(alpha, gaps) * linked

    def correlations(self, alpha: Array, layout: Layout, n: int) -> Array:
        assert layout.time is not None
        lag = jnp.abs(layout.time[:, None] - layout.time[None])
        return self._power(alpha, jnp.where(lag > 0, lag, 1))

    def start(self, residuals: Residuals, layout: Layout) -> Array:
        e = residuals.e
        gaps, linked = self._gaps(layout, len(e))
        near = linked * residuals.weight / gaps
        return jnp.stack([(near * v).sum() for v in (e * _previous(e), gaps, 1)])

    def first(self, totals: Array | None) -> Array:
        totals = jnp.zeros(3) if totals is None else totals
        rho, gap = totals[0] / totals[2], totals[1] / totals[2]
        size = jnp.clip(jnp.abs(rho) if self.whole_lags else rho, 0.05, 0.95) ** (1 / gap)
        base = jnp.where(rho < 0, -size, size) if self.whole_lags else size
        return self.link.forward(jnp.where(totals[2] > 0, base, 0.5))[None]

    def factor(self, alpha: Array, shrink: Array, layout: Layout, n: int) -> Factor:
        steps = jnp.where(shrink > 0, self._steps(alpha, layout, n), 0)
        left = 1 - steps * steps
        left = jnp.where(left > SINGULAR, left, jnp.nan)

        def innovations(v: Array) -> Array:
            return v - steps[None] * _previous(v)

        def solve(v: Array) -> Array:
            u = innovations(v) * (1 / left)[None]
            return u - _next(steps[None] * u)

        return Factor(
            lambda v: innovations(v) * lax.rsqrt(left)[None],
            solve,
            jnp.log(left).sum(0),
            lambda: 1 / left + _next(steps * steps / left),
        )

    def excess(self, alpha: Array, layout: Layout, n: int, floor: Array) -> Array:
        """No eigenvalue is below (1 − s)/(1 + s), where s is the largest step."""
        gaps, linked = self._gaps(layout, n)
        nearest = jnp.where(linked > 0, gaps, 1e30).min(0)
        base = self.link.inverse(alpha[0])
        excess = jnp.abs(base) / ((1 - floor) / (1 + floor)) ** (1 / nearest)
        return excess if self.whole_lags else jnp.where(base < SMALLEST_POSITIVE, 2.0, excess)

    def shrunk(self, alpha: Array, excess: Array) -> tuple[Array, Array]:
        base = self.link.inverse(alpha) / jnp.maximum(excess, 1)
        base = base if self.whole_lags else jnp.maximum(base, SMALLEST_POSITIVE)
        return jnp.where(excess > 1, self.link.forward(base), alpha), jnp.ones(())

    def moments(self, residuals: Residuals, layout: Layout) -> tuple[Array, Array]:
        gaps, linked = self._gaps(layout, len(residuals.e))
        used = jnp.where(gaps == 1, linked, 0) * residuals.weight
        return (used * residuals.e * _previous(residuals.earlier)).sum()[None], used.sum()[None]

    def equation(self, at: Array, alpha: Array, residuals: Residuals, layout: Layout) -> Equation:
        """D₃ᵀz is the derivative of Σρz, and D₃ᵀρ that of Σρρ′ in the first factor."""
        n, one = len(residuals.e), jnp.ones(1)

        def slope(values: Residuals, other: Array | None) -> Array:
            def total(a: Array) -> Array:
                steps = self._steps(a, layout, n)
                steps = steps if other is None else steps * self._steps(other, layout, n)
                return _chain_sum(steps, values)

            return jax.jvp(total, (at,), (one,))[1]

        ones = residuals.counting(layout.present(n))
        expected, information = jax.jvp(lambda a: slope(ones, a), (alpha,), (one,))
        return (slope(residuals, None) - expected)[None], information[None, None]
