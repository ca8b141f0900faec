"""The opt-in folder for kernels. JAX's cache keeps their machine code, and this one their traces.

Only traces made wholly of geejax's own code are kept, since a user's function could change
unseen. A file's name covers the code's versions, JAX's settings, and the arguments' shapes.
"""

import dataclasses
import hashlib
import importlib.metadata
import json
import os
import pkgutil
import platform
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from enum import Enum
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any

import jax
import jaxlib

from geejax.errors import GeeError

_ATOMS = (type(None), bool, int, float, str)
_ZSTANDARD = b"\x28\xb5\x2f\xfd"
_folders: list[Path] = []  # the last is in use


def _processor() -> str:
    """Alike on machines that can run each other's code, such as a cluster's nodes."""
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        if features := next((line for line in lines if line.startswith(("flags", "Features"))), ""):
            return hashlib.sha256(features.encode()).hexdigest()[:12]
    return platform.node()


def _is_whole(content: bytes) -> bool:
    """Whether one of JAX's entries unpacks. JAX packs them by Zstandard if it can, else by zlib."""
    names = ["compression.zstd", "zstandard"] if content.startswith(_ZSTANDARD) else ["zlib"]
    for name in names:
        with suppress(Exception):
            return bool(importlib.import_module(name).decompress(content))
    return False


def remove_damaged(folder: Path) -> None:
    """JAX would warn of a damaged entry for ever, and never replace it. Each is read only once."""
    with suppress(OSError):
        marker, begun = folder / "checked", time.time()
        checked = marker.stat().st_mtime if marker.exists() else 0
        for entry in folder.glob("*-cache"):
            if entry.stat().st_mtime >= checked and not _is_whole(entry.read_bytes()):
                entry.unlink()
        marker.touch()
        os.utime(marker, (begun - 2, begun - 2))  # some file systems' clocks are that coarse


def enable_compilation_cache(directory: str | os.PathLike[str] | None = None) -> Path:
    """Keep traced and compiled kernels on disk for later processes, and return where.

    This changes JAX's settings for the whole process. The cache holds machine code, so it
    goes in a folder that only you can write, one for each jaxlib version and processor.
    The environment variable GEEJAX_CACHE does the same: set it to 1, or to a folder.
    """
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "geejax"
    name = f"jaxlib-{jaxlib.__version__}-{platform.machine()}-{_processor()}"
    path = Path(directory or home).expanduser() / name
    try:
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError as error:
        raise GeeError(f"Cannot make the cache folder {path}: {error.strerror}.") from error
    if hasattr(os, "getuid") and (path.stat().st_uid != os.getuid() or path.stat().st_mode & 0o022):
        raise GeeError(
            f"Others can write to {path}, and a cache holds code. Choose a private folder."
        )
    remove_damaged(path)
    from jax.experimental.compilation_cache import compilation_cache

    compilation_cache.reset_cache()
    compilation_cache.set_cache_dir(str(path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    _folders.append(path)
    return path


def folder_in_use() -> Path | None:
    """The cache, if it has been turned on by a call or by the environment."""
    setting = os.environ.get("GEEJAX_CACHE", "")
    if not _folders and setting.lower() not in ("", "0", "false", "no", "off"):
        enable_compilation_cache(None if setting.lower() in ("1", "true", "yes", "on") else setting)
    return _folders[-1] if _folders else None


class _NotOurs(Exception):
    """A value holds something other than geejax's code, whose changes a key could miss."""


def _name(value: FunctionType | type) -> str:
    """The name of a function, method or class that one of geejax's modules holds."""
    name = f"{value.__module__}:{value.__qualname__}"
    with suppress(AttributeError, ImportError, ValueError):  # as for a lambda or a local function
        if name.startswith("geejax.") and pkgutil.resolve_name(name) is value:
            return name
    raise _NotOurs


def _described(value: object) -> object:
    """A kernel, or a tree of results, as JSON."""
    if type(value) in _ATOMS:
        return value
    if isinstance(value, Enum):
        return {"class": _name(type(value)), "items": [value.name]}
    if isinstance(value, FunctionType):
        return {"function": _name(value)}
    if dataclasses.is_dataclass(value):
        values = [getattr(value, field.name) for field in dataclasses.fields(value)]
        return {"class": _name(type(value)), "items": list(map(_described, values))}
    if type(value) is dict and all(isinstance(name, str) for name in value):
        return {"names": {name: _described(item) for name, item in value.items()}}
    if not isinstance(value, tuple | list):
        raise _NotOurs
    kind = type(value).__name__ if type(value) in (tuple, list) else _name(type(value))
    return {"class": kind, "items": list(map(_described, value))}


def _rebuilt(described: Any, leaves: list[jax.Array]) -> object:
    """A tree of results, whose description has the leaves' numbers."""
    if not isinstance(described, dict):
        return None if described is None else leaves[described]
    if "names" in described:
        return {name: _rebuilt(item, leaves) for name, item in described["names"].items()}
    items = [_rebuilt(item, leaves) for item in described["items"]]
    module, _, name = described["class"].partition(":")
    if not name:
        return tuple(items) if module == "tuple" else items
    return getattr(sys.modules[module], name)._make(items)


@cache
def _source() -> str:
    """All the code that is traced, beside JAX's."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    digest = hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()
    return f"{digest} {importlib.metadata.version('optax')}"


def _read(path: Path) -> tuple[object, jax.export.Exported] | None:
    with suppress(OSError):
        digest, _, content = path.read_bytes().partition(b"\n")
        if digest.decode("ascii", "replace") == hashlib.sha256(content).hexdigest():
            tree, _, exported = content.partition(b"\n")
            return json.loads(tree), jax.export.deserialize(bytearray(exported))
    return None


def _write(path: Path, tree: object, exported: jax.export.Exported) -> None:
    """Write in one step, as other processes may be reading. A full disk only costs them time."""
    content = json.dumps(tree).encode() + b"\n" + exported.serialize()
    with suppress(OSError):
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as draft:
            draft.write(hashlib.sha256(content).hexdigest().encode() + b"\n" + content)
        os.replace(draft.name, path)


def through_disk(function: Callable, identity: object, device: jax.Device) -> Callable:
    """`function`, traced only if the cache lacks its trace. It depends on `identity` alone."""
    if (folder := folder_in_use()) is None:
        return function
    platform = device.platform
    if platform == "gpu":
        platform = "rocm" if "rocm" in device.client.platform_version.lower() else "cuda"
    try:
        described = _described(identity)
    except _NotOurs:
        return function

    def from_disk(*arguments: Any) -> Any:
        leaves, layout = jax.tree.flatten(arguments)
        shapes = [jax.typeof(leaf) for leaf in leaves]
        settings = {name: value for name, value in jax.config.values.items() if "cache" not in name}
        key = repr([_source(), jax.__version__, settings, platform, described, layout, shapes])
        path = folder / f"trace-{hashlib.sha256(key.encode()).hexdigest()}"
        if (stored := _read(path)) is None:
            trees = []

            def flat(*leaves: jax.Array) -> list[jax.Array]:
                results, tree = jax.tree.flatten(function(*jax.tree.unflatten(layout, leaves)))
                trees.append(_described(jax.tree.unflatten(tree, range(len(results)))))
                return results

            exported = jax.export.export(jax.jit(flat), platforms=[platform])(*shapes)
            stored = trees[0], exported
            _write(path, *stored)
        return _rebuilt(stored[0], stored[1].call(*leaves))

    return from_disk
