"""A fitted correlation by its cells, for drawing clusters that are too large for a matrix."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from geejax.correlation.cells import PLACE
from geejax.correlation.nested import Nested
from geejax.correlation.periods import PERSON, Cohort, Periods
from geejax.correlation.structure import sum_before
from geejax.equations.model import Model
from geejax.fitted.solved import Solved
from geejax.inference.pieces import Pieces
from geejax.runtime.runner import first
from geejax.simulation.draws.methods import METHODS, THRESHOLDED, Method
from geejax.simulation.draws.target import CellCorrelation
from geejax.tensors.blocks import Block

MOST_CELLS = 256  # of a cluster


def can_draw(model: Model, method: Method) -> bool:
    """Whether it can be drawn by cell: only normal and binary outcomes allow any means there."""
    structure = model.structure
    if not isinstance(structure, Periods | Nested) or structure.n_cells > MOST_CELLS:
        return False
    one_level = isinstance(structure, Periods) or structure.size == 2
    return one_level and method in (METHODS["normal"], THRESHOLDED)


def _tables(pieces: Pieces) -> tuple[tuple[Array, ...], ...]:
    structure, theta = pieces.whitened.model.structure, pieces.whitened.theta
    assert isinstance(structure, Periods | Nested)

    def of_block(block: Block) -> tuple[Array, ...]:
        cells = structure.cells(block.layout, len(block.y))
        one = jnp.eye(cells.groups.count, dtype=bool)[:, :, None]
        if isinstance(structure, Periods):
            lags = structure.cell_lags(cells)
            between = structure.between(theta["corr"], lags)
            same = between + structure.within(theta["corr"], lags)
        else:
            between = same = structure.link.inverse(theta["corr"])[one.astype(int)]
        person = cells.labels[PLACE] - cells.groups.spread(sum_before(cells.sizes))
        person = cells.labels[PERSON] if isinstance(structure, Cohort) else person
        scale = theta["shrink"] * (cells.filled[:, None] & cells.filled[None])
        cell = jnp.where(cells.present > 0, cells.groups.index, -1)
        rows = (a.astype(jnp.int32) for a in (cell, person * cells.present))
        return between * scale, jnp.where(one, 1, same * scale), *rows

    return pieces.whitened.data.map(of_block)


def correlations(solved: Solved, thinned: bool) -> list[CellCorrelation]:
    """Each block's correlation, with its tiles side by side."""
    by_block = []
    for tiles in first(solved.evaluate([_tables])[0]):
        between, same, cell, person = (np.concatenate(list(part), -1) for part in tiles)
        people = int(person.max()) + 1
        by_block.append(CellCorrelation(between, same, cell, person, people, thinned))
    return by_block
