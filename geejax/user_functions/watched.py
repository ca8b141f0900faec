"""A user's function whose arguments have no fixed shapes, with the state of what it reads."""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self, TypeVar

from geejax.user_functions import lapack
from geejax.user_functions.frozen import changed
from geejax.user_functions.function_digest import state_digest

Result = TypeVar("Result")

_STATE_BEFORE_RUN: dict[str, str] = {}  # of a function that changes its state, as by keeping a log
_RUNNING = threading.RLock()


def _state(function: object) -> str:
    with _RUNNING:
        digest = state_digest(function)
    return _STATE_BEFORE_RUN.get(digest, digest)


@dataclass(frozen=True)
class Watched:
    """A function and its state's digest. Both key the kernels, so a change compiles anew."""

    function: Callable[..., Any]
    state: str

    @classmethod
    def of(cls, function: Callable[..., Any]) -> Self:
        return cls(function, _state(function))

    def traced(self, calling: Callable[[], Result]) -> Result:
        """`calling()`, which calls the function, provided that this has not changed."""
        with _RUNNING:
            if _state(self.function) != self.state:
                raise changed(self.function)
            result = lapack.singly(calling)
            if (after := state_digest(self.function)) != self.state:
                _STATE_BEFORE_RUN[after] = self.state
        return result
