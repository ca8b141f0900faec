"""Corrections of a cluster's residuals for its leverage.

A correction is a linear map from a cluster's whitened residuals r to its score in unit
coordinates, in which Q is its design and QQᵀ its hat matrix H_i.
"""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from geejax.inference.whitened import WhitenedClusters, products
from geejax.tensors import linalg

NULL = 1e-10  # under a leverage of 1, an eigenvalue below this is taken as 0

Correction = Callable[[WhitenedClusters, Float[Array, "n K"]], Float[Array, "p K"]]


def plain(clusters: WhitenedClusters, r: Array) -> Array:
    return clusters.scores(r)


def mancl_derouen(clusters: WhitenedClusters, r: Array) -> Array:
    """(I − H_i)⁻¹: Mancl and DeRouen (6)."""
    root, back = clusters.complement_root, linalg.transposed(clusters.complement_root)
    return clusters.through(lambda v: linalg.apply(back, linalg.apply(root, v)), r)


def kauermann_carroll(clusters: WhitenedClusters, r: Array) -> Array:
    """The principal root of (I − H_i)⁻¹."""
    if linalg.products_beat_lapack(len(clusters.hat)):
        return clusters.through(partial(linalg.apply, clusters.complement_half), r)
    return clusters.spectral(lax.rsqrt, r)


def fay_graubard(clusters: WhitenedClusters, r: Array) -> Array:
    """C_i U_i, where C_i is diagonal in the user's coordinates."""
    scores = clusters.fit.coroot.T @ plain(clusters, r)
    return clusters.fit.root.T @ (clusters.fay_graubard_scale * scores)


def bell_mccaffrey(clusters: WhitenedClusters, r: Array) -> Array:
    """The symmetric A with AΩA = V, where Ω is the residuals' covariance under the working model.

    That is A = L(LᵀΩL)^(−½)Lᵀ. Without sampling weights Ω = V − D B Dᵀ, so with the `metric`
    G = LᵀL it takes the whitened residual to (G(I − QQᵀ)G)^(−½)G r. Where a cluster has leverage
    1, the root is that of the Moore–Penrose inverse (Pustejovsky and Tipton 2018).
    """
    block, n = clusters.block, len(r)
    spread = 1 / clusters.scaled(clusters.rows.root)
    spread = spread / block.keep(spread).max(0, keepdims=True).clip(min=1e-300)
    matrix = clusters.fit.model.correlation(block, clusters.fit.theta)
    columns = block.keep(jnp.broadcast_to(matrix, (n, n, r.shape[1])))
    low = clusters.factor.whiten(columns) * block.keep(spread)[:, None]  # L, as L⁻¹R = Lᵀ
    metric = products(*[linalg.reused(linalg.transposed(low))] * 2)
    absent = linalg.identity_like(metric) * (linalg.diagonal(metric) == 0)[None].astype(float)
    inner = products(metric, metric) - _explained(clusters, metric) + absent
    regular = linalg.diagonal(clusters.complement_root).sum(0, keepdims=True) > 0

    def inverse_root(values: Array) -> Array:
        return jnp.where(regular | ~(values < NULL), lax.rsqrt(values), 0)

    weight = clusters.weighted(jnp.ones_like(r))
    unweighted = r / jnp.where(weight > 0, weight, 1)
    lifted = linalg.apply(metric, unweighted)
    solved = linalg.matrix_function(inverse_root, linalg.eigen(inner), lifted)
    return plain(clusters, clusters.weighted(solved))


def _explained(clusters: WhitenedClusters, metric: Float[Array, "n n K"]) -> Float[Array, "n n K"]:
    """What fitting takes from the covariance of the whitened residuals, between two metrics."""
    lifted = linalg.transposed(products(clusters.unweighted_design, metric))
    if clusters.fit.meat is None:
        return products(lifted, lifted)
    fitted = linalg.mix(clusters.fit.meat, clusters.unweighted_design)
    other = products(clusters.weighted(clusters.design) - fitted / 2, metric)
    half = products(lifted, linalg.transposed(other))
    return half + linalg.transposed(half)
