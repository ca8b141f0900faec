"""Covariates that are drawn: from a named distribution, or by a design's own `generate`."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal, jaxpr_as_fun
from jaxtyping import Array, Float
from scipy import special

from geejax.errors import GeeError, choose
from geejax.simulation.draws.noise import Places
from geejax.tensors.blocks import Values
from geejax.user_functions import frozen, lapack

Generate = Callable[..., Mapping[str, Values]]  # of a key, clusters, size and any parameters


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DrawnCovariate:
    """A covariate that is drawn anew in each replicate."""

    distribution: str = field(metadata={"static": True})
    parameters: tuple[Values, ...]
    per_cluster: bool = field(metadata={"static": True})

    def typical(self, seed: int, count: int) -> Float[np.ndarray, " count"] | None:
        """Values from its distribution, if the host can draw them. They are no replicate's."""
        a, b = self.parameters[0], self.parameters[-1]
        u = np.random.default_rng(seed).random(count)
        by_law = {"normal": a + b * special.ndtri(u), "uniform": a + (b - a) * u}
        return (by_law | {"bernoulli": 1.0 * (u < a)}).get(self.distribution)

    def draw(self, key: Array, places: Places) -> Float[Array, "#n K"]:
        places = places.with_rows(1) if self.per_cluster else places
        a, b = self.parameters[0], self.parameters[-1]
        if self.distribution == "normal":
            return a + b * places.normal(key)
        if self.distribution == "size":  # of a cluster: gamma, by its mean and its variation
            sizes = a * b**2 * jax.random.gamma(key, b**-2, (1, len(places.cluster)))
            return jnp.maximum(jnp.round(sizes), 1)
        u = places.uniform(key)
        return (u < a).astype(float) if self.distribution == "bernoulli" else a + (b - a) * u


def factors(term: object) -> list[str]:
    if not isinstance(term, str):
        raise GeeError(f"A term is text, such as 'arm' or 'arm:time', not {term!r}.")
    return [] if term == "Intercept" else [name.strip() for name in term.split(":")]


def term_values(term: str, covariates: Mapping[str, Values]) -> Values:
    return math.prod((choose("covariate", name, covariates) for name in factors(term)), start=1.0)


def _generated(
    generate: Generate | None, shape: tuple[int, int], key: Array, parameters: Mapping[str, Array]
) -> dict[str, Array]:
    try:
        values = {} if generate is None else generate(key, shape[1], shape[0], **parameters)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise GeeError(
            "generate runs inside a compiled kernel, so it must compute with jax.numpy and draw "
            "from its key: with jax.random, or with geejax.sample(..., seed=key)."
            + " Its parameters are traced, so they cannot set a shape."
            * bool(parameters)
        ) from error
    if not isinstance(values, Mapping):
        raise GeeError(
            'generate must return a dict of covariates, with "y" and "mask" if it sets them.'
        )
    try:
        return {n: jnp.broadcast_to(v, shape[::-1]).T.astype(float) for n, v in values.items()}
    except (TypeError, ValueError) as error:
        raise GeeError(f"generate must return arrays shaped {shape[::-1]}: {error}") from error


@dataclass(frozen=True)
class Generated:
    """`generate`, held at the values that it reads when a run begins.

    It maps a key and its parameters to arrays shaped (size, clusters). Functions that compute
    alike are equal.
    """

    names: tuple[str, ...]
    fingerprint: str
    traced: ClosedJaxpr = field(compare=False)

    @staticmethod
    def of(
        generate: Generate | None, shape: tuple[int, int], parameters: Iterable[str]
    ) -> "Generated":
        key = jax.eval_shape(partial(jax.random.key, impl="threefry2x32"), 0)
        traced, outputs = frozen.trace(
            partial(_generated, generate, shape), key, dict.fromkeys(parameters, np.zeros(()))
        )
        return Generated(tuple(sorted(outputs)), frozen.fingerprint(traced), traced)

    def __call__(self, key: Array, parameters: Mapping[str, Values]) -> dict[str, Array]:
        arrays = lapack.singly(jaxpr_as_fun(self.traced), key, *jax.tree.leaves(parameters))
        return dict(zip(self.names, arrays, strict=True))

    def follows_key(self) -> dict[str, bool]:
        """Whether each array depends on the key."""
        jaxpr = self.traced.jaxpr
        reached = {jaxpr.invars[0]}

        def follows(value: object) -> bool:
            return not isinstance(value, Literal) and value in reached

        for equation in jaxpr.eqns:
            if any(map(follows, equation.invars)):
                reached.update(equation.outvars)
        return dict(zip(self.names, map(follows, jaxpr.outvars), strict=True))
