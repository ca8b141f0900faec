"""Columns of zeros beside a small design, so that models of nearly one size share a solver."""

import numpy as np

from geejax.tensors.blocks import Data, Values

STEP = 4  # the number of columns is rounded up to a multiple of this


def with_spare_columns(data: Data) -> Data:
    """The padded data. Their basis is the identity, so only the solver may use them."""
    p = data.basis.shape[-1]
    width = p + -p % STEP

    def widened(values: Values, axis: int) -> Values:
        zeros = np.zeros((*values.shape[:axis], width - p, *values.shape[axis + 1 :]))
        return np.concatenate([values, zeros], axis)

    identity: Values = np.eye(width)[None]
    return data._replace(
        blocks=tuple(block._replace(x=widened(block.x, 2)) for block in data.blocks),
        basis=identity,
        cobasis=identity,
        constant=widened(data.constant, 1),
        spare=1 - widened(np.ones((1, p)), 1),
    )
