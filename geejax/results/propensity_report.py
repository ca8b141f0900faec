"""The warning that a fit's propensity weights are extreme."""

from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from geejax.equations.propensity import Propensity
from geejax.fitted.solved import Solved
from geejax.inference.pieces import Pieces
from geejax.tensors import linalg
from geejax.tensors.blocks import Block

HEAVY = 20.0  # a weight, beside the mean weight
HEAVY_SHARE = 0.01  # of the number of clusters: a weight below this cannot sway the fit
UNMATCHED = 1e-3  # a chance of the other treatment, below which no row can stand in for this one


def _extremes(pieces: Pieces) -> Float[Array, " 2"]:
    """The largest weight over the mean, and the least chance of a treatment that is compared."""
    fit = pieces.whitened
    equation = fit.model.find(Propensity)
    assert equation is not None
    estimates = fit.model.by_part(fit.data.basis, fit.theta)

    def of_tile(block: Block) -> tuple[Array, ...]:
        rows = fit.model.rows_of(block, equation)
        weight, log_odds = equation.row_weights(rows, estimates), equation.log_odds(rows, estimates)
        weight, log_odds = linalg.stored((weight.ravel(), log_odds.ravel()))
        farthest = (abs(log_odds) if equation.estimand == "ate" else log_odds).max()
        return weight.max(), farthest, weight.sum(), rows.live.sum()

    largest, farthest, total, count = map(jnp.concatenate, zip(*fit.data.map(of_tile), strict=True))
    return jnp.stack([largest.max() * count.sum() / total.sum(), lax.logistic(-farthest.max())])


def doubts(solved: Solved, noun: str = "") -> Iterator[str]:
    """`noun` says what a batch holds fits of. Overlap weights are bounded, and never extreme."""
    if getattr(solved.model.find(Propensity), "estimand", "overlap") == "overlap":
        return
    largest, least = solved.evaluate([_extremes], weight=1 / 8)[0].T
    heavy = largest > np.maximum(HEAVY, HEAVY_SHARE * solved.n_clusters)
    if (extreme := (heavy | (least < UNMATCHED)) & solved.converged).any():
        where = f" in {extreme.sum():,} of {len(extreme):,} {noun}" * bool(noun)
        most, chance = largest[extreme].max(), least[extreme].min()
        yield (
            f"The propensity weights are extreme{where}: the largest is {most:,.0f} times the "
            f"mean, and some row's chance of a treatment is {chance:.1g}. "
            "The arms overlap little, so a few rows may decide the estimates, and their standard "
            'errors be too small. Try estimand="overlap", or a simpler propensity model.'
        )
