"""A digest of a value and of everything that its functions read, the same in every process.

It follows code, defaults, closures and globals into objects, classes and the user's own
modules. Installed libraries count by name, since their state is not the user's model.
"""

import dataclasses
import dis
import hashlib
import os
import random
import site
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cache, cached_property
from types import CodeType, FunctionType, ModuleType
from typing import Any

import jax
import numpy as np

_ATOMS = (type(None), bool, int, float, complex, str, bytes, type(...))
_BY_TYPE = (random.Random, np.random.RandomState, np.random.Generator, jax.core.Tracer)


@cache
def _library_folders() -> tuple[str, ...]:
    """Windows lists the environment's own folder too, in which a user's scripts may lie."""
    installed = [path for path in site.getsitepackages() if path.endswith("-packages")]
    folders = (sysconfig.get_path("stdlib"), *installed, site.getusersitepackages())
    return tuple(os.path.join(folder, "") for folder in folders)


def _is_library(module: object) -> bool:
    package = str(module).partition(".")[0]
    if package in ("geejax", "jax", "jaxlib", "numpy", "builtins", *sys.builtin_module_names):
        return True
    file = getattr(sys.modules.get(package), "__file__", None) or ""
    return package != "__main__" and file.startswith(_library_folders())


def _library_name(value: Any) -> str | None:
    """The name of a function or class that a library itself holds under that name."""
    with suppress(Exception):
        module, name = value.__module__, value.__name__
        if _is_library(module) and (
            isinstance(value, type) or getattr(sys.modules[module], name) is value
        ):
            return f"{module.partition('.')[0]}.{name}"
    return None


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)


def _enclosed(function: FunctionType) -> list[Any]:
    values = []
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # not assigned yet
            values.append(cell.cell_contents)
    return values


def _changed_fields(record: Any) -> dict[str, Any]:
    """The fields that are not at their default, so that adding a field changes no digest."""
    values = ((f.name, getattr(record, f.name), f.default) for f in dataclasses.fields(record))
    return {
        name: value
        for name, value, default in values
        if not (type(value) is type(default) and value == default)
    }


def _class_parts(kind: type) -> list[Any]:
    members = {
        name: value
        for name, value in vars(kind).items()
        if not name.startswith(("__", "_abc_")) or isinstance(value, FunctionType)
    }
    return [kind.__name__, kind.__bases__, members]


def _object_parts(value: Any) -> list[Any]:
    """What pickle would keep of an object, or else its attributes."""
    if hasattr(type(value), "lower") and "__wrapped__" in getattr(value, "__dict__", ()):
        return ["compiled", value.__wrapped__]
    with suppress(Exception):
        recipe = value.__reduce_ex__(4)
        if not isinstance(recipe, str):
            return [list(part) if isinstance(part, Iterator) else part for part in recipe]
    return [type(value), getattr(value, "__name__", None), getattr(value, "__dict__", None)]


class _Walk:
    """A depth-first walk over all that a value holds, which hashes each part as it is met."""

    def __init__(self) -> None:
        self.hash = hashlib.sha256()
        self.seen: dict[int, tuple[int, object]] = {}  # holding a value keeps its id its own
        self.names: set[str] = set()  # that the code met so far could read from a module
        self.modules: list[tuple[ModuleType, set[str]]] = []  # each with the names read so far

    def add(self, root: object) -> None:
        waiting = [root]
        while waiting:
            value = waiting.pop()
            value = value.item() if isinstance(value, np.float64 | np.integer) else value
            if type(value) in _ATOMS:
                self.hash.update(f"{value!r},".encode())
            elif id(value) in self.seen:
                self.hash.update(f"@{self.seen[id(value)][0]},".encode())
            else:
                if not isinstance(value, tuple | frozenset | np.ndarray | jax.Array):
                    self.seen[id(value)] = (len(self.seen), value)
                parts = self._parts(value)
                self.hash.update(f"[{len(parts)},".encode())
                waiting.extend(reversed(parts))

    def add_modules(self) -> None:
        """A module can be handed from function to function, so any code's names count."""
        while fresh := [
            (module, read, name)
            for module, read in self.modules
            for name in sorted(self.names.intersection(vars(module)) - read)
            if not name.startswith("__")
        ]:
            for module, read, name in fresh:
                read.add(name)
                self.add((name, vars(module)[name]))

    def _parts(self, value: Any) -> list[Any]:
        if isinstance(value, _BY_TYPE):
            return [type(value).__name__]
        if type(value) in (list, tuple):
            return list(value)
        if isinstance(value, Mapping) and _is_library(type(value).__module__):
            return list(value.items())
        if isinstance(value, set | frozenset):
            return sorted(map(state_digest, value))
        if type(value) is np.ndarray or isinstance(value, jax.Array):
            return self._array_parts(value)
        if isinstance(value, ModuleType):
            if not _is_library(value.__name__):
                self.modules.append((value, set()))
            return [value.__name__]
        if isinstance(value, CodeType):
            return [value.co_code, value.co_consts, value.co_names, value.co_varnames]
        if name := _library_name(value):
            return [name]
        if isinstance(value, FunctionType):
            return self._function_parts(value)
        if isinstance(value, type):
            return _class_parts(value)
        if isinstance(value, property):
            return [value.fget]
        if isinstance(value, cached_property):
            return [value.func]
        if isinstance(value, staticmethod | classmethod):
            return [value.__func__]
        if dataclasses.is_dataclass(value) and type(value).__module__.startswith("geejax."):
            # A subclass that only adds methods counts as its record, so that it changes no digest.
            record = next(c for c in type(value).__mro__ if "__dataclass_fields__" in vars(c))
            return [record, _changed_fields(value)]
        return [getattr(value, "__func__", None), *_object_parts(value)]

    def _array_parts(self, array: Any) -> list[Any]:
        if isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
            with jax.ensure_compile_time_eval():
                array = jax.random.key_data(array)
        array = np.asarray(array)
        if array.dtype.hasobject:
            return [array.shape, array.tolist()]
        return [array.dtype.str, array.shape, hashlib.sha256(array.tobytes()).digest()]

    def _function_parts(self, function: FunctionType) -> list[Any]:
        bound = [function.__defaults__, function.__kwdefaults__, _enclosed(function)]
        if _is_library(function.__globals__.get("__name__")):  # as from jax.vmap
            return [function.__code__.co_name, bound]
        read = {}
        for step in _instructions(function.__code__):
            if not isinstance(name := step.argval, str):
                continue
            self.names.add(name)
            if step.opname in ("LOAD_GLOBAL", "LOAD_NAME") and name in function.__globals__:
                read[name] = function.__globals__[name]
            elif step.opname == "IMPORT_NAME" and not _is_library(name) and name in sys.modules:
                read[f"import {name}"] = sys.modules[name]
        return [function.__code__, bound, read, vars(function)]


def state_digest(value: object) -> str:
    """A digest that changes when the value does, or anything that a function in it reads."""
    walk = _Walk()
    walk.add(value)
    walk.add_modules()
    return walk.hash.hexdigest()
