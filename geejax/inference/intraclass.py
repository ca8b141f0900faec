"""Intervals for intraclass correlations.

With few clusters such an estimate is skewed as a variance is, and a symmetric interval
falls below the truth too often. So intervals are symmetric in Fisher's transformation
log((ρ + c)/(1 − ρ)), where a person has 1/c others with whom they share ρ.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import special

from geejax.correlation.structure import Residuals
from geejax.families.links import IDENTITY
from geejax.inference import significance
from geejax.inference.pieces import Pieces
from geejax.tensors.blocks import Block


class Intraclass(NamedTuple):
    estimate: Float[Array, " q"]  # on the scale of correlations, whatever the link
    slope: Float[Array, " q"]  # in the linked parameter
    partners: Float[Array, " q"]  # of an average person


def estimates(pieces: Pieces) -> Float[Array, " q"]:
    return pieces.whitened.model.structure.link.inverse(pieces.whitened.theta["corr"])


def describe(pieces: Pieces) -> Intraclass:
    """What the intervals need. A correlation's unweighted information counts its pairs."""
    fit = pieces.whitened
    rho, slope = fit.model.structure.link.with_slope(fit.theta["corr"])
    unlinked = replace(fit.model.structure, link=IDENTITY)

    def counts(block: Block) -> tuple[Array, Array]:
        zero = Residuals(jnp.zeros(block.y.shape), block.by_presence(block.weights))
        pairs = jnp.diag(unlinked.equation(rho, rho, zero, block.layout)[1])
        people = block.live * (1.0 if block.layout.people is None else block.layout.people)
        return pairs, (people * zero.weight).sum()

    pairs, people = fit.data.total(counts)
    return Intraclass(rho, slope, 2 * pairs / people)


@np.errstate(all="ignore")
def columns(
    correlations: Intraclass,
    linked_error: np.ndarray,
    df: np.ndarray,
    clusters: np.ndarray,
    is_rate: np.ndarray,
    level: float,
) -> dict[str, np.ndarray]:
    """A table's columns, with replicates first. A rate of decay gets a symmetric interval."""
    rho, slope, partners = map(np.asarray, correlations)
    error = linked_error * np.abs(slope)
    margin = significance.critical(df, level) * error
    # No estimate is more skewed than a variance with K − 1 degrees of freedom.
    above = np.maximum(rho + 1 / partners, error * np.sqrt((clusters[:, None] - 1) / 2))
    below = 1 - rho
    centre, width = np.log(above / below), margin * (1 / above + 1 / below)

    def limit(sign: int) -> np.ndarray:
        skewed = 1 - (above + below) * special.expit(-centre - sign * width)
        return np.where(is_rate | (below <= 0), rho + sign * margin, skewed)

    return {
        "estimate": rho,
        "std_error": error,
        "df": df,
        "conf_low": limit(-1),
        "conf_high": limit(1),
    }
