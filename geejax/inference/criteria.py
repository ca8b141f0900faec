"""Criteria for choosing a working correlation or a mean model."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from geejax.inference import corrections
from geejax.inference.pieces import Pieces
from geejax.inference.whitened import WhitenedClusters
from geejax.tensors import linalg

CRITERIA = ("qic", "qicu", "cic", "rj", "gpl")
TIE = 1e-7  # values closer than this, relative to their size, are tied


class Ingredients(NamedTuple):
    """The sums over one fit from which all its criteria are made."""

    deviance: Any  # at the fit's own scale, and at scale 1
    cic: Any  # likewise
    c1: Any  # tr(Q)/p, for Rotnitzky and Jewell's criterion
    c2: Any  # tr(Q²)/p
    squares: Any  # Σ eᵀV⁻¹e
    log_det: Any  # Σ log det(2πV)
    rows: Any
    scale: Any


def ingredients(pieces: Pieces) -> Ingredients:
    fit = pieces.whitened
    model, theta = fit.model, fit.theta
    scores = pieces.sandwich.shifts(corrections.plain)
    meat = scores.T @ scores  # similar to Q of Hin, Carey and Wang (4)

    def sums(clusters: WhitenedClusters) -> tuple[Array, ...]:
        block, rows = clusters.block, clusters.rows
        phi = model.scale(block, theta["scale"])
        deviance = model.family.at(theta).row_deviance(model.link, block, theta["mean"], rows.mean)
        deviance = deviance if block.precision is None else deviance * block.precision
        design = clusters.scaled_design
        cic = (jnp.tensordot(meat, design, 1) * design).sum(0)

        def total(values: Array) -> Array:
            return linalg.total(block.weighted(block.by_presence(block.keep(values))))

        log_det = total(jnp.log(2 * math.pi * phi / rows.root**2))
        return (
            jnp.stack([total(deviance / phi), total(deviance)]),
            jnp.stack([total(cic), total(cic * phi)]),
            (clusters.residual**2).sum(),
            log_det + (clusters.factor.log_det * block.weights[0]).sum(),
        )

    deviance, cic, squares, log_det = fit.total(sums)
    if fit.data.blocks[0].presence is not None:  # no likelihood goes with weights inside V⁻¹
        squares = jnp.full_like(squares, jnp.nan)
    c1, c2 = jnp.trace(meat) / pieces.p, (meat * meat).sum() / pieces.p
    scale = model.average_scale(fit.data, theta)
    return Ingredients(deviance, cic, c1, c2, squares, log_det, fit.data.n_rows, scale)


def combine(parts: Ingredients, p: int, q: int, scale: Any = None) -> dict[str, Any]:
    """Hin, Carey and Wang (5) and (7), and their relatives: in a kernel, or for each replicate."""
    deviance, cic, ratio = parts.deviance[..., 0], parts.cic[..., 0], 1.0
    if scale is not None:
        deviance, cic = parts.deviance[..., 1] / scale, parts.cic[..., 1] / scale
        ratio = parts.scale / scale
    c1, c2 = parts.c1 * ratio, parts.c2 * ratio**2
    xp = c1.__array_namespace__()
    return {
        "qic": deviance + 2 * cic,
        "qicu": deviance + 2 * p,
        "cic": cic,
        "rj": xp.hypot(1 - c1, 1 - c2),
        "c1": c1,
        "c2": c2,
        "gpl": parts.squares * ratio + parts.log_det - parts.rows * xp.log(ratio) + 2 * (p + q),
    }


def comparable(parts: Ingredients, p: int, q: int, scale: Any) -> dict[str, Any]:
    """QIC and its relatives at a common scale. RJ and the pseudo-likelihood need none."""
    common = combine(parts, p, q, scale)
    return combine(parts, p, q) | {name: common[name] for name in ("qic", "qicu", "cic")}


def best(values: Any) -> Any:
    """Which candidates, on the last axis, have the lowest value or tie with it."""
    xp = values.__array_namespace__()
    lowest = xp.where(xp.isnan(values), np.inf, values).min(-1, keepdims=True)
    return values <= lowest + TIE * xp.maximum(abs(lowest) / 100, 1)
