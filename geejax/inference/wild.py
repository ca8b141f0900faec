"""The restricted wild cluster bootstrap, linearised: MacKinnon, Nielsen and Webb (2024).

At a fit under the hypothesis, weights v_i give the step δ = H⁻¹Σv_iU_i and the scores
U*_i = v_iU_i − H_iδ. The statistic is the Wald statistic of δ, with a covariance formed from U*_i.
Nothing is refitted, and for a linear model nothing is lost by that.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NoReturn

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from geejax.errors import GeeError
from geejax.inference import corrections, wald
from geejax.inference.corrections import Correction
from geejax.inference.covariances import Estimator, Request
from geejax.inference.pieces import Pieces
from geejax.inference.sandwich import Sandwich, WhitenedSandwich
from geejax.inference.whitened import WhitenedClusters
from geejax.resampling.refits import Refits


class _Redrawn(Sandwich):
    """A sandwich with the scores U*_i."""

    def __init__(self, original: Sandwich, weights: Float[Array, " K"]) -> None:
        super().__init__(original.fit, original.basis, original.cobasis, original.terms)
        self.original, self.weights = original, weights[:, None]
        self.step = (self.weights * original.shifts(corrections.plain)).sum(0)

    @cached_property
    def scores_and_slopes(self) -> tuple[Array, Array]:
        scores, slopes = self.original.scores_and_slopes
        return self.weights * scores - slopes @ self.step, slopes

    def shifts(self, correction: Correction) -> Array:
        """A correction is linear in the residuals v·r − Qδ, so no draw passes over the rows."""
        if not isinstance(self.original, WhitenedSandwich):
            return super().shifts(correction)

        def of_design(clusters: WhitenedClusters) -> Float[Array, "p p K"]:
            columns = clusters.block.spread(clusters.design)
            return jax.vmap(lambda column: correction(clusters, column), out_axes=1)(columns)

        shifts = self.original.shifts(correction)  # what it keeps is then made outside the vmap
        return self.weights * shifts - self.fit.each(of_design) @ self.step


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class _RedrawnPieces(Pieces):
    redrawn: _Redrawn

    @property
    def sandwich(self) -> Sandwich:
        return self.redrawn

    def _refuse(self) -> NoReturn:
        raise GeeError(
            "The wild bootstrap redraws the scores of the mean, so its covariance cannot read "
            'residuals or the other equations. Use one such as "robust", "md" or "kc".'
        )

    residuals = joint = observed = property(_refuse)


@dataclass(frozen=True)
class WildStatistic:
    """As a function of the pieces: z for one equation, and the χ² statistic for several."""

    estimator: Estimator

    def check(self) -> None:
        estimator = self.estimator
        if estimator.by_time or (estimator.refits and not estimator.refits.deletes):
            raise GeeError(
                f"The wild bootstrap forms its covariance from the clusters' scores, which "
                f'{estimator.name} is not. Pass another, such as cov="md".'
            )

    def __call__(self, null: Pieces, rows: Float[Array, "m p"], weights: Array) -> Array:
        redrawn = _Redrawn(null.sandwich, weights)
        pieces = _RedrawnPieces(null.whitened, redrawn=redrawn)
        if self.estimator.refits:  # a jackknife's refits are linearised too
            none = jnp.zeros_like(null.exists)
            deleted = Refits(null.estimate[None] - pieces.deletion, null.exists, none, none)
            pieces = replace(pieces, resampled=deleted)
        distance = rows @ redrawn.basis @ redrawn.step
        if len(rows) > 1:
            distance, rows = wald.orthonormal(distance, rows)
        statistic = wald.statistic(distance, rows, Request(self.estimator)(pieces))
        return statistic if len(rows) > 1 else jnp.sign(distance[0]) * jnp.sqrt(statistic)
