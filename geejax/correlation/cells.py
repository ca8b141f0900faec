"""What the structures of cluster trials share: their rows fall into cells.

A cell is one period of a cluster, or its innermost subgroup. R acts through the cells'
means, and the correlation equation through their sums, so neither visits a pair of rows.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from geejax.correlation.structure import (
    Factor,
    LinearMap,
    PairSums,
    PairTerms,
    Residuals,
    Structure,
    positive,
    sum_before,
)
from geejax.tensors.blocks import Layout, Runs, Values
from geejax.tensors.groups import Groups

PLACE, CELL, OTHERS = 0, 1, 2  # the rows of `Layout.labels`; a place is a rank by cell, then row
BISECTIONS = 48

Factoring = Callable[[Float[Array, " q"], Float[Array, " #K"]], Factor]  # of α and the shrinkage


def times_shrink(values: Array, shrink: Float[Array, " #K"]) -> Array:
    """The shrunk correlations. Under independence the values are not read: they may be NaN."""
    shrink = shrink.reshape(*[1] * (values.ndim - 1), -1)
    return jnp.where(shrink > 0, shrink * values, 0)


def upper(products: Float[Array, "n n *batch"]) -> Float[Array, "n n *batch"]:
    down, across = (lax.broadcasted_iota(jnp.int32, products.shape, axis) for axis in (0, 1))
    return jnp.where(down < across, products, 0)


@dataclass(frozen=True)
class Cells:
    """The cells of a block of clusters."""

    layout: Layout
    n: int
    width: int  # the most cells that a cluster has

    @property
    def labels(self) -> Float[Array, "c n #K"]:
        assert self.layout.labels is not None
        return self.layout.labels

    @cached_property
    def present(self) -> Float[Array, " n #K"]:
        return self.layout.present(self.n)

    @cached_property
    def groups(self) -> Groups:
        if self.layout.runs is not None:
            return Groups.runs(self.layout.runs.count, self.n)
        most = self.n if self.layout.counts is None else self.width  # a cell may have no row left
        return Groups.of(self.labels[CELL], min(self.width, most))

    @cached_property
    def sizes(self) -> Float[Array, " cells #K"]:
        sizes = self.groups.sum(self.layout.sizes(self.n))
        shape = jnp.broadcast_shapes(sizes.shape, self.groups.index[:1].shape)
        return jnp.broadcast_to(sizes, shape)

    @property
    def filled(self) -> Bool[Array, " cells #K"]:
        return self.sizes > 0

    def mean(self, values: Float[Array, " n #K"]) -> Float[Array, " cells #K"]:
        total = self.groups.sum(jnp.where(self.present > 0, values * self.layout.sizes(self.n), 0))
        return total / jnp.maximum(self.sizes, 1)

    def inner_products(self, residuals: Residuals) -> Float[Array, " cells #K"]:
        """Each cell's unweighted Σz."""
        e, earlier = residuals.e, residuals.adjusted
        sums = self.groups.sum(e)
        inner = 0 if residuals.inner is None else self.groups.sum(residuals.inner)
        if earlier is None:
            return (sums * sums - self.groups.sum(e * e)) / 2 + inner
        if self.layout.counts is None and self.layout.runs is None:
            places = Groups.of(self.labels[PLACE], self.n)
            running = places.spread(sum_before(places.sum(earlier)))
        else:  # the rows are in the order of their places
            running = sum_before(earlier)
        return self.groups.sum(running * e) - sum_before(self.groups.sum(earlier)) * sums + inner

    def pair_sums(self, correlations: Callable[[Array], Array], residuals: Residuals) -> PairSums:
        """The pairs within each cell, and between it and each later one."""

        def products(values: Residuals) -> Array:
            across = self.groups.sum(values.earlier)[:, None] * self.groups.sum(values.e)[None]
            inner = jnp.eye(len(across))[:, :, None] * self.inner_products(values)[None]
            return (upper(across) + inner) * values.weight[None]

        mean = residuals.mean
        means = None if mean is None else jnp.where(self.filled, self.mean(mean), mean[:1])
        counts = products(residuals.counting(self.present))
        return PairSums(correlations, products(residuals), counts, means)

    def factoring(self) -> Callable[[Array, Callable[[Array], Factor]], Factor]:
        """R = nugget·I + ZGZᵀ is the nugget across each cell's mean, and M along the means.

        The result takes the nugget, and a function from the means' own variances to the
        factor of M, which is G plus those on its diagonal.
        """
        groups, present, filled = self.groups, self.present, self.filled
        unit = self.layout.unit(self.n)[None]
        sizes = jnp.maximum(self.sizes, 1)
        deviations = (sizes - 1).sum(0)

        def factor(nugget: Float[Array, " #K"], of_means: Callable[[Array], Factor]) -> Factor:
            across = positive(jnp.where(deviations > 0, nugget, 1))
            variances = jnp.where(filled, nugget[None] / sizes, 1)
            means = of_means(variances)

            def applied(v: Array, on_rest: Array, on_means: LinearMap, divisor: Array) -> Array:
                mean = groups.sum(v if self.layout.counts is None else v * unit) / sizes[None]
                shift = on_means(mean) / divisor[None] - mean * on_rest[None, None]
                return v * on_rest[None, None] + groups.spread(shift) * unit

            def inverse_diagonal() -> Array:
                by_cell = (1 - 1 / sizes) / across[None] + means.inverse_diagonal() / sizes**2
                return jnp.where(present > 0, groups.spread(by_cell), 1)

            return Factor(
                lambda v: applied(v, lax.rsqrt(across), means.whiten, jnp.sqrt(sizes)),
                lambda v: applied(v, 1 / across, means.solve, sizes),
                deviations * jnp.log(across) + jnp.log(sizes).sum(0) + means.log_det,
                inverse_diagonal,
            )

        return factor


@dataclass(frozen=True)
class CellStructure(Structure):
    """A structure in which a cluster has at most `n_cells` cells."""

    n_cells: int = 1
    level_means: bool = False  # a cell's rows share their mean, and so its pairs their V₃
    dense = False

    def cells(self, layout: Layout, n: int) -> Cells:
        return Cells(layout, n, self.n_cells)

    def factoring(self, cells: Cells) -> Factoring:
        """The work that does not depend on α, and a function that does the rest."""
        raise NotImplementedError

    def pair_sums(self, cells: Cells, residuals: Residuals) -> list[PairSums]:
        """Sets that add up to all the pairs."""
        raise NotImplementedError

    def distinctions(self, layout: Layout) -> list[Values] | None:
        assert layout.labels is not None
        return [layout.labels[..., CELL, :, :]]

    def runs(self, layout: Layout, present: np.ndarray) -> Runs | None:
        assert layout.labels is not None
        return Runs.of(np.asarray(layout.labels[..., CELL, :, :]), present)

    def ranks(self, layout: Layout) -> Values:
        assert layout.labels is not None
        return layout.labels[..., PLACE, :, :]

    def visits_pairs(self, weighted: bool, by_row: bool) -> bool:
        return by_row or (weighted and not self.level_means)

    def precedes(self, residuals: Residuals, layout: Layout) -> Array:
        """Adjusted residuals are taken from the earlier cell."""
        if residuals.adjusted is None:
            return super().precedes(residuals, layout)
        assert layout.labels is not None
        return layout.labels[PLACE][:, None] < layout.labels[PLACE][None]

    def by_pair(self, at: Array, alpha: Array, residuals: Residuals, layout: Layout) -> PairTerms:
        if self.visits_pairs(residuals.variance is not None, residuals.by_row):
            return super().by_pair(at, alpha, residuals, layout)
        sets = self.pair_sums(self.cells(layout, len(residuals.e)), residuals)
        parts = (pairs.equation(at, alpha, residuals.variance) for pairs in sets)
        return jax.tree.map(lambda *terms: sum(terms), *parts)

    def factor(self, alpha: Array, shrink: Array, layout: Layout, n: int) -> Factor:
        return self.factoring(self.cells(layout, n))(alpha, jnp.reshape(shrink, 1))

    def excess(self, alpha: Array, layout: Layout, n: int, floor: Array) -> Array:
        """With λ its least eigenvalue, R turns singular when its correlations grow 1/(1 − λ)-fold.

        Bisection finds that point. There log det R is so steep that its slopes give λ's own.
        """
        factoring, held = self.factoring(self.cells(layout, n)), lax.stop_gradient(alpha)

        def log_det(alpha: Array, gap: Array) -> Array:
            return factoring(alpha, 1 / gap).log_det

        def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            valid = jnp.isfinite(log_det(held, middle / (1 - middle)))
            return jnp.where(valid, ends[0], middle), jnp.where(valid, middle, ends[1])

        zero = jnp.zeros(jax.eval_shape(log_det, held, jnp.ones(1)).shape)
        high = lax.fori_loop(0, BISECTIONS, halve, (zero, zero + 1))[1]
        gap = high / (1 - high)
        value, slope = jax.jvp(lambda g: log_det(held, g), (gap,), (zero + 1,))
        moved = log_det(alpha, gap) - value
        correction = (moved - lax.stop_gradient(moved)) / jnp.where(slope > 0, slope, jnp.inf)
        return (gap - correction) / (1 - floor)
