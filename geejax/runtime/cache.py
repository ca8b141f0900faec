"""The opt-in folder for traced and compiled kernels."""

import os
import platform
from pathlib import Path

import jax
import jaxlib

from geejax.errors import GeeError

_folders: list[Path] = []  # the last is in use


def enable_compilation_cache(directory: str | os.PathLike[str] | None = None) -> Path:
    """Keep traced and compiled kernels on disk for later processes, and return where.

    This changes JAX's settings for the whole process. The cache holds machine code, so it
    goes in a folder that only you can write, one for each jaxlib version and machine.
    The environment variable GEEJAX_CACHE does the same: set it to 1, or to a folder.
    """
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "geejax"
    name = f"jaxlib-{jaxlib.__version__}-{platform.machine()}-{platform.node()}"
    path = Path(directory or home).expanduser() / name
    try:
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError as error:
        raise GeeError(f"Cannot make the cache folder {path}: {error.strerror}.") from error
    if hasattr(os, "getuid") and (path.stat().st_uid != os.getuid() or path.stat().st_mode & 0o022):
        raise GeeError(
            f"Others can write to {path}, and a cache holds code. Choose a private folder."
        )
    from jax.experimental.compilation_cache import compilation_cache

    compilation_cache.reset_cache()
    compilation_cache.set_cache_dir(str(path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    _folders.append(path)
    return path


def folder() -> Path | None:
    """The cache, if it has been turned on by a call or by the environment."""
    given = os.environ.get("GEEJAX_CACHE", "")
    if not _folders and given.lower() not in ("", "0", "false", "no", "off"):
        enable_compilation_cache(None if given.lower() in ("1", "true", "yes", "on") else given)
    return _folders[-1] if _folders else None
