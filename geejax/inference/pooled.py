"""Estimators that pool the residuals of all clusters: Pan's, and its corrections."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float

from geejax.inference import corrections
from geejax.inference.corrections import Local
from geejax.inference.pieces import Pieces


def _on_times(local: Local, values: Float[Array, "m n K"], visits: int) -> Float[Array, "m T K"]:
    """Move each row to its place among the distinct times."""
    visit, values = local.block.layout.visits(values.shape[1]), local.block.keep(values)
    if visit.shape[1] == 1:
        places = (jnp.arange(visits)[:, None] == visit.T).astype(float)
        return jnp.einsum("tn,mnk->mtk", places, values)
    grid = jnp.zeros((len(values), visits, values.shape[2]))
    return grid.at[:, visit, jnp.arange(values.shape[2])[None]].add(values)


def mean_products(pieces: Pieces, residuals: Callable[[Local], Array]) -> Float[Array, "T T"]:
    """Entry (j, k) is the mean product over the clusters seen at both times; NaN if none is."""

    def sums(local: Local) -> Array:
        both = jnp.stack([residuals(local), jnp.ones_like(local.rows.pearson)])
        grid = _on_times(local, both, pieces._visits)
        weight = local.block.weights.max(0)[None, None]
        return jnp.einsum("msk,mtk->mst", grid * weight, grid)

    products, counts = pieces._total(sums)
    return products / counts


def _sandwich(pieces: Pieces, shift: Callable[[Local], Array] | None) -> Array:
    """Gosho, Sato and Takeuchi (4), on the residuals e + D·shift."""

    def residuals(local: Local) -> Array:
        if shift is None:
            return local.rows.pearson
        design = jnp.tensordot(local.whitener, local.block.x, 1)
        return local.rows.pearson + local.rows.slope * (design * shift(local)[:, None]).sum(0)

    pooled = mean_products(pieces, residuals)
    seen = mean_products(pieces, lambda local: jnp.ones_like(local.rows.pearson)) > 0
    pooled = jnp.where(seen, pooled, 0)

    def meat(local: Local) -> Array:
        solved = local.factor.solve(local.scaled_design)
        weights = local.block.weighted(solved * local.scaled(jnp.ones_like(solved[0]))[None])
        grid = _on_times(local, weights, pieces._visits)
        return jnp.einsum("ask,bsk->ab", jnp.einsum("st,atk->ask", pooled, grid), grid)

    return pieces._root @ pieces._total(meat) @ pieces._root.T


def pan(pieces: Pieces) -> Array:
    return _sandwich(pieces, None)


def wang_long(pieces: Pieces) -> Array:
    """(I − H_i)⁻¹e = e + D(F − F_i)⁻¹U_i."""
    return _sandwich(pieces, lambda local: corrections.mancl_derouen(local, local.residual))


def westgate_burchett(pieces: Pieces) -> Array:
    """(I − H_i)^(−½) = I + g(H_i)H_i, where g = 1/(√(1 − h) + 1 − h)."""
    return _sandwich(pieces, lambda a: a.spectral(lambda left: 1 / (jnp.sqrt(left) + left), a.residual))
