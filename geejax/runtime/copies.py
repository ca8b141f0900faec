"""Host copies of users' arrays, made so that a device can take them quickly."""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Array, Int, Shaped
from numpy.typing import DTypeLike

from geejax.runtime.threads import cores, worker_pool

LARGE = 2**21  # numbers from which a copy is shared among the cores, and narrowed if it can be
SLAB = 2**16  # numbers that one core copies at a time
ALIGNMENT = 64  # bytes


def aligned(shape: tuple[int, ...], dtype: DTypeLike = float) -> np.ndarray:
    """An empty array that a CPU device can use without copying it."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + ALIGNMENT, np.uint8)
    return raw[-raw.ctypes.data % ALIGNMENT :][:size].view(dtype).reshape(shape)


def joined(chunks: Sequence[np.ndarray]) -> np.ndarray:
    """One after another. A large result is `aligned`, since another kernel may read it."""
    if len(chunks) == 1:
        return chunks[0].copy()
    shape = (sum(map(len, chunks)), *chunks[0].shape[1:])
    return np.concatenate(chunks, out=aligned(shape, chunks[0].dtype))


def _copied(values: np.ndarray, rows: np.ndarray, dtype: type) -> np.ndarray | None:
    """These rows as `dtype`, copied on all cores. None if that type cannot hold the values."""
    copy = aligned((len(values), *rows.shape, *values.shape[2:]), dtype)
    step = max(SLAB // rows.size, 1)

    def fill(starts: np.ndarray) -> bool:
        for start in starts:
            slab = values[start : start + step]
            with np.errstate(invalid="ignore"):
                cast: np.ndarray = slab.astype(dtype, copy=False)
            if dtype is not float and not np.array_equal(cast, slab):
                return False
            cast.take(rows, 1, copy[start : start + step], mode="clip")
        return True

    with worker_pool(cores()) as pool:
        shares = np.array_split(np.arange(0, len(values), step), cores())
        return copy if all(pool.map(fill, shares)) else None


def gathered(
    values: Shaped[np.ndarray, "R N *r"], rows: Int[np.ndarray, "tiles n K"], narrow: bool = False
) -> Shaped[np.ndarray, "R tiles n K *r"]:
    """Each replicate's values in these rows, as floats.

    New memory costs more than the copying. So with `narrow`, a large batch of small counts is
    held in bytes, which a kernel reads through `widened`.
    """
    if len(values) == 1 or len(values) * rows.size < LARGE:
        return values.take(rows, 1, mode="clip").astype(float, copy=False)
    rows = rows.astype(np.intp)
    copies = (_copied(values, rows, dtype) for dtype in ((np.uint8, float) if narrow else (float,)))
    return next(copy for copy in copies if copy is not None)


def widened(values: Array) -> Array:
    return values.astype(float) if values.dtype == np.uint8 else values
