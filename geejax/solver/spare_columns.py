"""Columns of zeros beside a small design, so that models of nearly one size share a solver."""

from typing import cast

import numpy as np
from jaxtyping import Array

from geejax.solver.loop import Solution
from geejax.tensors.blocks import Data

STEP = 4  # the number of columns is rounded up to a multiple of this


def with_spare_columns(data: Data) -> Data:
    """Fit for the solver alone, which does not read the basis."""
    p = data.basis.shape[-1]
    width = p + -p % STEP

    def widened(values: Array | np.ndarray, axis: int) -> Array:
        zeros = np.zeros((*values.shape[:axis], width - p, *values.shape[axis + 1 :]))
        return cast(Array, np.concatenate([values, zeros], axis))

    identity = cast(Array, np.eye(width)[None])
    return data._replace(
        blocks=tuple(block._replace(x=widened(block.x, 2)) for block in data.blocks),
        basis=identity,
        cobasis=identity,
        constant=widened(data.constant, 1),
        spare=1 - widened(np.ones((1, p)), 1),
    )


def without_spare_columns(solution: Solution, lead: str, p: int) -> Solution:
    theta = solution.theta | {lead: solution.theta[lead][:, :p]}
    return solution._replace(theta=theta, step=solution.step[:, :p])
