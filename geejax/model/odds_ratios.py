"""Association by odds ratios. The correlations that they imply depend on the means."""

from dataclasses import dataclass, field
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from geejax import linalg
from geejax.model.categories import contrasts
from geejax.model.pair_sums import Equation, Residuals
from geejax.model.raking import rake
from geejax.model.structure import SINGULAR, Layout, Structure

FEW_ROWS = 6  # up to here R is factored a row of data at a time, which is unrolled
LARGEST_LOG_ODDS = 60.0  # keeps a runaway estimate finite


@dataclass(frozen=True)
class LocalOdds(Structure):
    """Touloumis, Agresti and Kateri (2013), with a table for each listed pair of visits.

    `layout.means` has the probabilities of all levels, and `layout.visit` one entry for a row's
    J − 1 places.
    """

    n_levels: int = 0
    n_visits: int = 0
    visit_pairs: tuple[tuple[int, int], ...] = ()
    scored: bool = False  # the levels' scores are estimated, not evenly spaced
    pooled: bool = True  # all tables share their parameters
    add: float = 0.0  # to every cell, if any is empty

    reads_means: ClassVar[bool] = True

    @property
    def groups(self) -> int:
        """How many sets of parameters there are."""
        return 1 if self.pooled else len(self.visit_pairs)

    def log_odds(self, parameters: Float[Array, "d G"]) -> Float[Array, "J J G"]:
        """λab or u_a u_b, less the effects of rows and columns that empty its diagonal."""
        if self.scored:
            scores = jnp.concatenate([parameters, jnp.zeros_like(parameters[:1])])
            return -((scores[:, None] - scores[None]) ** 2) / 2
        level = jnp.arange(float(self.n_levels))[:, None]
        return -((level[:, None] - level[None]) ** 2) / 2 * parameters[None]

    def by_group(self, alpha: Float[Array, " q"]) -> Float[Array, "d G"]:
        return alpha.reshape(self.groups, -1).T

    def _groups_of(self, left: Array, right: Array) -> Int[Array, " pairs #K"]:
        if self.pooled:
            return jnp.zeros((1, 1), jnp.int32)
        table = np.zeros((self.n_visits, self.n_visits), np.int32)
        for index, (j, k) in enumerate(self.visit_pairs):
            table[j, k] = table[k, j] = index
        return jnp.asarray(table)[left, right]

    def matrix(self, alpha: Array, shrink: Array, layout: Layout, n: int) -> Array:
        """Independence needs no raking."""
        return super().matrix(jnp.where(shrink > 0, alpha, 0), shrink, layout, n)

    def root(self, alpha: Array, shrink: Array, layout: Layout, n: int) -> Array:
        m = self.n_levels - 1
        if n > FEW_ROWS * m or m > linalg.TINY:
            return super().root(alpha, shrink, layout, n)
        return _bordered_root(self.matrix(alpha, shrink, layout, n), m)

    def correlations(self, alpha: Array, layout: Layout, n: int) -> Array:
        assert layout.means is not None
        shares, m = layout.means, self.n_levels - 1
        left, right = np.triu_indices(n // m, 1)
        visit = layout.visits(n // m)
        groups = self._groups_of(visit[left], visit[right])
        log_odds = self.log_odds(self.by_group(alpha))[:, :, groups]
        joint = rake(log_odds, shares[:, left], shares[:, right])
        values = contrasts(shares)[0]
        half = (values[:, :, None, left] * joint[None]).sum(1)
        blocks = (half[:, None] * values[None, :, :, right]).sum(2)
        flat = blocks.reshape(m * m * len(left), -1)
        return jnp.concatenate([flat, jnp.zeros_like(flat[:1])])[_places(n // m, m)]


def _bordered_root(matrix: Float[Array, "n n K"], m: int) -> Float[Array, "n n K"]:
    """L⁻¹, grown by m places at a time from the identity that the first m have."""

    def product(a: Array, b: Array) -> Array:
        return (a[:, :, None] * b[None]).sum(1)

    root = linalg.identity_like(matrix[:m, :m])
    for done in range(m, len(matrix), m):
        new = slice(done, done + m)
        border = product(root, matrix[:done, new])
        flipped = jnp.swapaxes(border, 0, 1)
        own = linalg.inverse_root(matrix[new, new] - product(flipped, border), SINGULAR)
        below = jnp.concatenate([-product(own, product(flipped, root)), own], 1)
        root = jnp.concatenate([jnp.pad(root, [(0, 0), (0, m), (0, 0)]), below])
    return root


def _places(rows: int, m: int) -> Int[np.ndarray, "n n"]:
    """Where each entry of R is among blocks shaped (m, m, pairs). Within a row: after them all."""
    left, right = np.triu_indices(rows, 1)
    count = m * m * len(left)
    own = np.arange(count).reshape(m, m, -1)
    places = np.full((rows, m, rows, m), count, np.int32)
    places[left, :, right], places[right, :, left] = own.transpose(2, 0, 1), own.transpose(2, 1, 0)
    return places.reshape(rows * m, rows * m)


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

    reads_means: ClassVar[bool] = True

    def log_odds(self, alpha: Array, layout: Layout, n: int) -> Float[Array, "n n #K"]:
        return self.pattern.correlations(alpha, layout, n)

    def correlations(self, alpha: Array, layout: Layout, n: int) -> Array:
        assert layout.means is not None
        left, right = layout.means[:, None], layout.means[None]
        covariance = both_ones(self.log_odds(alpha, layout, n), left, right) - left * right
        return covariance / jnp.sqrt(left * (1 - left) * right * (1 - right))

    def equation(self, at: Array, alpha: Array, residuals: Residuals, layout: Layout) -> Equation:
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
