"""Matrix-adjusted estimating equations: Preisser, Lu and Qaqish (2008).

Residuals are smaller than errors, so few clusters bias φ and α downward. One factor of
each product is replaced by (I − H_i)⁻¹e = e + D(F − F_i)⁻¹U_i, which needs no n×n matrix.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from geejax.equations import working as eq
from geejax.equations.model import Model
from geejax.families.rows import RowTerms
from geejax.tensors import linalg
from geejax.tensors.blocks import Block, Data, Params

FULL_LEVERAGE = 1e-9  # a pivot of F − F_i this small, beside the mean of F's diagonal, is 0


class Totals(NamedTuple):
    information: Float[Array, "p p"]
    inflation: Float[Array, ""]  # N/(N − p)


def totals(model: Model, data: Data, rows: tuple[RowTerms, ...], theta: Params) -> Totals:
    information = data.total(lambda b, r: eq.mean_information(model, b, r, theta), rows)
    count = data.total(lambda block: block.live.sum()).astype(float)
    return Totals(information, count / (count - len(theta.mean)))


def adjust(model: Model, block: Block, rows: RowTerms, theta: Params, whole: Totals) -> RowTerms:
    """A cluster with leverage 1 keeps its plain residuals."""
    factor = eq.factor_at(model, block, theta)
    white = block.keep(factor.whiten(eq.scaled_design(model, block, rows, theta)))
    residual = factor.whiten(eq.standardised(model, block, rows.pearson, theta.scale)[None])
    weighted = white if block.weight is None else block.weighted(white)
    size = jnp.trace(whole.information) / len(theta.mean)
    rest = whole.information[:, :, None] - (weighted[:, None] * white[None]).sum(2)
    root = linalg.inverse_root(rest / size, FULL_LEVERAGE)
    root = jnp.where(jnp.isfinite(root).all((0, 1), keepdims=True), root, 0)
    score = (weighted * block.keep(residual)).sum(1) / size
    shift = linalg.apply(jnp.swapaxes(root, 0, 1), linalg.apply(root, score))
    adjusted = block.keep(rows.pearson + rows.slope * (block.x * shift[:, None]).sum(0))
    squares = whole.inflation * adjusted * rows.pearson
    return rows._replace(adjusted=adjusted, adjusted_squares=squares)


def adjusted(
    model: Model, data: Data, rows: tuple[RowTerms, ...], theta: Params
) -> tuple[RowTerms, ...]:
    """The rows as the scale and correlation equations of this model read them."""
    if not model.adjusted:
        return rows
    whole = totals(model, data, rows, theta)
    return data.map(lambda block, own: adjust(model, block, own, theta, whole), rows)
