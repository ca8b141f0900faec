"""Code that runs both on the host, in NumPy, and under a JAX trace."""

from types import ModuleType
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

Values: TypeAlias = Any  # a NumPy array on the host, or a JAX array under a trace


def library(tree: object) -> ModuleType:
    """NumPy for host arrays, and JAX's version of it if any is on a device or traced."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(tree)) else np
