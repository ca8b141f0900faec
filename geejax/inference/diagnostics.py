"""Leverage and one-step deletion diagnostics, after Preisser and Qaqish (1996)."""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from geejax.correlation.structure import positive
from geejax.inference import corrections, pooled
from geejax.inference.pieces import Pieces
from geejax.inference.whitened import FULL_LEVERAGE, WhitenedClusters


def undetermined(pieces: Pieces) -> Bool[Array, " d"]:
    """The estimates that are only starting values, such as a correlation that has no pairs."""
    fit = pieces.whitened
    return jnp.concatenate([equation.is_undetermined(fit.point) for equation in fit.model.reported])


def by_cluster(pieces: Pieces) -> tuple[Array, Array, Array]:
    """Each cluster's leverage, Cook's distance and DFBETA."""
    shift = pieces.sandwich.shifts(corrections.mancl_derouen)
    leverage = pieces.whitened.each(lambda clusters: (clusters.design**2).sum((0, 1)))
    return leverage, (shift * shift).sum(1) / pieces.p, shift @ pieces.whitened.root.T


def by_row(pieces: Pieces) -> tuple[Array, ...]:
    """Each row's leverage, Cook's distance and DFBETA. The other rows keep their correlations."""
    fit = pieces.whitened

    def stacked(clusters: WhitenedClusters) -> Array:
        block, factor, solved = clusters.block, clusters.factor, clusters.solved_design
        residual = factor.solve(clusters.scaled(clusters.rows.pearson)[None])[0]
        left = 1 - block.weighted((solved * solved).sum(0)) / factor.inverse_diagonal()
        left = positive(left, FULL_LEVERAGE) * factor.inverse_diagonal()
        shift = solved * (block.weighted(residual) / left)[None]
        leverage = block.weighted((solved * clusters.scaled_design).sum(0))
        cook = (shift * shift).sum(0) / pieces.p
        return jnp.concatenate([leverage[None], cook[None], jnp.tensordot(fit.root, shift, 1)])

    return fit.map(stacked)


def fitted_rows(pieces: Pieces) -> tuple[dict[str, Array], ...]:
    """Each row's scale, and what its family says of it."""

    def described(clusters: WhitenedClusters) -> dict[str, Array]:
        model, block, theta = clusters.fit.model, clusters.block, clusters.fit.theta
        rows = model.family.described_rows(model.link, block, theta["mean"], clusters.rows)
        scale = model.scale(block, theta["scale"])
        return rows | {"scale": jnp.broadcast_to(scale, rows["mean"].shape[-2:])}

    return pieces.whitened.map(described)


def correlation_matrices(pieces: Pieces) -> tuple[Array, ...]:
    """Each cluster's working correlation."""

    def matrix(clusters: WhitenedClusters) -> Array:
        n, count = clusters.block.y.shape
        correlation = clusters.fit.model.correlation(clusters.block, clusters.fit.theta)
        return jnp.broadcast_to(correlation, (n, n, count))

    return pieces.whitened.map(matrix)


def empirical_correlation(pieces: Pieces) -> Array:
    """The correlation of the Pearson residuals, for each pair of times."""
    products = pooled.mean_products(pieces, lambda c: c.scaled(c.rows.pearson), unseen=jnp.nan)
    spread = jnp.sqrt(jnp.diag(products))
    return products / jnp.outer(spread, spread)
