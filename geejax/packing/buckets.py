"""Sorted rows into a few padded shapes.

Every new shape compiles, so sizes are rounded up: generously for small data, where
padding costs nothing, and by little for large data.
"""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from geejax.data.correlations import Binding
from geejax.data.schedule import Schedule
from geejax.engine.blocks import Block
from geejax.model.structure import Layout

SMALL_ROWS = 2**13
TILE_NUMBERS = 2**18
BUCKET_COST = 2**16  # the padded rows that are worth compiling one more bucket to save
PATTERN_WORK = 2**22  # K·n³ from which R is factored by pattern, not by cluster


def round_up(count: Any, steps: int) -> Any:
    """The next of `steps` evenly spaced sizes in each doubling."""
    unit = np.maximum(2 ** np.floor(np.log2(np.maximum(count, 1))) // steps, 1).astype(np.int64)
    return -(-count // unit) * unit


def bucket_widths(sizes: np.ndarray, power: int) -> list[int]:
    """The padded sizes that waste least, when a cluster of width n costs n^power."""
    widest = max(int(round_up(sizes.max(), 1)), 4)
    if len(sizes) * widest**power <= SMALL_ROWS * 4**power:
        return [widest]
    counts = np.bincount(sizes)
    present = np.flatnonzero(counts)
    widths, index = np.unique(round_up(present, 8), return_inverse=True)
    below = np.append(0, np.cumsum(np.bincount(index, counts[present])))
    penalty = BUCKET_COST + 0.05 * (sizes.astype(float) ** power).sum()
    best: list[tuple[float, list[int]]] = [(0.0, [])]
    for end, width in enumerate(widths.tolist(), 1):
        best.append(
            min(
                (cost + penalty + (below[end] - below[start]) * width**power, [*chosen, width])
                for start, (cost, chosen) in enumerate(best)
            )
        )
    return best[-1][1]


@dataclass(frozen=True)
class Bucket:
    """The sorted row in each place of a block. Padding repeats a row that exists."""

    rows: np.ndarray  # (tiles, n, K)
    mask: np.ndarray
    clusters: np.ndarray  # those in the bucket's first slots


def make_buckets(schedule: Schedule, p: int, dense: bool) -> list[Bucket]:
    buckets, narrower = [], 0
    for width in bucket_widths(schedule.sizes, 2 if dense else 1):
        clusters = np.flatnonzero((schedule.sizes > narrower) & (schedule.sizes <= width))
        count, narrower = len(clusters), width
        fitting = max(TILE_NUMBERS // (width * (p + 2 + dense * width)), 1)
        tiles, per_tile = 1, int(round_up(count, 8))
        if count * width <= SMALL_ROWS:
            per_tile = max(int(round_up(count, 1)), min(64, 1024 // width))
        if count > 2 * fitting:
            per_tile = 2 ** int(np.log2(fitting))
            tiles = int(round_up(-(-count // per_tile), 16))
        slots = np.zeros((2, tiles * per_tile), np.int64)
        slots[:, :count] = schedule.starts[clusters], schedule.sizes[clusters]
        starts, sizes = slots.reshape(2, tiles, 1, per_tile)
        position = np.arange(width)[:, None]
        mask = position < sizes
        buckets.append(Bucket(starts + position * mask, mask, clusters))
    return buckets


def aligned(shape: tuple[int, ...]) -> np.ndarray:
    """An empty array that a CPU device can use without copying it."""
    raw = np.empty(int(np.prod(shape)) + 8)
    skip = -raw.ctypes.data % 64 // 8
    return raw[skip : skip + len(raw) - 8].reshape(shape)


def make_layout(binding: Binding, schedule: Schedule, rows: np.ndarray, mask: np.ndarray) -> Layout:
    """The layout of `rows`, shaped (tiles, n, K), as NumPy arrays."""
    pairs = None
    if binding.pairs is not None:
        later = schedule.sizes[schedule.cluster] - schedule.position - 1
        first_pair = np.cumsum(later) - later
        low = np.minimum(rows[:, :, None], rows[:, None])
        apart = np.abs(rows[:, :, None] - rows[:, None])
        real = mask[:, :, None] & mask[:, None] & (apart > 0)
        index = np.where(real, first_pair[low] + apart - 1, 0)
        pairs = np.stack([column[index] * real for column in binding.pairs.T], 1)
    fields: dict[str, Any] = {
        "mask": mask,
        "time": None if binding.time is None else binding.time[rows],
        "visit": schedule.visit[rows],
        "labels": None if binding.labels is None else np.moveaxis(binding.labels[:, rows], 0, 1),
        "pairs": pairs,
    }
    return Layout(**fields)


def with_patterns(layout: Layout, by_visit: bool, exact: bool) -> Layout:
    """Add the distinct patterns of rows, if there are few. `exact` leaves their count unrounded."""
    assert layout.mask is not None
    tiles, n, per_tile = layout.mask.shape
    if not exact and tiles * per_tile * n**3 < PATTERN_WORK:
        return layout
    read = layout if by_visit else layout._replace(visit=None)
    flat = jax.tree.map(
        lambda a: np.moveaxis(np.broadcast_to(a, (*a.shape[:-1], per_tile)), -1, 1).reshape(
            tiles * per_tile, *a.shape[1:-1]
        ),
        read,
    )
    keys = np.hstack([a.reshape(len(a), -1).astype(float) for a in jax.tree.leaves(flat)])
    packed = np.ascontiguousarray(keys).view(np.dtype((np.void, 8 * keys.shape[1])))[:, 0]
    _, first, pattern = np.unique(packed, return_index=True, return_inverse=True)
    count = len(first) if exact else int(round_up(len(first), 1))
    if 2 * count > per_tile:
        return layout
    first = np.resize(first, count)
    distinct = jax.tree.map(lambda a: np.repeat(np.moveaxis(a[first], 0, -1)[None], tiles, 0), flat)
    index: Any = pattern.astype(np.int32).reshape(tiles, per_tile)
    return layout._replace(pattern=index, distinct=distinct)


def rows_first(block: Block, xp: Any = np) -> Block:
    """Move each cluster's rows to the front, in order, so that gaps show only in the times."""
    mask: Any = block.layout.mask
    if xp is np and (mask[:, :, 1:] <= mask[:, :, :-1]).all():
        return block
    order = xp.argsort(~mask, axis=2, stable=True)

    def moved(values: Any) -> Any:
        if values.shape[-2] == 1:
            return values
        return xp.take_along_axis(values, order if values.ndim == 4 else order[:, :, None], -2)

    return jax.tree.map(moved, block)
