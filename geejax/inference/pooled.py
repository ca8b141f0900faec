"""Estimators that pool the residuals of all clusters: Pan's, and its corrections."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float

from geejax.equations import dropout
from geejax.inference import corrections
from geejax.inference.corrections import WhitenedClusters
from geejax.inference.pieces import Pieces
from geejax.tensors import linalg


def _on_times(local: WhitenedClusters, values: Float[Array, "m n K"]) -> Float[Array, "m T K"]:
    """Move each row to its place among the distinct times."""
    visit = local.block.layout.visit
    if visit is None:
        return local.block.keep(values)[:, : local.visits]
    if visit.shape[1] == 1:
        places = (jnp.arange(local.visits)[:, None] == visit.T).astype(float)
        return jnp.einsum("tn,mnk->mtk", places, local.block.keep(values))
    rows = local.row_by_time[None]
    return jnp.take_along_axis(local.block.spread(values), rows, 1, mode="fill", fill_value=0)


def mean_products(
    pieces: Pieces, residuals: Callable[[WhitenedClusters], Array], unseen: float
) -> Float[Array, "T T"]:
    """Entry (j, k) is the mean product over the clusters seen at both times, or `unseen`."""

    def sums(local: WhitenedClusters) -> tuple[Array, ...]:
        weight, seen = local.block.weights.max(0)[None], dropout.seen(local.block).astype(float)
        grids = (_on_times(local, v[None])[0] for v in (residuals(local) * seen, seen))
        return tuple((grid * weight) @ grid.T for grid in grids)

    products, counts = pieces._total(sums)
    return jnp.where(counts > 0, products / jnp.where(counts > 0, counts, 1), unseen)


def _sandwich(pieces: Pieces, shift: Callable[[WhitenedClusters], Array] | None) -> Array:
    """Gosho, Sato and Takeuchi (4), on the residuals e + D·shift."""

    def residuals(local: WhitenedClusters) -> Array:
        if shift is None:
            return local.rows.pearson
        design = jnp.tensordot(local.whitener, local.block.x, 1)
        return local.rows.pearson + local.rows.slope * (design * shift(local)[:, None]).sum(0)

    pooled = mean_products(pieces, residuals, unseen=0.0)

    def meat(local: WhitenedClusters) -> Array:
        solved = local.factor.solve(local.scaled_design)
        block, weights = local.block, solved * local.scaled(jnp.ones_like(solved[0]))[None]
        grid = _on_times(local, weights if block.alike else block.weighted(weights))
        total = linalg.gram(jnp.einsum("st,atk->ask", pooled, grid), grid)
        return total * (block.weights**2).sum() if block.alike else total

    return pieces._root @ pieces._total(meat, shared=True) @ pieces._root.T


def pan(pieces: Pieces) -> Array:
    return _sandwich(pieces, None)


def wang_long(pieces: Pieces) -> Array:
    """(I − H_i)⁻¹e = e + D(F − F_i)⁻¹U_i."""
    return _sandwich(pieces, lambda local: corrections.mancl_derouen(local, local.residual))


def westgate_burchett(pieces: Pieces) -> Array:
    """(I − H_i)^(−½) = I + g(H_i)H_i, where g = 1/(√(1 − h) + 1 − h)."""
    return _sandwich(
        pieces, lambda a: a.spectral(lambda left: 1 / (jnp.sqrt(left) + left), a.residual)
    )
