"""Clusters in tiles and buckets: the same answer, in memory that goes by the row."""

import numpy as np
from helpers import close, linear

import geejax
from geejax.packing import padding


def test_tiles_and_buckets_change_nothing(visits, monkeypatch):
    covs = ["robust", "md", "pan"]
    whole = linear(visits, corr="unstructured", cov=covs)
    for name, value in {"SMALL_ROWS": 1, "TILE_NUMBERS": 200, "BUCKET_COST": 30}.items():
        monkeypatch.setattr(padding, name, value)
    split = linear(visits, corr="unstructured", cov=covs)
    shapes = [block.y.shape for block in split._solved.problem.data.blocks]
    assert len(shapes) > 1 and max(shape[1] for shape in shapes) > 1
    for cov in covs:
        close(split.vcov(cov), whole.vcov(cov))
    close(split.fitted, whole.fitted)
    close(split.diagnostics(), whole.diagnostics())
    close(split.refits("j1s"), whole.refits("j1s"))


def test_one_huge_cluster_among_pairs_takes_memory_by_the_row():
    rng = np.random.default_rng(0)
    cluster = np.r_[np.zeros(100_000, int), np.repeat(np.arange(1, 50_001), 2)]
    y = rng.normal(size=200_000) + rng.normal(size=50_001)[cluster] * 0.7
    y[:100_000] += 0.6 - y[:100_000].mean()
    found = geejax.gee("y ~ 1", {"id": cluster, "y": y}, groups="id", corr="exchangeable", cov="md")
    assert sum(block.y.size for block in found._solved.problem.data.blocks) < 300_000
    weight = 1 / (1 + (np.bincount(cluster)[cluster] - 1) * found.corr_coef.iloc[0])
    close(found.coef, [np.average(y, weights=weight)], 1e-6)
