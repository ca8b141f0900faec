"""Studies written as TOML. Nothing in a file is evaluated as Python."""

import os
import tomllib
from collections.abc import Callable, Mapping
from dataclasses import MISSING, fields
from pathlib import Path
from typing import Any

from geejax.data import correlations
from geejax.errors import GeeError, choose, listing
from geejax.model import families
from geejax.simulation.analysis import Analysis
from geejax.simulation.design import Design, several

VERSION = 1
_OBJECTS: dict[str, dict[str, Callable[[Any], Any]]] = {
    "family": {"negative_binomial": families.negative_binomial, "tweedie": families.tweedie},
    "corr": {
        "pairs": correlations.pairs,
        "m_dependent": correlations.m_dependent,
        "fixed": correlations.fixed,
        "nested": lambda columns: correlations.nested(*several(columns)),
    },
}


def _object(key: str, value: Any) -> Any:
    """A one-entry table such as {m_dependent = 2} stands for the call m_dependent(2)."""
    if isinstance(value, list):
        return [_object(key, item) for item in value]
    if not isinstance(value, Mapping) or len(value) != 1:
        return value
    ((name, argument),) = value.items()
    return choose(key, name, _OBJECTS[key])(argument)


def _build(kind: Any, table: Any, objects: tuple[str, ...]) -> Any:
    name = kind.__name__.lower()
    if not isinstance(table, Mapping):
        raise GeeError(f"{name} must be a table, which starts with the line [{name}].")
    for key in table:
        choose(f"{name} key", key, {field.name: None for field in fields(kind)})
    if absent := [f.name for f in fields(kind) if f.default is MISSING and f.name not in table]:
        raise GeeError(f"A {name} needs {listing(absent)}.")
    return kind(**{key: _object(key, v) if key in objects else v for key, v in table.items()})


def arguments(stored: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of `Study`."""
    if stored.get("version", VERSION) != VERSION:
        raise GeeError(
            f"The study file has version {stored['version']!r}, but this geejax reads {VERSION}."
        )
    for key in stored:
        choose("study key", key, dict.fromkeys(("version", "reps", "seed", "design", "analysis")))
    designs, analyses = several(stored.get("design", {})), several(stored.get("analysis", {}))
    return {
        "designs": [_build(Design, table, ("family",)) for table in designs],
        "analyses": [_build(Analysis, table, ("family", "corr")) for table in analyses],
        **{key: stored[key] for key in ("reps", "seed") if key in stored},
    }


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    try:
        stored = tomllib.loads(Path(path).read_text("utf-8-sig"))
    except OSError as error:
        raise GeeError(f"Cannot read {path}: {error.strerror}.") from error
    except (ValueError, RecursionError) as error:
        raise GeeError(f"{path} is not TOML in UTF-8: {error}") from error
    return arguments(stored)
