"""The families whose outcome is one number.

Checkpoints' digests hold the names of the variance and deviance functions, so those must stay.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import xlogy
from jaxtyping import Array

from geejax.errors import GeeError, between, choose
from geejax.families.family import WITHOUT_CORRELATION, WITHOUT_SCALE, Family
from geejax.families.links import MEAN_LINKS, ModelLink
from geejax.tensors.blocks import Block, Params, Values


@dataclass(frozen=True)
class _Power:
    power: float

    def __call__(self, mean: Array) -> Array:
        return mean ** (int(self.power) if self.power % 1 == 0 else self.power)


@dataclass(frozen=True)
class _PowerDeviance:
    power: float

    def __call__(self, y: Array, mean: Array) -> Array:
        if self.power == 0:
            return (y - mean) ** 2
        if self.power == 1:
            return 2 * (xlogy(y, y / mean) - y + mean)
        if self.power == 2:
            return 2 * (y / mean - 1 - jnp.log(y / mean))
        a, b = 1 - self.power, 2 - self.power
        return 2 * (y**b / (a * b) - y * mean**a / a + mean**b / b)


@dataclass(frozen=True)
class Overdispersed:
    """The negative binomial's variance function."""

    theta: float

    def __call__(self, mean: Array) -> Array:
        return mean + mean * mean / self.theta


def _bernoulli_variance(mean: Array) -> Array:
    return mean * (1 - mean)


def _bernoulli_deviance(y: Array, mean: Array) -> Array:
    return 2 * (xlogy(y, y / mean) + xlogy(1 - y, (1 - y) / (1 - mean)))


class Gaussian(Family):
    def _draw_method(self, scale: float) -> str:
        return "normal"


class GammaFamily(Family):
    def _draw_method(self, scale: float) -> str:
        return "gamma"


class Binomial(Family):
    """Binary outcomes, or proportions of several trials."""

    def range_rule(self) -> tuple[str, str]:
        cure = (
            'For successes out of several trials, pass trials=; for counts, use family="poisson".'
        )
        return super().range_rule()[0], cure

    def _linked_outcomes(
        self, link: ModelLink, block: Block, linked: Callable[[Array, type], Array]
    ) -> Array:
        if link not in MEAN_LINKS.values():
            return super()._linked_outcomes(link, block, linked)
        y = block.keep(block.y, self.interior)
        if block.precision is not None:
            return linked(y, jnp.float32)  # only that logarithm is vectorised
        low, high = linked(jnp.arange(2.0), jnp.float32)
        return low + (high - low) * y  # a line is exact for outcomes of 0 and 1

    def drawn_by(self, method: str | None, scale: float) -> str:
        if scale != 1:
            raise GeeError(
                f"A binary outcome's variance is set by its mean, so scale must be 1, not {scale}."
            )
        names = ("emrich-piedmonte", "qaqish")
        return choose("method", method or names[0], dict(zip(names, names, strict=True)))

    def imitated_by(self, y: np.ndarray, precision: np.ndarray | None) -> str | None:
        if precision is None:
            return None if (y % 1).any() else "emrich-piedmonte"
        whole = not (precision % 1).any() and np.allclose(y * precision, np.round(y * precision))
        return "successes" if whole else None


class Binary(Binomial):
    """Outcomes that must be 0 or 1, since their association is by odds ratios."""

    title = 'association="odds-ratio"'
    has_scale = accepts_cells = False
    refuses = (*WITHOUT_SCALE, *WITHOUT_CORRELATION, "weights")

    def admits(self, y: Values) -> Values:
        return (y == 0) | (y == 1)

    def range_rule(self) -> tuple[str, str]:
        return "must be 0 or 1 to have odds ratios", ""


class CountFamily(Family):
    def split(self) -> tuple[Self, tuple[float, ...]]:
        if not isinstance(self.variance, Overdispersed):
            return self, ()
        return replace(self, variance=Overdispersed(1.0), name=""), (self.variance.theta,)

    def joined(self, numbers: Sequence[Values]) -> Self:
        return replace(self, variance=Overdispersed(*numbers)) if numbers else self

    def _draw_method(self, scale: float) -> str:
        if scale < 1:
            raise GeeError(f"Counts are drawn with a scale of at least 1, not {scale}.")
        return "counts"

    def imitated_by(self, y: np.ndarray, precision: np.ndarray | None) -> str | None:
        return "gamma" if (y % 1).any() else "counts"


class NegativeBinomial(CountFamily):
    """Its variance is μ + κμ², where the dispersion κ = 1/θ has an equation of its own."""

    has_scale = False
    refuses = WITHOUT_SCALE

    @property
    def title(self) -> str:
        return f"{super().title} with an estimated theta"

    def at(self, theta: Params) -> Family:
        return replace(self, variance=lambda m: m + theta["dispersion"][0] * m * m, deviance=None)

    def _draw_method(self, scale: float) -> str:
        raise GeeError("Draws need a value of theta, as in geejax.negative_binomial(2).")


def _power_family(kind: type[Family], name: str, power: float, link: str) -> Family:
    lower, deviance = 0.0 if power else -math.inf, _PowerDeviance(power)
    return kind(
        _Power(power), link=link, lower=lower, closed=power < 2, deviance=deviance, name=name
    )


def negative_binomial(theta: float | None = None) -> Family:
    """Counts with variance μ + μ²/theta, and the log link by default.

    Without `theta` it is estimated, and the scale is 1.
    """
    if theta is None:
        return NEGATIVE_BINOMIAL
    theta = between("theta", theta)
    name = f"negative-binomial({theta:g})"
    return CountFamily(Overdispersed(theta), link="log", lower=0.0, name=name)


def tweedie(power: float) -> Family:
    """Variance μ^power for a power of 1 or more, and the log link by default."""
    if between("power", power) < 1:
        raise GeeError(f"The Tweedie power must be at least 1, not {power!r}.")
    return _power_family(Family, f"tweedie({power:g})", float(power), "log")


GAUSSIAN = _power_family(Gaussian, "gaussian", 0, "identity")
BINOMIAL = Binomial(
    _bernoulli_variance,
    link="logit",
    lower=0.0,
    upper=1.0,
    deviance=_bernoulli_deviance,
    name="binomial",
)
BINARY = Binary(**vars(BINOMIAL))
POISSON = _power_family(CountFamily, "poisson", 1, "log")
NEGATIVE_BINOMIAL = _power_family(NegativeBinomial, "negative-binomial", 1, "log")
GAMMA = _power_family(GammaFamily, "gamma", 2, "inverse")
INVERSE_GAUSSIAN = _power_family(Family, "inverse-gaussian", 3, "inverse-squared")
STANDARD = (GAUSSIAN, BINOMIAL, POISSON, NEGATIVE_BINOMIAL, GAMMA, INVERSE_GAUSSIAN)
