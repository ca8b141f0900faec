"""Sums over the subgroups of each cluster, in time linear in the rows."""

import math
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from geejax.tensors.blocks import Values, library

FEW_GROUPS = 16  # up to here, a product with the groups' indicators beats a scatter


@dataclass(frozen=True)
class Groups:
    """Each row's group, from 0. Values may have leading axes, and be shared by the clusters."""

    index: Int[Array, " n #K"]
    count: int
    in_runs: bool = False  # of one length, and in order

    @staticmethod
    def of(labels: Float[Array, " n #K"], count: int) -> "Groups":
        """Padding may hold any label, so labels are clipped."""
        return Groups(jnp.clip(labels.astype(jnp.int32), 0, count - 1), count)

    @staticmethod
    def runs(count: int, n: int) -> "Groups":
        index: Values = np.arange(n, dtype=np.int32)[:, None] * count // n
        return Groups(index, count, in_runs=True)

    def _by_run(self, values: Float[Array, "*m n #K"]) -> Float[Array, "*m count length #K"]:
        return values.reshape(*values.shape[:-2], self.count, -1, values.shape[-1])

    @property
    def indicators(self) -> Float[Array, "count n #K"]:
        return (jnp.arange(self.count)[:, None, None] == self.index[None]).astype(float)

    @property
    def _shared(self) -> bool:
        return self.index.shape[-1] == 1

    def _scatter(self, values: Array, fill: float, method: str) -> Array:
        clusters = max(values.shape[-1], self.index.shape[-1])
        table = jnp.full((*values.shape[:-2], self.count, clusters), fill)
        if self._shared:
            places = table.at[..., self.index[:, 0], :]
        else:
            places = table.at[..., self.index, jnp.arange(clusters, dtype=jnp.int32)[None]]
        by_cluster = jnp.broadcast_to(values, (*values.shape[:-1], clusters))
        return getattr(places, method)(by_cluster, mode="promise_in_bounds")

    def _tallied(self, values: Values) -> Values:
        """`sum`, on the host."""
        index, values = np.broadcast_arrays(self.index, values)
        *lead, _, clusters = values.shape
        start = np.arange(math.prod(lead)).reshape(*lead, 1, 1) * self.count
        slots = ((start + index) * clusters + np.arange(clusters)).ravel()
        sums = np.bincount(slots, values.ravel(), start.size * self.count * clusters)
        return sums.reshape(*lead, self.count, clusters)

    def sum(self, values: Float[Array, "*m n #K"]) -> Float[Array, "*m count #K"]:
        if self.count == 1:
            return values.sum(-2, keepdims=True)
        if self.in_runs:
            return self._by_run(values).sum(-2)
        if library((self.index, values)) is np:
            return self._tallied(values)
        if self._shared and self.count <= FEW_GROUPS:
            return jnp.einsum("gn,...nk->...gk", self.indicators[..., 0], values)
        return self._scatter(values, 0.0, "add")

    def min(self, values: Float[Array, "*m n #K"]) -> Float[Array, "*m count #K"]:
        if self.count == 1:
            return values.min(-2, keepdims=True)
        if self.in_runs:
            return self._by_run(values).min(-2)
        return self._scatter(values, jnp.inf, "min")

    def spread(self, values: Float[Array, "*m count #K"]) -> Float[Array, "*m #n #K"]:
        """Each row gets its group's value."""
        if self.count == 1:
            return values
        if self.in_runs:
            return values.repeat(len(self.index) // self.count, -2)
        if library((self.index, values)) is np:
            return values[..., self.index, np.arange(values.shape[-1])]
        if self._shared:
            return values.at[..., self.index[:, 0], :].get(mode="promise_in_bounds")
        cluster = jnp.arange(values.shape[-1], dtype=jnp.int32)[None]
        return values.at[..., self.index, cluster].get(mode="promise_in_bounds")

    def total(self, values: Float[Array, "*m n #K"]) -> Float[Array, "*m #n #K"]:
        """Each row gets its group's sum."""
        return self.spread(self.sum(values))
