"""Ordered levels: a cut between each two, and one slope for each column at all cuts."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from geejax.errors import GeeError, between, listing, several
from geejax.families.categorical import FLOOR, Categorical, adjacent_pairs, tail_sums
from geejax.families.family import Coefficients, Family, Slices
from geejax.families.links import MEAN_LINKS, ModelLink
from geejax.families.standard import BINOMIAL

CUMULATIVE = [MEAN_LINKS[name] for name in ("logit", "probit", "cloglog")]
ADJACENT = replace(MEAN_LINKS["logit"], name="adjacent")  # the logit of a level against the next


class Ordinal(Categorical):
    """Predictor a is cut a less xβ. The design's first column is a constant, for the cuts."""

    local_odds = ("uniform", "category")
    links = {link.name: link for link in (*CUMULATIVE, ADJACENT)}

    def expected(self, link: ModelLink, eta: Array) -> Array:
        """NaN where the cuts of a cumulative link are out of order."""
        zero = jnp.zeros_like(eta[:1])
        if link == ADJACENT:
            return jax.nn.softmax(jnp.concatenate([tail_sums(eta), zero]), 0) + FLOOR
        below = link.inverse(eta)
        shares = jnp.concatenate([below, zero + 1]) - jnp.concatenate([zero, below])
        rising = (eta[1:] > eta[:-1]).all(0, keepdims=True)
        return (shares + FLOOR) * jnp.where(rising, 1.0, jnp.nan)

    def linked(self, link: ModelLink, shares: Array) -> Array:
        if link == ADJACENT:
            return jnp.log(shares[:-1] / shares[1:])
        return link.forward(1 - tail_sums(shares)[1:])

    def coding(self, p: int) -> np.ndarray:
        m = self.places
        coding = np.zeros((m, m + p - 1, p))
        coding[:, :m, 0], coding[:, m:, 1:] = np.eye(m), -np.eye(p - 1)
        return coding

    def on_coefficients(self, constraints: np.ndarray) -> np.ndarray:
        return constraints[:, 1:] @ self.coding(constraints.shape[1])[0].T[1:]

    @property
    def direction(self) -> int:
        return -1

    @property
    def predictor_labels(self) -> Sequence[Hashable]:
        return adjacent_pairs(self.levels)

    def coefficient_names(
        self, columns: Sequence[str], terms: Slices
    ) -> tuple[Sequence[str], Slices]:
        cuts = [f"cut[{pair}]" for pair in self.predictor_labels]
        moved = {term: [j + len(cuts) - 1 for j in index] for term, index in terms.items()}
        return [*cuts, *columns[1:]], moved | {"Intercept": list(range(len(cuts)))}

    def remark(self, outcome: str) -> str:
        order = " < ".join(map(str, self.levels))
        return f"Levels of {outcome}: {order}. A positive slope means higher levels."

    def stated(
        self, link: str, coef: Mapping[str, float], cuts: Sequence[float] | None
    ) -> tuple[Self, Coefficients]:
        if cuts is None or "Intercept" in coef:
            raise GeeError(
                'An ordinal design has cuts in the place of "Intercept": cuts=[-1, 0, 1].'
            )
        values = np.array([between("A cut", cut, -1e100, 1e100) for cut in several(cuts)])
        if link != "adjacent" and not (np.diff(values) > 0).all():
            raise GeeError(f"The cuts must rise, but they are {listing(values)}.")
        slopes = {term: np.full(len(values), -value) for term, value in coef.items()}
        return self.counting(len(values) + 1), {"Intercept": values, **slopes}


ORDINAL = Ordinal(BINOMIAL.variance, link="logit", lower=0.0, upper=1.0, name="ordinal")


def ordinal(*levels: object) -> Family:
    """The ordinal family with these levels, from lowest to highest."""
    return ORDINAL.declaring(levels)
