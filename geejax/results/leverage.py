"""Lone clusters: those with leverage 1, without which the design loses rank.

A sandwich cannot estimate the variance of what they alone determine. They are rare, so cheap
bounds rule most clusters out before any eigenvalue is computed.
"""

from collections.abc import Hashable, Iterator, Sequence

import numpy as np
from jaxtyping import Bool, Float

from geejax.errors import listing
from geejax.packing.sample import Sample
from geejax.tensors.blocks import Data, live_rows

NUMBERS = 2**18  # of the designs that are looked at together


def lone_slots(data: Data) -> list[int]:
    """The slots of the lone clusters of a design that all replicates share. At most p exist."""
    if any(len(block.x) > 1 for block in data.blocks):
        return []
    masks = [np.asarray(live_rows(block).any(0)) for block in data.blocks]
    rows = sum(mask.sum() for mask in masks)  # XᵀX is rows·I in the working basis
    lone, first = [], 0
    for block, mask in zip(data.blocks, masks, strict=True):
        tiles, size, clusters = mask.shape
        x = np.broadcast_to(block.x[0], (*block.x.shape[1:-1], clusters))
        if float(data.reach.max()) ** 2 * size >= rows * (1 - 1e-6):
            trace = (np.einsum("tpnk,tpnk->tnk", x, x) * mask).sum(1)
            for tile, slot in np.argwhere(trace > rows * (1 - 1e-6)).tolist():
                design = x[tile, :, :, slot] * mask[tile, :, slot]
                if np.linalg.norm(design, 2) ** 2 > rows * (1 - 1e-9):
                    lone.append(first + tile * clusters + slot)
        first += tiles * clusters
    return lone if data.slots is None else np.flatnonzero(np.isin(data.slots[0], lone)).tolist()


def lone_labels(data: Data, sample: Sample) -> list[Hashable]:
    slots = lone_slots(data)
    return list(sample.schedule.labels[np.isin(sample.slots, slots)]) if slots else []


def _take(values: np.ndarray, replicates: np.ndarray | slice) -> np.ndarray:
    return values if len(values) == 1 else values[replicates]


def _has_lone_cluster(designs: list[Float[np.ndarray, "R K p n"]]) -> Bool[np.ndarray, " R"]:
    """Leverages are the eigenvalues of a cluster's share of XᵀX, so none exceeds its trace."""
    grams = [x @ x.swapaxes(2, 3) for x in designs]
    values, axes = np.linalg.eigh(np.nan_to_num(sum(gram.sum(1) for gram in grams)))
    regular = values[:, :1] > 1e-10 * values[:, -1:]
    root = axes / np.sqrt(np.where(regular, values, np.inf))[:, None]
    has_lone = np.zeros(len(root), bool)
    for gram in grams:
        trace = np.einsum("rkij,rij->rk", gram, root @ root.swapaxes(1, 2))
        replicate, slot = np.nonzero(trace > 1 - 1e-6)
        share = root[replicate].swapaxes(1, 2) @ gram[replicate, slot] @ root[replicate]
        has_lone[replicate[np.linalg.eigvalsh(share)[:, -1] > 1 - 1e-9]] = True
    return has_lone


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
            x = _take(np.asarray(block.x), index[part])
            squares = np.einsum("rtpnk,rtpnk->rtnk", x, x) * _take(mask, index[part])
            largest[part] = np.fmax(largest[part], squares.sum(2).max((1, 2)))
    return index[largest >= floor[index]]


def _parts(count: int, numbers: int) -> Iterator[slice]:
    step = max(NUMBERS // numbers, 1)
    return (slice(first, first + step) for first in range(0, count, step))


def _gram(x: np.ndarray, mask: np.ndarray) -> Float[np.ndarray, "R p p"]:
    """XᵀX over each replicate's rows."""
    p, grams = x.shape[2], []
    if len(x) == 1 and p * x.size < 16 * NUMBERS:
        weight = mask if x.shape[-1] > 1 else mask.sum(-1)
        products = np.einsum("tink,tjnk->tnkij", x[0], x[0]).reshape(-1, p * p)
        return (weight.reshape(len(mask), -1) @ products).reshape(-1, p, p)
    for part in _parts(len(mask), p * mask[0].size):
        rows = _take(x, part) * mask[part, :, None]
        rows = rows.reshape(*rows.shape[:3], -1)
        grams.append((rows @ rows.swapaxes(2, 3)).sum(1))
    return np.concatenate(grams)


@np.errstate(all="ignore")
def count_lone_replicates(data: Data) -> int:
    """The replicates with a lone cluster, if designs or masks differ by replicate; else 0."""
    masks = [np.asarray(live_rows(block)) for block in data.blocks]
    if (count := max(len(masks[0]), len(data.blocks[0].x))) == 1:
        return 0
    index, p, lone = _suspects(data, masks, count), data.basis.shape[1], 0
    for part in _parts(len(index), p * p * sum(mask[0].size for mask in masks)):
        designs = []
        for block, mask in zip(data.blocks, masks, strict=True):
            x = _take(np.asarray(block.x), index[part]) * _take(mask, index[part])[:, :, None]
            designs.append(np.moveaxis(x, -1, 2).reshape(len(x), -1, *x.shape[2:4]))
        lone += int(_has_lone_cluster(designs).sum())
    return lone


def design_doubts(clusters: int, p: int, lone: Sequence[Hashable]) -> Iterator[str]:
    """What is wrong with the sandwich whatever the outcome."""
    if clusters <= p:
        advice = (
            'Only cov="model" and cov="mbn" still make sense, and with a dummy for each cluster, '
            'cov="cr2" for the terms that vary within clusters.'
            if lone
            else 'Test single terms with cov="md", which errs on the safe side; cov="model" holds '
            "only if the working correlation is right. fit.calibrate measures both."
        )
        yield (
            f"There are {clusters} clusters and {p} coefficients. With no more clusters than "
            "coefficients, the sandwich is singular: joint tests can be undefined, and robust "
            f"standard errors are too small. {advice}"
        )
    elif lone:
        yield (
            f"Cluster {listing(lone)} has leverage 1: without it some coefficient cannot be "
            "estimated. So md, kc and the jackknives are undefined, and robust and cr2 understate "
            'that coefficient\'s variance. cov="model" and cov="mbn" still make sense.'
        )


def count_message(lone: int, count: int, noun: str) -> str:
    return (
        f"In {lone:,} of {count:,} {noun} a cluster has leverage 1: without it some coefficient "
        "cannot be estimated. There md, kc and the jackknives are undefined, and robust and cr2 "
        'understate that coefficient\'s variance. cov="model" and cov="mbn" still make sense.'
    )
