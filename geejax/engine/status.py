"""How a fit ended. Kernels never raise: they return one of these."""

from enum import IntEnum

import numpy as np
from numpy.typing import ArrayLike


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
    RUNNING = 11  # never reported

    @property
    def label(self) -> str:
        return self.name.lower().replace("_", "-")


LABELS = np.array([status.label for status in Status])


def converged(status: ArrayLike) -> np.ndarray:
    return np.asarray(status) <= Status.CORRELATION_SHRUNK.value
