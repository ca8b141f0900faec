"""Corrections of a cluster's residuals for its leverage.

With V = L Lᵀ and B = root·rootᵀ, the design Q = L⁻¹D·root and the residual r = L⁻¹e turn
GEE into least squares with orthonormal columns. A correction is a linear map from r to
the cluster's score in those coordinates.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from geejax.correlation.structure import Factor
from geejax.equations import working as eq
from geejax.equations.model import Model
from geejax.families.rows import RowTerms
from geejax.tensors import linalg
from geejax.tensors.blocks import Block, Params

FULL_LEVERAGE = 1e-9  # 1 − leverage below this is taken as 0
FAY_GRAUBARD_BOUND = 0.75
NULL = 1e-10  # under a leverage of 1, an eigenvalue below this is taken as 0


def products(a: Float[Array, "i n K"], b: Float[Array, "j n K"]) -> Float[Array, "i j K"]:
    """a bᵀ for each cluster."""
    if len(a) * len(b) > linalg.SMALL**2:
        return jnp.einsum("ink,jnk->ijk", a, b)
    return (a[:, None] * b[None]).sum(2)


@dataclass
class WhitenedClusters:
    """One tile of clusters at the estimates. Those given to a correction may share arrays."""

    model: Model
    block: Block
    rows: RowTerms
    theta: Params
    whitener: Float[Array, "p p"]  # working basis to unit coordinates
    root: Float[Array, "p p"]
    coroot: Float[Array, "p p"]
    meat: Float[Array, "p p"] | None = None  # with sampling weights w, ΣQᵀwQ over all clusters
    visits: int = 0  # the number of distinct times, if rows are pooled by them

    @cached_property
    def factor(self) -> Factor:
        return eq.factor_at(self.model, self.block, self.theta)

    @cached_property
    def row_by_time(self) -> Int[Array, "T K"]:
        """Each cluster's row at each distinct time, or n if it has none."""
        n, clusters = self.block.y.shape
        place = jnp.where(self.block.live, self.block.layout.visits(n), self.visits)
        grid = jnp.full((self.visits, clusters), n).at[place, jnp.arange(clusters)[None]]
        return grid.set(jnp.arange(n)[:, None], mode="drop")

    def weighted(self, values: Array) -> Array:
        """Times the root of the sampling weight."""
        weight = self.block.weight
        if weight is None:
            return values
        values = self.block.spread(values)
        return values * jnp.broadcast_to(jnp.sqrt(weight), values.shape)

    def scaled(self, values: Float[Array, "n K"]) -> Float[Array, "n K"]:
        return eq.standardised(self.model, self.block, values, self.theta.scale)

    @cached_property
    def scaled_design(self) -> Float[Array, "p n K"]:
        """S⁻¹D·root."""
        design = self.rows.coupled(linalg.mix(self.whitener, self.block.x))
        return design * self.scaled(self.rows.slope)[None]

    @cached_property
    def unweighted_design(self) -> Float[Array, "p n K"]:
        return self.factor.whiten(self.scaled_design)

    @cached_property
    def design(self) -> Float[Array, "p n K"]:
        return self.weighted(self.unweighted_design)

    @cached_property
    def residual(self) -> Float[Array, "n K"]:
        return self.weighted(self.factor.whiten(self.scaled(self.rows.pearson)[None])[0])

    @cached_property
    def leverage(self) -> Float[Array, "p p K"]:
        """QᵀQ, which has the nonzero eigenvalues of the hat matrix H_i."""
        return products(self.design, self.design)

    @cached_property
    def is_short(self) -> bool:
        return self.design.shape[1] < self.design.shape[0]

    @cached_property
    def hat(self) -> Float[Array, "m m K"]:
        """The smaller of QᵀQ and QQᵀ."""
        flipped = jnp.swapaxes(self.design, 0, 1)
        return products(flipped, flipped) if self.is_short else self.leverage

    def through(self, function: Callable[[Array], Array], r: Array) -> Float[Array, "p K"]:
        """f(QᵀQ)Qᵀr = Qᵀf(QQᵀ)r, where `function` multiplies by f(hat)."""
        return plain(self, function(r)) if self.is_short else function(plain(self, r))

    @cached_property
    def spectrum(self) -> linalg.Spectrum:
        return linalg.eigen(self.hat)

    def spectral(self, function: Callable[[Array], Array], r: Array) -> Float[Array, "p K"]:
        """`through`, for a function of 1 − leverage."""

        def of_leverage(values: Array) -> Array:
            return function(jnp.where(1 - values > FULL_LEVERAGE, 1 - values, jnp.nan))

        return self.through(lambda v: linalg.matrix_function(of_leverage, self.spectrum, v), r)

    @cached_property
    def complement_root(self) -> Float[Array, "m m K"]:
        return linalg.inverse_root(linalg.identity_like(self.hat) - self.hat, FULL_LEVERAGE)

    @cached_property
    def fay_graubard_scale(self) -> Float[Array, "p K"]:
        """The diagonal of C_i."""
        left, right = (jnp.tensordot(m, self.design, 1) for m in (self.coroot.T, self.root))
        return bounded_inflation((left * right).sum(1))


def bounded_inflation(leverage: Array) -> Array:
    return lax.rsqrt(1 - jnp.minimum(FAY_GRAUBARD_BOUND, leverage))


Correction = Callable[[WhitenedClusters, Float[Array, "n K"]], Float[Array, "p K"]]


def plain(local: WhitenedClusters, r: Array) -> Array:
    return linalg.apply(local.design, r)


def mancl_derouen(local: WhitenedClusters, r: Array) -> Array:
    """(I − H_i)⁻¹: Mancl and DeRouen (6)."""
    root = local.complement_root
    return local.through(lambda v: linalg.apply(jnp.swapaxes(root, 0, 1), linalg.apply(root, v)), r)


def kauermann_carroll(local: WhitenedClusters, r: Array) -> Array:
    """The principal root of (I − H_i)⁻¹."""
    return local.spectral(lax.rsqrt, r)


def fay_graubard(local: WhitenedClusters, r: Array) -> Array:
    scores = local.coroot.T @ plain(local, r)
    return local.root.T @ (local.fay_graubard_scale * scores)


def bell_mccaffrey(local: WhitenedClusters, r: Array) -> Array:
    """The symmetric A with AΩA = V, where Ω is the residuals' covariance under the working model.

    That is A = L(LᵀΩL)^(−½)Lᵀ. Without sampling weights Ω = V − D B Dᵀ, so with the `metric`
    G = LᵀL it takes the whitened residual to (G(I − QQᵀ)G)^(−½)G r. Where a cluster has leverage
    1, the root is that of the Moore–Penrose inverse (Pustejovsky and Tipton 2018).
    """
    block, n = local.block, len(r)
    spread = 1 / local.scaled(local.rows.root)
    spread = spread / block.keep(spread).max(0, keepdims=True).clip(min=1e-300)
    matrix = eq.matrix_at(local.model, block, local.theta)
    columns = block.keep(jnp.broadcast_to(matrix, (n, n, r.shape[1])))
    low = local.factor.whiten(columns) * block.keep(spread)[:, None]  # L, as L⁻¹R = Lᵀ
    flipped = jnp.swapaxes(low, 0, 1)
    metric = products(flipped, flipped)
    absent = linalg.identity_like(metric) * (linalg.diagonal(metric) == 0)[None].astype(float)
    inner = products(metric, metric) - _explained(local, metric) + absent
    regular = linalg.diagonal(local.complement_root).sum(0, keepdims=True) > 0

    def inverse_root(values: Array) -> Array:
        return jnp.where(regular | ~(values < NULL), lax.rsqrt(values), 0)

    weight = local.weighted(jnp.ones_like(r))
    unweighted = r / jnp.where(weight > 0, weight, 1)
    lifted = linalg.apply(metric, unweighted)
    solved = linalg.matrix_function(inverse_root, linalg.eigen(inner), lifted)
    return plain(local, local.weighted(solved))


def _explained(local: WhitenedClusters, metric: Float[Array, "n n K"]) -> Float[Array, "n n K"]:
    """What fitting takes from the covariance of the whitened residuals, between two metrics."""

    def lifted(design: Array) -> Array:
        return jnp.swapaxes(products(design, metric), 0, 1)

    own = lifted(local.unweighted_design)
    if local.meat is None:
        return products(own, own)
    fitted = linalg.mix(local.meat, local.unweighted_design)
    half = products(own, lifted(local.weighted(local.design) - fitted / 2))
    return half + jnp.swapaxes(half, 0, 1)
