"""The per-cluster pieces from which every covariance estimator is made."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from geejax.errors import GeeError
from geejax.families.rows import RowTerms
from geejax.inference import corrections
from geejax.inference.sandwich import Sandwich, of_all, of_lead
from geejax.inference.whitened import WhitenedClusters, WhitenedFit
from geejax.resampling.refits import Refits
from geejax.tensors import linalg
from geejax.tensors.blocks import Block

BLOCKS = {"A": (0, 0), "B": (1, 0), "C": (1, 1), "D": (2, 0), "E": (2, 1), "F": (2, 2)}


@dataclass(frozen=True, eq=False, repr=False)
class Pieces:
    """One fit's pieces, as JAX arrays with clusters first. Each is computed when it is read.

    There may be more slots than clusters: the spare ones hold zeros and are false in
    `exists`. The pieces cover β; those of `joint` and `observed` cover all parameters.
    The fields and `sandwich` serve geejax's own estimators, and may change.
    """

    whitened: WhitenedFit
    resampled: Refits | None = None
    slope: Literal["lead", "joint", "observed"] = "lead"

    @property
    def sandwich(self) -> Sandwich:
        fit = self.whitened
        if self.slope == "lead":
            return fit.cached("lead", lambda: of_lead(fit))
        return fit.cached(self.slope, lambda: of_all(fit, self.slope == "observed"))

    @property
    def p(self) -> int:
        return len(self.whitened.data.basis)

    @property
    def r(self) -> int:
        return self.whitened.model.sizes(self.whitened.theta)["scale"]

    @property
    def q(self) -> int:
        return self.whitened.model.structure.size

    @property
    def exists(self) -> Bool[Array, " K"]:
        return self.whitened.exists

    @property
    def n_clusters(self) -> Float[Array, ""]:
        return self.exists.sum().astype(float)

    @property
    def n_obs(self) -> Float[Array, ""]:
        fit = self.whitened
        return (
            fit.data.total(lambda block: block.counted(block.seen).sum()) / fit.model.family.places
        )

    @property
    def estimate(self) -> Float[Array, " d"]:
        fit = self.whitened
        estimates = fit.model.estimates(fit.data.basis, fit.theta)
        return estimates[: self.p] if self.slope == "lead" else estimates

    @property
    def scores(self) -> Float[Array, "K d"]:
        """U_i = DᵀV⁻¹(y − μ). Under dropout, the weighted score less its regression on S_i."""
        return self.sandwich.scores_and_slopes[0] @ self.sandwich.cobasis

    @property
    def information(self) -> Float[Array, "K d d"]:
        """F_i = DᵀV⁻¹D, or in the joint pieces the cluster's slope matrix H_i."""
        slopes, cobasis = self.sandwich.scores_and_slopes[1], self.sandwich.cobasis
        return jnp.einsum("ai,kab,bj->kij", cobasis, slopes, cobasis)

    @property
    def bread(self) -> Float[Array, "d d"]:
        """The inverse of the summed information."""
        return self.sandwich.basis @ self.sandwich.inverse @ self.sandwich.basis.T

    @property
    def influence(self) -> Float[Array, "K d"]:
        """bread · U_i."""
        return self.sandwich.moves(corrections.plain)

    @property
    def deletion(self) -> Float[Array, "K d"]:
        """(F − F_i)⁻¹U_i: to first order, how far the estimate falls without the cluster."""
        return self.sandwich.moves(corrections.mancl_derouen)

    def _by_row(self, function: Callable[[Block, RowTerms], Array]) -> Array:
        widest = max(block.y.shape[1] for block in self.whitened.data.blocks)

        def widened(clusters: WhitenedClusters) -> Array:
            values = function(clusters.block, clusters.rows)
            widths = [(0, 0)] * (values.ndim - 2) + [(0, widest - values.shape[-2]), (0, 0)]
            return jnp.pad(values, widths)

        return self.whitened.each(widened)

    @property
    def mask(self) -> Bool[Array, "K n"]:
        return self._by_row(lambda block, _: block.seen)

    @property
    def residuals(self) -> Float[Array, "K n"]:
        """Pearson residuals (y − μ)√(w/v), in time order."""
        return self._by_row(lambda block, rows: rows.pearson * block.seen)

    @property
    def y(self) -> Float[Array, "K n"]:
        """The outcomes, or with trials the proportions, and 0 where there is none."""
        return self._by_row(lambda block, _: jnp.where(block.seen, block.y, 0))

    @property
    def mean(self) -> Float[Array, "K n"]:
        return self._by_row(lambda block, rows: block.keep(rows.mean))

    @property
    def design(self) -> Float[Array, "K n p"]:
        """The rows of X, exactly as they were given."""
        data = self.whitened.data
        x = jnp.swapaxes(self._by_row(lambda block, _: block.keep(block.x)), 1, 2) @ data.cobasis
        if data.blocks[0].given_x is None:
            return x

        def as_given(block: Block, _: RowTerms) -> Array:
            assert block.given_x is not None
            return block.spread(block.keep(block.given_x))

        given = jnp.swapaxes(self._by_row(as_given), 1, 2)
        is_unchanged = abs(given - x) <= 1e-6 * abs(x).max((0, 1), keepdims=True)  # since the fit
        return jnp.where(is_unchanged, given, x)

    @property
    def _resampled(self) -> Refits:
        if self.resampled is None:
            raise GeeError(
                'To read refits, wrap the function: geejax.Covariance(f, refits="delete").'
            )
        return self.resampled

    @property
    def refits(self) -> Float[Array, "m d"]:
        """The refitted estimates: by deleted cluster, or by bootstrap draw."""
        return self._resampled.estimates[:, : self.p if self.slope == "lead" else None]

    @property
    def refit_ok(self) -> Bool[Array, " m"]:
        """False for spare slots and failed refits, whose rows of `refits` hold the estimate."""
        return self._resampled.ok

    @property
    def joint(self) -> "Pieces":
        """The pieces of all the equations, with the slope matrix of Yan and Fine (A4)."""
        self.whitened.model.require_joint()
        return replace(self, slope="joint")

    @property
    def observed(self) -> "Pieces":
        """The pieces of all the equations, with the observed Jacobian: no block is set to zero."""
        return replace(self, slope="observed")

    @property
    def blocks(self) -> dict[str, Float[Array, "K _ _"]]:
        """Each cluster's terms of A to F, signed so that H = [[A,0,0], [−B,C,0], [−D,−E,F]]."""
        ends = (0, self.p, self.p + self.r, self.p + self.r + self.q)
        slope = self.joint.information
        return {
            name: slope[:, ends[i] : ends[i + 1], ends[j] : ends[j + 1]] * (1 if i == j else -1)
            for name, (i, j) in BLOCKS.items()
        }

    @staticmethod
    def solve(a: Float[Array, "*batch d d"], b: Array) -> Array:
        """a⁻¹b for stacks of matrices, and of vectors or matrices. Safe and quick in a batch."""
        right = b[..., None] if b.ndim < a.ndim else b
        batch = jnp.broadcast_shapes(a.shape[:-2], right.shape[:-2])
        stacks = (jnp.broadcast_to(m, (*batch, *m.shape[-2:])) for m in (a, right))
        first, second = (jnp.moveaxis(m, (-2, -1), (0, 1)) for m in stacks)
        solved = jnp.moveaxis(linalg.solve(first, second), (0, 1), (-2, -1))
        return solved[..., 0] if b.ndim < a.ndim else solved
