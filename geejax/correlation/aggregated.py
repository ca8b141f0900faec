"""Rows that each total several people, whose correlations are modelled: Li et al. (2021)."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import jax.numpy as jnp
from jaxtyping import Array, Bool

from geejax.correlation.exchangeable import Exchangeable
from geejax.correlation.structure import PairSums, PairTerms, Residuals, Structure
from geejax.tensors import linalg
from geejax.tensors.blocks import Layout


def on_proportions(rho: Array, left: Array, right: Array) -> Array:
    """The V₃ that turns products of Pearson residuals back into raw ones."""
    return 1 / (left * (1 - left) * right * (1 - right))


@dataclass(frozen=True)
class Aggregated(Structure):
    """R is the covariance of the rows' Pearson residuals, so its diagonal is not 1.

    With G the correlation of two people, it is 1 + (m − 1)G on the diagonal and √(m m′)·G off
    it. α is least squares on the raw products of proportions, with the squares included.
    """

    of_people: Structure = field(default_factory=Exchangeable)

    @property
    def _people(self) -> Structure:
        return replace(self.of_people, link=self.link)

    @property
    def shares_corners(self) -> bool:
        return False

    @property
    def positive_start(self) -> float | None:
        return self.of_people.positive_start

    def correlations(self, alpha: Array, layout: Layout, n: int) -> Array:
        assert layout.people is not None
        root = jnp.sqrt(layout.people)
        shared, one = self._people.correlations(alpha, layout, n), jnp.eye(n)[:, :, None]
        return one + (root[:, None] * root[None] - one) * shared

    def matrix(self, alpha: Array, shrink: Array, layout: Layout, n: int) -> Array:
        full = self.correlations(alpha, layout, n)
        one, used = linalg.identity_like(full), linalg.both(layout.present(n) > 0) & (shrink > 0)
        return one + jnp.where(used, shrink * (full - one), 0)

    def start_totals(self, residuals: Residuals, layout: Layout) -> Array:
        """The overdispersion within rows."""
        assert layout.people is not None
        present, weight = layout.present(len(residuals.e)), residuals.weight
        extra = (residuals.e**2 - present, (layout.people - 1) * present)
        return jnp.stack([(part * weight).sum() for part in extra])

    def initial_alpha(self, totals: Array | None) -> Array:
        return self._people.initial_alpha(totals)

    def update(self, equation: Callable[[Array], PairTerms], alpha: Array) -> Array | None:
        return self._people.update(equation, alpha)

    def shrunk(self, alpha: Array, excess: Array) -> tuple[Array, Array]:
        return self._people.shrunk(alpha, excess)

    def precedes(self, residuals: Residuals, layout: Layout) -> Bool[Array, "n n #K"]:
        itself = jnp.eye(len(residuals.e), dtype=bool)[:, :, None]
        return self._people.precedes(residuals, layout) | itself

    def by_pair(self, at: Array, alpha: Array, residuals: Residuals, layout: Layout) -> PairTerms:
        n, pairs = len(residuals.e), self.precedes(residuals, layout)
        sums = residuals.products(pairs, pooled=False)
        counts = residuals.counting(layout.present(n)).products(pairs, pooled=False)
        if residuals.variance is not None:
            assert layout.people is not None
            sizes = layout.people[:, None] * layout.people[None]
            sums, counts = sums / sizes, counts / sizes
        totals = PairSums(lambda a: self.correlations(a, layout, n), sums, counts, residuals.mean)
        return totals.equation(at, alpha, residuals.variance)
