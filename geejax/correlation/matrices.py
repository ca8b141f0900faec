"""Arithmetic on stacks of small matrices, which have the matrix axes first."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from geejax.tensors import linalg


def distances(values: Float[Array, " n *batch"]) -> Float[Array, "n n *batch"]:
    return jnp.abs(values[:, None] - values[None])


def both(flags: Bool[Array, " n *batch"]) -> Bool[Array, "n n *batch"]:
    return flags[:, None] & flags[None]


def times(matrices: Float[Array, "i j *batch"], vectors: Float[Array, "m j *batch"]) -> Array:
    return (matrices[None] * vectors[:, None]).sum(2)


def product(a: Float[Array, "i j #K"], b: Float[Array, "j k #K"]) -> Float[Array, "i k #K"]:
    return (a[:, :, None] * b[None]).sum(1)


def transposed(matrices: Float[Array, "i j *batch"]) -> Float[Array, "j i *batch"]:
    return jnp.swapaxes(matrices, 0, 1)


def log_det(inverse_root: Float[Array, "n n *batch"]) -> Float[Array, " *batch"]:
    """log det(L Lᵀ), from L⁻¹."""
    return -2 * jnp.log(linalg.diagonal(inverse_root)).sum(0)
