"""Clusters with leverage 1, in batches whose designs or masks differ by replicate."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float

from geejax.tensors.blocks import Data, live_rows

NUMBERS = 2**18  # of the designs that are looked at together


def _own(values: np.ndarray, index: np.ndarray) -> np.ndarray:
    return values if len(values) == 1 else values[index]


def _any_alone(designs: list[Float[np.ndarray, "R K p n"]]) -> Bool[np.ndarray, " R"]:
    """Leverages are the eigenvalues of a cluster's share of XᵀX, so none exceeds its trace."""
    grams = [x @ x.swapaxes(2, 3) for x in designs]
    values, axes = np.linalg.eigh(np.nan_to_num(sum(gram.sum(1) for gram in grams)))
    regular = values[:, :1] > 1e-10 * values[:, -1:]
    root = axes / np.sqrt(np.where(regular, values, np.inf))[:, None]
    found = np.zeros(len(root), bool)
    for gram in grams:
        trace = np.einsum("rkij,rij->rk", gram, root @ root.swapaxes(1, 2))
        owner, slot = np.nonzero(trace > 1 - 1e-6)
        share = root[owner].swapaxes(1, 2) @ gram[owner, slot] @ root[owner]
        found[owner[np.linalg.eigvalsh(share)[:, -1] > 1 - 1e-9]] = True
    return found


def _suspects(data: Data, masks: list[np.ndarray], count: int) -> np.ndarray:
    """The replicates in which a cluster's squares reach a lower bound on XᵀX's eigenvalues."""
    rows = sum(mask.sum((1, 2, 3)) for mask in masks)
    reach = np.broadcast_to(np.asarray(data.reach), count)
    usable, widest = ~np.asarray(data.invalid | data.singular), max(mask.shape[2] for mask in masks)
    floor = np.broadcast_to(rows * (1 - 1e-6), count)  # XᵀX is rows·I in a replicate's own basis
    if len(data.basis) == 1 and len(masks[0]) > 1:
        gram = sum(_gram(np.asarray(b.x), m) for b, m in zip(data.blocks, masks, strict=True))
        floor = (2 * np.einsum("rii->ri", gram) - np.abs(gram).sum(2)).min(1) * (1 - 1e-6)
    index = np.flatnonzero(usable & (reach**2 * widest >= floor))
    largest = np.zeros(len(index))
    for block, mask in zip(data.blocks, masks, strict=True):
        for part in _parts(len(index), block.x[0].size):
            x = _own(np.asarray(block.x), index[part])
            squares = np.einsum("rtpnk,rtpnk->rtnk", x, x) * _own(mask, index[part])
            largest[part] = np.fmax(largest[part], squares.sum(2).max((1, 2)))
    return index[largest >= floor[index]]


def _parts(count: int, numbers: int) -> Iterator[slice]:
    step = max(NUMBERS // numbers, 1)
    return (slice(first, first + step) for first in range(0, count, step))


def _gram(x: np.ndarray, mask: np.ndarray) -> Float[np.ndarray, "R p p"]:
    """Of each replicate's rows."""
    p, grams = x.shape[2], []
    if len(x) == 1 and p * x.size < 16 * NUMBERS:
        weight = mask if x.shape[-1] > 1 else mask.sum(-1)
        products = np.einsum("tink,tjnk->tnkij", x[0], x[0]).reshape(-1, p * p)
        return (weight.reshape(len(mask), -1) @ products).reshape(-1, p, p)
    for part in _parts(len(mask), p * mask[0].size):
        rows = (x if len(x) == 1 else x[part]) * mask[part, :, None]
        rows = rows.reshape(*rows.shape[:3], -1)
        grams.append((rows @ rows.swapaxes(2, 3)).sum(1))
    return np.concatenate(grams)


@np.errstate(all="ignore")
def replicates_with_lone_cluster(data: Data) -> np.ndarray:
    """Those whose design loses rank without some cluster. If all share their rows, none."""
    masks = [np.asarray(live_rows(block)) for block in data.blocks]
    count = max(len(masks[0]), len(data.blocks[0].x))
    found = [np.zeros(0, int)]
    if count == 1:
        return found[0]
    index, p = _suspects(data, masks, count), data.basis.shape[1]
    for part in _parts(len(index), p * p * sum(mask[0].size for mask in masks)):
        designs = []
        for block, mask in zip(data.blocks, masks, strict=True):
            x = _own(np.asarray(block.x), index[part]) * _own(mask, index[part])[:, :, None]
            designs.append(np.moveaxis(x, -1, 2).reshape(len(x), -1, *x.shape[2:4]))
        found.append(index[part][_any_alone(designs)])
    return np.concatenate(found)


def doubt(lone: int, count: int, noun: str) -> str | None:
    if not lone:
        return None
    return (
        f"In {lone:,} of {count:,} {noun} a cluster has leverage 1: without it some coefficient "
        "cannot be estimated. There md, kc and the jackknives are undefined, and robust and cr2 "
        'understate that coefficient\'s variance. cov="model" and cov="mbn" still make sense.'
    )
