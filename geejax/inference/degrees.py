"""Degrees of freedom estimated from the data, for one contrast at a time."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from geejax.equations.model import Model
from geejax.errors import GeeError, between, unknown
from geejax.inference import corrections
from geejax.inference.corrections import Correction
from geejax.inference.covariances import Estimator
from geejax.inference.pieces import Pieces
from geejax.inference.whitened import WhitenedClusters
from geejax.tensors import linalg
from geejax.user_functions.mistakes import explained

Df: TypeAlias = str | float
Approximation = Callable[[Pieces, Correction, Float[Array, " p"]], Float[Array, ""]]


def _moment_match(d: Float[Array, " K"], left: Float[Array, "K m"], right: Array) -> Array:
    """(tr P)²/ΣP² for P = diag(d) + left·rightᵀ, with no K×K matrix."""
    diagonal = (left * right).sum(1)
    squares = (d * d + 2 * d * diagonal).sum() + ((left.T @ left) * (right.T @ right)).sum()
    return (d + diagonal).sum() ** 2 / squares


def satterthwaite(pieces: Pieces, correction: Correction, contrast: Array) -> Array:
    """Bell and McCaffrey's match of the variance estimate's moments, under the working model."""

    def terms(clusters: WhitenedClusters) -> tuple[Array, ...]:
        pull_back = jax.vjp(lambda r: contrast @ correction(clusters, r), clusters.residual)[1]
        g = pull_back(jnp.ones(clusters.residual.shape[1]))[0]
        weighted = clusters.weighted(clusters.weighted(g))
        return (weighted * g).sum(0), clusters.scores(g), clusters.scores(weighted)

    d, h, weighted = pieces.whitened.each(terms)
    if (meat := pieces.whitened.meat) is None:
        return _moment_match(d, -h, h)
    return _moment_match(d, jnp.hstack([h @ meat - weighted, -h]), jnp.hstack([h, weighted]))


def fay_graubard(pieces: Pieces, _: Correction, contrast: Array) -> Array:
    """Fay and Graubard's d̃ with their bias correction, and at least 1."""
    fit = pieces.whitened

    def terms(clusters: WhitenedClusters) -> tuple[Array, ...]:
        a = fit.coroot @ (clusters.fay_graubard_scale * (fit.root @ contrast)[:, None])
        moved = corrections.mancl_derouen(clusters, jnp.tensordot(contrast, clusters.design, 1))
        spread = linalg.apply(linalg.transposed(clusters.design), a)
        scores = corrections.fay_graubard(clusters, clusters.residual)
        return a, clusters.scores(spread), contrast @ moved, scores

    a, t, w, scores = fit.each(terms)
    meat = scores.T @ scores
    d = w * ((a @ meat) * a).sum(1)
    left = jnp.hstack([w.sum() * t - w[:, None] * a, -t])
    right = jnp.hstack([t @ meat, w[:, None] * a @ meat])
    return jnp.maximum(_moment_match(d, left, right), 1)


def pan_wall(pieces: Pieces, correction: Correction, contrast: Array) -> Array:
    """Twice the squared variance, over the variance of its estimate."""
    terms, k = (pieces.sandwich.shifts(correction) @ contrast) ** 2, pieces.n_clusters
    spread = jnp.where(pieces.exists, terms - terms.sum() / k, 0)
    return 2 * terms.sum() ** 2 / (k / (k - 1) * (spread * spread).sum())


APPROXIMATIONS: dict[str, Approximation] = {
    "satterthwaite": satterthwaite,
    "fay-graubard": fay_graubard,
    "pan-wall": pan_wall,
}
ESTIMATED = (*APPROXIMATIONS, "own")


@dataclass(frozen=True)
class Approximated:
    """One of the `APPROXIMATIONS`, as a function of the pieces and of contrasts."""

    method: str
    correction: Correction

    def __call__(self, pieces: Pieces, contrasts: Float[Array, "m p"]) -> Float[Array, " m"]:
        unit = contrasts @ pieces.whitened.root
        unit = unit / jnp.sqrt((unit * unit).sum(1, keepdims=True))
        apart = replace(pieces, whitened=pieces.whitened.apart())
        return jax.lax.map(partial(APPROXIMATIONS[self.method], apart, self.correction), unit)


@dataclass(frozen=True)
class Own:
    """Those of a user's estimator, or NaN where they are not positive."""

    estimator: Estimator

    def __call__(self, pieces: Pieces, contrasts: Float[Array, "m d"]) -> Float[Array, " m"]:
        function = self.estimator.own_degrees
        assert function is not None
        pieces = pieces.joint if contrasts.shape[1] > pieces.p else pieces
        title = f"The df of {self.estimator.name!r}"
        with explained(f"{title} failed, as a function of the pieces and a contrast."):
            df = jax.lax.map(partial(function, pieces), contrasts)
        if df.size != len(contrasts):
            raise GeeError(f"{title} returned shape {df.shape[1:]}, not one number.")
        return jnp.where(df > 0, df, jnp.nan).ravel()


def estimated(method: str, estimator: Estimator) -> Approximated | Own:
    """The function that gives these degrees of freedom. It can key a kernel."""
    if method == "own":
        return Own(estimator)
    is_fixed = method == "fay-graubard"
    return Approximated(method, corrections.fay_graubard if is_fixed else estimator.correction)


def resolve(df: Df) -> Df:
    if not isinstance(df, str):
        return "normal" if isinstance(df, float) and df == float("inf") else between("df", df)
    if df not in ("normal", *ESTIMATED) and spent(df, 0) is None:
        raise unknown("df", df, ("normal", "k-p", "k-1", "k-2", *ESTIMATED))
    return df


def spent(df: Df, p: int) -> int | None:
    """What "k-p" or a rule such as "k-2" takes from the number of clusters; None for others."""
    rule = re.fullmatch("k-(p|[0-9]{1,9})", str(df))
    return rule and (p if rule[1] == "p" else int(rule[1]))


def check(model: Model, df: Df) -> None:
    if model.weights and df in ("satterthwaite", "fay-graubard"):
        raise GeeError(f'df={df!r} is not defined under {model.weights}. Use "k-p" or "pan-wall".')


def by_count(df: Df, clusters: np.ndarray, p: int) -> np.ndarray:
    """The degrees of freedom for these numbers of clusters; infinite if they are `ESTIMATED`."""
    if (less := spent(df, p)) is not None:
        return np.where(clusters > less, clusters - less, np.nan)
    return np.full(np.shape(clusters), np.inf if isinstance(df, str) else df)
