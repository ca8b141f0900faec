"""JAX's persistent compilation cache, as an opt-in."""

import os
import platform
from pathlib import Path

import jax
import jaxlib

from geejax.errors import GeeError


def enable_compilation_cache(directory: str | os.PathLike[str] | None = None) -> Path:
    """Keep compiled kernels on disk for later processes, and return where.

    This changes JAX's settings for the whole process. The cache holds machine code, so it
    goes in a folder that only you can write, one for each jaxlib version and machine.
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
    return path
