"""Dropout from a logistic model in the previous outcome."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


def leave(
    key: Array, y: Float[Array, "*m n K"], level: Float[Array, "*m n K"], slope: Array
) -> Float[Array, "*m n K"]:
    """The outcomes, with NaN from the visit at which each cluster leaves.

    At each visit but the first, the log odds of staying are `level` plus `slope` times the
    previous outcome.
    """
    log_odds = level + slope * jnp.roll(y, 1, -2)
    leaves = jax.random.logistic(key, y.shape) > log_odds
    return jnp.where(jnp.cumsum(leaves.at[..., 0, :].set(False), -2) > 0, jnp.nan, y)
