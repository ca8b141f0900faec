"""Named columns into the padded blocks that the solver reads, on the host or under a JAX trace.

A block holds K clusters of up to n rows, as arrays shaped (replicates, tiles, ..., n, K).
`Padding` says which row goes in each place, and `pack` gathers the values.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from types import ModuleType
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from geejax.correlation.aggregated import Aggregated
from geejax.correlation.binding import Binding
from geejax.data.clock import Clock
from geejax.data.frames import Table
from geejax.data.schedule import Schedule
from geejax.equations.model import PARTS, Model
from geejax.errors import GeeError
from geejax.families.family import Slices
from geejax.inference.hypotheses import Names
from geejax.options.record import Options
from geejax.packing import bound_model, working_design
from geejax.packing.columns import Columns
from geejax.packing.padding import (
    Bucket,
    Fullness,
    Padding,
    by_design,
    in_buckets,
    in_grid,
    in_place,
    is_cut_short,
    make_buckets,
    with_longest,
)
from geejax.packing.working_design import WorkingDesign
from geejax.runtime import copies
from geejax.runtime.plan import DEFAULT_PLAN, Plan
from geejax.runtime.runner import Kernel, first, run, shared
from geejax.runtime.threads import one_blas_thread
from geejax.tensors import linalg
from geejax.tensors.blocks import Block, Data, DropoutDesign, Layout, Values, library


class Packed(NamedTuple):
    data: Data
    repack: Callable[[], Data]  # gives them again with the user's own design, which few need


@dataclass(frozen=True)
class Packer:
    """A model bound to clusters and times. It packs any number of data sets that have them."""

    options: Options
    model: Model
    binding: Binding
    schedule: Schedule
    padding: Padding
    buckets: Sequence[Bucket] = ()  # of a table

    def __post_init__(self) -> None:
        """Every fit passes here, so this is the moment at which users' functions are read."""
        widths = [block.rows.shape[1] for block in self.padding.blocks]
        columns = 0 if self.binding.labels is None else len(self.binding.labels)
        object.__setattr__(self, "model", self.model.frozen(widths, columns))

    @staticmethod
    def of_table(
        options: Options, schedule: Schedule, frame: pd.DataFrame, columns: Columns
    ) -> "Packer":
        """For a table's rows. `frame` holds the columns that the working correlation reads."""
        p, design = columns.x.shape[2], columns.shared_design()
        model, binding = bound_model.bind(options, schedule, frame, p, design)
        model = bound_model.in_order(model, columns)
        buckets = make_buckets(schedule, p * model.family.places**3, model.visits_pairs)
        padding = in_buckets(binding, schedule, buckets)
        return Packer(options, model, binding, schedule, padding, buckets)

    @staticmethod
    def of_grid(
        options: Options,
        used: Bool[np.ndarray, "K n"],
        named: Mapping[str, ArrayLike],
        columns: Columns,
    ) -> "Packer":
        """For columns whose rows are those of a (clusters, size) array, one cluster after another.

        `used` marks the places that some replicate fills, and `named` holds the columns that
        the working correlation reads.
        """
        size = used.shape[1]
        time = np.arange(size) if options.time is None else options.time
        by_row = {}
        for name, values in {"time": time, **named}.items():
            try:
                by_row[name] = np.broadcast_to(np.asarray(values), used.shape)[used]
            except ValueError as error:
                raise GeeError(f"{name} must have shape ({size},) or {used.shape}.") from error
        table = Table({"t": by_row["time"], **by_row})
        frame = table.frame([*table.names, *options.working.reads()])
        clock = Clock(by_row["time"] + 1.0) if options.time is None else Clock.read(frame["time"])
        filled = used.any(1)
        cluster = (np.cumsum(filled) - 1)[np.nonzero(used)[0]]
        if ((np.diff(clock.values) < 0) & (np.diff(cluster) == 0)).any():
            raise GeeError("In a batch, time must rise along the size axis.")
        schedule = Schedule(cluster, pd.Index(np.flatnonzero(filled)), clock)
        places = np.where(used, np.cumsum(used).reshape(used.shape) - 1, -1)
        return Packer.of_places(options, schedule, frame, places, used.ravel(), columns)

    @staticmethod
    def of_places(
        options: Options,
        schedule: Schedule,
        frame: pd.DataFrame,
        places: Int[np.ndarray, "K n"],
        used: Bool[np.ndarray, " N"],
        columns: Columns,
        lacking: Fullness = Fullness.AS_IT_IS,
    ) -> "Packer":
        """For one block of these sorted rows, or −1. `schedule` and `frame` cover those `used`."""
        p, design = columns.x.shape[2], [column[used] for column in columns.shared_design()]
        model, binding = bound_model.bind(options, schedule, frame, p, design)
        model = bound_model.in_order(model, columns)
        (block,) = in_grid(binding, schedule, places, lacking).blocks
        rows = np.flatnonzero(used).astype(np.int32)[block.rows]
        block = block._replace(rows=rows, design_rows=rows)
        padding = in_place(
            Padding((block,), None if used.all() and not lacking else used), len(used)
        )
        return Packer(options, model, binding, schedule, padding)

    def names(
        self, columns: Sequence[str], terms: Slices, others: Mapping[str, Sequence[str]]
    ) -> Names:
        """The names of all parameters, from the design's columns and terms.

        `others` has those that other designs give, such as the scale's, by their equation's name.
        """
        mean, terms = self.options.model.family.coefficient_names(columns, terms)
        by_equation = {"mean": mean, "scale": ["Intercept"], "corr": self.binding.names, **others}
        parts = {e.part: by_equation.get(e.name, e.parameters) for e in self.model.reported}
        return Names(dict.fromkeys(PARTS, ()) | parts, terms)

    def sharing(self, columns: Columns, roomy: bool = False) -> "Packer":
        """A packer that groups clusters with equal designs, if all replicates share those."""
        if not (design := columns.shared_design()):
            return self
        return replace(self, padding=by_design(self.padding, design, roomy))

    def design(
        self,
        columns: Columns,
        names: Sequence[str],
        labels: Sequence[int] | None = None,
        plan: Plan = DEFAULT_PLAN,
    ) -> WorkingDesign:
        """The working design. Errors in a shared one cite its column `names` and row `labels`."""
        if len(columns.x) > 1:
            return self.replicate_designs(columns, plan)
        live = rows_in_use(self.padding, columns)
        # BLAS's threads would still be spinning when a design of middling size has been solved.
        middling = 2**22 < columns.x.size * len(names) < 2**31 and len(names) > linalg.SMALL
        with one_blas_thread() if middling else nullcontext():
            return working_design.common(self.padding, columns.x[0], live, names, labels)

    def replicate_designs(self, columns: Columns, plan: Plan) -> WorkingDesign:
        """A working design for each replicate. A faulty one gives its replicate a status."""
        x, live = columns.x, rows_in_use(self.padding, columns)
        kernel = Kernel(working_design.of_replicate, ())
        arguments = (shared(self.padding), x, live)
        designs = run(kernel, arguments, len(x), plan.sized(x.size), x[0].size)
        return working_design.with_second_look(designs, self.padding, x, live)

    def pack(self, columns: Columns, design: WorkingDesign) -> Data:
        return pack(self.model, self.padding, columns, design, self.options.fixed_scale)

    def packed(
        self, columns: Columns, design: WorkingDesign, make_x: Callable[[], Values] | None = None
    ) -> Packed:
        """`make_x` makes the columns' one design again, which spares keeping it."""
        kept = columns if make_x is None else columns._replace(x=None)
        repack = partial(_repacked, self.model, self.padding, kept, design, make_x)
        return Packed(self.pack(columns, design), repack)


def _repacked(
    model: Model,
    padding: Padding,
    columns: Columns,
    design: WorkingDesign,
    make_x: Callable[[], Values] | None,
) -> Data:
    columns = columns if make_x is None else columns._replace(x=make_x()[None])
    return pack(model, padding, columns, design, None, keeps_design=True)


def rows_in_use(padding: Padding, columns: Columns) -> Bool[Values, "#R N"] | None:
    """The rows that have both a place and a value. None stands for all rows."""
    present = columns.present()
    if padding.used is None:
        return present
    return padding.used[None] if present is None else present & padding.used[None]


def pack(
    model: Model,
    padding: Padding,
    columns: Columns,
    design: WorkingDesign,
    fixed_scale: float | Values | None,
    gaps: bool = True,
    keeps_design: bool = False,
) -> Data:
    """The blocks, with replicates first. Without `gaps`, a mask only cuts clusters short.

    A replicate with a value that cannot be fitted is marked `invalid`, so that the solver
    gives it a status.
    """
    xp, live = library((padding, columns, design)), rows_in_use(padding, columns)
    invalid = xp.zeros(1, bool)

    def cleaned(values: Values | None, fill: float, least: float = -np.inf) -> Values | None:
        nonlocal invalid
        if values is None:
            return None
        good = (values > least) & (values < np.inf)
        if isinstance(good, np.ndarray) and good.all():
            return values
        bad = ~good.reshape(*good.shape[:2], -1).all(2)
        invalid = invalid | (bad if live is None else bad & live).any(1)
        return xp.where(good, values, fill)

    y, present = columns.outcome(), columns.present()
    z = cleaned(columns.z, 0.0)
    offset = cleaned(columns.total_offset(), 0.0)
    precision = cleaned(columns.precision(), 1.0, least=0.0)
    sampling = cleaned(columns.sampling(live), 0.0)
    stacked = jax.tree.map(partial(cleaned, fill=0.0), columns.stacked)

    blocks = []
    for places, x in zip(padding.blocks, design.x, strict=True):
        layout = jax.tree.map(lambda a: a[None], places.layout)
        if present is not None:
            mask = xp.take(present, places.rows, 1) if xp is np else places.of(present)
            mask = mask if layout.mask is None else mask & layout.mask
            layout = layout._replace(mask=mask, pattern=None, distinct=None)
            if model.structure.shares_corners and _is_cut_short(mask, places.layout, gaps):
                layout = with_longest(layout)
        if isinstance(model.structure, Aggregated):
            people = _placed(precision, places.design_rows, xp)
            layout = layout._replace(people=people, pattern=None, distinct=None)
        block = Block(
            y=_placed(y, places.rows, xp, narrow=True) if xp is np else places.of(y).astype(float),
            x=x,
            layout=layout,
            offset=_placed(offset, places.design_rows, xp),
            precision=_placed(precision, places.design_rows, xp),
            z=_placed_design(z, places.rows, xp),
            weight=None if places.weight is None else places.weight[None],
            dropout=_dropout(columns, places.rows, xp),
            given_x=_placed_design(columns.x if keeps_design else None, places.design_rows, xp),
            columns=jax.tree.map(partial(_placed_column, rows=places.rows, xp=xp), stacked),
        )
        if sampling is not None:
            block, uneven = _weighted(model, block, _placed(sampling, places.rows, xp), xp)
            invalid = invalid | uneven
        if present is not None and gaps and model.structure.needs_rows_first(layout):
            block = _rows_first(block, xp)
        blocks.append(block)
    data = Data(
        blocks=tuple(blocks),
        basis=design.basis,
        cobasis=design.cobasis,
        constant=design.constant,
        reach=design.reach,
        invalid=invalid | design.invalid,
        singular=design.singular,
        fixed_scale=None if fixed_scale is None else xp.full(1, fixed_scale, float),
        slots=None if padding.slots is None else padding.slots[None],
    )
    return model.family.expanded(data)


def pack_traced(
    model: Model,
    padding: Padding,
    columns: Columns,
    design: WorkingDesign | None,
    fixed_scale: Values | None,
    gaps: bool = True,
    keeps_design: bool = False,
) -> Data:
    """`pack` for one replicate in a kernel, with no axis of replicates. `design` may be None."""
    design = design or traced_design(padding, columns)
    arrays = (padding, shared(columns), shared(design), fixed_scale)
    return first(pack(model, *arrays, gaps, keeps_design))


def traced_design(padding: Padding, columns: Columns) -> WorkingDesign:
    """The working design of one replicate in a kernel."""
    live = first(rows_in_use(padding, shared(columns)))
    return working_design.of_replicate(padding, columns.x, live)


def _is_cut_short(mask: Values, planned: Layout, gaps: bool) -> bool:
    """Whether clusters lack only their last rows. Under a trace, the plan must say so."""
    if library(mask) is np:
        return is_cut_short(mask)
    return not gaps and (planned.is_cut_short or not planned.differs_by_mask)


def _placed(values: Values | None, rows: Values, xp: ModuleType, narrow: bool = False) -> Values:
    """The values in their places: a copy, which edits of the caller's array cannot reach."""
    if values is None:
        return None
    if xp is np:
        return copies.gathered(values, rows, narrow)
    return linalg.stored(xp.take(values, rows, 1, mode="clip")).astype(float)


def _placed_design(values: Values | None, rows: Values, xp: ModuleType) -> Values | None:
    return None if values is None else xp.moveaxis(_placed(values, rows, xp), -1, 2)


def _placed_column(values: Values, rows: Values, xp: ModuleType) -> Values:
    """A design's columns are placed one by one, as if each were a replicate's."""
    if values.ndim == 2:
        return _placed(values, rows, xp)
    placed = _placed(values.swapaxes(1, 2).reshape(-1, values.shape[1]), rows, xp)
    return placed.reshape(len(values), values.shape[2], *rows.shape).swapaxes(1, 2)


def _dropout(columns: Columns, rows: Values, xp: ModuleType) -> DropoutDesign | None:
    if columns.dropout is None:
        return None
    parts = [_placed_design(a, rows, xp) for a in (columns.dropout, columns.dropout_slope)]
    return DropoutDesign._make([*parts, _placed(columns.trials, rows, xp)])


def _weighted(
    model: Model, block: Block, weight: Float[Values, "#R tiles n K"], xp: ModuleType
) -> tuple[Block, Bool[Values, " #R"]]:
    """The block with sampling weights, and whether they vary where a cluster must have one."""
    live = True if block.layout.mask is None else block.layout.mask
    weight = xp.where(live, weight, 0.0)
    largest = weight.max(2, keepdims=True)
    uneven = (live & (weight < largest * (1 - 1e-12))).any((1, 2, 3))
    by_row = not model.structure.correlated and (xp is not np or uneven.any())
    weight = weight if by_row else largest
    weight = weight if block.weight is None else weight * block.weight
    return block._replace(weight=weight), uneven & (not by_row)


def _rows_first(block: Block, xp: ModuleType) -> Block:
    """Move each cluster's rows to the front, in order, so that gaps show only in the times."""
    mask: Values = block.layout.mask
    if xp is np and (mask[:, :, 1:] <= mask[:, :, :-1]).all():
        return block
    order = xp.argsort(~mask, axis=2, stable=True)

    def moved(values: Values) -> Values:
        if values.shape[-2] == 1:
            return values
        return xp.take_along_axis(values, order if values.ndim == 4 else order[:, :, None], -2)

    visit = block.layout.visit
    block = jax.tree.map(moved, block)
    return block if visit is not None else block._replace(layout=block.layout._replace(visit=order))
