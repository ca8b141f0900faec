"""The structures that only say what R is, and take the dense defaults."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from geejax.errors import GeeError
from geejax.model.links import IDENTITY
from geejax.model.structure import Classes, Layout, Structure


@dataclass(frozen=True)
class Unstructured(Classes):
    """One parameter for each listed pair of visits."""

    n_visits: int = 0
    visit_pairs: tuple[tuple[int, int], ...] = ()

    def classes(self, layout: Layout, n: int) -> Array:
        table = np.full((self.n_visits, self.n_visits), self.size, np.int32)
        for index, (j, k) in enumerate(self.visit_pairs):
            table[j, k] = table[k, j] = index
        visit = layout.visits(n)
        return jnp.asarray(table)[visit[:, None], visit[None]]


@dataclass(frozen=True)
class Toeplitz(Classes):
    """One parameter for each listed lag, and no correlation at the others."""

    lags: tuple[int, ...] = ()

    def classes(self, layout: Layout, n: int) -> Array:
        assert layout.time is not None
        table = np.full(max(self.lags, default=0) + 2, self.size, np.int32)
        table[list(self.lags)] = np.arange(self.size)
        lag = jnp.abs(layout.time[:, None] - layout.time[None])
        return jnp.asarray(table)[jnp.minimum(lag, len(table) - 1).astype(jnp.int32)]


@dataclass(frozen=True)
class Fixed(Structure):
    def correlations(self, alpha: Array, layout: Layout, n: int) -> Array:
        assert layout.pairs is not None
        return layout.pairs[0]


@dataclass(frozen=True)
class PairRegression(Structure):
    """g₃(ρ) = X₃α: Yan and Fine (4)."""

    @property
    def linear(self) -> bool:
        return self.link == IDENTITY

    def correlations(self, alpha: Array, layout: Layout, n: int) -> Array:
        assert layout.pairs is not None
        return self.link.inverse(jnp.tensordot(alpha, layout.pairs, 1))


@dataclass(frozen=True)
class Custom(Structure):
    """R = function(α, time, *columns) for one cluster."""

    function: Callable[..., Array] | None = None
    initial: tuple[float, ...] = ()

    def first(self, totals: Array | None) -> Array:
        return self.link.forward(jnp.asarray(self.initial))

    def correlations(self, alpha: Array, layout: Layout, n: int) -> Array:
        assert layout.time is not None

        def one(*columns: Array) -> Array:
            assert self.function is not None
            matrix = jnp.asarray(self.function(self.link.inverse(alpha), *columns), float)
            if matrix.shape != (n, n):
                raise GeeError(
                    f"The correlation function returned shape {matrix.shape} for {n} rows. "
                    "It must return the square matrix of one cluster."
                )
            return matrix

        labels = () if layout.labels is None else layout.labels
        return jax.vmap(one, -1, -1)(*jnp.broadcast_arrays(layout.time, *labels))
