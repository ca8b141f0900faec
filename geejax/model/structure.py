"""What a working correlation must supply, and the dense default for everything else.

Arrays keep clusters on the last axis, where the CPU vectorises. An axis of length 1
there means that all clusters share the values.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from geejax import linalg
from geejax.model.links import IDENTITY, ModelLink

SINGULAR = 1e-8  # a correlation matrix with a pivot this small counts as indefinite
FEW_PATTERNS = 4  # up to here, applying every pattern to every cluster beats a gather

PairVariance = Callable[[Array], Array]


class Layout(NamedTuple):
    """Where the rows of a block of clusters lie."""

    mask: Bool[Array, " n #K"] | None = None  # None: every row exists
    time: Float[Array, " n #K"] | None = None
    visit: Int[Array, " n #K"] | None = None  # rank among the distinct times; None: the position
    labels: Float[Array, "c n #K"] | None = None  # columns that the structure reads
    pairs: Float[Array, "q n n #K"] | None = None
    pattern: Int[Array, " K"] | None = None  # each cluster's column in `distinct`
    distinct: "Layout | None" = None
    root: Float[Array, "n n #K"] | None = None  # L⁻¹ at the current α, if it is already known

    def present(self, n: int) -> Float[Array, " n #K"]:
        return jnp.ones((n, 1)) if self.mask is None else self.mask.astype(float)

    def visits(self, n: int) -> Int[Array, " n #K"]:
        return jnp.arange(n, dtype=jnp.int32)[:, None] if self.visit is None else self.visit


class Factor(NamedTuple):
    """R = L Lᵀ for each cluster of a block. Absent rows hold zeros, going in and out."""

    whiten: Callable[[Float[Array, "m n K"]], Float[Array, "m n K"]]  # L⁻¹v
    solve: Callable[[Float[Array, "m n K"]], Float[Array, "m n K"]]  # R⁻¹v
    log_det: Float[Array, " #K"]
    inverse_diagonal: Callable[[], Float[Array, "#n #K"]]  # of R⁻¹


def pair_products(
    values: Float[Array, " n #K"], weight: Float[Array, "1 K"], pooled: bool
) -> Float[Array, "n n #K"]:
    """Weighted products over the pairs j < k, summed over the clusters if `pooled`."""
    weighted = values * weight
    if pooled:
        every = jnp.broadcast_to(values, weighted.shape)
        products = linalg.gram(weighted[:, None], every[:, None])[:, :, None]
    else:
        products = weighted[:, None] * values[None]
    order = jnp.arange(len(values))
    return jnp.where((order[:, None] < order[None])[:, :, None], products, 0)


@dataclass(frozen=True)
class Structure:
    """A working correlation with `size` parameters α, on the scale of `link`."""

    size: int = 0
    link: ModelLink = IDENTITY

    dense: ClassVar[bool] = True  # forms n×n matrices
    ordered: ClassVar[bool] = False  # needs each cluster's rows first, in time order

    def correlations(self, alpha: Array, layout: Layout, n: int) -> Float[Array, "n n #K"]:
        """The correlation of each pair. The diagonal and absent rows are ignored."""
        raise NotImplementedError

    def start(self, e: Float[Array, "n K"], layout: Layout, weight: Array) -> Array | None:
        """Totals over a block from which `first` makes a starting value."""
        return None

    def first(self, totals: Array | None) -> Float[Array, " q"]:
        return jnp.zeros(self.size)

    @property
    def correlated(self) -> bool:
        """Whether R can differ from the identity."""
        return self.size > 0 or self.dense

    @property
    def linear(self) -> bool:
        """Whether one scoring step solves the correlation equation."""
        return False

    def matrix(self, alpha: Array, shrink: Array, layout: Layout, n: int) -> Float[Array, "n n #K"]:
        """R with its correlations times `shrink`, and the identity in absent rows."""
        present = layout.present(n) > 0
        pair = present[:, None] & present[None] & (shrink > 0)
        off = jnp.where(pair, shrink * self.correlations(alpha, layout, n), 0)
        return jnp.where(jnp.eye(n, dtype=bool)[:, :, None], 1.0, off)

    def root(self, alpha: Array, shrink: Array, layout: Layout, n: int) -> Float[Array, "n n #K"]:
        """L⁻¹, once for each pattern of rows."""
        matrix = self.matrix(alpha, shrink, layout.distinct or layout, n)
        return linalg.inverse_root(matrix, SINGULAR)

    def factor(self, alpha: Array, shrink: Array, layout: Layout, n: int) -> Factor:
        root = self.root(alpha, shrink, layout, n) if layout.root is None else layout.root
        pattern = layout.pattern

        def by_cluster(values: Array) -> Array:
            return values if pattern is None else values[..., pattern]

        def times(matrices: Array, v: Array) -> Array:
            count = matrices.shape[-1]
            if count == 1 and n > linalg.TINY:
                return jnp.einsum("ij,mjk->mik", matrices[..., 0], v)
            if pattern is not None and count <= FEW_PATTERNS and n > linalg.TINY:
                every = jnp.einsum("ijp,mjk->pmik", matrices, v)
                return lax.select_n(jnp.broadcast_to(pattern, v.shape), *every)
            own = by_cluster(matrices)
            if n > linalg.SMALL:
                return jnp.einsum("ijk,mjk->mik", own, v)
            return (own[None] * v[:, None]).sum(2)

        return Factor(
            lambda v: times(root, v),
            lambda v: times(jnp.swapaxes(root, 0, 1), times(root, v)),
            by_cluster(-2 * jnp.log(linalg.diagonal(root)).sum(0)),
            lambda: by_cluster((root * root).sum(0)),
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

    def equation(
        self,
        at: Array,
        alpha: Array,
        e: Float[Array, "n K"],
        layout: Layout,
        weight: Float[Array, "1 K"],
    ) -> tuple[Float[Array, " q"], Float[Array, "q q"]]:
        """Σ D₃ᵀ(z − ρ) and Σ D₃ᵀD₃ with D₃ taken at `at`: Yan and Fine (6) and (9)."""
        return self.weighted_equation(at, alpha, e, layout, weight, None)

    def weighted_equation(
        self,
        at: Array,
        alpha: Array,
        e: Float[Array, "n K"],
        layout: Layout,
        weight: Float[Array, "1 K"],
        variance: PairVariance | None,
    ) -> tuple[Float[Array, " q"], Float[Array, "q q"]]:
        """`equation` over all pairs, with V₃ the `variance` of their correlations."""
        n = len(e)
        rho, slope_of = jax.linearize(lambda a: self.correlations(a, layout, n), at)
        pooled = variance is None and rho.shape[-1] == 1
        z = pair_products(e, weight, pooled)
        counts = pair_products(layout.present(n), weight, pooled)
        used = counts > 0
        slope = jnp.where(used[None], jax.vmap(slope_of)(jnp.eye(self.size)), 0)
        weighted = slope if variance is None else slope / jnp.where(used, variance(rho), 1)[None]
        residual = jnp.where(used, z - counts * self.correlations(alpha, layout, n), 0)
        return (
            jnp.tensordot(weighted, residual, 3),
            jnp.einsum("aijk,bijk->ab", weighted * counts[None], slope),
        )

    def moments(
        self, e: Float[Array, "n K"], layout: Layout, weight: Float[Array, "1 K"]
    ) -> tuple[Float[Array, " q"], Float[Array, " q"]]:
        """For each parameter, the sum of e_j e_k over its own pairs, and their number."""
        raise NotImplementedError


@dataclass(frozen=True)
class Classes(Structure):
    """A structure in which each pair has one parameter as its correlation, or none."""

    def classes(self, layout: Layout, n: int) -> Int[Array, "n n #K"]:
        """Each pair's parameter; `size` for a pair with zero correlation."""
        raise NotImplementedError

    def correlations(self, alpha: Array, layout: Layout, n: int) -> Array:
        return jnp.append(self.link.inverse(alpha), 0.0)[self.classes(layout, n)]

    def shrunk(self, alpha: Array, excess: Array) -> tuple[Array, Array]:
        inside = self.link.forward(self.link.inverse(alpha) / jnp.maximum(excess, 1))
        return jnp.where(excess > 1, inside, alpha), jnp.ones(())

    def moments(self, e: Array, layout: Layout, weight: Array) -> tuple[Array, Array]:
        classes = self.classes(layout, len(e))

        def by_class(values: Array) -> Array:
            products = pair_products(values, weight, classes.shape[-1] == 1)
            return jax.ops.segment_sum(products.ravel(), classes.ravel(), self.size + 1)[:-1]

        return by_class(e), by_class(layout.present(len(e)))

    def equation(
        self, at: Array, alpha: Array, e: Array, layout: Layout, weight: Array
    ) -> tuple[Array, Array]:
        sums, counts = self.moments(e, layout, weight)
        slope = self.link.with_slope(at)[1]
        return slope * (sums - counts * self.link.inverse(alpha)), jnp.diag(slope**2 * counts)
