"""The first-order autoregressive correlation, AR(1), at any times and in O(n) a cluster."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import lax
from jaxtyping import Array, Float

from geejax.correlation.binding import Binding, WorkingCorrelation
from geejax.correlation.structure import POSITIVE, Factor, PairTerms, Residuals, Structure, positive
from geejax.data.schedule import Schedule
from geejax.tensors import linalg
from geejax.tensors.blocks import Layout

SHORT = 6  # rows up to which a matrix beats the chain
TABLED = 32  # the same for a table of all clusters' products, in the correlation's equation
SMALLEST_POSITIVE = 1e-8  # where α is held when fractional lags forbid a negative one


def power(base: Array, lag: Array, whole_lags: bool) -> Array:
    """base^lag for positive lags. With fractional ones it is NaN unless the base is positive."""
    size = jnp.exp((lag - 1) * jnp.log(jnp.maximum(jnp.abs(base), 1e-30)))
    if whole_lags:
        return jnp.where((base < 0) & (2 * jnp.floor(lag / 2) == lag), -size, size) * base
    return jnp.where(base > 0, size * base, jnp.nan)


def _shifted(v: Float[Array, "*m n #K"], rows: int) -> Float[Array, "*m n #K"]:
    """The values so many rows earlier, or later if `rows` is negative, and zeros past the ends."""
    return lax.pad(v, 0.0, [(0, 0, 0)] * (v.ndim - 2) + [(rows, -rows, 0), (0, 0, 0)])


def _is_short(layout: Layout, most: int = SHORT) -> bool:
    """Whether the clusters have the same few times. A chain can then step over absent rows."""
    return layout.time is not None and layout.time.shape[-1] == 1 and layout.time.shape[-2] <= most


def _links(layout: Layout, n: int) -> Float[Array, "n n #K"]:
    """1 where the row on the second axis is the predecessor of that on the first."""
    present = layout.present(n)
    rank = linalg.apply(jnp.tri(n)[..., None], present)
    return present[:, None] * present[None] * (rank[:, None] - rank[None] == 1)


def _previous(v: Float[Array, "n K"], layout: Layout) -> Float[Array, "n K"]:
    if layout.mask is not None and _is_short(layout):
        return linalg.apply(_links(layout, len(v)), v)
    return _shifted(v, 1)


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
    dense = False

    @property
    def positive_start(self) -> float:
        return POSITIVE

    def needs_rows_first(self, layout: Layout) -> bool:
        return not _is_short(layout)

    def _power(self, alpha: Array, lag: Array) -> Array:
        return power(self.link.inverse(alpha[0]), lag, self.whole_lags)

    def _of_lags(self, function: Callable[[Array], Array], layout: Layout, n: int) -> Array:
        """A function of each row's lag to its predecessor, and 0 where it has none."""
        assert layout.time is not None

        def at(lag: Array) -> Array:  # on one axis, where its exponentials are vectorised
            return linalg.stored(function(linalg.stored(lag.ravel()))).reshape(lag.shape)

        if _is_short(layout) and layout.differs_by_mask:  # fewer pairs of times than rows
            lag = layout.time[:, None] - layout.time[None]
            return (_links(layout, n) * at(jnp.where(lag > 0, lag, 1))).sum(1)
        present = layout.present(n)
        linked = present * _previous(present, layout)
        return linked * at(jnp.where(linked > 0, layout.time - _previous(layout.time, layout), 1))

    def _steps(self, alpha: Array, layout: Layout, n: int) -> Float[Array, " n #K"]:
        return self._of_lags(partial(self._power, alpha), layout, n)

    def correlations(self, alpha: Array, layout: Layout, n: int) -> Array:
        assert layout.time is not None
        lag = linalg.distances(layout.time)
        return self._power(alpha, jnp.where(lag > 0, lag, 1))

    def start_totals(self, residuals: Residuals, layout: Layout) -> Array:
        e = residuals.e
        near = self._of_lags(jnp.reciprocal, layout, len(e)) * residuals.weight
        linked = jnp.where(near > 0, residuals.weight, 0)
        return jnp.stack([(near * e * _previous(e, layout)).sum(), linked.sum(), near.sum()])

    def initial_alpha(self, totals: Array | None) -> Array:
        totals = jnp.zeros(3) if totals is None else totals
        rho, gap = totals[0] / totals[2], totals[1] / totals[2]
        size = jnp.clip(jnp.abs(rho) if self.whole_lags else rho, 0.05, 0.95) ** (1 / gap)
        base = jnp.where(rho < 0, -size, size) if self.whole_lags else size
        return self.link.forward(jnp.where(totals[2] > 0, base, 0.5))[None]

    def factor(self, alpha: Array, shrink: Array, layout: Layout, n: int) -> Factor:
        steps = jnp.where(shrink > 0, self._steps(alpha, layout, n), 0)
        steps = linalg.stored(steps)
        variance = positive(1 - steps * steps)  # of each row's innovation
        if _is_short(layout):
            root = jnp.eye(n)[..., None] - steps[:, None] * _links(layout, n)
            root = root * jnp.sqrt(1 / variance)[:, None]
            return super().factor(alpha, shrink, layout._replace(root=root), n)

        def innovations(v: Array) -> Array:
            return v - steps[None] * _shifted(v, 1)

        def solve(v: Array) -> Array:
            u = linalg.stored(innovations(v) * (1 / variance)[None])
            return u - _shifted(steps[None] * u, -1)

        return Factor(
            lambda v: innovations(v) * jnp.sqrt(1 / variance)[None],
            solve,
            jnp.log(variance).sum(0),
            lambda: 1 / variance + _shifted(steps * steps / variance, -1),
        )

    def excess(self, alpha: Array, layout: Layout, n: int, floor: Array) -> Array:
        """No eigenvalue is below (1 − s)/(1 + s), where s is the largest step."""
        gaps = self._of_lags(jnp.positive, layout, n)
        nearest = jnp.where(gaps > 0, gaps, 1e30).min(0)
        base = self.link.inverse(alpha[0])
        excess = jnp.abs(base) / ((1 - floor) / (1 + floor)) ** (1 / nearest)
        return excess if self.whole_lags else jnp.where(base < SMALLEST_POSITIVE, 2.0, excess)

    def shrunk(self, alpha: Array, excess: Array) -> tuple[Array, Array]:
        base = self.link.inverse(alpha) / jnp.maximum(excess, 1)
        base = base if self.whole_lags else jnp.maximum(base, SMALLEST_POSITIVE)
        return jnp.where(excess > 1, self.link.forward(base), alpha), jnp.ones(())

    def moments(self, residuals: Residuals, layout: Layout) -> tuple[Array, Array]:
        used = self._of_lags(lambda lag: 1.0 * (lag == 1), layout, len(residuals.e))
        used = used * residuals.weight
        products = used * residuals.e * _previous(residuals.earlier, layout)
        return linalg.total(products)[None], used.sum()[None]

    def equation(self, at: Array, alpha: Array, residuals: Residuals, layout: Layout) -> PairTerms:
        """D₃ᵀz is the derivative of Σρz, and D₃ᵀρ that of Σρρ′ in the first factor."""
        n, one = len(residuals.e), jnp.ones(1)
        if _is_short(layout, TABLED if residuals.e.shape[-1] > 1 else SHORT):
            return super().equation(at, alpha, residuals, layout)

        def slope(values: Residuals, other: Array | None) -> Array:
            def total(a: Array) -> Array:
                steps = self._steps(a, layout, n)
                steps = steps if other is None else steps * self._steps(other, layout, n)
                return _chain_sum(steps, values)

            return jax.jvp(total, (at,), (one,))[1]

        ones = residuals.counting(layout.present(n))
        expected, information = jax.jvp(lambda a: slope(ones, a), (alpha,), (one,))
        return (slope(residuals, None) - expected)[None], information[None, None]


class WorkingAutoregressive(WorkingCorrelation):
    name = "ar1"

    def bind(self, schedule: Schedule, frame: pd.DataFrame) -> Binding:
        lag, is_whole, unit = schedule.lags("ar1")
        count = ((np.diff(lag) == 1) & (np.diff(schedule.cluster) == 0)).sum(keepdims=True)
        structure = Autoregressive(whole_lags=is_whole)
        return Binding(structure, ["alpha"], lag, counts=count, time_unit=unit)
