"""Factorisations of stacks of matrices, with the matrix axes first.

A LAPACK call on a large batch can deadlock XLA's CPU thread pool. So small matrices are
factored in plain array operations, and LAPACK gets one matrix at a time, or a few tiny ones.
A singular matrix gives NaN, never a pseudo-inverse.
"""

import math
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from functools import cache, partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Float

Tree = TypeVar("Tree")

SINGULAR = 1e-12  # a pivot this small, beside the mean of its matrix's diagonal, is 0
SMALL = 12  # the largest order at which array operations beat a LAPACK call
UNROLLED = 6  # the largest order at which a factorisation is written out
TINY = 5  # the largest order at which a fused loop beats a library's matrix product
MOST_AT_ONCE = 2**14  # matrices in one call of a GPU's library, whose workspace grows with them
INLINE_WORK = 2**13  # Σn³ in one call on a CPU: a fifth of what jaxlib shares among its threads


class Code(NamedTuple):
    """The machine code that the kernel in hand will get, which decides how it is best written."""

    vector_loops: bool = True
    vector_sums: bool = True
    heeds_stores: bool = False  # see `stored`


CODE = ContextVar("code", default=Code())  # noqa: B039  it cannot be changed


def _in_groups(function: Callable[..., Any], most: int, flat: tuple[Array, ...]) -> Any:
    """A loop over groups of matrices. Copies fill the last, as a remainder would compile again."""
    count = len(flat[0])
    if min(most, count) <= 1:
        return lax.map(lambda one: function(*one), flat)
    groups = -(-count // most)
    size = -(-count // groups)

    def grouped(a: Array) -> Array:
        return jnp.concatenate([a, a[: groups * size - count]]).reshape(groups, size, *a.shape[1:])

    out = lax.map(lambda group: jax.vmap(function)(*group), tuple(map(grouped, flat)))
    return jax.tree.map(lambda a: a.reshape(groups * size, *a.shape[2:])[:count], out)


def _few_at_a_time(function: Callable[..., Any], *stacks: Array) -> Any:
    """Map over the trailing axes, and any enclosing vmap, in groups that are safe on the device."""

    @custom_vmap
    def mapped(*flat: Array) -> Any:
        cpu = partial(_in_groups, function, INLINE_WORK // max(len(stacks[0]), 4) ** 3)
        elsewhere = partial(lax.map, lambda one: function(*one), batch_size=MOST_AT_ONCE)
        return lax.platform_dependent(flat, cpu=cpu, default=elsewhere)

    @mapped.def_vmap
    def _(size: int, batched: list[bool], *flat: Array) -> Any:
        full = [a if b else lax.broadcast(a, [size]) for a, b in zip(flat, batched, strict=True)]
        out = mapped(*(a.reshape(-1, *a.shape[2:]) for a in full))
        out = jax.tree.map(lambda a: a.reshape(size, -1, *a.shape[1:]), out)
        return out, jax.tree.map(lambda _: True, out)

    batch = stacks[0].shape[2:]
    out = mapped(*(jnp.moveaxis(a.reshape(*a.shape[:2], math.prod(batch)), -1, 0) for a in stacks))
    return jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1).reshape(*a.shape[1:], *batch), out)


def stored(values: Tree) -> Tree:
    """Values that are written out once, by a loop of their own.

    XLA would compute them again in each reader. Fused into a sum or across a reshape, they would
    also keep its loop from being vectorised.
    """
    return jax.tree.map(lax.optimization_barrier, values) if CODE.get().heeds_stores else values


def reused(values: Tree) -> Tree:
    """`stored` for unoptimised code, where that pays only for costly values with many readers."""
    return values if CODE.get().vector_loops else jax.tree.map(lax.optimization_barrier, values)


def stored_flat(values: Array) -> Array:
    """`stored`, in the order of their axes. XLA is free to keep a stored matrix in any order."""
    return stored(values.ravel()).reshape(values.shape)


def total(values: Array) -> Float[Array, ""]:
    """The sum of many values. XLA vectorises a sum over one long axis, but not over two."""
    return stored(stored(values).ravel()).sum()


def _index(like: Array, axis: int) -> Array:
    return lax.broadcasted_iota(jnp.int32, like.shape, axis)


def _take(array: Array, index: Array, axis: int = 0) -> Array:
    return lax.dynamic_index_in_dim(array, index, axis, allow_negative_indices=False)


def identity_like(a: Float[Array, "n n *batch"]) -> Float[Array, "n n *batch"]:
    return (_index(a, 0) == _index(a, 1)).astype(a.dtype)


def diagonal(a: Float[Array, "n n *batch"]) -> Float[Array, " n *batch"]:
    return jnp.where(_index(a, 0) == _index(a, 1), a, 0).sum(1)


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
    return -2 * jnp.log(diagonal(inverse_root)).sum(0)


def apply(a: Float[Array, "m n K"], v: Float[Array, "n K"]) -> Float[Array, "m K"]:
    """Each matrix times its own vector."""
    return (a * v[None]).sum(1)


def mix(matrix: Float[Array, "i j"], values: Float[Array, "j n K"]) -> Float[Array, "i n K"]:
    """The matrix times each row's vector."""
    if len(values) > TINY or not len(values):
        return jnp.tensordot(matrix, values, 1)
    terms = (matrix[:, j, None, None] * values[j : j + 1] for j in range(len(values)))
    return sum(terms, jnp.zeros(()))


def few_rows_times(matrix: Float[Array, "i N"], vector: Float[Array, " N"]) -> Float[Array, " i"]:
    """A matrix times a vector. Under vmap that would be a library's product, slow for few rows."""
    if len(matrix) > SMALL or not CODE.get().heeds_stores:
        return matrix @ vector
    return stored((stored(matrix) * stored(vector)[None]).sum(1))


def gram(a: Float[Array, "i n K"], b: Float[Array, "j n K"]) -> Float[Array, "i j"]:
    """a bᵀ summed over all rows. For few columns, an optimised loop beats a library call."""
    code, rows = CODE.get(), jnp.broadcast_shapes(a.shape[1:], b.shape[1:])
    if code.heeds_stores and not code.vector_sums and len(b) > 1 and len(a) * len(b) <= 64:
        a, b = (jnp.broadcast_to(m, (len(m), *rows)) for m in (a, b))
        if math.prod(rows) < 64:
            return stored((stored(a)[:, None] * stored(b)[None]).sum(2)).sum(2)
        a, b = stored((lax.collapse(a, 1, 3), lax.collapse(b, 1, 3)))
        return stored((a[:, None] * b[None]).sum(2))
    if len(a) * len(b) > TINY**2 or not code.vector_sums:
        flat = (lax.collapse(stored(jnp.broadcast_to(m, (len(m), *rows))), 1, 3) for m in (a, b))
        left, right = flat  # over two axes, XLA would transpose a copy of each
        return (left @ right[0])[:, None] if len(b) == 1 else jnp.einsum("ir,jr->ij", left, right)
    return (a[:, None] * b[None]).sum(2).sum(2)


@cache
def _elimination(floor: float) -> Callable[[Array, Array], Array]:
    """One step of `inverse_root`, in place: column j is spent as that of L⁻¹ is begun.

    JAX traces a loop's body once for each function and shape, so the function is kept.
    """

    def eliminate(j: Array, work: Array) -> Array:
        row = _take(work, j)
        pivot = _take(row, j, 1)
        scale = lax.rsqrt(jnp.where(pivot > floor, pivot, jnp.nan))
        down, across, zero = _index(work, 0), _index(work, 1), jnp.zeros_like(work)
        done = jnp.where(across == j, 1.0, row) * scale
        below = lax.select(across == j, zero, work) - jnp.swapaxes(row, 0, 1) * scale * done
        finished = lax.select(across <= j, done, zero)
        return lax.select(down > j, below, lax.select(down == j, finished, work))

    return eliminate


def _lapack_root(floor: float, a: Float[Array, "n n"]) -> Float[Array, "n n"]:
    low = lax.linalg.cholesky(a, symmetrize_input=False)
    return jnp.where(jnp.diagonal(low).min() ** 2 > floor, low, jnp.nan)


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def inverse_root(a: Float[Array, "n n *batch"], floor: float) -> Float[Array, "n n *batch"]:
    """L⁻¹, where L Lᵀ = a. It holds NaN if a pivot is not above `floor`."""
    n = len(a)
    if n == 0:
        return a
    if n > SMALL:

        def lapack(one: Array) -> Array:
            low = _lapack_root(floor, one)
            return lax.linalg.triangular_solve(low, jnp.eye(n), left_side=True, lower=True)

        return _few_at_a_time(lapack, a)

    if n == 1:
        return lax.rsqrt(jnp.where(a > floor, a, jnp.nan))
    return lax.fori_loop(np.int32(0), np.int32(n), _elimination(floor), a)


@inverse_root.defjvp
def _(floor: float, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    root = inverse_root(primals[0], floor)
    inner = jnp.einsum("ij...,jk...,lk...->il...", root, tangents[0], root)
    lower = jnp.where(_index(inner, 0) >= _index(inner, 1), inner, 0)
    return root, -jnp.einsum("ij...,jk...->ik...", lower * (1 - identity_like(inner) / 2), root)


def cholesky(a: Float[Array, "n n K"], floor: float) -> Float[Array, "n n K"]:
    """L, where L Lᵀ = a. It holds NaN if a pivot is not above `floor`."""
    if len(a) > SMALL:
        return _few_at_a_time(partial(_lapack_root, floor), a)
    return stored(product(*stored((a, transposed(inverse_root(a, floor))))))


def unrolled_inverse_root(a: Float[Array, "n n K"], floor: float) -> Float[Array, "n n K"]:
    """`inverse_root`, entry by entry. For many tiny matrices it repays its longer compilation."""
    n, zero = len(a), jnp.zeros_like(a[0, 0])
    low: dict[tuple[int, int], Array] = {}
    inverse: dict[tuple[int, int], Array] = {}
    for j in range(n):
        pivot = a[j, j] - sum(low[j, k] ** 2 for k in range(j))
        inverse[j, j] = jnp.sqrt(1 / jnp.where(pivot > floor, pivot, jnp.nan))
        for i in range(j + 1, n):
            low[i, j] = (a[i, j] - sum(low[i, k] * low[j, k] for k in range(j))) * inverse[j, j]
        for k in range(j):
            inverse[j, k] = -sum(low[j, m] * inverse[m, k] for m in range(k, j)) * inverse[j, j]
    entries = [inverse.get((i, j), zero) for i in range(n) for j in range(n)]
    return jnp.stack(entries).reshape(a.shape)


def solve_positive(a: Float[Array, "n n"], b: Float[Array, " n"]) -> Float[Array, " n"]:
    """a⁻¹b for a positive definite matrix, whatever the units of its rows."""
    unit = lax.rsqrt(diagonal(a))
    root = inverse_root(a * jnp.outer(unit, unit), 1e-13) * unit[None]
    return (root @ b) @ root


@partial(jax.custom_jvp, nondiff_argnums=(2,))
def solve(
    a: Float[Array, "n n *batch"], b: Float[Array, "n m *batch"], floor: float = 0.0
) -> Float[Array, "n m *batch"]:
    """a⁻¹b with partial pivoting. It holds NaN if a pivot's size is not above `floor`."""
    n = len(a)
    if n > SMALL:

        def lapack(one: Array, right: Array) -> Array:
            factors = jax.scipy.linalg.lu_factor(one)
            regular = jnp.abs(jnp.diagonal(factors[0])).min() > floor
            return jnp.where(regular, jax.scipy.linalg.lu_solve(factors, right), jnp.nan)

        return _few_at_a_time(lapack, a, b)

    def eliminate(j: Array, work: Array) -> Array:
        down, column = _index(work, 0), _take(work, j, 1)
        best = jnp.argmax(jnp.where(_index(column, 0) >= j, jnp.abs(column), -1.0), 0)
        chosen = down == best.astype(jnp.int32)[None]
        row = jnp.where(chosen, work, 0).sum(0, keepdims=True)
        pivot = _take(row, j, 1)
        row = row / jnp.where(jnp.abs(pivot) > floor, pivot, jnp.nan)
        work = jnp.where(chosen, _take(work, j), work)
        return jnp.where(down == j, row, work - _take(work, j, 1) * row)

    return lax.fori_loop(jnp.int32(0), jnp.int32(n), eliminate, jnp.concatenate([a, b], 1))[:, n:]


@solve.defjvp
def _(floor: float, primals: Sequence[Array], tangents: Sequence[Array]) -> tuple[Array, Array]:
    """The derivative in products alone, which unlike the elimination's loop run in reverse."""
    a, b = primals
    solved, inverse = solve(a, b, floor), solve(a, identity_like(a), floor)
    change = tangents[1] - jnp.einsum("ij...,jk...->ik...", tangents[0], solved)
    return solved, jnp.einsum("ij...,jk...->ik...", inverse, change)


class Spectrum(NamedTuple):
    values: Float[Array, " n *batch"]  # ascending
    vectors: Float[Array, "n n *batch"]  # as columns


def eigen(a: Float[Array, "n n *batch"]) -> Spectrum:
    """The spectra of symmetric matrices. No derivative flows through them."""
    decompose = partial(lax.linalg.eigh, symmetrize_input=False)
    vectors, values = _few_at_a_time(decompose, lax.stop_gradient(a))
    return Spectrum(values, vectors)


def matrix_function(
    function: Callable[[Array], Array], a: Spectrum, v: Float[Array, "n K"]
) -> Float[Array, "n K"]:
    """function(a) v, where `function` acts on the eigenvalues."""
    return apply(a.vectors, function(a.values) * apply(transposed(a.vectors), v))


def products_beat_lapack(n: int) -> bool:
    return n <= SMALL and CODE.get().vector_loops


def inverse_square_root(a: Float[Array, "n n K"], floor: float) -> Float[Array, "n n K"]:
    """The symmetric a^(−½), for eigenvalues up to 1. It is NaN unless all are above `floor`.

    Newton and Schulz's iteration needs only products. No derivative flows through it.
    """

    def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        root, miss, count = state  # miss = I − root·a·root
        square, change = stored((product(miss, miss), product(root, miss)))
        return root + change / 2, 0.75 * square + 0.25 * stored(product(square, miss)), count + 1

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        """A small eigenvalue grows 2.25-fold in a step, and a few more steps finish it."""
        return (diagonal(state[1]) > 1e-7).any() & (state[2] < 6 - math.log(floor, 2.25))

    miss = identity_like(a) - lax.stop_gradient(a)
    start = (identity_like(a) + 0 * miss, miss, jnp.zeros(()))
    root, miss, _ = lax.while_loop(unfinished, advance, start)
    regular = (root * root).sum((0, 1), keepdims=True) < 1 / floor
    return jnp.where(regular, root + stored(product(root, miss)) / 2, jnp.nan)


def regular_inverse_root(a: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """`inverse_root` of an information matrix; NaN if it is singular beside its own size."""
    size = jnp.trace(a) / max(len(a), 1)
    return inverse_root(a / size, SINGULAR) * lax.rsqrt(size)
