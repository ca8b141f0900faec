"""The working model of a GEE: its means, and the covariance V = S R S of a cluster's outcomes.

S is diagonal, and holds the standard deviations √(φv/w). R is the working correlation. The model
reads θ's entries "mean" (β, in the working basis), "scale" (γ), "corr" (α), and "shrink", which
multiplies R's correlations. The notation is that of Yan and Fine (2004).
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TypeVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from geejax.correlation.structure import Factor, Structure
from geejax.families.family import Family
from geejax.families.links import ModelLink
from geejax.families.rows import RowTerms
from geejax.tensors import linalg
from geejax.tensors.blocks import Block, Data, Layout, Params

Result = TypeVar("Result")


@dataclass(frozen=True)
class WorkingModel:
    family: Family
    link: ModelLink
    scale_link: ModelLink
    structure: Structure

    def rows(self, block: Block, theta: Params) -> RowTerms:
        return self.family.at(theta).rows(self.link, block, theta["mean"])

    def scale(self, block: Block, gamma: Float[Array, " r"]) -> Float[Array, "#n #K"]:
        """φ: Yan and Fine (3)."""
        if block.z is None:
            return self.scale_link.inverse(gamma)[:, None]
        safe = self.scale_link.forward(jnp.ones(()))
        return self.scale_link.inverse(block.keep(jnp.tensordot(gamma, block.z, 1), safe))

    def average_scale(self, data: Data, theta: Params) -> Float[Array, ""]:
        if data.blocks[0].z is None:
            return self.scale_link.inverse(theta["scale"][0])
        total = data.total(lambda b: b.weighted(b.keep(self.scale(b, theta["scale"]))).sum())
        return total / data.n_rows

    def standardised(self, block: Block, values: Array, theta: Params) -> Float[Array, "n K"]:
        return values * lax.rsqrt(self.scale(block, theta["scale"]))

    def scaled_design(self, block: Block, rows: RowTerms, theta: Params) -> Float[Array, "p n K"]:
        """S⁻¹D, where D = ∂μ/∂β."""
        return rows.coupled(block.x) * self.standardised(block, rows.slope, theta)[None]

    def layout(self, block: Block, theta: Params) -> Layout:
        """With the means, if R depends on them. Clusters with one pattern of rows then differ."""
        layout = block.layout
        if layout.distinct and layout.pattern is None and block.weight is not None:
            longest = layout.distinct._replace(mask=block.live.any(-1, keepdims=True))
            return layout._replace(distinct=longest)  # of the clusters that have weight
        if not self.structure.reads_means:
            return block.layout
        means = self.family.means(self.link, block, theta["mean"])
        return block.layout._replace(means=means, pattern=None, distinct=None)

    def _of_structure(self, block: Block, theta: Params) -> tuple[Array, Array, Layout, int]:
        return theta["corr"], theta["shrink"], self.layout(block, theta), len(block.y)

    def correlation(self, block: Block, theta: Params) -> Float[Array, "n n #K"]:
        return self.structure.matrix(*self._of_structure(block, theta))

    def factor(self, block: Block, theta: Params) -> Factor:
        factor = self.structure.factor(*self._of_structure(block, theta))
        if not self.structure.correlated:
            return factor._replace(whiten=linalg.stored)
        return factor._replace(
            whiten=lambda v: linalg.stored(factor.whiten(linalg.stored(v))),
            solve=lambda v: linalg.stored(factor.solve(linalg.stored(v))),
        )

    def factored(self, data: Data, theta: Params) -> Data:
        """The data with a dense R factored at θ, so that all that follows shares that work."""
        if not self.structure.dense:
            return data
        roots = data.map(lambda block: self.structure.root(*self._of_structure(block, theta)))
        pairs = zip(data.blocks, roots, strict=True)
        blocks = (block._replace(layout=block.layout._replace(root=root)) for block, root in pairs)
        return data._replace(blocks=tuple(blocks))

    def information(self, block: Block, rows: RowTerms, theta: Params) -> Float[Array, "p p"]:
        """F = Σ DᵀV⁻¹D."""
        white = block.keep(self.factor(block, theta).whiten(self.scaled_design(block, rows, theta)))
        return linalg.gram(block.pooled(white), white if block.alike else block.spread(white))


@dataclass
class Point:
    """One data set at one value of θ, with the residuals that all equations share there."""

    model: WorkingModel
    data: Data
    theta: Params

    @cached_property
    def rows(self) -> tuple[RowTerms, ...]:
        return self.data.map(lambda block: self.model.rows(block, self.theta))

    def total(self, function: Callable[[Block, RowTerms], Result]) -> Result:
        return self.data.total(function, self.rows)

    @cached_property
    def squares(self) -> Float[Array, ""]:
        """The weighted sum of the squared Pearson residuals."""
        return self.total(lambda b, rows: linalg.total(b.weighted(b.by_presence(rows.squares))))

    def information(self) -> Float[Array, "p p"]:
        return self.total(partial(self.model.information, theta=self.theta))

    def moved(self, **values: Array) -> "Point":
        """At new values of some parameters."""
        return Point(self.model, self.data, self.theta | values)

    def keeping_rows(self, **values: Array) -> "Point":
        """At new values of parameters on which the residuals do not depend, so those are kept."""
        point = copy.copy(self)
        point.theta = self.theta | values
        return point


@dataclass
class Tile:
    """One tile of clusters, with residuals at θ and their weights DᵀV⁻¹ at `held`.

    So autodiff in θ gives the slope matrix of Yan and Fine's Appendix A.
    """

    model: WorkingModel
    block: Block
    theta: Params
    held: Params
    estimates: Params | None = None  # θ by part, as a fit reports it: for stacked equations

    @cached_property
    def held_rows(self) -> RowTerms:
        return self.model.rows(self.block, self.held)

    @cached_property
    def moving_rows(self) -> RowTerms:
        return self.model.rows(self.block, self.theta)

    @cached_property
    def rows(self) -> RowTerms:
        moving = self.moving_rows
        return self.held_rows._replace(pearson=moving.pearson, within=moving.within)
