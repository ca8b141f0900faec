"""Estimators that pool the residuals of all clusters: Pan's, and its corrections."""

from functools import partial, reduce

import jax.numpy as jnp
from jaxtyping import Array, Float

from geejax.inference import corrections
from geejax.inference.corrections import Correction
from geejax.inference.pieces import Pieces
from geejax.inference.whitened import OfTile, WhitenedClusters
from geejax.tensors import linalg

FUSED_TIMES = 24  # up to here, a fused loop beats a library's product and its transposed copies


def _on_times(clusters: WhitenedClusters, values: Float[Array, "m n K"]) -> Float[Array, "m T K"]:
    """Move each row to its place among the distinct times."""
    visit = clusters.block.layout.visit
    if visit is None:
        return clusters.block.keep(values)[:, : clusters.fit.visits]
    if visit.shape[1] == 1:
        places = (jnp.arange(clusters.fit.visits)[:, None] == visit.T).astype(float)
        return jnp.einsum("tn,mnk->mtk", places, clusters.block.keep(values))
    rows = clusters.row_by_time[None]
    return jnp.take_along_axis(clusters.block.spread(values), rows, 1, mode="fill", fill_value=0)


def mean_products(pieces: Pieces, residuals: OfTile[Array], unseen: float) -> Float[Array, "T T"]:
    """Entry (j, k) is the mean product over the clusters seen at both times, or `unseen`."""

    def sums(clusters: WhitenedClusters) -> tuple[Array, ...]:
        weight, seen = clusters.block.weights.max(0)[None], clusters.block.seen.astype(float)
        grids = (_on_times(clusters, v[None])[0] for v in (residuals(clusters) * seen, seen))
        return tuple((grid * weight) @ grid.T for grid in grids)

    products, counts = pieces.whitened.total(sums)
    return jnp.where(counts > 0, products / jnp.where(counts > 0, counts, 1), unseen)


def _sandwich(pieces: Pieces, shift: Correction | None) -> Array:
    """Gosho, Sato and Takeuchi (4), on the residuals e + D·shift."""
    fit = pieces.whitened

    def residuals(clusters: WhitenedClusters) -> Array:
        if shift is None:
            return clusters.rows.pearson
        design = jnp.tensordot(fit.whitener, clusters.block.x, 1)
        moved = (design * shift(clusters, clusters.residual)[:, None]).sum(0)
        return clusters.rows.pearson + clusters.rows.slope * moved

    pooled = mean_products(pieces, residuals, unseen=0.0)

    def meat(clusters: WhitenedClusters) -> Array:
        solved = clusters.solved_design
        block, weights = clusters.block, solved * clusters.scaled(jnp.ones_like(solved[0]))[None]
        grid = _on_times(clusters, weights if block.alike else block.weighted(weights))
        if len(pooled) > FUSED_TIMES:
            total = linalg.gram(jnp.einsum("st,atk->ask", pooled, grid), grid)
        else:
            total = linalg.gram(linalg.times(*linalg.stored((pooled[..., None], grid))), grid)
        return total * (block.weights**2).sum() if block.alike else total

    return fit.root @ fit.total(meat, shared=True) @ fit.root.T


def pan(pieces: Pieces) -> Array:
    return pieces.whitened.cached(pan, lambda: _sandwich(pieces, None))


def wang_long(pieces: Pieces) -> Array:
    """(I − H_i)⁻¹e = e + D(F − F_i)⁻¹U_i."""
    return _sandwich(pieces, corrections.mancl_derouen)


def _half_shift(clusters: WhitenedClusters, r: Array) -> Array:
    """(I − H_i)^(−½) = M = I + g(H_i)H_i, where g = 1/(√(1 − h) + 1 − h), which is (I + M)⁻¹M²."""
    if not linalg.products_beat_lapack(len(clusters.hat)):
        return clusters.spectral(lambda rest: 1 / (jnp.sqrt(rest) + rest), r)
    half = clusters.complement_half
    root = linalg.inverse_root(linalg.identity_like(half) + half, 0.0)
    factors = (half, half, root, linalg.transposed(root))
    return clusters.through(partial(reduce, lambda v, a: linalg.apply(a, v), factors), r)


def westgate_burchett(pieces: Pieces) -> Array:
    return _sandwich(pieces, _half_shift)
