"""Clusters that lack only their last rows share the factor of the longest."""

import numpy as np
import pytest
from helpers import as_frame, close, stack

import geejax


@pytest.mark.parametrize("size, corr", [(5, "toeplitz"), (14, geejax.m_dependent(1))])
def test_a_batch_with_dropout_equals_its_single_fits(size, corr):
    y, x = stack(3, clusters=40, size=size)
    y = y + np.random.default_rng(0).normal(size=y.shape)
    mask = np.arange(size) < np.random.default_rng(1).integers(1, size + 1, (3, 40, 1))
    options = {"corr": corr, "cov": ["md", "cr2", "jackknife"], "tol": 1e-10}
    batch = geejax.fit_batch(y, x, mask, **options)
    assert batch._solved.problem.data.blocks[0].layout.is_cut_short
    frame = as_frame(y[2], x, mask[2])
    single = geejax.gee("y ~ arm + x", frame, groups="id", time="t", **options)
    close(batch.coef[2], single.coef)
    for cov in options["cov"]:
        close(batch.se(cov)[2], single.se(cov))
    close(np.asarray(batch.criteria()["gpl"])[2], single.criteria()["gpl"])


def test_a_missed_visit_is_not_taken_for_dropout():
    y, x = stack(2, size=4)
    mask = np.ones(y.shape, bool)
    mask[1, 3, 1] = False
    batch = geejax.fit_batch(y, x, mask, corr="toeplitz")
    assert not batch._solved.problem.data.blocks[0].layout.is_cut_short
