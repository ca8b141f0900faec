"""A design's `generate`, held at the values that it reads when a run begins."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Literal, jaxpr_as_fun
from jaxtyping import Array

from geejax.errors import GeeError
from geejax.simulation.design.grid import Generate
from geejax.user_functions import frozen, lapack


def _generated(generate: Generate | None, shape: tuple[int, int], key: Array) -> dict[str, Array]:
    try:
        given = {} if generate is None else generate(key, shape[1], shape[0])
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise GeeError(
            "generate runs inside a compiled kernel, so it must compute with jax.numpy and draw "
            "from its key: with jax.random, or with geejax.sample(..., seed=key)."
        ) from error
    if not isinstance(given, Mapping):
        raise GeeError(
            'generate must return a dict of covariates, with "y" and "mask" if it sets them.'
        )
    try:
        return {name: jnp.broadcast_to(v, shape[::-1]).T.astype(float) for name, v in given.items()}
    except (TypeError, ValueError) as error:
        raise GeeError(f"generate must return arrays shaped {shape[::-1]}: {error}") from error


@dataclass(frozen=True)
class Generated:
    """From a key to arrays shaped (size, clusters). Functions that compute alike are equal."""

    names: tuple[str, ...]
    fingerprint: str
    traced: ClosedJaxpr = field(compare=False)

    @staticmethod
    def of(generate: Generate | None, shape: tuple[int, int]) -> "Generated":
        key = jax.eval_shape(partial(jax.random.key, impl="threefry2x32"), 0)
        traced, made = frozen.trace(partial(_generated, generate, shape), key)
        return Generated(tuple(sorted(made)), frozen.fingerprint(traced), traced)

    def __call__(self, key: Array) -> dict[str, Array]:
        return dict(zip(self.names, lapack.singly(jaxpr_as_fun(self.traced), key), strict=True))

    def follows_key(self) -> dict[str, bool]:
        """Whether each array depends on the key."""
        jaxpr = self.traced.jaxpr
        reached = set(jaxpr.invars)

        def follows(value: object) -> bool:
            return not isinstance(value, Literal) and value in reached

        for equation in jaxpr.eqns:
            if any(map(follows, equation.invars)):
                reached.update(equation.outvars)
        return dict(zip(self.names, map(follows, jaxpr.outvars), strict=True))
