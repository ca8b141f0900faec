"""Leverage and one-step deletion diagnostics, after Preisser and Qaqish (1996)."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from geejax.equations import working as eq
from geejax.inference import corrections, pooled
from geejax.inference.corrections import FULL_LEVERAGE, WhitenedClusters
from geejax.inference.pieces import Pieces


def by_cluster(pieces: Pieces) -> tuple[Array, Array, Array]:
    """Leverage, Cook's distance and DFBETA."""
    shift = pieces._corrected(corrections.mancl_derouen)
    leverage = pieces._each(lambda local: (local.design**2).sum((0, 1)))
    return leverage, (shift * shift).sum(1) / pieces.p, shift @ pieces._root.T


def by_row(pieces: Pieces) -> tuple[Any, ...]:
    """The same for each row, stacked. The cluster's other rows keep their correlations."""

    def stacked(local: WhitenedClusters) -> Array:
        block, factor = local.block, local.factor
        solved = factor.solve(local.scaled_design)
        residual = factor.solve(local.scaled(local.rows.pearson)[None])[0]
        left = 1 - block.weighted((solved * solved).sum(0)) / factor.inverse_diagonal()
        left = jnp.where(left > FULL_LEVERAGE, left, jnp.nan) * factor.inverse_diagonal()
        shift = solved * (block.weighted(residual) / left)[None]
        leverage = block.weighted((solved * local.scaled_design).sum(0))
        cook = (shift * shift).sum(0) / pieces.p
        return jnp.concatenate([leverage[None], cook[None], jnp.tensordot(local.root, shift, 1)])

    return pieces._map(stacked)


def fitted_rows(pieces: Pieces) -> tuple[dict[str, Array], ...]:
    """Each row's scale, and what its family says of it."""

    def described(local: WhitenedClusters) -> dict[str, Array]:
        model, block, theta = local.model, local.block, local.theta
        rows = model.family.described_rows(model.link, block, theta.mean, local.rows)
        scale = eq.scale_at(model, block, theta.scale)
        return rows | {"scale": jnp.broadcast_to(scale, rows["mean"].shape[-2:])}

    return pieces._map(described)


def correlation_matrices(pieces: Pieces) -> tuple[Any, ...]:
    """Each cluster's working correlation."""

    def matrix(local: WhitenedClusters) -> Array:
        n, clusters = local.block.y.shape
        own = eq.matrix_at(local.model, local.block, local.theta)
        return jnp.broadcast_to(own, (n, n, clusters))

    return pieces._map(matrix)


def empirical_correlation(pieces: Pieces) -> Array:
    """The correlation of the Pearson residuals, for each pair of times."""
    products = pooled.mean_products(pieces, lambda local: local.scaled(local.rows.pearson), jnp.nan)
    spread = jnp.sqrt(jnp.diag(products))
    return products / jnp.outer(spread, spread)
