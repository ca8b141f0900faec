"""How a fit ended. Kernels never raise: they return one of these."""

from enum import IntEnum

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from geejax.tensors.blocks import Values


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
    NO_ROOT = 14  # this and the next are of a stacked equation, whose `Fault` says more
    BAD_EQUATION = 15
    RUNNING = 16  # never reported

    @property
    def label(self) -> str:
        return self.name.lower().replace("_", "-")


class Fault(IntEnum):
    """What went wrong with a stacked equation."""

    NONE = 0
    NOT_FINITE = 1  # at the start
    SINGULAR = 2
    NO_ROOT = 3
    SPENT = 4  # its iterations
    BAD_WEIGHT = 5  # the last that may be due to the data alone
    UNEVEN_WEIGHT = 6
    UNEVEN_SAMPLING = 7
    PADDING = 8

    @property
    def status(self) -> Status:
        return Status.NO_ROOT if self <= Fault.BAD_WEIGHT else Status.BAD_EQUATION


# These need no further explanation, so no equation's verdict replaces them.
FINAL = (Status.SEPARATED, Status.INVALID_DATA, Status.EMPTY_LEVEL, Status.RUNNING)
LABELS = np.array([status.label for status in Status])


def converged(status: Values) -> Values:
    return status <= Status.CORRELATION_SHRUNK.value


# Conditions, each with the status that it gives. The first that holds decides.
Cases = list[tuple[Bool[Array, ""], Status]]


def first_status(cases: Cases) -> Int[Array, ""]:
    status = jnp.int32(Status.RUNNING)
    for condition, code in reversed(cases):
        status = lax.select(condition, np.int32(code), status)
    return status


def needs_floor(status: Values) -> Values:
    """Whether a working matrix was indefinite, so that a rescue must hold it above a floor."""
    return status == Status.BAD_CORRELATION.value


def is_at_floor(status: Values) -> Values:
    return status == Status.CORRELATION_SHRUNK.value
