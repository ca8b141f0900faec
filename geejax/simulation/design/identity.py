"""Digests of settings and studies, which seed the draws and guard the checkpoints.

A field at its default is left out, so that adding a field changes no digest.
"""

import dataclasses
import hashlib
import inspect
import json
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np


def _function(function: Any, seen: frozenset[int]) -> Any:
    """A function's source, and the values that it reads."""
    if isinstance(function, partial):
        return _plain([function.func, function.args, function.keywords], seen)
    function = inspect.unwrap(function)
    name = getattr(function, "__qualname__", type(function).__qualname__)
    package = (getattr(function, "__module__", None) or "").partition(".")[0]
    if not inspect.isfunction(function) or package in ("geejax", "jax", "numpy"):
        return name
    try:
        body: Any = inspect.getsource(function)
    except OSError:
        constants = [c for c in function.__code__.co_consts if not inspect.iscode(c)]
        body = [function.__code__.co_code.hex(), function.__code__.co_names, constants]
    read = inspect.getclosurevars(function)
    return _plain([name, body, function.__defaults__, {**read.globals, **read.nonlocals}], seen)


def _plain(value: Any, seen: frozenset[int] = frozenset()) -> Any:
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, int | float | np.number):
        return f"{value:.12g}" if isinstance(value, float | np.floating) else str(value)
    if id(value) in seen:
        return "again"
    seen = seen | {id(value)}
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        actual = {f.name: _plain(getattr(value, f.name), seen) for f in dataclasses.fields(value)}
        usual = {f.name: _plain(f.default) for f in dataclasses.fields(value)}
        return {name: field for name, field in actual.items() if field != usual[name]}
    if isinstance(value, Mapping):
        return [[str(name), _plain(item, seen)] for name, item in value.items()]
    if isinstance(value, list | tuple):
        return [_plain(item, seen) for item in value]
    if hasattr(value, "__array__") and not isinstance(value, type):
        return _plain(np.asarray(value).tolist(), seen)
    return _function(value, seen) if callable(value) else type(value).__qualname__


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(_plain(value), sort_keys=True).encode()).hexdigest()
