"""Families: a variance function, the range of the mean, and a default link."""

import math
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Self, TypeVar

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import xlogy
from jaxtyping import Array

from geejax.errors import GeeError, between, choose
from geejax.families.links import Link
from geejax.user_functions.frozen import elementwise


@dataclass(frozen=True)
class Family:
    """A family, from its variance: an elementwise JAX function of the mean.

    The mean lies strictly between `lower` and `upper`. An outcome may equal them if
    `closed`. Without `deviance(y, mean)`, criteria integrate the quasi-likelihood.
    """

    variance: Callable[[Array], Array]
    _: KW_ONLY
    link: str | Link = "identity"
    lower: float = -math.inf
    upper: float = math.inf
    closed: bool = True
    deviance: Callable[[Array, Array], Array] | None = None
    name: str = "custom"

    def __post_init__(self) -> None:
        if not callable(self.variance) or not self.lower < self.upper:
            raise GeeError("A Family needs a variance function, and lower below upper.")

    def frozen(self) -> Self:
        """With a user's functions held as they are now. A model holds its own link apart."""
        return replace(
            self,
            variance=elementwise(self.variance, 1),
            deviance=elementwise(self.deviance, 2),
            link=self.link.name if isinstance(self.link, Link) else self.link,
        )


Numbers = TypeVar("Numbers", np.ndarray, Array)
FamilyLike = str | Family


def admits(family: Family, y: Numbers) -> Numbers:
    """Whether each outcome, in a NumPy or JAX array, is finite and in the family's range."""
    if family.closed:
        return (y >= family.lower) & (y <= family.upper) & (abs(y) < math.inf)
    return (y > family.lower) & (y < family.upper)


def interior(family: Family) -> float:
    """A valid mean, which stands in for rows that do not exist."""
    if family.lower < 0.5 < family.upper:
        return 0.5
    low = family.lower if math.isfinite(family.lower) else family.upper - 1
    return (low + min(family.upper, low + 1)) / 2


def unit_deviance(family: Family, y: Array, mean: Array) -> Array:
    """2∫(y − t)/v(t) dt from the mean to y."""
    if family.deviance is not None:
        return family.deviance(y, mean)
    nodes, weights = np.polynomial.legendre.leggauss(40)
    u, du = ((a / 2).reshape(-1, *[1] * y.ndim) for a in (nodes + 1, weights))
    gap = (mean - y)[None]  # t = y + gap·u⁴ crowds the nodes where v(y) may vanish
    variance = family.variance(y[None] + gap * u**4)
    return 2 * jnp.where(variance > 0, gap**2 * 4 * u**7 * du / variance, 0).sum(0)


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


def _power_family(name: str, power: float, link: str) -> Family:
    return Family(
        _Power(power),
        link=link,
        lower=0.0 if power else -math.inf,
        closed=power < 2,
        deviance=_PowerDeviance(power),
        name=name,
    )


def negative_binomial(theta: float | None = None) -> Family:
    """Counts with variance μ + μ²/theta, and the log link by default.

    Without `theta` it is estimated, and the scale is 1.
    """
    if theta is None:
        return NEGATIVE_BINOMIAL
    theta = between("theta", theta)
    return Family(Overdispersed(theta), link="log", lower=0.0, name=f"negative-binomial({theta:g})")


def tweedie(power: float) -> Family:
    """Variance μ^power for a power of 1 or more, and the log link by default."""
    if between("power", power) < 1:
        raise GeeError(f"The Tweedie power must be at least 1, not {power!r}.")
    return _power_family(f"tweedie({power:g})", float(power), "log")


GAUSSIAN = _power_family("gaussian", 0, "identity")
BINOMIAL = Family(
    _bernoulli_variance,
    link="logit",
    lower=0.0,
    upper=1.0,
    deviance=_bernoulli_deviance,
    name="binomial",
)
POISSON = _power_family("poisson", 1, "log")
NEGATIVE_BINOMIAL = _power_family("negative-binomial", 1, "log")  # until θ is estimated
GAMMA = _power_family("gamma", 2, "inverse")
FAMILIES = {
    family.name: family
    for family in (
        GAUSSIAN,
        BINOMIAL,
        POISSON,
        NEGATIVE_BINOMIAL,
        GAMMA,
        _power_family("inverse-gaussian", 3, "inverse-squared"),
    )
}


def resolve_family(family: FamilyLike, others: Mapping[str, Family] | None = None) -> Family:
    if isinstance(family, Family):
        return family
    if callable(family):
        raise GeeError("Give a variance function as geejax.Family(variance, link=...).")
    if isinstance(family, str) and family == "tweedie":
        raise GeeError("This family needs its parameter: geejax.tweedie(1.5).")
    return choose("family", family, {**FAMILIES, **(others or {})})
