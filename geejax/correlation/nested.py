"""The nested exchangeable correlation: subgroups at any depth, in time linear in the rows.

The T cells' means are whitened by independent contrasts (Felsenstein 1973): the members of
each subgroup give way to their differences and their weighted mean, from the innermost
level outward. A mean's variance may be negative on the way, so every positive definite
R is factored, whatever the order of its correlations.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import lax
from jaxtyping import Array, Bool, Float

from geejax.correlation.binding import Binding, WorkingCorrelation
from geejax.correlation.cells import CELL, OTHERS, Cells, CellStructure, Factoring, times_shrink
from geejax.correlation.structure import (
    SINGULAR,
    Classes,
    Factor,
    LinearMap,
    PairSums,
    Residuals,
    positive,
    sum_before,
)
from geejax.correlation.subgroups import Subgroups, ordered_codes
from geejax.data.schedule import Schedule
from geejax.errors import GeeError
from geejax.tensors.blocks import Layout
from geejax.tensors.groups import Groups

TIED = 1e-13  # variances this near are equal: XLA may compute one twice, and round it in two ways


def _merge(
    groups: Groups, variance: Float[Array, " T #K"], active: Bool[Array, " T #K"], least: float
) -> tuple[LinearMap, Array, Array, Array]:
    """Contrast each group's active members with the one of least variance, its pivot.

    Gives the map that whitens the contrasts and leaves the group's mean in the pivot's
    place, the variance of that mean, the pivots, and the contrasts' log determinant.
    """
    rank = jnp.where(active, lax.stop_gradient(variance), jnp.inf)
    place = jnp.arange(len(rank), dtype=float)[:, None]
    tied = jnp.where(active & (rank <= groups.spread(groups.min(rank)) + TIED), place, jnp.inf)
    pivot = place == groups.spread(groups.min(tied))
    others = active & ~pivot
    member_variance = positive(jnp.where(others, variance, 1), least)
    precision = jnp.where(others, 1 / member_variance, 0)
    shared = groups.total(jnp.where(pivot, variance, 0))
    growth = positive(1 + shared * groups.total(precision))

    def step(v: Array) -> Array:
        difference = v - groups.total(jnp.where(pivot[None], v, 0))
        pull = groups.total(precision[None] * difference) * shared[None]
        contrast = difference - pull / (growth + jnp.sqrt(growth))[None]
        white = contrast * lax.rsqrt(member_variance)[None]
        return jnp.where(others[None], white, v + jnp.where(pivot[None], pull / growth[None], 0))

    log_det = (jnp.log(member_variance) + jnp.log(jnp.where(pivot, growth, 1))).sum(0)
    return step, shared / growth, pivot, log_det


def _of_means(
    levels: list[Groups],
    components: Float[Array, " q #K"],
    filled: Bool[Array, " T #K"],
    least: float,
    variances: Float[Array, " T #K"],
) -> Factor:
    """The factor of the cells' means. `levels` and `components` go from the inside out."""

    def contrasts(variance: Array) -> tuple[Array, list[LinearMap], Array]:
        steps, active, log_det = [], filled, jnp.zeros(1)
        for groups, component in zip(levels, components[:-1], strict=True):
            step, variance, active, part = _merge(groups, variance + component[None], active, least)
            steps.append(step)
            log_det = log_det + part
        last = positive(jnp.where(active, variance + components[-1:], 1), least)
        return log_det + jnp.log(last).sum(0), steps, lax.rsqrt(last)

    log_det, steps, scale = contrasts(variances)

    def whiten(v: Array) -> Array:
        for step in steps:
            v = step(v)
        return v * scale[None]

    def solve(v: Array) -> Array:
        white = whiten(v)
        return jax.linear_transpose(whiten, white)(white)[0]

    def inverse_diagonal() -> Array:
        """The slope of log det M in its diagonal."""
        return jax.grad(lambda v: contrasts(v)[0].sum())(jnp.broadcast_to(variances, scale.shape))

    return Factor(whiten, solve, log_det, inverse_diagonal)


@dataclass(frozen=True)
class Nested(CellStructure, Classes):
    """One parameter for each depth down to which two rows share their subgroups.

    After the cell, the labels hold each wider subgroup's rank within the cluster.
    """

    def classes(self, layout: Layout, n: int) -> Array:
        assert layout.labels is not None
        labels = layout.labels[CELL:]
        return (labels[:, :, None] == labels[:, None]).sum(0, dtype=jnp.int32)

    def _levels(self, cells: Cells) -> list[Groups]:
        """The cells by each wider subgroup, and last by the cluster."""
        count = cells.groups.count
        wider = [Groups.of(jnp.round(cells.mean(rank)), count) for rank in cells.labels[OTHERS:]]
        return [*wider, Groups.of(jnp.zeros((count, 1)), 1)]

    def factoring(self, cells: Cells) -> Factoring:
        levels, filled, factor_of = self._levels(cells), cells.filled, cells.factoring()

        def factor(alpha: Array, shrink: Array) -> Factor:
            # The variance of each level's shared effect, from the inside out. Rows add the rest.
            components = jnp.diff(self.link.inverse(alpha), prepend=0.0)[::-1, None]
            components = times_shrink(components, shrink)
            of_means = partial(_of_means, levels, components, filled, SINGULAR / cells.n)
            return factor_of(1 - components.sum(0), of_means)

        return factor

    def pair_sums(self, cells: Cells, residuals: Residuals) -> list[PairSums]:
        depth = jnp.eye(cells.groups.count, dtype=jnp.int32)[:, :, None]
        for wider in self._levels(cells)[:-1]:
            depth = depth + (wider.index[:, None] == wider.index[None])
        return [cells.pair_sums(lambda a: self.link.inverse(a)[depth], residuals)]

    def moments(self, residuals: Residuals, layout: Layout) -> tuple[Array, Array]:
        if residuals.by_row:
            return super().moments(residuals, layout)
        cells = self.cells(layout, len(residuals.e))
        levels = self._levels(cells)

        def by_depth(values: Residuals) -> Array:
            first, sums = cells.groups.sum(values.earlier), cells.groups.sum(values.e)
            # The pairs in different subgroups: of the innermost level, and then of each wider one.
            apart = [(sum_before(level.sum(first)) * level.sum(sums)).sum(0) for level in levels]
            apart = [(sum_before(first) * sums).sum(0), *apart]
            parts = [inner - outer for inner, outer in pairwise(apart)]
            parts = [*parts[::-1], cells.inner_products(values).sum(0)]
            return jnp.stack([(part * values.weight[0]).sum() for part in parts])

        return by_depth(residuals), by_depth(residuals.counting(cells.present))


@dataclass(frozen=True)
class _Nested(WorkingCorrelation):
    columns: tuple[str, ...]
    name = "nested"

    def reads(self) -> Sequence[str]:
        return self.columns

    def bind_totals(self, schedule: Schedule, frame: pd.DataFrame) -> Binding:
        return self.bind(schedule, frame, totals=True)

    def bind(self, schedule: Schedule, frame: pd.DataFrame, totals: bool = False) -> Binding:
        levels = [Subgroups.by_cluster(schedule)]
        for name in self.columns:
            levels.append(levels[-1].split(ordered_codes(frame[name], schedule)))
        names = ["same cluster", *(f"same {name}" for name in self.columns)]
        counts = -np.diff([level.pairs for level in levels], append=0)
        counts[-1] += totals  # a total has pairs of its own
        if not counts.all():
            raise GeeError(
                f"No pair of rows is in the {names[counts.argmin()]} and in different subgroups "
                "of it, so that correlation cannot be estimated. Leave that level out of nested()."
            )
        cells = levels[-1]
        labels = cells.labels(schedule, *(level.rank for level in reversed(levels[1:-1])))
        structure = Nested(len(names), n_cells=cells.padded_width)
        return Binding(structure, names, labels=labels, counts=counts)


def nested(*columns: str) -> WorkingCorrelation:
    """One correlation for each level of subgroups within a cluster, outermost first."""
    if not columns or not all(isinstance(name, str) for name in columns):
        raise GeeError('nested() takes the columns that name the subgroups, as in nested("ward").')
    return _Nested(columns)
