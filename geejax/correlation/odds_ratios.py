"""Association of binary pairs by odds ratios. The correlations they imply depend on the means."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from geejax.correlation.structure import PairTerms, Residuals, Structure
from geejax.tensors.blocks import Layout

LARGEST_LOG_ODDS = 60.0  # keeps a runaway estimate finite


def both_ones(log_odds: Array, left: Array, right: Array) -> Array:
    """P(1, 1) for two binary outcomes with these means, in a form that never cancels."""
    odds = jnp.exp(jnp.clip(log_odds, -LARGEST_LOG_ODDS, LARGEST_LOG_ODDS))
    c = 1 + (left + right) * (odds - 1)
    apart = left * (1 - right) + right * (1 - left)
    above = 1 + (odds - 1) * (2 * apart + (odds - 1) * (left - right) ** 2)
    d = jnp.sqrt(jnp.where(odds > 1, above, c * c + 4 * odds * (1 - odds) * left * right))
    top = jnp.where(c > 0, 2 * odds * left * right, c - d)
    return top / jnp.where(c > 0, c + d, 2 * (odds - 1))


@dataclass(frozen=True)
class OddsRatios(Structure):
    """Alternating logistic regressions: Carey, Zeger and Diggle (1993).

    What `pattern` would give as a pair's correlation is its log odds ratio.
    """

    pattern: Structure = field(default_factory=Structure)

    reads_means = True

    @property
    def positive_start(self) -> float | None:
        return self.pattern.positive_start and 1.0

    def log_odds(self, alpha: Array, layout: Layout, n: int) -> Float[Array, "n n #K"]:
        return self.pattern.correlations(alpha, layout, n)

    def correlations(self, alpha: Array, layout: Layout, n: int) -> Array:
        assert layout.means is not None
        left, right = layout.means[:, None], layout.means[None]
        covariance = both_ones(self.log_odds(alpha, layout, n), left, right) - left * right
        return covariance / jnp.sqrt(left * (1 - left) * right * (1 - right))

    def equation(self, at: Array, alpha: Array, residuals: Residuals, layout: Layout) -> PairTerms:
        """Σ z r, carried from `at` to α along its expected slope, and that slope."""
        assert layout.means is not None
        n, mean, is_one = len(residuals.e), layout.means, residuals.e > 0
        log_odds, slope_of = jax.linearize(lambda a: self.log_odds(a, layout, n), at)
        spread = observed = jnp.zeros(())
        for first, second in np.ndindex(2, 2):
            left, right = (mean if value else 1 - mean for value in (first, second))
            sign = 1 if first == second else -1
            inverse = 1 / both_ones(sign * log_odds, left[:, None], right[None])
            seen = (is_one == first)[:, None] & (is_one == second)[None]
            spread, observed = spread + inverse, observed + jnp.where(seen, sign * inverse, 0)
        present = layout.present(n)
        weight = present[:, None] * (present * residuals.weight)[None]
        weight = jnp.where(self.precedes(residuals, layout), weight, 0) / spread
        score = weight * observed
        if log_odds.shape[-1] == 1:
            score, weight = score.sum(-1, keepdims=True), weight.sum(-1, keepdims=True)
        z = jax.vmap(slope_of)(jnp.eye(self.size))
        information = jnp.einsum("aijk,bijk->ab", z * weight[None], z)
        return jnp.tensordot(z, score, 3) - information @ (alpha - at), information
