"""The sandwich under estimated dropout weights: Preisser, Lohman and Rathouz (2002).

The slope A takes the place of F, and the score E_i, which allows for the dropout model's
estimation, that of U_i. Both are in the unit coordinates of `Pieces`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from geejax.equations.model import Model
from geejax.errors import GeeError
from geejax.inference import corrections
from geejax.inference.corrections import FULL_LEVERAGE, Correction, WhitenedClusters
from geejax.tensors import linalg

_COVARIANCES = "robust, df, md, fg or a jackknife"


def terms(local: WhitenedClusters) -> tuple[Float[Array, "p K"], Float[Array, "p p K"]]:
    """U_i = DᵀV⁻¹Ωe and A_i = DᵀV⁻¹ΩD."""
    block = local.block
    gain = block.weighted(block.observed(block.keep(local.factor.solve(local.scaled_design))))
    score = linalg.apply(gain, local.scaled(local.rows.pearson))
    return score, corrections.products(gain, local.scaled_design)


class Sandwich(NamedTuple):
    scores: Float[Array, "K p"]  # E_i
    slopes: Float[Array, "K p p"]  # A_i

    @property
    def inverse(self) -> Float[Array, "p p"]:
        return linalg.solve(self.slopes.sum(0), jnp.eye(self.scores.shape[1]), FULL_LEVERAGE)

    @property
    def leverage(self) -> Float[Array, "K p p"]:
        """A_i A⁻¹."""
        return self.slopes @ self.inverse

    def shifts(self, correction: Correction, root: Array, coroot: Array) -> Float[Array, "K p"]:
        """How far each cluster moves the estimate, under a correction for its leverage."""
        if correction is corrections.plain:
            return self.scores @ self.inverse.T
        if correction is corrections.mancl_derouen:
            rest = jnp.moveaxis(self.slopes.sum(0, keepdims=True) - self.slopes, 0, -1)
            return linalg.solve(rest, self.scores.T[:, None], FULL_LEVERAGE)[:, 0].T
        if correction is corrections.fay_graubard:
            diagonal = jnp.einsum("ai,kab,ib->ki", coroot, self.leverage, root)
            inflated = corrections.bounded_inflation(diagonal) * (self.scores @ coroot)
            return inflated @ root @ self.inverse.T
        raise GeeError(f"This correction is not defined under dropout weights. Use {_COVARIANCES}.")


def check_covariance(model: Model, name: str, joint: bool) -> None:
    """The estimators that need only scores and slopes are those that extend to all parameters."""
    if model.dropout is not None and not joint:
        raise GeeError(
            f"cov={name!r} rests on the working model, which dropout weights depart from. "
            f"Use {_COVARIANCES}."
        )


def check_degrees(model: Model, df: str | float) -> None:
    if model.dropout is not None and df in ("satterthwaite", "fay-graubard"):
        raise GeeError(f'df={df!r} is not defined under dropout weights. Use "k-p" or "pan-wall".')
