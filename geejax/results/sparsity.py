"""Events that are confined to a few clusters, on which a sandwich then rests."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from geejax.model.families import Family
from geejax.packing.long import Sample

FEW = 5  # clusters with events


def _groupings(sample: Sample) -> Iterator[tuple[str, np.ndarray, list[object]]]:
    """All rows together, and then by each factor and each variable with two values."""
    yield "", np.zeros(len(sample.frame), int), [""]
    for name in sample.terms.columns:
        column = sample.frame[name]
        if sample.terms.is_factor(name):
            codes, levels = pd.factorize(column)
            yield name, codes, levels.tolist()
        elif column.dtype.kind in "biuf":
            values = column.to_numpy()
            low, high = values.min(), values.max()
            if ((values == low) | (values == high)).all():
                yield name, (values == high).astype(int), [low, high]


def _clusters_by_level(codes: np.ndarray, cluster: np.ndarray, levels: int) -> np.ndarray:
    return np.bincount(pd.unique(cluster * levels + codes) % levels, minlength=levels)


def _is_confined(having: np.ndarray, clusters: np.ndarray, events: np.ndarray) -> np.ndarray:
    """For each level, whether its few clusters with events are a small share, or below chance."""
    by_chance = clusters * -np.expm1(-events / clusters)
    rare = 5 * having <= clusters if len(having) == 1 else (having <= 2) & (10 * having <= clusters)
    return (having > 0) & (having <= FEW) & (rare | (3 * having <= by_chance))


def doubt(family: Family, sample: Sample) -> str | None:
    if family.lower != 0 or not family.closed:
        return None
    y, schedule = sample.outcome.values, sample.schedule
    cluster = np.empty(len(y), np.int64)
    cluster[schedule.original(np.arange(len(y)))] = schedule.cluster
    size = 1 if sample.trials is None else sample.trials
    kinds = {"events": y * size, **({"non-events": (1 - y) * size} if family.upper == 1 else {})}
    for name, codes, levels in _groupings(sample):
        for kind, counts in kinds.items():
            rows = np.flatnonzero(counts)
            having = _clusters_by_level(codes[rows], cluster[rows], len(levels))
            if having.min() > FEW:
                continue
            clusters = _clusters_by_level(codes, cluster, len(levels))
            confined = _is_confined(having, clusters, np.bincount(codes, counts))
            for level in np.flatnonzero(confined)[:1]:
                where = f" with {name} = {levels[level]}" if name else ""
                return (
                    f"The {kind} are sparse: only {having[level]} of the {clusters[level]:,} "
                    f"clusters{where} have any. Standard errors rest on those few, and p-values "
                    "can be far too small under any cov. Check them by permuting whole clusters, "
                    "or by an exact test on the clusters' totals."
                )
    return None
