"""A replicate as the cells of each of its fits, made as soon as it is drawn.

The kernel that fits then never sees a row, so settings of any cluster size share it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax

from geejax.equations.model import Model
from geejax.simulation.draws.generator import Draws
from geejax.solver import cells
from geejax.solver.cells import Reduction
from geejax.tensors.blocks import Block, Data, Layout, Values, library


class ReducerArrays(NamedTuple):
    packing: Any
    cells: Reduction


def with_slots(data: Data, slots: int) -> Data:
    """With empty clusters added, up to this many. What the clusters share stays shared."""

    def widened(block: Block) -> Block:
        spare = max(slots - block.y.shape[-1], 0)

        def padded(values: Values, mode: str) -> Values:
            widths = [(0, 0)] * (values.ndim - 1) + [(0, spare)]
            return library(values).pad(values, widths, mode)

        layout = block.layout._replace(counts=None, mask=None)
        count = padded(library(block).broadcast_to(block.layout.counts, block.y.shape), "constant")
        block = block._replace(layout=layout)
        block = jax.tree.map(lambda a: padded(a, "edge") if a.shape[-1] > 1 else a, block)
        return block._replace(layout=block.layout._replace(counts=count, mask=count > 0))

    return data._replace(blocks=tuple(map(widened, data.blocks)))


@dataclass(frozen=True)
class Reducer:
    """From one replicate's draws to each fit's data, less the labels that all replicates share."""

    fits: tuple[tuple[Model, Callable[[Any, Draws], Data]], ...]
    slots: int

    def __call__(self, arrays: Sequence[ReducerArrays], draws: Draws) -> list[Data]:
        def of_fit(
            model: Model, assemble: Callable[[Any, Draws], Data], read: ReducerArrays
        ) -> Data:
            data = cells.reduced(model, assemble(read.packing, draws), read.cells)
            data = with_slots(data, self.slots)
            blocks = (b._replace(layout=Layout(counts=b.layout.counts)) for b in data.blocks)
            return data._replace(blocks=tuple(blocks))

        return [of_fit(*fit, read) for fit, read in zip(self.fits, arrays, strict=True)]


@dataclass(frozen=True)
class WithLayouts:
    """Completes the data of one of a `Reducer`'s fits, on the host or in a kernel."""

    fit: int

    def __call__(self, layouts: Sequence[Layout], drawn: Sequence[Data]) -> Data:
        data, blocks = drawn[self.fit], []
        for block, layout in zip(data.blocks, layouts, strict=True):
            count: Values = block.layout.counts
            blocks.append(block._replace(layout=layout._replace(counts=count, mask=count > 0)))
        return data._replace(blocks=tuple(blocks))
