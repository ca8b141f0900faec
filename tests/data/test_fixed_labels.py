"""A known correlation matrix meets the visits that it is meant for."""

import numpy as np
import pandas as pd
import pytest
from helpers import close

import geejax
from geejax.data.clock import Clock
from geejax.data.schedule import Schedule

VISITS = ["screening", "baseline", "discharge"]
MATRIX = np.array([[1, 0.5, 0.1], [0.5, 1, 0.3], [0.1, 0.3, 1]])


def pairs(matrix):
    """Baseline with discharge, baseline with screening, and discharge with screening."""
    clock = Clock.read(pd.Series(VISITS * 2, dtype="category"))
    schedule = Schedule.sort([pd.Series([1, 1, 1, 2, 2, 2])], clock)
    return geejax.fixed(matrix).bind(schedule, pd.DataFrame()).pairs[:3, 0]


def test_a_frame_goes_by_its_labels():
    close(pairs(pd.DataFrame(MATRIX, VISITS, VISITS)), [0.3, 0.5, 0.1])


def test_an_order_that_the_labels_do_not_give_is_named_if_it_matters():
    close(pairs(0.5 + 0.5 * np.eye(3)), [0.5] * 3)
    with pytest.warns(geejax.GeeWarning, match="taken as baseline, discharge, screening"):
        pairs(MATRIX)
