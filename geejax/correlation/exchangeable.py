"""Independence, and one correlation for all pairs. Both cost O(n) a cluster."""

from dataclasses import dataclass

import jax.numpy as jnp
import pandas as pd
from jax import lax
from jaxtyping import Array

from geejax.correlation.binding import Binding, WorkingCorrelation
from geejax.correlation.structure import SINGULAR, Classes, Factor, Residuals, Structure, sum_before
from geejax.data.schedule import Schedule
from geejax.tensors import linalg
from geejax.tensors.blocks import Layout, Values


@dataclass(frozen=True)
class Independence(Structure):
    """R = I."""

    dense = False

    def correlations(self, alpha: Array, layout: Layout, n: int) -> Array:
        return jnp.zeros((n, n, 1))

    def distinctions(self, layout: Layout) -> list[Values]:
        return []

    def factor(self, alpha: Array, shrink: Array, layout: Layout, n: int) -> Factor:
        return Factor(lambda v: v, lambda v: v, jnp.zeros(1), lambda: jnp.ones((1, 1)))


@dataclass(frozen=True)
class Exchangeable(Classes):
    """One ρ for all pairs. R has eigenvalue 1 + (n − 1)ρ along the mean, and 1 − ρ across it."""

    size: int = 1
    dense = False

    def classes(self, layout: Layout, n: int) -> Array:
        return jnp.zeros((n, n, 1), jnp.int32)

    def _eigenvalues(self, rho: Array, layout: Layout, n: int) -> tuple[Array, Array, Array]:
        rows = jnp.maximum(layout.sizes(n).sum(0), 1)
        return rows, 1 + (rows - 1) * rho, jnp.where(rows > 1, 1 - rho, 1)

    def distinctions(self, layout: Layout) -> list[Values]:
        return []

    def factor(self, alpha: Array, shrink: Array, layout: Layout, n: int) -> Factor:
        rho = shrink * self.link.inverse(alpha[0])
        rows, along, across = self._eigenvalues(rho, layout, n)
        across = jnp.where(jnp.minimum(along, across) > SINGULAR, across, jnp.nan)

        def scaled(v: Array, on_mean: Array, on_rest: Array) -> Array:
            unit = layout.unit(n)[None]
            total = (v if layout.counts is None else v * unit).sum(1, keepdims=True)
            return v * on_rest[None, None] + total * ((on_mean - on_rest) / rows)[None, None] * unit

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
            e, inner = values.e, 0 if values.inner is None else (values.inner * values.weight).sum()
            if values.by_row or values.adjusted is not None:
                return (sum_before(values.earlier) * values.later).sum()[None] + inner
            by_cluster = (e.sum(0) ** 2 - (e * e).sum(0)) * values.weight[0]
            return linalg.total(by_cluster)[None] / 2 + inner

        return pairs(residuals), pairs(residuals.counting(layout.present(len(residuals.e))))


class WorkingIndependence(WorkingCorrelation):
    name = "independence"

    def bind(self, schedule: Schedule, frame: pd.DataFrame) -> Binding:
        return Binding(Independence())

    bind_totals = bind


class WorkingExchangeable(WorkingCorrelation):
    name = "exchangeable"

    def bind(self, schedule: Schedule, frame: pd.DataFrame) -> Binding:
        count = (schedule.sizes * (schedule.sizes - 1) // 2).sum(keepdims=True)
        return Binding(Exchangeable(), ["alpha"], counts=count)

    bind_totals = bind
