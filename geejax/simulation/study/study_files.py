"""Studies written as TOML. Nothing in a file is evaluated as Python."""

import os
import tomllib
from collections.abc import Callable, Mapping
from dataclasses import MISSING, fields
from pathlib import Path
from typing import Any

from geejax.data import formulas
from geejax.data.dropout_formula import quote_lags
from geejax.errors import GeeError, choose, listing, several
from geejax.options import spelling
from geejax.simulation.analysis.method import Method, cluster_means
from geejax.simulation.analysis.requests import effect, permutation, wild
from geejax.simulation.analysis.specification import Analysis
from geejax.simulation.design.grid import Design

VERSION = 1
FORMULAS = (
    "formula",
    "scale",
    "dropout",
    "propensity",
)  # the keys of an analysis that are evaluated


def _build(kind: Any, table: Any, objects: tuple[str, ...]) -> Any:
    name = kind.__name__.lower()
    if not isinstance(table, Mapping):
        raise GeeError(f"{name} must be a table, which starts with the line [{name}].")
    for key in table:
        choose(f"{name} key", key, {field.name: None for field in fields(kind)})
    if absent := [f.name for f in fields(kind) if f.default is MISSING and f.name not in table]:
        raise GeeError(f"A {name} needs {listing(absent)}.")
    built = {key: spelling.from_table(key, table[key]) for key in objects if key in table}
    for key in FORMULAS:
        if kind is Analysis and isinstance(table.get(key), str):
            formulas.require_harmless(quote_lags(table[key]) if key == "dropout" else table[key])
    return kind(**{**table, **built})


def _made(value: Any, *makers: Callable[..., object]) -> Any:
    """{wild = {reps = 99}} stands for wild(reps=99), and {effect = "arm"} for effect("arm")."""
    if not (isinstance(value, Mapping) and len(value) == 1):
        return value
    ((name, given),) = value.items()
    maker = choose("kind", name, {maker.__name__: maker for maker in makers})
    try:
        return maker(**given) if isinstance(given, Mapping) else maker(given)
    except TypeError as error:
        raise GeeError(f"Cannot make {name}: {error}.") from error


def _analysis(table: Any) -> Analysis | Method:
    if isinstance(table, Mapping) and "cluster_means" in table:
        beside = dict(table)
        given = beside.pop("cluster_means")
        given = given if isinstance(given, Mapping) else {"term": given}
        return _made({"cluster_means": {**given, **beside}}, cluster_means)
    if isinstance(table, Mapping) and isinstance(table.get("test"), list | Mapping):
        table = {
            **table,
            "test": [_made(kind, permutation, wild) for kind in several(table["test"])],
        }
    if isinstance(table, Mapping) and isinstance(estimands := table.get("estimands"), Mapping):
        table = {**table, "estimands": {n: _made(each, effect) for n, each in estimands.items()}}
    return _build(Analysis, table, tuple(spelling.MAKERS))


def arguments(stored: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of `Study`."""
    if stored.get("version", VERSION) != VERSION:
        raise GeeError(
            f"The study file has version {stored['version']!r}, but this geejax reads "
            f"version = {VERSION}, a number without quotes."
        )
    for key in stored:
        choose("study key", key, dict.fromkeys(("version", "reps", "seed", "design", "analysis")))
    designs, analyses = several(stored.get("design", {})), several(stored.get("analysis", {}))
    return {
        "designs": [_build(Design, table, ("family", "corr")) for table in designs],
        "analyses": list(map(_analysis, analyses)),
        **{key: stored[key] for key in ("reps", "seed") if key in stored},
    }


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    try:
        stored = tomllib.loads(Path(path).read_text("utf-8-sig").replace("\xa0", " "))
    except OSError as error:
        raise GeeError(f"Cannot read {path}: {error.strerror}.") from error
    except (ValueError, RecursionError) as error:
        raise GeeError(f"{path} is not TOML in UTF-8: {error}") from error
    return arguments(stored)
