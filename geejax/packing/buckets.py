"""Clusters of similar size, padded to one width, so that a table has only a few shapes.

Every new shape compiles, so sizes are rounded up: generously for small data, where
padding costs nothing, and by little for large data.
"""

from dataclasses import dataclass

import numpy as np

from geejax.data.schedule import Schedule

SMALL_ROWS = 2**13
TILE_NUMBERS = 2**18
BUCKET_COST = 2**16  # the padded rows that are worth compiling one more bucket to save


def round_up(count: int | np.ndarray, steps: int) -> np.ndarray:
    """The next of `steps` evenly spaced sizes in each doubling."""
    unit = np.maximum(2 ** np.floor(np.log2(np.maximum(count, 1))) // steps, 1).astype(np.int64)
    return -(-count // unit) * unit


def bucket_widths(sizes: np.ndarray, power: int, p: int) -> list[int]:
    """The padded sizes that waste least, when a cluster of width n costs n^power."""
    widest = max(int(round_up(sizes.max(), 1)), 4)
    if len(sizes) * widest**power * max(p / 8, 1) <= SMALL_ROWS * 4**power:
        return [widest]
    counts = np.bincount(sizes)
    present = np.flatnonzero(counts)
    widths, index = np.unique(round_up(present, 8), return_inverse=True)
    below = np.append(0, np.cumsum(np.bincount(index, counts[present])))
    penalty = BUCKET_COST + 0.05 * (sizes.astype(float) ** power).sum()
    best: list[tuple[float, list[int]]] = [(0.0, [])]  # cost and widths, up to each width
    for end, width in enumerate(widths.tolist(), 1):
        choices = [
            (cost + penalty + (below[end] - below[start]) * width**power, [*chosen, width])
            for start, (cost, chosen) in enumerate(best)
        ]
        best.append(min(choices))
    return best[-1][1]


@dataclass(frozen=True)
class Bucket:
    """The sorted row in each place of a block. Padding repeats a row that exists."""

    rows: np.ndarray  # (tiles, n, K)
    mask: np.ndarray
    clusters: np.ndarray  # those in the bucket's first slots


def make_buckets(schedule: Schedule, p: int, dense: bool) -> list[Bucket]:
    """A bucket for each width, cut into tiles if it is large. `dense`: a cluster costs n²."""
    buckets, narrower = [], 0
    for width in bucket_widths(schedule.sizes, 2 if dense else 1, p):
        clusters = np.flatnonzero((schedule.sizes > narrower) & (schedule.sizes <= width))
        count, narrower = len(clusters), width
        fitting = max(TILE_NUMBERS // (width * (p + 2 + dense * width)), 1)
        tiles, per_tile = 1, int(round_up(count, 8))
        if count * width <= SMALL_ROWS:
            per_tile = max(int(round_up(count, 1)), min(64, 1024 // width))
        if count > max(2, p // 8) * fitting:
            per_tile = 2 ** int(np.log2(fitting))
            tiles = int(round_up(-(-count // per_tile), 16))
        slots = np.zeros((2, tiles * per_tile), np.int64)
        slots[:, :count] = schedule.starts[clusters], schedule.sizes[clusters]
        starts, sizes = slots.reshape(2, tiles, 1, per_tile)
        position = np.arange(width)[:, None]
        mask = position < sizes
        buckets.append(Bucket(starts + position * mask, mask, clusters))
    return buckets
