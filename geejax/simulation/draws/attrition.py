"""Dropout from a logistic model, which may read the previous outcome."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

LAG = "lag(y)"


class _State(NamedTuple):
    staying: Bool[Array, "#P K"]
    begun: Bool[Array, "P K"]
    previous: Float[Array, "P K"]


class Visits(NamedTuple):
    """The log odds of leaving before a visit are `constant` + `slope` × the previous outcome."""

    y: Float[Array, "V P K"]
    planned: Bool[Array, "V P K"]
    constant: Float[Array, "V P K"]
    slope: Float[Array, "V P K"]


def seen(key: Array, visits: Visits, together: bool) -> Bool[Array, "V P K"]:
    """People who leave `together` do so at the mean of their log odds."""
    count, people, clusters = visits.y.shape
    noise = jax.random.logistic(key, (count, 1 if together else people, clusters))

    def advance(state: _State, visit: tuple[Visits, Array]) -> tuple[_State, Array]:
        (y, planned, constant, slope), threshold = visit
        odds, at_risk = constant + slope * state.previous, planned & state.begun
        if together:
            total = jnp.where(at_risk, odds, 0).sum(0, keepdims=True)
            odds, at_risk = (
                total / jnp.maximum(at_risk.sum(0), 1)[None],
                at_risk.any(0, keepdims=True),
            )
        staying = state.staying & ~(at_risk & (threshold < odds))
        previous = jnp.where(planned, y, state.previous)
        return _State(staying, state.begun | planned, previous), staying & planned

    nobody = jnp.zeros((people, clusters), bool)
    start = _State(jnp.ones(noise.shape[1:], bool), nobody, jnp.zeros(nobody.shape))
    return lax.scan(advance, start, (visits, noise))[1]
