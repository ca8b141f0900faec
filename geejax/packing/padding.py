"""Which row of the columns sits in each place of the blocks. This depends on no outcome.

Every new shape compiles, so a table's clusters go in a few buckets, whose sizes are rounded up:
generously for small data, where padding costs nothing, and by little for large data.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from geejax.correlation.binding import Binding
from geejax.data.schedule import Schedule
from geejax.tensors import linalg
from geejax.tensors.blocks import Layout, Runs, Values

PATTERN_WORK = 2**22  # K·n³ from which R is factored by pattern, not by cluster
ALIKE = 3  # clusters for each design, from which they share its work
SPARE = 1.3  # slots for each cluster, up to which they do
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


def slots_of(buckets: Sequence[Bucket]) -> Int[np.ndarray, " K"]:
    """Each cluster's place in an array of per-cluster results."""
    slots, start = np.empty(sum(len(bucket.clusters) for bucket in buckets), np.int64), 0
    for bucket in buckets:
        slots[bucket.clusters] = start + np.arange(len(bucket.clusters))
        start += bucket.rows.shape[0] * bucket.rows.shape[2]
    return slots


class Fullness(IntEnum):
    """What other grids of one shape may lack. It takes their form, to share their kernels."""

    AS_IT_IS = 0
    LAST_ROWS = 1  # and whole clusters
    ANY_ROWS = 2


class PaddedBlock(NamedTuple):
    """The row in each place of one block, and the layout that the correlation reads."""

    rows: Int[Values, "tiles n K"]
    design_rows: Int[Values, "tiles n #K"]  # of one cluster, if a tile's share their design
    layout: Layout
    weight: Float[Values, "tiles 1 K"] | None = None  # 0 in slots that the mask leaves open
    runs: Runs | None = None  # of the columns, if each is one cluster's rows in their places

    def of(self, values: Array) -> Array:
        """In a kernel: columns whose rows are on the last axis, in these places."""
        if self.runs is None:
            return linalg.stored(jnp.take(values, self.rows, -1, mode="clip"))
        by_cluster = values.reshape(*values.shape[:-1], 1, self.runs.count, -1)
        return by_cluster.swapaxes(-1, -2)


class Padding(NamedTuple):
    """The places of all rows, in blocks of clusters that are padded to one size."""

    blocks: tuple[PaddedBlock, ...]
    used: Bool[Values, " N"] | None = None  # the rows that have a place; None: all
    slots: Int[Values, " K"] | None = None  # each cluster's slot; None: they are in order


def _layout(binding: Binding, schedule: Schedule, rows: Values, mask: Values) -> Layout:
    """The layout of these sorted rows, which are shaped (tiles, n, K)."""
    pairs: Values = None
    if binding.pairs is not None:
        later = schedule.sizes[schedule.cluster] - schedule.position - 1
        first_pair = np.cumsum(later) - later
        low = np.minimum(rows[:, :, None], rows[:, None])
        apart = np.abs(rows[:, :, None] - rows[:, None])
        real = mask[:, :, None] & mask[:, None] & (apart > 0)
        index = np.where(real, first_pair[low] + apart - 1, 0)
        pairs = np.stack([column[index] * real for column in binding.pairs.T], 1)
    labels: Values = None if binding.labels is None else np.moveaxis(binding.labels[:, rows], 0, 1)
    return Layout(
        mask=mask,
        time=None if binding.time is None else binding.time[rows],
        visit=schedule.visit[rows],
        labels=labels,
        pairs=pairs,
    )


def _by_slot(values: Values, clusters: int) -> np.ndarray:
    """From (tiles, ..., #K) to (slots, ...)."""
    moved = np.moveaxis(np.broadcast_to(values, (*values.shape[:-1], clusters)), -1, 1)
    return moved.reshape(-1, *moved.shape[2:])


def kinds(arrays: list[np.ndarray]) -> tuple[Values, Values]:
    """The first slot of each kind, and each slot's kind, by their values in all these arrays."""
    keys = np.hstack([a.reshape(len(a), -1).astype(float) for a in arrays])
    packed = np.ascontiguousarray(keys).view(np.dtype((np.void, 8 * keys.shape[1])))[:, 0]
    return np.unique(packed, return_index=True, return_inverse=True)[1:]


def _with_patterns(layout: Layout, by_visit: bool, exact: bool) -> Layout:
    """Add the distinct patterns of rows, if there are few. `exact` leaves their count unrounded."""
    assert layout.mask is not None
    tiles, n, per_tile = layout.mask.shape
    if not exact and tiles * per_tile * n**3 < PATTERN_WORK:
        return layout
    relevant = layout if by_visit else layout._replace(visit=None)
    flat = jax.tree.map(lambda a: _by_slot(a, per_tile), relevant)
    first, pattern = kinds(jax.tree.leaves(flat))
    count = len(first) if exact else int(round_up(len(first), 1))
    if 2 * count > per_tile:
        return layout
    first = np.resize(first, count)
    distinct = jax.tree.map(lambda a: np.repeat(np.moveaxis(a[first], 0, -1)[None], tiles, 0), flat)
    pattern = pattern.astype(np.int32).reshape(tiles, per_tile)
    return layout._replace(pattern=pattern, distinct=distinct)


def in_buckets(binding: Binding, schedule: Schedule, buckets: list[Bucket]) -> Padding:
    """A table's rows, in a few shapes that similar tables share."""
    blocks = []
    for bucket in buckets:
        layout = _layout(binding, schedule, bucket.rows, bucket.mask)
        if binding.structure.dense:
            layout = _with_patterns(layout, binding.by_visit, exact=False)
        rows = schedule.original(bucket.rows)
        blocks.append(PaddedBlock(rows, rows, layout))
    return Padding(tuple(blocks))


def _held_once(values: Values | None, mask: Values) -> Values:
    """The values, with a last axis of 1 if all clusters agree, wherever they have a row."""
    if values is None:
        return None
    first = np.broadcast_to(mask.argmax(-1)[..., None], (*values.shape[:-1], 1))
    common = np.take_along_axis(values, first, -1)
    return common if ((values == common) | ~mask).all() else values


def without_repeats(layout: Layout, lacking: Fullness = Fullness.AS_IT_IS) -> Layout:
    """The layout of one tile, less a mask or visits that say nothing and what clusters repeat."""
    mask: Values = layout.mask
    visit = _held_once(layout.visit, mask)
    in_place = ((visit == np.arange(mask.shape[1])[:, None]) | ~mask).all()
    return layout._replace(
        mask=None if mask.all() and not lacking else mask,
        time=_held_once(layout.time, mask),
        visit=None if in_place and lacking < Fullness.ANY_ROWS else visit,
        labels=_held_once(layout.labels, mask),
        pairs=_held_once(layout.pairs, mask[:, :, None] & mask[:, None]),
    )


def is_cut_short(mask: Bool[np.ndarray, "*lead n K"]) -> bool:
    """Whether each cluster has all the rows that any has, up to its own last one."""
    has_later = np.flip(np.logical_or.accumulate(np.flip(mask, -2), -2), -2)
    return bool((mask == (has_later & mask.any(-1, keepdims=True))).all())


def with_longest(layout: Layout) -> Layout:
    """For clusters that are cut short: the longest as their one pattern, if that serves."""
    mask: Values = layout.mask
    if not layout.differs_by_mask:
        return layout
    return layout._replace(distinct=layout._replace(mask=mask.any(-1, keepdims=True)))


def in_grid(
    binding: Binding,
    schedule: Schedule,
    places: Int[np.ndarray, "K n"],
    lacking: Fullness = Fullness.AS_IT_IS,
) -> Padding:
    """One block with the shape of `places`, which holds each one's sorted row, or −1 for none."""
    if binding.structure.needs_rows_first(Layout()):
        places = np.take_along_axis(places, np.argsort(places < 0, 1, stable=True), 1)
    mask: Values = (places >= 0).T[None]
    rows = np.maximum(places, 0).T[None]
    layout = without_repeats(_layout(binding, schedule, rows, mask), lacking)
    layout = layout._replace(runs=binding.structure.runs(layout, mask))
    if layout.mask is not None and binding.structure.dense:
        if binding.structure.shares_corners and is_cut_short(mask):
            layout = with_longest(layout)
        layout = layout if layout.distinct else _with_patterns(layout, binding.by_visit, exact=True)
    rows = schedule.original(rows).astype(np.int32)
    return Padding((PaddedBlock(rows, rows, layout),))


def in_place(padding: Padding, rows: int) -> Padding:
    """A grid, marked if columns of this length only need to be reshaped to fill it."""
    (block,) = padding.blocks
    _, n, clusters = block.rows.shape
    own = np.arange(n * clusters).reshape(clusters, n).T
    present = True if block.layout.mask is None else np.asarray(block.layout.mask)
    if rows != own.size or ((block.rows != own) & present).any():
        return padding
    return padding._replace(blocks=(block._replace(runs=Runs(clusters)),))


def by_design(padding: Padding, design: list[Float[np.ndarray, "N ..."]], roomy: bool) -> Padding:
    """A tile for each kind of cluster, if there are few. A kind agrees in all of `design`.

    If `roomy`, the tiles are those of a grid with no empty clusters, whose kernels they then share.
    """
    block, *others = padding.blocks
    tiles, n, clusters = block.rows.shape
    if others or tiles > 1 or padding.slots is not None:
        return padding
    layout = block.layout._replace(pattern=None, distinct=None)
    rows = block.rows[0].T
    mask = np.ones((clusters, n), bool) if layout.mask is None else _by_slot(layout.mask, clusters)
    filled = np.flatnonzero(mask.any(1))
    keys = [np.where(mask[..., None], a.reshape(len(a), -1)[rows], 0) + 0.0 for a in design]
    keys += [_by_slot(a, clusters) for a in jax.tree.leaves(layout)]
    first, kind = kinds([key[filled] for key in keys])
    counts = np.bincount(kind)
    width = counts.max() + int(len(filled) < clusters and counts.min() == counts.max())
    width = max(counts.max(), -(-clusters // len(counts))) if roomy else width
    if (
        ALIKE * len(counts) > (clusters if roomy else len(filled))
        or width * len(counts) > SPARE * clusters
    ):
        return padding

    taken = np.arange(width) < counts[:, None]
    occupant = np.repeat(filled[first][:, None], width, 1)
    occupant[taken] = filled[np.argsort(kind, stable=True)]
    slots = np.full(clusters, taken.argmin(), np.int32)  # an empty cluster has a spare slot
    slots[occupant[taken]] = np.flatnonzero(taken)
    rows = rows[occupant].swapaxes(1, 2)
    layout = jax.tree.map(lambda a: _by_slot(a, clusters)[filled[first]][..., None], layout)
    weight = None if taken.all() and not roomy else taken[:, None].astype(float)
    return padding._replace(blocks=(PaddedBlock(rows, rows[..., :1], layout, weight),), slots=slots)
