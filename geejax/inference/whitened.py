"""A solved fit in unit coordinates, in which GEE is least squares with orthonormal columns.

With V = L Lᵀ and the bread B = root·rootᵀ, the design is Q = L⁻¹D·root and the residual r = L⁻¹e.
The total information is then the identity, and a cluster's own is its leverage. That keeps every
result as accurate as the design allows. Each quantity is computed when it is first read.
"""

import copy
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from geejax.correlation.structure import Factor, positive
from geejax.equations.model import Model
from geejax.equations.working import Point
from geejax.families.rows import RowTerms
from geejax.tensors import linalg
from geejax.tensors.blocks import Block, Data, Params

Result = TypeVar("Result")
OfTile = Callable[["WhitenedClusters"], Result]

FULL_LEVERAGE = 1e-9  # 1 − leverage below this is taken as 0
FAY_GRAUBARD_BOUND = 0.75
ROUNDING = 1e-15  # of a coefficient's variance under the working model


def products(a: Float[Array, "i n K"], b: Float[Array, "j n K"]) -> Float[Array, "i j K"]:
    """a bᵀ for each cluster."""
    if len(a) * len(b) > linalg.SMALL**2:
        return jnp.einsum("ink,jnk->ijk", a, b)
    return (a[:, None] * b[None]).sum(2)


@dataclass
class WhitenedClusters:
    """One tile of clusters at the estimates. Where they have one design, arrays may be shared."""

    fit: "WhitenedFit"
    block: Block
    rows: RowTerms

    @cached_property
    def factor(self) -> Factor:
        return self.fit.model.factor(self.block, self.fit.theta)

    @cached_property
    def row_by_time(self) -> Int[Array, "T K"]:
        """Each cluster's row at each distinct time, or n if it has none."""
        n, clusters = self.block.y.shape
        place = jnp.where(self.block.live, self.block.layout.visits(n), self.fit.visits)
        grid = jnp.full((self.fit.visits, clusters), n).at[place, jnp.arange(clusters)[None]]
        return grid.set(jnp.arange(n)[:, None], mode="drop")

    def weighted(self, values: Array) -> Array:
        """The values times the root of the sampling weight."""
        weight = self.block.weight
        if weight is None:
            return values
        values = self.block.spread(values)
        return values * jnp.broadcast_to(jnp.sqrt(weight), values.shape)

    def scaled(self, values: Float[Array, "n K"]) -> Float[Array, "n K"]:
        return self.fit.model.standardised(self.block, values, self.fit.theta)

    @cached_property
    def scaled_design(self) -> Float[Array, "p n K"]:
        """S⁻¹D·root."""
        design = self.rows.coupled(linalg.mix(self.fit.whitener, self.block.x))
        return linalg.reused(design * self.scaled(self.rows.slope)[None])

    @cached_property
    def solved_design(self) -> Float[Array, "p n K"]:
        """R⁻¹S⁻¹D·root."""
        return linalg.reused(self.factor.solve(self.scaled_design))

    @cached_property
    def unweighted_design(self) -> Float[Array, "p n K"]:
        return linalg.reused(self.factor.whiten(self.scaled_design))

    @cached_property
    def design(self) -> Float[Array, "p n K"]:
        return self.weighted(self.unweighted_design)

    @cached_property
    def residual(self) -> Float[Array, "n K"]:
        return linalg.reused(
            self.weighted(self.factor.whiten(self.scaled(self.rows.pearson)[None])[0])
        )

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
        flipped = linalg.transposed(self.design)
        return products(flipped, flipped) if self.is_short else self.leverage

    def scores(self, r: Float[Array, "n K"]) -> Float[Array, "p K"]:
        """Qᵀr."""
        return linalg.apply(self.design, r)

    def score_and_slope(self) -> tuple[Float[Array, "p K"], Float[Array, "p p K"]]:
        """U_i = DᵀV⁻¹Ωe and H_i = DᵀV⁻¹ΩD, where Ω holds any weights of the residuals."""
        block, design = self.block, self.scaled_design
        if block.presence is None:
            return self.scores(self.residual), self.leverage
        gain = block.weighted(block.by_presence(block.keep(self.solved_design)))
        return linalg.apply(gain, self.scaled(self.rows.pearson)), products(gain, design)

    def through(self, function: Callable[[Array], Array], r: Array) -> Float[Array, "p K"]:
        """f(QᵀQ)Qᵀr = Qᵀf(QQᵀ)r, where `function` multiplies by f(hat)."""
        return self.scores(function(r)) if self.is_short else function(self.scores(r))

    @cached_property
    def spectrum(self) -> linalg.Spectrum:
        return linalg.eigen(self.hat)

    def spectral(self, function: Callable[[Array], Array], r: Array) -> Float[Array, "p K"]:
        """Qᵀf(I − H_i)r, where `function` is f on the eigenvalues."""

        def of_leverage(values: Array) -> Array:
            return function(positive(1 - values, FULL_LEVERAGE))

        return self.through(lambda v: linalg.matrix_function(of_leverage, self.spectrum, v), r)

    @cached_property
    def complement_root(self) -> Float[Array, "m m K"]:
        """L⁻¹, where LLᵀ = I − hat."""
        return linalg.inverse_root(linalg.identity_like(self.hat) - self.hat, FULL_LEVERAGE)

    @cached_property
    def complement_half(self) -> Float[Array, "m m K"]:
        """(I − hat)^(−½)."""
        return linalg.inverse_square_root(linalg.identity_like(self.hat) - self.hat, FULL_LEVERAGE)

    @cached_property
    def fay_graubard_scale(self) -> Float[Array, "p K"]:
        """The diagonal of Fay and Graubard's C_i."""
        left, right = (jnp.tensordot(m, self.design, 1) for m in (self.fit.coroot.T, self.fit.root))
        return bounded_inflation((left * right).sum(1))


def bounded_inflation(leverage: Array) -> Array:
    return lax.rsqrt(1 - jnp.minimum(FAY_GRAUBARD_BOUND, leverage))


class WhitenedFit:
    """A model and its data at θ̂. `visits` counts the distinct times, if rows are pooled by them."""

    def __init__(self, model: Model, data: Data, theta: Params, visits: int = 0) -> None:
        data = model.weighed(data, theta)
        if model.structure.reads_means:  # R then costs more than all the rest, so it is kept
            data = model.factored(data, theta)
        self.model, self.data, self.theta, self.visits = model, data, theta, visits
        self.point = Point(model, data, theta)
        self.kept: dict[Hashable, Any] = {}  # objects that compute more as they are read

    def apart(self) -> "WhitenedFit":
        """A copy for an inner trace, such as a loop's, whose cached values must not leave it."""
        fit = copy.copy(self)
        fit.point = self.point.keeping_rows()
        fit.kept = {key: value for key, value in self.kept.items() if isinstance(value, jax.Array)}
        return fit

    def cached(self, key: Hashable, make: Callable[[], Result]) -> Result:
        if key not in self.kept:
            self.kept[key] = make()
        return self.kept[key]

    @cached_property
    def exists(self) -> Bool[Array, " K"]:
        return self.data.exists

    @cached_property
    def information(self) -> Float[Array, "p p"]:
        """ΣDᵀV⁻¹D, in the working basis."""
        return self.point.information()

    @cached_property
    def whitener(self) -> Float[Array, "p p"]:
        """From the working basis to unit coordinates."""
        return linalg.regular_inverse_root(self.information)

    @cached_property
    def root(self) -> Float[Array, "p p"]:
        """From unit coordinates to the user's."""
        return self.data.basis @ self.whitener.T

    @cached_property
    def coroot(self) -> Float[Array, "p p"]:
        """The inverse of `root`."""
        return self.whitener @ self.information @ self.data.cobasis

    @property
    def rounding(self) -> Float[Array, "p p"]:
        """A covariance of β below which all is rounding error, as when every score cancels."""

        def make() -> Array:
            scale = self.model.average_scale(self.data, self.theta)
            mean_square = self.point.squares / (scale * self.data.n_rows)
            return ROUNDING * mean_square * self.root @ self.root.T

        return self.cached("rounding", make)

    @cached_property
    def meat(self) -> Float[Array, "p p"] | None:
        """The scores' covariance under the working model, if sampling weights take it from I."""
        if self.data.blocks[0].weight is None:
            return None
        _ = self.whitener  # a value that is first cached inside the loop could not leave it

        def of_tile(block: Block, rows: RowTerms) -> Array:
            design = WhitenedClusters(self, block, rows).design
            return jnp.einsum("ank,bnk->ab", block.weighted(design), design)

        return self.point.total(of_tile)

    def _on_tiles(self, function: OfTile[Result], shared: bool = False) -> Callable[..., Result]:
        """The function, on a block and its rows. Unless `shared`, each cluster gets its own arrays.

        A lone tile needs no loop, so it is kept, and all estimators trace it once.
        """
        _ = self.root, self.coroot, self.meat  # first cached inside a loop, they could not leave it

        def on_tile(block: Block, rows: RowTerms) -> Result:
            narrowest = min(a.shape[-1] for a in jax.tree.leaves((block.x, rows)))
            spread = not shared and narrowest < block.y.shape[-1]

            def tile() -> WhitenedClusters:
                if not spread:
                    return WhitenedClusters(self, block, rows)
                x, terms = jax.tree.map(block.spread, (block.x, rows))
                return WhitenedClusters(self, block._replace(x=x), terms)

            is_lone = self.data.is_one_tile
            return function(self.cached(("tile", spread), tile) if is_lone else tile())

        return on_tile

    def map(self, function: OfTile[Result]) -> tuple[Result, ...]:
        """The function's values for each block, with its tiles first."""
        return self.data.map(self._on_tiles(function), self.point.rows)

    def each(self, function: OfTile[Result], shared: bool = False) -> Result:
        """The function's values for all clusters, with the clusters first."""
        return self.data.by_cluster(self._on_tiles(function, shared), self.point.rows)

    def total(self, function: OfTile[Result], shared: bool = False) -> Result:
        return self.point.total(self._on_tiles(function, shared))
