"""Rows of a cluster that differ only in their outcomes, reduced to one row: a cell.

Every equation that `accepts_cells` is quadratic in the outcomes. So it needs only a cell's count,
mean and variance, and under MAEE their trend, and a trial's fit costs the same whatever the
number of its people. The cells are found on the host, and filled there or in a kernel.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from geejax.equations.model import Model
from geejax.solver.rescues import FEW_ITERATIONS
from geejax.tensors import linalg
from geejax.tensors.blocks import Block, Data, Layout, Runs, Values, Within, library, live_rows
from geejax.tensors.groups import Groups

FEWEST_ROWS = 16  # in a cluster, from which cells are sought
SHRINKS = 4  # how many times fewer than the rows they must be
ONE_TILE = 2**13  # places
SLAB = 2**18  # outcomes that the host reduces at a time


class BlockCells(NamedTuple):
    """The cells of one block. They are numbered in the order of their first rows."""

    cell: Int[Values, "tiles n #K"]  # of each row
    example: Int[Values, "tiles C #K"]  # a row of each cell
    order: Int[Values, "tiles n #K"] | None  # the rows in the order of their pairs, if it matters
    rows: Runs | None  # if the cells are regular runs of the rows
    runs: Runs | None  # the layout's, once it is reduced


Reduction = tuple[BlockCells | None, ...] | None  # for each block; None: the rows stay


def _hashed(keys: Sequence[np.ndarray]) -> Int[np.ndarray, "tiles n #K"]:
    """Equal for rows that agree in all keys, and almost surely for no others. It is never 0."""
    code = np.ones((1, 1, 1), np.uint64)
    for key in keys:
        code = (code ^ (key + 0.0).astype(float).view(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
        code ^= code >> np.uint64(29)
    return code | np.uint64(1)


def _shared_if_agreed(values: np.ndarray, known: Bool[np.ndarray, "tiles n K"]) -> np.ndarray:
    """With a last axis of 1 if the clusters agree wherever their values are `known`."""
    common = np.where(known, values, 0).max(2, keepdims=True)
    return common if ((values == common) | ~known).all() else values * known


def _numbered(code: np.ndarray, order: np.ndarray, in_runs: bool) -> tuple[np.ndarray, np.ndarray]:
    """Each row's cell, and each cell's first row. `in_runs`: a cell's rows must be neighbours."""
    code, n = np.take_along_axis(code, order, 1), code.shape[1]
    position = np.broadcast_to(np.arange(n)[:, None], code.shape)
    by_code = position if in_runs else np.argsort(code, 1, stable=True)
    code = np.take_along_axis(code, by_code, 1)
    starts = np.diff(code, axis=1, prepend=np.uint64(0)) != 0
    leader = np.take_along_axis(by_code, np.maximum.accumulate(position * starts, 1), 1)
    first = np.empty_like(leader)
    np.put_along_axis(first, by_code, leader, 1)
    is_first = first == position
    cell = np.empty_like(first)
    np.put_along_axis(cell, order, np.take_along_axis(is_first.cumsum(1) - 1, first, 1), 1)
    return cell, np.take_along_axis(order, np.argsort(~is_first, 1, stable=True), 1)


def _keys(model: Model, block: Block) -> list[Float[np.ndarray, "tiles n #K"]] | None:
    """All that tells a cluster's rows apart but their outcomes. None if cells cannot serve."""
    distinctions = model.structure.distinctions(block.layout)
    weighs_rows = block.weight is not None and block.weight.shape[2] > 1
    if block.y.shape[2] < FEWEST_ROWS or distinctions is None or weighs_rows or block.z is not None:
        return None
    columns = [block.x[:, :, j] for j in range(block.x.shape[2])]
    keys = [*columns, *jax.tree.leaves((block.offset, block.precision)), *distinctions]
    return None if any(len(key) > 1 for key in keys) else [np.asarray(key[0]) for key in keys]


def _of_block(model: Model, block: Block) -> BlockCells | None:
    layout, n, keys = block.layout, block.y.shape[2], _keys(model, block)
    if not keys or SHRINKS * len(np.unique(_hashed([key[:1, :, :1] for key in keys]))) > n:
        return None  # the first cluster is enough to rule most data out
    used = np.asarray(live_rows(block._replace(weight=None)).any(0))
    used = used[..., :1] if (used == used[..., :1]).all() else used
    code, used = np.broadcast_arrays(_hashed(keys), used)
    ranks = model.structure.ranks(layout)
    order = np.argsort(
        np.where(used, np.arange(n)[:, None] if ranks is None else ranks[0], n), 1, stable=True
    )
    in_runs = any(equation.reads_order for equation in model.equations)
    cell, example = _numbered(code * used, order, in_runs)
    count = int((cell * used).max()) + 1
    if (runs := Runs.of(cell, used)) is None:
        count += -count % 2 ** max(count.bit_length() - 3, 0)  # each count compiles
    example = example[:, :count]
    firsts = np.take_along_axis(example, cell * used, 1)
    same = (np.take_along_axis(key, firsts, 1) == key for key in keys)
    if SHRINKS * count > n or not all((equal | ~used).all() for equal in same):
        return None
    filled = np.arange(count)[:, None] <= np.where(used, cell, -1).max(1, keepdims=True)
    in_place = (order == np.argsort(~used, 1, stable=True)).all()
    moved = order.astype(np.int32) if in_runs and not in_place else None
    cell, example = _shared_if_agreed(cell, used), _shared_if_agreed(example, filled)
    cells = BlockCells(cell.astype(np.int32), example.astype(np.int32), moved, runs, None)
    return cells._replace(runs=model.structure.runs(_at_examples(block, cells).layout, filled))


def find(model: Model, data: Data, max_iter: int) -> Reduction:
    """Each block's cells, in data with replicates first. None where they would save little.

    A fit that is told to stop early keeps its rows, since its starting values are read from them.
    """
    accepted = all(equation.accepts_cells for equation in model.equations)
    if not (accepted and model.family.accepts_cells) or max_iter < FEW_ITERATIONS:
        return None
    cells = tuple(_of_block(model, block) for block in data.blocks)
    return cells if any(cells) else None


def _summary(model: Model, count: int, y: Values, live: Values, cells: BlockCells) -> list[Values]:
    """Of one tile: each cell's count, mean, variance and any trend. Bad outcomes give NaN."""
    xp = library((y, live, cells))
    groups = Groups.runs(count, y.shape[-2]) if cells.rows else Groups(cells.cell, count)
    y = xp.where(live, xp.where(model.family.admits(y), y, np.nan), np.inf)
    if xp is not np:  # XLA vectorises a sum only if its terms are neighbours
        y = linalg.stored_flat(linalg.stored(y).T).T
    size = groups.sum((has_row := y != np.inf).astype(float))
    share = 1 / xp.maximum(size, 1)
    mean = groups.sum(xp.where(has_row, y, 0.0)) * share
    excess = xp.where(has_row, y - groups.spread(mean), 0.0)
    summary = [size, mean, groups.sum(excess * excess) * share]
    if not any(equation.reads_order for equation in model.equations):
        return summary
    if cells.order is None:
        rank = live.astype(np.int32).cumsum(-2, np.int32)
    else:
        order = cells.order.reshape(*[1] * (live.ndim - 2), *cells.order.shape)
        rank = xp.take_along_axis(live, order, -2).cumsum(-2)
        rank = xp.take_along_axis(rank, order.argsort(-2), -2)
    return [*summary, groups.sum(excess * rank) * share]


def _reduced(model: Model, block: Block, cells: BlockCells) -> Block:
    xp, (tiles, count, _) = library((block, cells)), cells.example.shape
    y, mask = block.y, block.layout.mask
    live = xp.ones((*[1] * (y.ndim - 3), *cells.cell.shape), bool) if mask is None else mask

    def of_tile(y: Values, live: Values, tile: int) -> list[Values]:
        own = jax.tree.map(lambda a: a[tile], cells)
        return _summary(model, count, y[..., tile, :, :], live[..., tile, :, :], own)

    def summary(y: Values, live: Values) -> list[Values]:
        parts = [of_tile(y, live, tile) for tile in range(tiles)]
        return [xp.stack(part, -3) for part in zip(*parts, strict=True)]

    if y.ndim == 3:
        size, mean, *within = summary(y, live)
    else:
        step, each = max(SLAB // y[0].size, 1), len(live) > 1
        slabs = [slice(start, start + step) for start in range(0, max(len(y), len(live)), step)]
        parts = [summary(y[at] if len(y) > 1 else y, live[at] if each else live) for at in slabs]
        size, mean, *within = map(np.concatenate, zip(*parts, strict=True))
        size = size if each else size[:1]
    examples = _at_examples(block, cells)
    layout = examples.layout._replace(mask=size > 0, counts=size)
    return examples._replace(y=mean, layout=layout, within=Within(*within))


def _at_examples(block: Block, cells: BlockCells) -> Block:
    """The design and the layout of each cell's first row, with the weight of its cluster."""
    ndim, weight = block.y.ndim, block.weight
    weight = None if weight is None else weight.max(-2, keepdims=True)  # a missing row's is 0

    def taken(values: Values) -> Values:
        if values.shape[-2] == 1:
            return values
        index = cells.example[:, None] if values.ndim > ndim else cells.example
        index = index.reshape(*[1] * (ndim - 3), *index.shape)
        return library((values, index)).take_along_axis(values, index, -2)

    layout = Layout(time=block.layout.time, labels=block.layout.labels, runs=cells.runs)
    return jax.tree.map(taken, block._replace(y=block.y[..., :1, :], layout=layout, weight=weight))


def _as_one_tile(block: Block) -> Block:
    """Tiles that were cut to keep their rows in the cache are far too small once reduced."""
    *lead, tiles, count, clusters = block.y.shape
    if block.within is None or tiles == 1 or tiles * count * clusters > ONE_TILE:
        return block

    def joined(values: Values) -> Values:
        xp = library(values)
        values = xp.moveaxis(xp.broadcast_to(values, (*values.shape[:-1], clusters)), len(lead), -2)
        return xp.expand_dims(values.reshape(*values.shape[:-2], -1), len(lead))

    return jax.tree.map(joined, block)


def reduced(model: Model, data: Data, cells: Reduction) -> Data:
    """The data with a row for each cell: a batch on the host, or one replicate in a kernel."""
    if cells is None:
        return data
    pairs = zip(data.blocks, cells, strict=True)
    blocks = tuple(_reduced(model, block, found) if found else block for block, found in pairs)
    return data._replace(
        blocks=blocks if data.slots is not None else tuple(map(_as_one_tile, blocks))
    )
