"""Normal random intercepts, given which a cluster's outcomes are independent."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from geejax.simulation.draws.noise import Places
from geejax.tensors.blocks import Values

LEVELS = ("cluster", "period", "person")  # their places here key their draws


class Intercepts(NamedTuple):
    sd: Float[Values, ""]
    unit: Int[Values, " #n"]  # of each row: the number within its cluster of what shares one


def total(by_level: Mapping[str, Intercepts], key: Array, places: Places) -> Float[Array, "#n K"]:
    """The sum of each row's intercepts."""
    effect = jnp.zeros((1, 1))
    for level, (sd, unit) in by_level.items():
        of_level = jax.random.fold_in(key, 1 + LEVELS.index(level))
        effect += sd * places.with_rows(len(unit)).normal(of_level)[unit]
    return effect
