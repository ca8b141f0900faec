"""Mistakes in a user's JAX function, as errors that name it."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import jax
from jaxtyping import Array

from geejax.errors import GeeError, unknown

_NOT_JAX = " Write it with jax.numpy, and with jnp.where in place of an if on a value."


class Strict(dict):
    """A function's argument, which says what a missing name could have been."""

    def __init__(self, kind: str, values: Mapping[str, Array], cure: str = "") -> None:
        super().__init__(values)
        self.kind, self.cure = kind, cure

    def __missing__(self, name: object) -> Array:
        raise GeeError(f"{unknown(self.kind, name, self)}{self.cure}")


def cause(error: Exception) -> str:
    """The first line of an error."""
    line = str(error).partition("\n")[0]
    if isinstance(error, GeeError):
        return line
    is_not_jax = isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError)
    return f"{type(error).__name__}: {line}" + _NOT_JAX * is_not_jax


@contextmanager
def explained(beginning: str) -> Iterator[None]:
    """Any error within becomes a `GeeError` that has this beginning."""
    try:
        yield
    except Exception as error:
        raise GeeError(f"{beginning} {cause(error)}") from error
