"""Correlations over the periods of a cluster trial, in time linear in the rows.

R = W + ZGZᵀ, where Z holds the rows' period indicators, G is `between` at the periods'
lags, and W has one block for each person: `within` at the lags of that person's periods.
"""

from dataclasses import dataclass
from functools import cached_property

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from geejax.correlation.cells import (
    CELL,
    OTHERS,
    Cells,
    CellStructure,
    Factoring,
    times_shrink,
    upper,
)
from geejax.correlation.structure import SINGULAR, Factor, PairSums, Residuals
from geejax.tensors import linalg
from geejax.tensors.blocks import Layout, Runs
from geejax.tensors.groups import Groups
from geejax.tensors.linalg import both, distances, log_det, product, times, transposed

PERSON, VISIT = OTHERS, OTHERS + 1  # rows of `Layout.labels`; a visit is counted within a person


@dataclass(frozen=True)
class Periods(CellStructure):
    """A cross-sectional trial: new people in each period. The layout's time counts lags."""

    def between(self, alpha: Array, lag: Array) -> Array:
        """G: the correlation of two people at each lag."""
        raise NotImplementedError

    def within(self, alpha: Array, lag: Array) -> Array:
        """C: what one person's rows share beyond G. At lag 0 the two add up to 1."""
        return jnp.where(lag == 0, 1 - self.between(alpha, lag), 0)

    def correlations(self, alpha: Array, layout: Layout, n: int) -> Array:
        assert layout.time is not None
        return self.between(alpha, distances(layout.time))

    def cell_lags(self, cells: Cells) -> Float[Array, "T T #K"]:
        assert cells.layout.time is not None
        time = cells.groups.min(jnp.where(cells.present > 0, cells.layout.time, jnp.inf))
        return distances(jnp.where(cells.filled, time, 0))

    def _shared(self, alpha: Array, shrink: Array, lags: Array, filled: Array) -> Array:
        """G at a cluster's own periods."""
        return jnp.where(both(filled), times_shrink(self.between(alpha, lags), shrink), 0)

    def factoring(self, cells: Cells) -> Factoring:
        lags, filled, factor_of = self.cell_lags(cells), cells.filled, cells.factoring()

        def factor(alpha: Array, shrink: Array) -> Factor:
            def of_means(variances: Array) -> Factor:
                shared = self._shared(alpha, shrink, lags, filled)
                covariance = shared + linalg.identity_like(shared) * variances[None]
                root = linalg.inverse_root(covariance, SINGULAR / cells.n)
                return Factor(
                    lambda v: times(root, v),
                    lambda v: times(transposed(root), times(root, v)),
                    log_det(root),
                    lambda: (root * root).sum(0),
                )

            return factor_of(1 - times_shrink(self.between(alpha, jnp.zeros(1)), shrink), of_means)

        return factor

    def pair_sums(self, cells: Cells, residuals: Residuals) -> list[PairSums]:
        lags = self.cell_lags(cells)
        return [cells.pair_sums(lambda a: self.between(a, lags), residuals)]


@dataclass(frozen=True)
class _CohortTable:
    """A cohort's rows, laid out by visit and person."""

    cells: Cells
    visits: int
    persons: int

    @cached_property
    def _places(self) -> Groups:
        labels = self.cells.labels
        if self.cells.layout.runs is not None:
            return Groups.runs(self.cells.n, self.cells.n)
        return Groups.of(labels[VISIT] * self.persons + labels[PERSON], self.visits * self.persons)

    def of(self, rows: Float[Array, "*m n #K"]) -> Float[Array, "*m V P #K"]:
        table = self._places.sum(rows)
        return table.reshape(*table.shape[:-2], self.visits, self.persons, -1)

    def rows(self, table: Float[Array, "m V P #K"]) -> Float[Array, "m n #K"]:
        flat = table.reshape(len(table), self.visits * self.persons, -1)
        return self._places.spread(flat) * self.cells.present[None]

    @cached_property
    def seen(self) -> Bool[Array, "V P #K"]:
        return self.of(self.cells.present) > 0

    @cached_property
    def lags(self) -> Float[Array, "V V P #K"]:
        assert self.cells.layout.time is not None
        return distances(self.of(self.cells.present * self.cells.layout.time))

    @cached_property
    def indicators(self) -> Float[Array, "T V P #K"]:
        """Z: 1 where a person's visit is in the period."""
        groups = self.cells.groups
        cell = self.of(self.cells.present * groups.index)
        period = jnp.arange(groups.count)[:, None, None, None]
        return (self.seen[None] & (cell[None] == period)).astype(float)


@dataclass(frozen=True)
class Cohort(Periods):
    """A cohort trial: a cluster has up to `n_persons` people, each in up to `n_visits` periods."""

    n_persons: int = 1
    n_visits: int = 1

    def distinctions(self, layout: Layout) -> None:
        """It tells every person apart."""

    def runs(self, layout: Layout, present: np.ndarray) -> Runs | None:
        """Each period must also list the same people, in one order."""
        if (runs := super().runs(layout, present)) is None or layout.labels is None:
            return None
        labels, n = np.moveaxis(np.asarray(layout.labels), -3, 0), present.shape[-2]
        place = labels[VISIT] * (n // runs.count) + labels[PERSON]
        in_place = (place == np.arange(n)[:, None]) & (labels[VISIT] == labels[CELL])
        return runs if (in_place | ~present).all() else None

    def _table(self, cells: Cells) -> _CohortTable:
        if (runs := cells.layout.runs) is not None:
            return _CohortTable(cells, runs.count, cells.n // runs.count)
        return _CohortTable(cells, min(self.n_visits, cells.n), min(self.n_persons, cells.n))

    def correlations(self, alpha: Array, layout: Layout, n: int) -> Array:
        assert layout.time is not None and layout.labels is not None
        lags, same = distances(layout.time), distances(layout.labels[PERSON]) == 0
        return self.between(alpha, lags) + jnp.where(same, self.within(alpha, lags), 0)

    def factoring(self, cells: Cells) -> Factoring:
        """Once W is whitened, Z becomes Y, and R differs from I only along Y's columns.

        With Q = YᵀY, the periods' weighted means have the covariance M = Q⁻¹ + G.
        """
        table, lags, filled = self._table(cells), self.cell_lags(cells), cells.filled
        seen, person_lags, indicators = table.seen, table.lags, table.indicators

        def factor(alpha: Array, shrink: Array) -> Factor:
            within = self.within(alpha, person_lags)
            one = linalg.identity_like(within)
            blocks = one + jnp.where(both(seen), times_shrink(within - one, shrink), 0)
            person_root = linalg.inverse_root(blocks, SINGULAR)
            y = times(person_root, indicators)
            gram = (y[:, None] * y[None]).sum((2, 3))
            eye = linalg.identity_like(gram)
            gram_root = linalg.inverse_root(jnp.where(both(filled), gram, eye), 0.0)
            spread = product(transposed(gram_root), gram_root)
            means = spread + self._shared(alpha, shrink, lags, filled)
            mean_root = linalg.inverse_root(means, SINGULAR / cells.n)
            half = product(mean_root, spread)
            to_white = product(transposed(gram_root), half) - spread
            to_solved = product(transposed(half), half) - spread

            def along(matrix: Array, v: Array) -> Array:
                u = times(person_root, table.of(v))
                mix = times(matrix, (y[None] * u[:, None]).sum((2, 3)))
                return u + (y[None] * mix[:, :, None, None]).sum(1)

            def inverse_diagonal() -> Array:
                solved = times(transposed(person_root), y)
                mixed = (to_solved[:, :, None, None] * solved[None]).sum(1)
                diagonal = (person_root * person_root).sum(0) + (solved * mixed).sum(0)
                return jnp.where(cells.present > 0, table.rows(diagonal[None])[0], 1)

            return Factor(
                lambda v: table.rows(along(to_white, v)),
                lambda v: table.rows(times(transposed(person_root), along(to_solved, v))),
                log_det(person_root).sum(0) + log_det(gram_root) + log_det(mean_root),
                inverse_diagonal,
            )

        return factor

    def pair_sums(self, cells: Cells, residuals: Residuals) -> list[PairSums]:
        """The cells' sums count one person's pairs as two people's. Two more sets mend that."""
        table, weight = self._table(cells), residuals.weight[None, None]
        sums = upper(table.of(residuals.earlier)[:, None] * table.of(residuals.e)[None]) * weight
        counts = upper(both(table.seen).astype(float)) * weight
        means, lags = None, table.lags
        if (mean := residuals.mean) is not None:
            means = jnp.where(table.seen, table.of(mean * cells.present), mean[None, :1])
        return [
            *super().pair_sums(cells, residuals),
            PairSums(lambda a: self.between(a, lags), -sums, -counts, means),
            PairSums(lambda a: self.between(a, lags) + self.within(a, lags), sums, counts, means),
        ]
