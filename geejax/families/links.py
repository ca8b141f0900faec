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
Interval = tuple[float, float]

LINE, SQRT2 = (-math.inf, math.inf), math.sqrt(2)
ONE = 1 - 1e-12  # the largest correlation that has a finite z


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
    known_range: Interval | None = None
    clip: Interval | None = None  # keeps the mean off its limits in floating point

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
    def range(self) -> Interval:
        """The means that are approached as the predictor runs to infinity."""
        if self.known_range is not None:
            return self.known_range
        with jax.ensure_compile_time_eval():
            ends = [float(self.function(jnp.asarray(end))) for end in (-1e30, 1e30)]
        return (round(min(ends), 6), round(max(ends), 6))


LinkLike = str | Link | ModelLink

_FORMULAS: dict[str, tuple[Function, Function]] = {  # the mean at η, and the predictor at μ
    "identity": (lambda eta: eta, lambda mu: mu),
    "log": (jnp.exp, jnp.log),
    "logit": (lax.logistic, lambda mu: jnp.log(mu / (1 - mu))),
    "probit": (lambda eta: lax.erfc(-eta / SQRT2) / 2, lambda mu: SQRT2 * lax.erf_inv(2 * mu - 1)),
    "cloglog": (lambda eta: -jnp.expm1(-jnp.exp(eta)), lambda mu: jnp.log(-jnp.log1p(-mu))),
    "inverse": (lambda eta: 1 / eta, lambda mu: 1 / mu),
    "inverse-squared": (lax.rsqrt, lambda mu: 1 / (mu * mu)),
    "sqrt": (lambda eta: jnp.where(eta > 0, eta * eta, jnp.nan), jnp.sqrt),
    "fisherz": (lambda z: jnp.tanh(z / 2), lambda rho: 2 * jnp.arctanh(jnp.clip(rho, -ONE, ONE))),
}


@dataclass(frozen=True)
class _Formula:
    """One of the `_FORMULAS` by its name, under which it can be pickled and cached on disk."""

    name: str
    forward: bool

    def __call__(self, values: Array) -> Array:
        return _FORMULAS[self.name][self.forward](values)


def _built_in(name: str, ends: Interval = LINE, clip: Interval | None = None) -> ModelLink:
    return ModelLink(name, _Formula(name, False), _Formula(name, True), ends, clip)


IDENTITY = _built_in("identity")
MEAN_LINKS = {
    "identity": IDENTITY,
    "log": _built_in("log", (0.0, math.inf), clip=(-300.0, math.inf)),
    "logit": _built_in("logit", (0.0, 1.0), clip=(-34.0, 34.0)),
    "probit": _built_in("probit", (0.0, 1.0), clip=(-7.8, 7.8)),
    "cloglog": _built_in("cloglog", (0.0, 1.0), clip=(-34.0, 3.5)),
    **{name: _built_in(name) for name in ("inverse", "inverse-squared", "sqrt")},
}
SCALE_LINKS = {"identity": IDENTITY, "log": MEAN_LINKS["log"]}
CORR_LINKS = {"identity": IDENTITY, "fisherz": _built_in("fisherz", (-1.0, 1.0))}


def resolve_link(option: str, link: LinkLike, table: Mapping[str, ModelLink]) -> ModelLink:
    if isinstance(link, ModelLink):
        return link
    if isinstance(link, Link):
        return ModelLink(link.name, link.inverse, link.link)
    if callable(link):
        raise GeeError(f"Give {option} as geejax.Link(inverse), so that its direction is clear.")
    return choose(option, link, table)
