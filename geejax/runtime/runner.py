"""Run a function of one replicate over many: in chunks, on all cores and devices.

An argument is a tree of NumPy arrays whose first axis is the replicates, or has length 1
if they share the array. Nothing else says what is batched.
"""

import re
import threading
from collections.abc import Callable, Hashable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from operator import itemgetter
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from geejax.errors import GeeError
from geejax.runtime.cache import through_disk
from geejax.runtime.compiler import compiled
from geejax.runtime.copies import joined, widened
from geejax.runtime.plan import Effort, Plan
from geejax.runtime.threads import one_blas_thread, stop_if_abandoned, worker_pool
from geejax.runtime.waiting import activity
from geejax.tensors import linalg

BATCH = "replicate"  # the name of the vmapped axis

Tree = TypeVar("Tree")
Leaves = list[Any]  # a kernel's shared arrays or its batched ones, with None for the others

# A kernel holds up to some hundred memory maps, and Linux aborts a process at 65,530.
KEPT_KERNELS = 96
_LOOKUP = threading.Lock()


@dataclass(frozen=True)
class Lazy:
    """An array too large to hold, whose rows are computed when they are indexed."""

    rows: Callable[[np.ndarray], np.ndarray]
    shape: tuple[int, ...] = ()

    def __getitem__(self, index: np.ndarray) -> np.ndarray:
        return self.rows(index)


def is_shared(leaf: Any) -> bool:
    return not isinstance(leaf, Lazy) and len(leaf) == 1


def shared(tree: Tree) -> Tree:
    """Mark plain values as shared by all replicates."""
    return jax.tree.map(lambda a: (a if isinstance(a, jax.Array) else np.asarray(a))[None], tree)


def first(tree: Tree) -> Tree:
    """The only replicate of a batch of one."""
    return jax.tree.map(lambda a: a[0], tree)


def select(tree: Any, index: np.ndarray) -> Any:
    """These replicates of a tree, without copying them yet."""

    def chosen(a: Any) -> Any:
        return a if is_shared(a) else Lazy(lambda rows: a[index[rows]], (len(index), *a.shape[1:]))

    return jax.tree.map(chosen, tree)


@dataclass(frozen=True)
class Kernel:
    """`function(*static, *arrays)` for one replicate.

    `static` is the specification: small, hashable and free of arrays. With the arrays' shapes it
    keys the compiled code, so anything that is only a number belongs among the arrays.
    """

    function: Callable[..., Any]
    static: tuple[Hashable, ...]
    collective: bool = False  # takes `batched`, and may then use the axis `BATCH`
    of_chunk: bool = False  # takes a whole chunk, and maps over it by `in_slabs`
    slab: int | None = None  # set by `run`: so many are mapped at once, up to a count that it adds


def _over_chunk(kernel: Kernel, layout: Any, common: Leaves, each: Leaves) -> Any:
    batched = any(leaf is not None for leaf in each)
    extra = {"batched": batched} if kernel.collective else {}

    def one(each: Leaves) -> Any:
        leaves = [a if b is None else widened(b) for a, b in zip(common, each, strict=True)]
        return kernel.function(*kernel.static, *jax.tree.unflatten(layout, leaves), **extra)

    if kernel.of_chunk:
        return one(each)
    if kernel.slab:
        count, common, each = common[-1], common[:-1], each[:-1]
        members = jnp.arange(max(map(len, jax.tree.leaves(each))))
        return in_slabs(
            lambda j: one(jax.tree.map(itemgetter(j), each)), members, count, kernel.slab
        )
    if not batched:
        return jax.tree.map(lambda a: a[None], one(each))
    traced_once = jax.jit(one, inline=True)  # batching a finished trace is quicker
    return jax.vmap(traced_once, axis_name=BATCH)(each)


def in_slabs(function: Callable[[Array], Any], members: Array, count: Array, slab: int) -> Any:
    """In a kernel: the function of the first `count` members, vmapped over a slab at a time.

    So a launch is large, its working arrays fit the cache, and unused slabs cost nothing. Their
    results are zeros. `slab` divides the number of members. If it is 1, there is no axis `BATCH`.
    """

    @partial(jax.jit, inline=True)
    def of_slab(members: Array) -> Any:
        if slab == 1:
            return jax.tree.map(lambda a: a[None], function(members[0]))
        return jax.vmap(jax.jit(function, inline=True), axis_name=BATCH)(members)

    if slab == len(members):
        return of_slab(members)

    def advance(j: Array, results: Any) -> Any:
        part = linalg.stored(of_slab(lax.dynamic_slice_in_dim(members, j * slab, slab)))
        place = partial(lax.dynamic_update_slice_in_dim, start_index=j * slab, axis=0)
        return jax.tree.map(place, results, part)

    shapes = of_slab.eval_shape(members[:slab])
    blank = jax.tree.map(lambda a: lax.full((len(members), *a.shape[1:]), 0, a.dtype), shapes)
    return lax.fori_loop(np.int32(0), (count.astype(np.int32) + slab - 1) // slab, advance, blank)


def where_due(function: Callable[[Array], Tree], due: Bool[Array, " m"], slab: int) -> Tree:
    """`in_slabs`, of the members that are `due`. The others' results mean nothing."""
    members = jnp.pad(jnp.argsort(~due, stable=True), (0, -len(due) % slab), "edge")
    results = in_slabs(function, members, due.sum(), slab)
    return jax.tree.map(itemgetter(jnp.maximum(due.cumsum() - 1, 0)), results)


@lru_cache(KEPT_KERNELS)
def _jitted(
    kernel: Kernel, layout: Any, device: jax.Device, effort: Effort, batched: bool, shapes: Hashable
) -> Callable[..., Any]:
    """One function for each set of shapes, so that dropping it frees its machine code."""
    identity = (kernel, str(layout), effort.name)
    function = through_disk(partial(_over_chunk, kernel, layout), identity, device)
    function.__name__ = kernel.function.__name__  # for profiles
    return compiled(function, device, effort, batched)


def call(
    kernel: Kernel, layout: Any, device: jax.Device, effort: Effort, common: Leaves, each: Leaves
) -> Any:
    """One chunk, from the arrays that its replicates share and those that differ between them."""
    shapes = tuple(getattr(a, "shape", None) for a in (*common, *each))
    batched = kernel.of_chunk or any(a is not None and len(a) > 1 for a in each)
    stop_if_abandoned()
    with _LOOKUP:
        function = _jitted(kernel, layout, device, effort, batched, shapes)
    with jax.enable_x64(), jax.debug_nans(False), jax.debug_infs(False):  # NaN marks a failure
        return function(common, each)


def placed(tree: Tree, device: jax.Device) -> Tree:
    with jax.enable_x64():
        return jax.device_put(tree, device)


def launch(kernel: Kernel, arguments: tuple, device: jax.Device, effort: Effort | None) -> Any:
    """A kernel `of_chunk`, whose results stay on the device."""
    leaves, layout = jax.tree.flatten(arguments)
    return call(kernel, layout, device, effort or Effort.FULL, leaves, [None] * len(leaves))


def within_memory(attempt: Callable[[int], Tree], size: int) -> Tree:
    """`attempt` with this chunk size, or with the largest of its halves that the device holds."""
    while True:
        try:
            return attempt(size)
        except (jax.errors.JaxRuntimeError, ValueError) as error:  # JAX raises either
            if not re.search("RESOURCE_EXHAUSTED|out of memory", str(error), re.IGNORECASE):
                raise
            if size == 1:
                raise GeeError(f"One fit does not fit in the device's memory: {error}") from error
            size //= 2


def run(kernel: Kernel, arguments: tuple[Any, ...], count: int, plan: Plan, numbers: float) -> Any:
    """The kernel's results for `count` replicates, each with about `numbers` working numbers."""
    leaves, layout = jax.tree.flatten(arguments)
    common = [a[0] if is_shared(a) else None for a in leaves]
    single = all(map(is_shared, leaves))
    effort = plan.effort or Effort.FULL
    most, slab = (1, None) if single else plan.launch(numbers, count)

    def in_chunks(size: int) -> list[Any]:
        looped = replace(kernel, slab=slab) if slab and size > slab else kernel
        starts = range(0, count, size)
        devices = plan.devices()[: len(starts)]
        on_device = [common] if single else [placed(common, device) for device in devices]

        def work(start: int) -> Any:
            index = np.minimum(np.arange(start, start + size), count - 1)  # repeats fill the last
            view = slice(start, start + size) if start + size <= count else index
            rows = [index if isinstance(a, Lazy) else view for a in leaves]
            each = [None if is_shared(a) else a[at] for a, at in zip(leaves, rows, strict=True)]
            turn = start // size % len(devices)
            arrays = on_device[turn], each
            if looped.slab:
                arrays = [*on_device[turn], np.int32(min(size, count - start))], [*each, None]
            result = call(looped, layout, devices[turn], effort, *arrays)
            return jax.tree.map(np.asarray, result)

        workers = min(plan.workers(), len(starts))
        if workers == 1:
            with nullcontext() if effort is Effort.QUICK else one_blas_thread():
                return [work(start) for start in starts]
        with worker_pool(workers) as pool:
            return list(pool.map(work, starts))

    with activity("computing"):
        parts = within_memory(in_chunks, most)
    return jax.tree.map(lambda *part: joined(part)[:count], *parts)


def once(function: Callable[..., Any], static: tuple[Any, ...], *arguments: Any) -> Any:
    """A kernel on one set of host arrays."""
    plan = Plan().sized(sum(np.size(a) for a in jax.tree.leaves(arguments)) * 8.0)
    return first(run(Kernel(function, static), shared(arguments), 1, plan, 1))


@lru_cache(KEPT_KERNELS)
def composable(kernel: Kernel) -> Callable[..., Any]:
    """A kernel of one replicate, compiled so that a user's jit, vmap and grad can hold it."""
    return jax.jit(partial(kernel.function, *kernel.static))
