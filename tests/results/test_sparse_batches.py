"""A batch says in how many replicates the events are confined to a few clusters."""

import numpy as np
import pytest
from helpers import BINARY, stack

import geejax
from geejax import GeeWarning
from geejax.model.families import BINOMIAL
from geejax.packing.columns import Columns
from geejax.results import sparsity


def test_a_batch_counts_its_sparse_replicates():
    y, x = stack(4)
    y[1, 4:] = 0
    with pytest.warns(GeeWarning, match="sparse in 1 of 4 replicates"):
        geejax.fit_batch(y, x, **BINARY)


def doubt(y, x, **others):
    rows = {name: values.reshape(len(values), -1) for name, values in others.items()}
    columns = Columns(y.reshape(len(y), -1), x.reshape(-1, 80, 3), **rows)
    return sparsity.doubt_of_batch(BINOMIAL, columns, 20)


@pytest.mark.parametrize("own_design", [False, True])
def test_one_arm_non_events_and_masks(own_design):
    y, x = stack(5, own_design=own_design)
    assert doubt(y, x) is None
    y[0, 1::2], y[0, 1] = 0, 1
    y[1, 3:] = 1
    assert "2 of 5" in doubt(y, x)
    mask = np.ones(y.shape, bool)
    mask[2, 4:] = y[2, 4:] == 0
    mask[2, :, 0], y[2, 4:, 0] = True, 0
    assert "3 of 5" in doubt(y, x, mask=mask)


def test_a_rare_sparse_replicate_is_passed_over():
    y, x = stack(200)
    y[0, 3:] = 0
    assert doubt(y, x) is None
