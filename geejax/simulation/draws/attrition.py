"""Dropout: before each later visit, a person leaves with log odds linear in their last outcome.

They leave when a uniform number falls below that chance. Users publish their seeds, so each
source of dropout keeps the arrangement of uniform numbers with which it was released.
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from geejax.simulation.draws.noise import Places
from geejax.tensors.blocks import Values

LAG = "lag(y)"
State = tuple[Array, Array, Array]  # who stays, who has begun, and their last outcome

# From a key, the places of the people who can leave at each visit, and the log odds at y = 0.
Uniforms = Callable[[Array, Places, Float[Array, "V P K"]], Float[Array, "n K"]]


def for_each_visit(key: Array, places: Places, log_odds: Array) -> Array:
    return places.uniform(jax.random.fold_in(key, 2))


def for_each_cluster(key: Array, places: Places, log_odds: Array) -> Array:
    """If the chance is constant, one number serves: given a stay, it is uniform once rescaled."""
    stayed = lax.logistic(-log_odds[0, 0, 0]) ** (jnp.arange(len(log_odds)) - 1.0)
    return 1 - places.with_rows(1).uniform(key) / stayed[:, None]


@dataclass(frozen=True)
class ForEachTile:
    """Uniform numbers in the order in which a fit holds its clusters, tile by tile."""

    tiles: int

    def __call__(self, key: Array, places: Places, log_odds: Array) -> Array:
        uniform = places.uniform(key).reshape(self.tiles, len(log_odds), -1)
        return 1 - uniform.swapaxes(0, 1).reshape(len(log_odds), -1)


@dataclass(frozen=True)
class Attrition:
    """A cluster's rows go visit by visit, and within a visit person by person."""

    visits: int
    uniforms: Uniforms
    together: bool = True  # a cluster's people leave at once, at the mean of their log odds

    def seen(
        self, key: Array, places: Places, y: Array, planned: Values, constant: Values, slope: Values
    ) -> Bool[Array, "n K"]:
        """The `planned` rows that are left, if the log odds are `constant` + `slope` × lag(y)."""
        arrays = (y, planned, constant, slope)
        rows = [jnp.broadcast_to(a, y.shape).reshape(self.visits, -1, y.shape[1]) for a in arrays]
        shape = (self.visits, 1 if self.together else rows[0].shape[1], y.shape[1])

        def advance(state: State, visit: list[Array]) -> tuple[State, Array]:
            (staying, begun, previous), (outcome, due, constant, slope, uniform) = state, visit
            odds = constant + jnp.where(slope == 0, 0, slope * previous)  # a masked y may be NaN
            at_risk = due & begun
            if self.together:
                total = jnp.where(at_risk, odds, 0).sum(0, keepdims=True)
                odds, at_risk = total / jnp.maximum(at_risk.sum(0), 1)[None], at_risk.any(0)[None]
            staying &= ~(at_risk & (uniform < lax.logistic(odds)))
            return (staying, begun | due, jnp.where(due, outcome, previous)), staying & due

        nobody = jnp.zeros(rows[0].shape[1:], bool)
        start = (jnp.ones(shape[1:], bool), nobody, jnp.zeros(nobody.shape))
        places = places.with_rows(self.visits) if self.together else places
        uniforms = self.uniforms(key, places, rows[2]).reshape(shape)
        _, seen = lax.scan(advance, start, [*rows, uniforms])
        return seen.reshape(y.shape)
