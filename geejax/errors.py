"""The one error and the one warning, and the checks that every layer shares."""

import difflib
import importlib
import math
import numbers
import os
import sys
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType, ModuleType
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")
_kept = ContextVar[list[str] | None]("kept", default=None)


class GeeError(ValueError):
    """The input cannot be fitted as given. The message names the cause."""


class GeeWarning(UserWarning):
    """A result was returned, but is doubtful."""


def warn(message: str) -> None:
    """Warn at the first caller outside the package, unless warnings are being `kept`."""
    if (messages := _kept.get()) is not None:
        return messages.append(message)
    frame: FrameType | None = sys._getframe()
    level, package = 1, os.path.dirname(__file__) + os.sep
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, GeeWarning, stacklevel=level)


@contextmanager
def kept_warnings() -> Iterator[list[str]]:
    """This thread's warnings as a list, for a worker to hand to whoever waits for it."""
    token = _kept.set(messages := list[str]())
    try:
        yield messages
    finally:
        _kept.reset(token)


def listing(items: Iterable[Any], most: int = 8) -> str:
    """The first few items, and a count of the rest."""
    names = [str(item) for item in items]
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def unknown(kind: str, name: Any, known: Iterable[Any]) -> GeeError:
    """The error for a name that does not exist, with the nearest one that does."""
    names = {str(item).lower(): str(item) for item in known}
    nearest = difflib.get_close_matches(str(name).lower(), names, n=1, cutoff=0.4)
    hint = f" Did you mean {names[nearest[0]]!r}?" if nearest else ""
    return GeeError(f"Unknown {kind} {name!r}.{hint} Known: {listing(names.values(), 30)}.")


def choose(kind: str, name: Any, table: Mapping[str, T]) -> T:
    """Look a name up, or raise `unknown`."""
    if not isinstance(name, str) or name not in table:
        raise unknown(kind, name, table)
    return table[name]


def no_extra(options: Mapping[str, Any], function: Any) -> None:
    """Refuse the keywords that a function's signature did not take."""
    for name in options:
        raise unknown("option", name, function.__kwdefaults__)


def whole(name: str, value: Any, low: int = 1, high: float = math.inf) -> int:
    """An option as an int in a range. It may be written as a float, such as 1e5."""
    is_whole = isinstance(value, numbers.Integral) or (
        isinstance(value, float) and abs(value) <= 2**53 and value.is_integer()
    )
    if isinstance(value, bool) or not is_whole or int(value) < low:
        raise GeeError(f"{name} must be a whole number of at least {low}, not {value!r}.")
    if int(value) > high:
        raise GeeError(f"{name} is {value:,}, above the limit of {high:,.0f}.")
    return int(value)


def between(name: str, value: Any, low: float = 0.0, high: float = math.inf) -> float:
    """Check that an option is a number strictly inside a range."""
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (real and low < value < high and abs(value) < 1e300):
        raise GeeError(f"{name} must be a number between {low:g} and {high:g}, not {value!r}.")
    return float(value)


def several(value: Any) -> list[Any]:
    """The values of a field that may hold a list of them."""
    listed = isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) == 1
    return (value.tolist() if isinstance(value, np.ndarray) else list(value)) if listed else [value]


def optional(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise GeeError(
            f"This needs {module.partition('.')[0]}, which is not installed. "
            f'Install the extra: pip install "geejax[{extra}]"'
        ) from error
