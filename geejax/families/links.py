"""Link functions. Each is given by its inverse; derivatives come from autodiff."""

import math
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from geejax.errors import GeeError, choose
from geejax.user_functions.frozen import elementwise

Function = Callable[[Array], Array]


@dataclass(frozen=True)
class Link:
    """A link, from its inverse: an elementwise JAX function from predictor to mean.

    `link` is the function from mean to predictor. Without it, the inverse is inverted
    numerically.
    """

    inverse: Function
    link: Function | None = None
    _: KW_ONLY
    name: str = "custom"

    def __post_init__(self) -> None:
        if not callable(self.inverse) or not (self.link is None or callable(self.link)):
            raise GeeError("A Link is made of JAX functions, as in Link(jax.nn.softplus).")


@dataclass(frozen=True)
class ModelLink:
    """A link with what the solver must know about it."""

    name: str
    function: Function
    exact_forward: Function | None
    known_range: tuple[float, float] | None = None
    clip: tuple[float, float] | None = None  # keeps the mean off its limits in floating point

    def inverse(self, eta: Array) -> Array:
        if self.clip is not None:
            held = lax.stop_gradient(eta)
            eta = jnp.clip(held, *self.clip) + (eta - held)
        return self.function(eta)

    def with_slope(self, eta: Array) -> tuple[Array, Array]:
        """The mean and its derivative in the predictor."""
        return jax.jvp(self.inverse, (eta,), (jnp.ones_like(eta),))

    def forward(self, mean: Array) -> Array:
        if self.exact_forward is not None:
            return self.exact_forward(mean)
        grid = jnp.sinh(jnp.linspace(-16.0, 16.0, 320))

        def nearer(best: Array, eta: Array) -> tuple[Array, None]:
            miss = jnp.nan_to_num(jnp.abs(self.function(best) - mean), nan=jnp.inf)
            return jnp.where(jnp.abs(self.function(eta) - mean) <= miss, eta, best), None

        def newton(_: int, eta: Array) -> Array:
            value, slope = self.with_slope(eta)
            return eta - (value - mean) / slope

        return lax.fori_loop(0, 12, newton, lax.scan(nearer, jnp.ones_like(mean), grid)[0])

    def frozen(self) -> "ModelLink":
        """With a user's functions held at the values that they read now."""
        function, forward = elementwise(self.function, 1), elementwise(self.exact_forward, 1)
        return replace(self, function=function, exact_forward=forward)

    @cached_property
    def range(self) -> tuple[float, float]:
        """The means that are approached as the predictor runs to infinity."""
        if self.known_range is not None:
            return self.known_range
        with jax.ensure_compile_time_eval():
            ends = [float(self.function(jnp.asarray(end))) for end in (-1e30, 1e30)]
        return (round(min(ends), 6), round(max(ends), 6))


LinkLike = str | Link | ModelLink


def _identity(x: Array) -> Array:
    return x


def _exp(eta: Array) -> Array:
    return jnp.exp(eta)


def _log(mean: Array) -> Array:
    return jnp.log(mean)


def _expit(eta: Array) -> Array:
    return lax.logistic(eta)


def _logit(mean: Array) -> Array:
    return jnp.log(mean / (1 - mean))


def _normal_cdf(eta: Array) -> Array:
    return lax.erfc(-eta / math.sqrt(2)) / 2


def _probit(mean: Array) -> Array:
    return math.sqrt(2) * lax.erf_inv(2 * mean - 1)


def _gumbel_cdf(eta: Array) -> Array:
    return -jnp.expm1(-jnp.exp(eta))


def _cloglog(mean: Array) -> Array:
    return jnp.log(-jnp.log1p(-mean))


def _reciprocal(x: Array) -> Array:
    return 1 / x


def _square(eta: Array) -> Array:
    return jnp.where(eta > 0, eta * eta, jnp.nan)


def _sqrt(mean: Array) -> Array:
    return jnp.sqrt(mean)


def _inverse_sqrt(eta: Array) -> Array:
    return lax.rsqrt(eta)


def _inverse_square(mean: Array) -> Array:
    return 1 / (mean * mean)


def _half_tanh(eta: Array) -> Array:
    return jnp.tanh(eta / 2)


def _fisher_z(rho: Array) -> Array:
    return 2 * jnp.arctanh(jnp.clip(rho, -1 + 1e-12, 1 - 1e-12))


_LINE, _UNIT = (-math.inf, math.inf), (0.0, 1.0)
IDENTITY = ModelLink("identity", _identity, _identity, _LINE)
LOG = ModelLink("log", _exp, _log, (0.0, math.inf), (-300.0, math.inf))
MEAN_LINKS = {
    link.name: link
    for link in (
        IDENTITY,
        LOG,
        ModelLink("logit", _expit, _logit, _UNIT, (-34.0, 34.0)),
        ModelLink("probit", _normal_cdf, _probit, _UNIT, (-7.8, 7.8)),
        ModelLink("cloglog", _gumbel_cdf, _cloglog, _UNIT, (-34.0, 3.5)),
        ModelLink("inverse", _reciprocal, _reciprocal, _LINE),
        ModelLink("inverse-squared", _inverse_sqrt, _inverse_square, _LINE),
        ModelLink("sqrt", _square, _sqrt, _LINE),
    )
}
SCALE_LINKS = {"identity": IDENTITY, "log": LOG}
CORR_LINKS = {
    "identity": IDENTITY,
    "fisherz": ModelLink("fisherz", _half_tanh, _fisher_z, (-1.0, 1.0)),
}


def resolve_link(option: str, link: LinkLike, table: Mapping[str, ModelLink]) -> ModelLink:
    if isinstance(link, ModelLink):
        return link
    if isinstance(link, Link):
        return ModelLink(link.name, link.inverse, link.link)
    if callable(link):
        raise GeeError(f"Give {option} as geejax.Link(inverse), so that its direction is clear.")
    return choose(option, link, table)
