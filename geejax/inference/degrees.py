"""Degrees of freedom estimated from the data, for one contrast at a time."""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from geejax.errors import between, unknown
from geejax.inference import corrections
from geejax.inference.corrections import Correction, WhitenedClusters
from geejax.inference.pieces import Pieces
from geejax.tensors import linalg

Df: TypeAlias = str | float
Approximation = Callable[[Pieces, Correction, Float[Array, " p"]], Float[Array, ""]]


def _moment_match(own: Float[Array, " K"], left: Float[Array, "K m"], right: Array) -> Array:
    """(tr P)²/ΣP² for P = diag(own) + left·rightᵀ, with no K×K matrix."""
    diagonal = (left * right).sum(1)
    squares = (own * own + 2 * own * diagonal).sum() + ((left.T @ left) * (right.T @ right)).sum()
    return (own + diagonal).sum() ** 2 / squares


def satterthwaite(pieces: Pieces, correction: Correction, contrast: Array) -> Array:
    """Bell and McCaffrey's: two moments of the variance estimate, under the working model."""

    def terms(local: WhitenedClusters) -> tuple[Array, ...]:
        pull_back = jax.vjp(lambda r: contrast @ correction(local, r), local.residual)[1]
        g = pull_back(jnp.ones(local.residual.shape[1]))[0]
        weighted = local.weighted(local.weighted(g))
        return (weighted * g).sum(0), *(corrections.plain(local, own) for own in (g, weighted))

    own, h, weighted = pieces._each(terms)
    if (meat := pieces._weighted_meat) is None:
        return _moment_match(own, -h, h)
    return _moment_match(own, jnp.hstack([h @ meat - weighted, -h]), jnp.hstack([h, weighted]))


def fay_graubard(pieces: Pieces, _: Correction, contrast: Array) -> Array:
    """Fay and Graubard's d̃ with their bias correction, and at least 1."""

    def terms(local: WhitenedClusters) -> tuple[Array, ...]:
        a = local.coroot @ (local.fay_graubard_scale * (local.root @ contrast)[:, None])
        moved = corrections.mancl_derouen(local, jnp.tensordot(contrast, local.design, 1))
        spread = linalg.apply(jnp.swapaxes(local.design, 0, 1), a)
        scores = corrections.fay_graubard(local, local.residual)
        return a, corrections.plain(local, spread), contrast @ moved, scores

    a, t, w, scores = pieces._each(terms)
    meat = scores.T @ scores
    own = w * ((a @ meat) * a).sum(1)
    left = jnp.hstack([w.sum() * t - w[:, None] * a, -t])
    right = jnp.hstack([t @ meat, w[:, None] * a @ meat])
    return jnp.maximum(_moment_match(own, left, right), 1)


def pan_wall(pieces: Pieces, correction: Correction, contrast: Array) -> Array:
    """Twice the squared variance, over the variance of its estimate."""
    terms, k = (pieces._corrected(correction) @ contrast) ** 2, pieces.n_clusters
    spread = jnp.where(pieces.exists, terms - terms.sum() / k, 0)
    return 2 * terms.sum() ** 2 / (k / (k - 1) * (spread * spread).sum())


ESTIMATED: dict[str, Approximation] = {
    "satterthwaite": satterthwaite,
    "fay-graubard": fay_graubard,
    "pan-wall": pan_wall,
}


def estimated(
    pieces: Pieces, method: str, correction: Correction, contrasts: Float[Array, "m p"]
) -> Float[Array, " m"]:
    unit = contrasts @ pieces._root
    unit = unit / jnp.sqrt((unit * unit).sum(1, keepdims=True))
    return jax.lax.map(lambda c: ESTIMATED[method](pieces._apart(), correction, c), unit)


def resolve(df: Df) -> Df:
    if not isinstance(df, str):
        return "normal" if isinstance(df, float) and df == float("inf") else between("df", df)
    if df not in ("normal", "k-p", *ESTIMATED):
        raise unknown("df", df, ("normal", "k-p", *ESTIMATED))
    return df
