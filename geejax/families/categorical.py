"""Ordinal and nominal outcomes: the probabilities of the levels, and residuals for them.

A row with J levels has J − 1 predictors, and as many residuals. Residual a asks whether the
row stopped at level a, given that it got that far. Those are uncorrelated, so the engine can
treat them as J − 1 rows whose working correlation is the identity.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from geejax import limits
from geejax.errors import GeeError, listing
from geejax.families.family import BINOMIAL, Family, FamilyLike
from geejax.families.family import resolve_family as resolve_plain
from geejax.families.links import MEAN_LINKS, ModelLink

FLOOR = 1e-15  # added to each probability, since a tail can round to zero
ADJACENT = replace(MEAN_LINKS["logit"], name="adjacent")
ORDINAL_LINKS = {
    **{name: MEAN_LINKS[name] for name in ("logit", "probit", "cloglog")},
    "adjacent": ADJACENT,
}


@dataclass(frozen=True, kw_only=True)
class Categorical(Family):
    """Until `levels` are declared or read from the outcomes, there are none."""

    ordered: bool = True
    n_levels: int = 0
    levels: tuple[Hashable, ...] = field(default=(), compare=False)  # kernels need only the count

    @property
    def links(self) -> dict[str, ModelLink]:
        return ORDINAL_LINKS if self.ordered else {"logit": MEAN_LINKS["logit"]}

    @property
    def values(self) -> list[float]:
        """The levels as arrays hold them: their positions, unless all are numbers."""
        numbers = [level for level in self.levels if isinstance(level, int | float)]
        return numbers if len(numbers) == self.n_levels else list(range(self.n_levels))

    def having(self, levels: Sequence[Hashable]) -> "Categorical":
        if not 2 <= len(levels) <= limits.LEVELS:
            raise GeeError(
                f"The {self.name} family needs 2 to {limits.LEVELS} levels, but there are "
                f"{len(levels):,}: {listing(levels)}."
                + " Merge levels, or use a family for numbers."
                * (len(levels) > 2)
            )
        if len(set(map(str, levels))) < len(levels):
            raise GeeError(f"The levels must be distinct, but they are {listing(levels)}.")
        return replace(self, n_levels=len(levels), levels=tuple(levels))

    def probabilities(
        self, link: ModelLink, eta: Float[Array, " m *rows"]
    ) -> Float[Array, " J *rows"]:
        """NaN where the cuts of a cumulative link are out of order."""
        zero = jnp.zeros_like(eta[:1])
        if not self.ordered:
            return jax.nn.softmax(jnp.concatenate([zero, eta]), 0) + FLOOR
        if link == ADJACENT:
            return jax.nn.softmax(jnp.concatenate([tail_sums(eta), zero]), 0) + FLOOR
        below = link.inverse(eta)
        shares = jnp.concatenate([below, zero + 1]) - jnp.concatenate([zero, below])
        rising = (eta[1:] > eta[:-1]).all(0, keepdims=True)
        return (shares + FLOOR) * jnp.where(rising, 1.0, jnp.nan)

    def predictors(
        self, link: ModelLink, shares: Float[Array, " J *rows"]
    ) -> Float[Array, " m *rows"]:
        """The inverse of `probabilities`."""
        if not self.ordered:
            return jnp.log(shares[1:] / shares[:1])
        if link == ADJACENT:
            return jnp.log(shares[:-1] / shares[1:])
        return link.forward(1 - tail_sums(shares)[1:])

    def coding(self, p: int) -> Float[np.ndarray, "m P p"]:
        """For each predictor, the map from a row of the design to its row for all coefficients.

        With ordered levels the design's first column is the intercept, which becomes the cuts.
        """
        m = self.n_levels - 1
        if not self.ordered:
            return np.eye(m * p).reshape(m, p, m * p).swapaxes(1, 2)
        coding = np.zeros((m, m + p - 1, p))
        coding[:, :m, 0], coding[:, m:, 1:] = np.eye(m), -np.eye(p - 1)
        return coding


def tail_sums(values: Float[Array, " J *rows"]) -> Float[Array, " J *rows"]:
    """The sum from each level to the last."""
    sums = [values[-1]]
    for level in range(len(values) - 2, -1, -1):
        sums.append(sums[-1] + values[level])
    return jnp.stack(sums[::-1])


def contrasts(
    shares: Float[Array, " J *rows"],
) -> tuple[Float[Array, "m J *rows"], Float[Array, " m *rows"]]:
    """The value of each standardised residual at each level, and the 1/√v that it carries."""
    tails = tail_sums(shares)
    stop, go_on = shares[:-1] / tails[:-1], tails[1:] / tails[:-1]
    root = jnp.sqrt(1 / (shares[:-1] * go_on))
    shape = (len(stop), len(shares), *[1] * (shares.ndim - 1))
    at = jnp.eye(len(stop), len(shares)).reshape(shape)
    beyond = 1 - jnp.tri(len(stop), len(shares)).reshape(shape)
    return at * (go_on * root)[:, None] - beyond * (stop * root)[:, None], root


def _family(name: str, ordered: bool) -> Categorical:
    return Categorical(
        BINOMIAL.variance,
        link="logit",
        lower=0.0,
        upper=1.0,
        name=name,
        ordered=ordered,
    )


ORDINAL, NOMINAL = _family("ordinal", True), _family("nominal", False)


def _declared(family: Categorical, levels: tuple[object, ...]) -> Family:
    listed = list(levels[0]) if len(levels) == 1 and np.ndim(levels[0]) else levels  # type: ignore[call-overload,arg-type]
    plain = [level.item() if isinstance(level, np.generic) else level for level in listed]
    if not all(isinstance(level, str | int | float) for level in plain):
        raise GeeError(f'Levels are texts or numbers, as in {family.name}("low", "high").')
    return family.having(plain) if levels else family


def ordinal(*levels: object) -> Family:
    """The ordinal family with these levels, from lowest to highest."""
    return _declared(ORDINAL, levels)


def nominal(*levels: object) -> Family:
    """The nominal family with these levels. The first is the baseline."""
    return _declared(NOMINAL, levels)


def resolve_family(family: FamilyLike) -> Family:
    return resolve_plain(family, {"ordinal": ORDINAL, "nominal": NOMINAL})
