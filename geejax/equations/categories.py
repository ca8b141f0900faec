"""Blocks of categorical outcomes, in which a row takes m = J − 1 consecutive places.

Place a holds the row's predictor a, and whether the row is at level a.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from geejax.equations.model import Model
from geejax.families.categorical import contrasts
from geejax.tensors.blocks import Block, Data


def by_level(values: Float[Array, "*lead n #K"], m: int) -> Float[Array, "*lead m rows #K"]:
    return jnp.swapaxes(values.reshape(*values.shape[:-2], -1, m, values.shape[-1]), -3, -2)


def by_place(values: Float[Array, "*lead m rows #K"]) -> Float[Array, "*lead n #K"]:
    return jnp.swapaxes(values, -3, -2).reshape(*values.shape[:-3], -1, values.shape[-1])


def indicators(model: Model, block: Block) -> Float[Array, "J rows K"]:
    """Which level each row is at; zeros in absent rows."""
    m = model.places
    first = by_level(block.keep(block.y), m)
    return jnp.concatenate([first, (block.live[::m] - first.sum(0))[None]])


def _predictors(model: Model, block: Block, beta: Float[Array, " p"]) -> Float[Array, "m rows #K"]:
    m, (p, *shape) = model.places, block.x.shape
    eta = (beta @ block.x.reshape(p, -1)).reshape(shape)
    eta = eta if block.offset is None else eta + block.offset
    live = block.live if eta.shape == block.y.shape else block.live.any(-1, keepdims=True)
    safe = jnp.linspace(-1.0, 1.0, m)[:, None, None]
    return jnp.where(by_level(live, m), by_level(eta, m), safe)


def probabilities(model: Model, block: Block, beta: Array) -> Float[Array, "J rows #K"]:
    return model.categories.probabilities(model.link, _predictors(model, block, beta))


def standardised(model: Model, block: Block, beta: Array) -> tuple[Array, Array, Array, Array]:
    """By place: the mean, the residual, its 1/√v, and its slope in each predictor of the row."""
    eta, m = _predictors(model, block, beta), model.places
    shares, slope_of = jax.linearize(lambda e: model.categories.probabilities(model.link, e), eta)
    slopes = jax.vmap(slope_of)(jnp.broadcast_to(jnp.eye(m)[:, :, None, None], (m, *eta.shape)))
    values, root = contrasts(shares)
    residual = (values * indicators(model, block)[None]).sum(1)
    coupling = (values[None] * slopes[:, None]).sum(2)
    return by_place(shares[:-1]), by_place(residual), by_place(root), by_place(coupling)


def coupled(
    coupling: Float[Array, "m n #K"] | None, values: Float[Array, "p n #K"], back: bool = False
) -> Float[Array, "p n #K"]:
    """Each row's matrix of slopes, or with `back` its transpose, times the row's places."""
    if coupling is None:
        return values
    m, (p, n, _) = len(coupling), values.shape
    matrix = coupling.reshape(m, n // m, m, -1)
    matrix = jnp.swapaxes(matrix, 0, 2) if back else matrix
    grouped = jnp.moveaxis(values.reshape(p, n // m, m, -1), 2, 0)
    # A reduction is written out once. Added terms would be fused into each row of R's root.
    return (matrix[:, None] * grouped[:, :, :, None]).sum(0).reshape(p, n, -1)


def level_counts(model: Model, data: Data) -> Float[Array, " J"]:
    return data.total(lambda block: indicators(model, block).sum((1, 2)))


def starting_mean(model: Model, data: Data) -> Float[Array, " p"]:
    """The coefficients that come nearest to giving every row the levels' overall shares."""
    counts = level_counts(model, data) + 0.5
    level = model.categories.predictors(model.link, counts / counts.sum())

    def sums(block: Block) -> tuple[Array, Array]:
        eta = jnp.tile(level, len(block.y) // len(level))[:, None]
        eta = eta if block.offset is None else eta - block.offset
        return block.project(block.keep(block.spread(eta))), block.live.sum().astype(float)

    moment, count = data.total(sums)
    return moment / count


def deviance(model: Model, block: Block, beta: Array) -> Float[Array, "n K"]:
    """−2 log of the probability of the row's level, shared out among its places."""
    seen = (indicators(model, block) * jnp.log(probabilities(model, block, beta))).sum(0)
    return jnp.repeat(-2 * seen / model.places, model.places, 0)
