"""The pairs of rows that the correlation equation sums over."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from geejax.tensors import linalg

CorrVariance = Callable[[Array, Array, Array], Array]  # of a pair's correlation and its means
PairTerms = tuple[Float[Array, " q"], Float[Array, "q q"]]  # Σ D₃ᵀV₃⁻¹(z − ρ), and Σ D₃ᵀV₃⁻¹D₃


def before(values: Float[Array, " n #K"]) -> Float[Array, " n #K"]:
    """The sum over the earlier rows."""
    return lax.associative_scan(jnp.add, values) - values


class Residuals(NamedTuple):
    """Standardised residuals, 0 in absent rows. For j < k, z = e_j e_k has the weight of row k."""

    e: Float[Array, " n #K"]
    weight: Float[Array, "#n K"]
    adjusted: Float[Array, "n K"] | None = None  # stands in for e_j
    variance: CorrVariance | None = None  # V₃; None: the identity
    mean: Float[Array, " n #K"] | None = None  # which V₃ reads

    @property
    def earlier(self) -> Float[Array, " n #K"]:
        return self.e if self.adjusted is None else self.adjusted

    @property
    def later(self) -> Float[Array, "n K"]:
        return self.e * self.weight

    @property
    def by_row(self) -> bool:
        """Whether weights differ within a cluster."""
        return len(self.weight) > 1

    def counting(self, present: Float[Array, " n #K"]) -> "Residuals":
        """Ones in place of the residuals, whose products count the pairs."""
        return Residuals(present, self.weight)

    def products(self, pairs: Bool[Array, "n n #K"], pooled: bool) -> Float[Array, "n n #K"]:
        """The weighted z of these pairs, summed over the clusters if `pooled`."""
        later = self.later
        if not pooled:
            return jnp.where(pairs, self.earlier[:, None] * later[None], 0)
        earlier = jnp.broadcast_to(self.earlier, later.shape)
        return jnp.where(pairs, linalg.gram(earlier[:, None], later[:, None])[:, :, None], 0)


class PairSums(NamedTuple):
    """Sets of pairs, in each of which the pairs have one correlation."""

    correlations: Callable[[Array], Array]  # of α
    sums: Array  # of the weighted z
    counts: Array  # of the weights
    means: Float[Array, " m *batch"] | None = None  # of the m rows or cells that are paired

    def equation(self, at: Array, alpha: Array, variance: CorrVariance | None = None) -> PairTerms:
        """Yan and Fine (6) and (9), with D₃ and V₃ taken at `at`."""
        rho, slope_of = jax.linearize(self.correlations, at)
        sums, counts = self.sums, self.counts
        if variance is not None:
            assert self.means is not None
            divisor = variance(rho, self.means[:, None], self.means[None])
            divisor = jnp.where(counts != 0, divisor, 1)
            sums, counts = sums / divisor, counts / divisor
        if rho.shape[-1] == 1:
            sums, counts = sums.sum(-1, keepdims=True), counts.sum(-1, keepdims=True)
        used = counts != 0
        slope = jnp.where(used[None], jax.vmap(slope_of)(jnp.eye(len(at))), 0).reshape(len(at), -1)
        residual = jnp.where(used, sums - counts * self.correlations(alpha), 0)
        return slope @ residual.ravel(), (slope * counts.reshape(1, -1)) @ slope.T
