"""What a working correlation must supply, and the dense default for everything else.

Arrays keep clusters on the last axis, where the CPU vectorises. An axis of length 1
there means that all clusters share the values.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from geejax.families.links import IDENTITY, ModelLink
from geejax.tensors import linalg
from geejax.tensors.blocks import Layout, Runs, Values

SINGULAR = 1e-8  # a correlation matrix with a pivot this small counts as indefinite
POSITIVE = 0.3  # a correlation from which to seek a second root
FEW_PATTERNS = 4  # up to here, applying every pattern to every cluster beats a gather

LinearMap = Callable[[Float[Array, "m n K"]], Float[Array, "m n K"]]
CorrVariance = Callable[[Array, Array, Array], Array]  # of a pair's correlation and its means
PairTerms = tuple[Float[Array, " q"], Float[Array, "q q"]]  # Σ D₃ᵀV₃⁻¹(z − ρ), and Σ D₃ᵀV₃⁻¹D₃


def sum_before(values: Float[Array, " n #K"]) -> Float[Array, " n #K"]:
    """The sum over the earlier rows."""
    return lax.associative_scan(jnp.add, values) - values


class Residuals(NamedTuple):
    """Standardised residuals, 0 in absent rows. For j < k, z = e_j e_k has the weight of row k."""

    e: Float[Array, " n #K"]
    weight: Float[Array, "#n K"]
    adjusted: Float[Array, "n K"] | None = None  # stands in for e_j
    variance: CorrVariance | None = None  # V₃; None: the identity
    mean: Float[Array, " n #K"] | None = None  # which V₃ reads
    inner: Float[Array, " n #K"] | None = None  # Σz within each row, if it sums `counts` rows
    counts: Float[Array, " n #K"] | None = None

    @property
    def earlier(self) -> Float[Array, " n #K"]:
        return self.e if self.adjusted is None else self.adjusted

    @property
    def later(self) -> Float[Array, "n K"]:
        return self.e * self.weight

    @property
    def by_row(self) -> bool:
        """Whether weights differ within a cluster."""
        return len(self.weight) > 1

    def counting(self, present: Float[Array, " n #K"]) -> "Residuals":
        """Ones in place of the residuals, whose products count the pairs."""
        if self.counts is None:
            return Residuals(present, self.weight)
        return Residuals(self.counts, self.weight, inner=self.counts * (self.counts - 1) / 2)

    def products(self, pairs: Bool[Array, "n n #K"], pooled: bool) -> Float[Array, "n n #K"]:
        """The weighted z of these pairs, summed over the clusters if `pooled`."""
        later = self.later
        if self.inner is not None:
            own = jnp.eye(len(later))[:, :, None] * (self.inner * self.weight)[None]
            others = self._replace(inner=None).products(pairs, pooled)
            return others + (own.sum(-1, keepdims=True) if pooled else own)
        if not pooled:
            return jnp.where(pairs, self.earlier[:, None] * later[None], 0)
        if self.earlier.shape[-1] == 1:
            later = later.sum(-1, keepdims=True)
        earlier = jnp.broadcast_to(self.earlier, later.shape)
        return jnp.where(pairs, linalg.gram(earlier[:, None], later[:, None])[:, :, None], 0)


class PairSums(NamedTuple):
    """Sets of pairs, in each of which the pairs have one correlation."""

    correlations: Callable[[Array], Array]  # of α
    sums: Array  # of the weighted z
    counts: Array  # of the weights
    means: Float[Array, " m *batch"] | None = None  # of the m rows or cells that are paired

    def equation(self, at: Array, alpha: Array, variance: CorrVariance | None = None) -> PairTerms:
        """Yan and Fine (6) and (9), with D₃ and V₃ taken at `at`."""
        rho, slope_of = jax.linearize(self.correlations, at)
        sums, counts = self.sums, self.counts
        if variance is not None:
            assert self.means is not None
            divisor = variance(rho, self.means[:, None], self.means[None])
            divisor = jnp.where(counts != 0, divisor, 1)
            sums, counts = sums / divisor, counts / divisor
        if rho.shape[-1] == 1:
            sums, counts = sums.sum(-1, keepdims=True), counts.sum(-1, keepdims=True)
        used = counts != 0
        slope = jnp.where(used[None], jax.vmap(slope_of)(jnp.eye(len(at))), 0).reshape(len(at), -1)
        residual = jnp.where(used, sums - counts * self.correlations(alpha), 0)
        score = linalg.few_rows_times(slope, residual.ravel())
        return score, (slope * counts.reshape(1, -1)) @ slope.T


def positive(values: Array, least: float = SINGULAR) -> Array:
    """NaN in place of a pivot that is too small, which marks its matrix as indefinite."""
    return jnp.where(values > least, values, jnp.nan)


class Factor(NamedTuple):
    """R = L Lᵀ for each cluster of a block. Absent rows hold zeros, going in and out."""

    whiten: LinearMap  # L⁻¹v
    solve: LinearMap  # R⁻¹v
    log_det: Float[Array, " #K"]
    inverse_diagonal: Callable[[], Float[Array, "#n #K"]]  # of R⁻¹


@dataclass(frozen=True)
class Structure:
    """A working correlation with `size` parameters α, on the scale of `link`."""

    size: int = 0
    link: ModelLink = IDENTITY

    dense = True  # forms n×n matrices
    reads_means = False  # R depends on the rows' means

    def correlations(self, alpha: Array, layout: Layout, n: int) -> Float[Array, "n n #K"]:
        """The correlation of each pair. The diagonal and absent rows are ignored."""
        raise NotImplementedError

    def frozen(self, widths: Sequence[int], columns: int) -> Self:
        """With a user's functions held as they are now, for blocks of these widths.

        `columns` counts those that the structure reads beside the time.
        """
        return replace(self, link=self.link.frozen())

    def start_totals(self, residuals: Residuals, layout: Layout) -> Array | None:
        """Totals over a block from which `initial_alpha` makes a starting value."""
        return None

    def initial_alpha(self, totals: Array | None) -> Float[Array, " q"]:
        return jnp.zeros(self.size)

    def update(self, equation: Callable[[Array], PairTerms], alpha: Array) -> Array | None:
        """The next α, for a structure that has a surer step than scoring."""
        return None

    @property
    def correlated(self) -> bool:
        """Whether R can differ from the identity."""
        return self.size > 0 or self.dense

    @property
    def shares_corners(self) -> bool:
        """Whether a cluster that lacks its last rows can take a corner of a longer one's factor."""
        return self.dense and not self.reads_means

    def needs_rows_first(self, layout: Layout) -> bool:
        """Whether each cluster's rows must come first, with no absent row between them."""
        return False

    def distinctions(self, layout: Layout) -> list[Values] | None:
        """The arrays by which it tells rows apart, if it can take equal rows as one cell."""
        return None

    def runs(self, layout: Layout, present: np.ndarray) -> Runs | None:
        """On the host: whether the `present` rows are laid out regularly in its cells."""
        return None

    def ranks(self, layout: Layout) -> Values | None:
        """Each row's place in the order of its pairs, if that is not its position."""
        return None

    @property
    def positive_start(self) -> float | None:
        """A value that, in every parameter, gives a valid positive correlation; None if unknown."""
        return None

    def visits_pairs(self, weighted: bool, by_row: bool) -> bool:
        """Whether a fit forms n×n arrays, if it has a V₃ or weights that differ by row."""
        return self.dense or (weighted and self.size > 0)

    @property
    def linear(self) -> bool:
        """Whether one scoring step solves the correlation equation."""
        return False

    def matrix(self, alpha: Array, shrink: Array, layout: Layout, n: int) -> Float[Array, "n n #K"]:
        """R with its correlations times `shrink`, and the identity in absent rows."""
        pair = linalg.both(layout.present(n) > 0) & (shrink > 0)
        off = jnp.where(pair, shrink * self.correlations(alpha, layout, n), 0)
        return jnp.where(jnp.eye(n, dtype=bool)[:, :, None], 1.0, off)

    def root(self, alpha: Array, shrink: Array, layout: Layout, n: int) -> Float[Array, "n n #K"]:
        """L⁻¹, once for each pattern of rows."""
        matrix = self.matrix(alpha, shrink, layout.distinct or layout, n)
        if layout.differs_by_mask and layout.distinct is None and n <= linalg.UNROLLED:
            return linalg.unrolled_inverse_root(matrix, SINGULAR)
        return linalg.inverse_root(matrix, SINGULAR)

    def factor(self, alpha: Array, shrink: Array, layout: Layout, n: int) -> Factor:
        root = self.root(alpha, shrink, layout, n) if layout.root is None else layout.root
        pattern = layout.pattern

        def by_cluster(values: Array) -> Array:
            return values if pattern is None else values[..., pattern]

        def applied(matrices: Array, v: Array) -> Array:
            count = matrices.shape[-1]
            if count == 1 and n > linalg.TINY:
                return jnp.einsum("ij,mjk->mik", matrices[..., 0], v)
            if pattern is not None and count <= FEW_PATTERNS and n > linalg.TINY:
                by_pattern = jnp.einsum("ijp,mjk->pmik", matrices, v)
                return lax.select_n(jnp.broadcast_to(pattern, v.shape), *by_pattern)
            if n > linalg.SMALL:
                return jnp.einsum("ijk,mjk->mik", by_cluster(matrices), v)
            return linalg.times(by_cluster(matrices), v)

        def own(values: Array) -> Array:
            """Without the rows that a cluster lacks and the longest has."""
            return (
                jnp.where(layout.present(n)[None] > 0, values, 0) if layout.is_cut_short else values
            )

        return Factor(
            lambda v: own(applied(root, v)),
            lambda v: applied(linalg.transposed(root), own(applied(root, v))),
            by_cluster(-2 * own(jnp.log(linalg.diagonal(root))[None]).sum((0, 1))),
            lambda: by_cluster(own(linalg.transposed(root) ** 2).sum(1)),
        )

    def excess(self, alpha: Array, layout: Layout, n: int, floor: Array) -> Float[Array, " #K"]:
        """How far each R is past the floor on its eigenvalues: above 1 means too far."""
        matrix = self.matrix(alpha, jnp.ones(()), layout.distinct or layout, n)
        vector = linalg.eigen(matrix)[1][:, 0]
        lowest = (vector * linalg.apply(matrix, vector)).sum(0)
        return (1 - (lowest if layout.pattern is None else lowest[layout.pattern])) / (1 - floor)

    def shrunk(self, alpha: Array, excess: Array) -> tuple[Array, Array]:
        """α and the multiplier of its correlations that bring the excess down to 1."""
        shrink = 1 / jnp.maximum(excess, 1)
        return (alpha * shrink, jnp.ones(())) if self.linear else (alpha, shrink)

    def precedes(self, residuals: Residuals, layout: Layout) -> Bool[Array, "n n #K"]:
        """Each pair once, with its earlier row on the first axis."""
        order = jnp.arange(len(residuals.e))
        return (order[:, None] < order[None])[:, :, None]

    def equation(self, at: Array, alpha: Array, residuals: Residuals, layout: Layout) -> PairTerms:
        """Σ D₃ᵀ(z − ρ) and Σ D₃ᵀD₃ with D₃ taken at `at`: Yan and Fine (6) and (9)."""
        return self.by_pair(at, alpha, residuals, layout)

    def by_pair(self, at: Array, alpha: Array, residuals: Residuals, layout: Layout) -> PairTerms:
        """`equation` as a sum over the pairs, which can each have their own V₃."""
        n, pairs = len(residuals.e), self.precedes(residuals, layout)
        correlations = partial(self.correlations, layout=layout, n=n)
        pooled = residuals.variance is None and jax.eval_shape(correlations, at).shape[-1] == 1
        counts = residuals.counting(layout.present(n)).products(pairs, pooled)
        sums = PairSums(correlations, residuals.products(pairs, pooled), counts, residuals.mean)
        return sums.equation(at, alpha, residuals.variance)

    def moments(self, residuals: Residuals, layout: Layout) -> tuple[Array, Array]:
        """For each parameter, the sum of e_j e_k over its own pairs, and their number."""
        raise NotImplementedError


@dataclass(frozen=True)
class Classes(Structure):
    """A structure in which each pair has one parameter as its correlation, or none."""

    def classes(self, layout: Layout, n: int) -> Int[Array, "n n #K"]:
        """Each pair's parameter; `size` for a pair with zero correlation."""
        raise NotImplementedError

    @property
    def positive_start(self) -> float:
        return POSITIVE

    def correlations(self, alpha: Array, layout: Layout, n: int) -> Array:
        return jnp.append(self.link.inverse(alpha), 0.0)[self.classes(layout, n)]

    def shrunk(self, alpha: Array, excess: Array) -> tuple[Array, Array]:
        inside = self.link.forward(self.link.inverse(alpha) / jnp.maximum(excess, 1))
        return jnp.where(excess > 1, inside, alpha), jnp.ones(())

    def moments(self, residuals: Residuals, layout: Layout) -> tuple[Array, Array]:
        n, pairs = len(residuals.e), self.precedes(residuals, layout)
        classes = self.classes(layout, n)

        def by_class(values: Residuals) -> Array:
            products = values.products(pairs, classes.shape[-1] == 1)
            return jax.ops.segment_sum(products.ravel(), classes.ravel(), self.size + 1)[:-1]

        return by_class(residuals), by_class(residuals.counting(layout.present(n)))

    def equation(self, at: Array, alpha: Array, residuals: Residuals, layout: Layout) -> PairTerms:
        sums, counts = self.moments(residuals, layout)
        slope = self.link.with_slope(at)[1]
        return slope * (sums - counts * self.link.inverse(alpha)), jnp.diag(slope**2 * counts)
