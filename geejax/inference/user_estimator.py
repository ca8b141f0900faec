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

_STATE_BEFORE_RUN: dict[str, str] = {}  # of a function that changes its state, as by keeping a log
_RUNNING = threading.RLock()


def _state(function: object) -> str:
    with _RUNNING:
        digest = state_digest(function)
    return _STATE_BEFORE_RUN.get(digest, digest)


@dataclass(frozen=True)
class UserEstimator:
    """A function and its state's digest. Both key the kernels, so a change compiles anew."""

    function: Callable[[Pieces], Array]
    state: str

    @staticmethod
    def of(function: Callable[[Pieces], Array]) -> "UserEstimator":
        return UserEstimator(function, _state(function))

    def __call__(self, pieces: Pieces) -> Array:
        apart = replace(pieces, whitened=pieces.whitened.apart())
        with _RUNNING:
            if _state(self.function) != self.state:
                raise changed(self.function)
            matrix = lapack.singly(lambda: jnp.asarray(self.function(apart), float))
            if (after := state_digest(self.function)) != self.state:
                _STATE_BEFORE_RUN[after] = self.state
        return matrix
