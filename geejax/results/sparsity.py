"""Sparse events: those confined to a few clusters, on which a sandwich then rests."""

from collections.abc import Iterator

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from geejax.errors import listing
from geejax.families.family import Family
from geejax.packing.columns import Columns
from geejax.packing.sample import Sample

FEW = 5  # clusters with events
GLANCE = 4096  # rows, which mostly suffice to show that there are more
RARE = 0.01  # so small a share of a batch hardly moves its error rates
BATCH_GLANCE = 2**15  # rows of a batch that are looked at, in 10 to 200 replicates
_CURE = (
    "Standard errors rest on those few, and p-values can be far too small under any cov. Check "
    "them with fit.permutation_test, or by an exact test on the clusters' totals."
)


def _groupings(sample: Sample) -> Iterator[tuple[str, np.ndarray, list[object]]]:
    """The name, codes and levels of each factor and two-valued variable, after all rows as one."""
    yield "", np.zeros(len(sample.frame), np.int8), [""]
    for name in sample.terms.columns:
        column = sample.frame[name]
        if sample.terms.is_factor(name):
            codes, levels = pd.factorize(column)
            yield name, codes, levels.tolist()
        elif column.dtype.kind in "biuf" and len(set((values := column.to_numpy())[:64])) <= 2:
            low, high = values.min(), values.max()
            if ((values == low) | (upper := values == high)).all():
                yield name, upper.view(np.int8), [low, high]


def _sums(values: Float[np.ndarray, "m n"], group: np.ndarray, groups: int) -> np.ndarray:
    places = group + groups * np.arange(len(values))[:, None]
    return np.bincount(places.ravel(), values.ravel(), len(values) * groups).reshape(-1, groups)


def _tally(
    sample: Sample, codes: np.ndarray, levels: int, y: np.ndarray, stride: int
) -> np.ndarray:
    """For each outcome and level: the clusters with events, the events, and all clusters."""
    places = np.arange(0, y.shape[1], stride)
    rows = sample.schedule.original(places)
    events = y[:, rows] * (1 if sample.trials is None else sample.trials[rows])
    cluster = sample.schedule.cluster[places].astype(np.int64)
    cell, cells = pd.factorize(cluster * levels + codes[rows])
    totals = _sums(np.fmax(events, 0), cell, len(cells))  # a missing outcome is no event
    counted = np.concatenate([totals > 0, totals, np.ones_like(totals)])
    return _sums(counted, cells % levels, levels).reshape(3, len(y), levels)


def _is_confined(having: np.ndarray, clusters: np.ndarray, events: np.ndarray) -> np.ndarray:
    """Whether the few clusters with events are a small share, or far fewer than by chance."""
    by_chance = clusters * -np.expm1(-events / clusters.clip(min=1))
    is_whole = having.shape[1] == 1
    rare = 5 * having <= clusters if is_whole else (having <= 2) & (10 * having <= clusters)
    return (having > 0) & (having <= FEW) & (rare | (3 * having <= by_chance))


def findings(family: Family, sample: Sample, y: Float[np.ndarray, "m N"]) -> dict[int, str]:
    """A description of each outcome whose events are sparse. With trials, `y` is a proportion."""
    sparse: dict[int, str] = {}
    if not family.has_events:
        return sparse
    count, stride = len(y), y.shape[1] // GLANCE | 1
    y = np.concatenate([y, 1 - y]) if family.upper == 1 else y
    for name, codes, levels in _groupings(sample):
        if _tally(sample, codes, len(levels), y, stride)[0].min() > FEW:
            continue
        having, events, clusters = _tally(sample, codes, len(levels), y, 1)
        for row, level in np.argwhere(_is_confined(having, clusters, events)).tolist():
            kind = "events" if row < count else "non-events"
            where = f" with {name} = {levels[level]}" * bool(name)
            share = f"{having[row, level]:.0f} of the {clusters[row, level]:,.0f} clusters"
            sparse.setdefault(row % count, f"The {kind} are sparse: only {share}{where} have any.")
    return sparse


def fit_doubts(family: Family, sample: Sample) -> list[str]:
    sparse = findings(family, sample, sample.outcome.values[None])
    return [f"{description} {_CURE}" for description in sparse.values()]


def doubt_of_outcomes(names: list[object]) -> str:
    return f"The events of {listing(names)} are sparse: a few clusters have them all. {_CURE}"


@np.errstate(all="ignore")  # a replicate with invalid data may hold any number
def _sparse_replicates(family: Family, columns: Columns, clusters: int) -> np.ndarray:
    """Which replicates are sparse: overall, or at a value of a binary cluster-level covariate."""

    def by_cluster(values: np.ndarray) -> np.ndarray:
        return values.reshape(len(values), clusters, -1, *values.shape[2:])

    y, x, present = np.asarray(columns.y, float), by_cluster(columns.x), columns.present()
    live = by_cluster(np.isfinite(y) & (True if present is None else present))
    kinds = [y, (1 if columns.trials is None else columns.trials) - y][: 1 + (family.upper == 1)]
    totals = np.concatenate([np.where(live, by_cluster(kind), 0).sum(2) for kind in kinds])
    exists = np.concatenate([live.any(2)] * len(kinds))
    counted = np.stack([totals > 0, exists, totals])
    sparse = _is_confined(*counted.sum(2, keepdims=True))[:, 0]
    for column in np.moveaxis(x, 3, 0):
        level = column[:, :, 0]
        is_cluster_level = ((column[0] == level[0, :, None]) | ~live[0]).all()
        if is_cluster_level and len(np.unique(level[0])) == 2:
            side = np.resize(level == level[:, :1], totals.shape)
            sums = np.stack([(counted * half).sum(2) for half in (side, ~side)], 2)
            sparse |= _is_confined(*sums).any(1)
    return np.asarray(sparse.reshape(len(kinds), -1).any(0))


def doubt_of_batch(family: Family, columns: Columns, clusters: int) -> str | None:
    """A warning judged on evenly spaced replicates, so that a large batch pays nothing for it."""
    if not family.has_events:
        return None
    reps, rows = columns.y.shape
    stride = -(-reps // min(max(BATCH_GLANCE // rows, 10), 200))
    sparse = _sparse_replicates(family, jax.tree.map(lambda a: a[::stride], columns), clusters)
    if sparse.mean() <= RARE:
        return None
    share = f"{sparse.sum():,} of {len(sparse):,} replicates" + " looked at" * (stride > 1)
    return f"The events are sparse in {share}: a few clusters have them all. {_CURE}"
