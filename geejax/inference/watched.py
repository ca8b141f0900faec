"""A user's covariance estimator, together with the state of what it reads."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, replace

import jax.numpy as jnp
from jaxtyping import Array

from geejax.inference.pieces import Pieces
from geejax.user_functions import lapack
from geejax.user_functions.frozen import changed
from geejax.user_functions.function_digest import state_digest

_BEFORE: dict[str, str] = {}  # states that a function's own run made, as by keeping a log
_RUNNING = threading.RLock()


def _state(function: object) -> str:
    with _RUNNING:
        digest = state_digest(function)
    return _BEFORE.get(digest, digest)


@dataclass(frozen=True)
class Watched:
    """Kernels and results are kept by this, so a changed function gets new ones."""

    function: Callable[[Pieces], Array]
    state: str

    @staticmethod
    def of(function: Callable[[Pieces], Array]) -> "Watched":
        return Watched(function, _state(function))

    def __call__(self, pieces: Pieces) -> Array:
        own = replace(pieces, whitened=pieces.whitened.apart())
        with _RUNNING:
            if _state(self.function) != self.state:
                raise changed(self.function)
            matrix = lapack.singly(lambda: jnp.asarray(self.function(own), float))
            if (after := state_digest(self.function)) != self.state:
                _BEFORE[after] = self.state
        return matrix
