"""How a fit ended. Kernels never raise: they return one of these."""

from enum import IntEnum
from typing import Any, TypeAlias

import numpy as np


class Status(IntEnum):
    CONVERGED = 0
    RESCUED_DAMPING = 1
    RESCUED_LBFGS = 2
    CORRELATION_SHRUNK = 3  # the last that counts as converged
    SEPARATED = 4
    BOUNDARY = 5
    SINGULAR = 6
    EXACT_FIT = 7
    MAX_ITER = 8
    INVALID_DATA = 9
    BAD_CORRELATION = 10
    EMPTY_LEVEL = 11
    SPARSE_TABLE = 12
    NEGATIVE_ASSOCIATION = 13
    RUNNING = 14  # never reported

    @property
    def label(self) -> str:
        return self.name.lower().replace("_", "-")


LABELS = np.array([status.label for status in Status])


Codes: TypeAlias = Any  # a NumPy array on the host, or a JAX array in a kernel


def converged(status: Codes) -> Codes:
    return status <= Status.CORRELATION_SHRUNK.value


def needs_rescue(status: Codes, n_iter: Codes) -> Codes:
    """Whether plain scoring stalled or broke down where a slower method may succeed."""
    stalled = (status == Status.MAX_ITER.value) | (status == Status.BOUNDARY.value)
    broken = (status == Status.SINGULAR.value) & (n_iter > 1)
    return stalled | broken | (status == Status.BAD_CORRELATION.value)
