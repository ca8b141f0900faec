"""A rival method in a study: any function from one data set to estimates and tests."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from geejax.errors import GeeError, between

ROUNDING = 1e-26  # of a square


@dataclass(frozen=True)
class Method:
    """Stands among a study's analyses, and sees the same draws.

    `function(data, key)` is a JAX function of a dict of (clusters, size) arrays, with `y` and
    `mask`. With `host=True` it is any Python function of `(frame, seed)`. It returns a dict by
    target, of dicts with some of "estimate", "std_error", "df" and "p_value". A target is a term,
    or a name in the design's `truth`. If its terms are on the scale of one `link`, say so: under
    another link the design's coefficients are not their true values.
    """

    function: Callable[[Any, Any], Mapping[str, Mapping[str, Any]]]
    _: KW_ONLY
    name: str
    host: bool = False
    link: str | None = None
    alpha: float = 0.05
    level: float = 0.95

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise GeeError("A Method is made from a function of (data, key), or of (frame, seed).")
        if not (isinstance(self.name, str) and self.name):
            raise GeeError(f"A Method's name is text, not {self.name!r}.")
        between("alpha", self.alpha, 0, 1)
        between("level", self.level, 0, 1)

    @property
    def waits_for_the_host(self) -> bool:
        return self.host


def _t_test(
    term: str, target: str, weights: str | None, data: Mapping[str, Array], _: Array
) -> dict:
    """Least squares of the clusters' mean outcomes on their means of the term."""
    weight = data["mask"] * (1.0 if weights is None else data[weights])
    mask = data["mask"] & (weight > 0)
    people = jnp.where(mask, weight * data.get("trials", 1.0), 0)
    size = people.sum(1)
    exists, size = size > 0, jnp.where(size > 0, size, 1)

    def centred(totals: Array) -> Array:
        means = jnp.where(mask, totals, 0).sum(1) / size
        return jnp.where(exists, means - means.sum() / exists.sum(), 0)

    x, y, df = centred(people * data[term]), centred(weight * data["y"]), exists.sum() - 2.0
    spread = jnp.where(x @ x > ROUNDING * exists.sum() * (data[term] ** 2).max(), x @ x, jnp.nan)
    slope = x @ y / spread
    variance = ((y - slope * x) ** 2).sum() / df / spread
    return {target: {"estimate": slope, "std_error": jnp.sqrt(variance), "df": df}}


def cluster_means(
    term: str = "arm",
    *,
    target: str | None = None,
    weights: str | None = None,
    name: str = "cluster means",
) -> Method:
    """The t test on the clusters' mean outcomes, with equal variances.

    It estimates a difference of means, whatever the link, which `target` may name. The covariate
    `weights` weights the rows within each cluster, as an indicator of being seen does.
    """
    if not isinstance(term, str):
        raise GeeError(f"cluster_means takes the name of a covariate, not {term!r}.")
    return Method(partial(_t_test, term, target or term, weights), name=name, link="identity")
