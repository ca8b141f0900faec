"""Clusters as padded, masked tensors.

A `Data` has one `Block` for each size bucket. A block's arrays have a leading axis of
tiles, each small enough for the cache; `Data.map` hands a function one tile at a time.
On the host, every array has one more leading axis: replicates, or 1 if they share it.

Where each tile holds clusters of one design, that design is held once: its last axis has
length 1, and so has that of all that follows from it, such as the means and the information.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from types import ModuleType
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from geejax.tensors import linalg

Values: TypeAlias = Any  # a NumPy array on the host, or a JAX array under a trace


def library(tree: object) -> ModuleType:
    """NumPy for host arrays, and JAX's version of it if any is on a device or traced."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(tree)) else np


@jax.tree_util.register_static
@dataclass(frozen=True)
class Runs:
    """Says that every cluster's rows are so many runs of one length, which a reshape can sum."""

    count: int

    @staticmethod
    def of(group: np.ndarray, present: np.ndarray) -> "Runs | None":
        """If the `present` rows' groups, shaped (..., n, #K), are such runs."""
        n, count = group.shape[-2], int((group * present).max()) + 1
        in_runs = (group == np.arange(n)[:, None] * count // n) | ~present
        return Runs(count) if n % count == 0 and in_runs.all() else None


class Layout(NamedTuple):
    """Where the rows of a block of clusters lie."""

    mask: Bool[Array, " n #K"] | None = None  # None: every row exists
    time: Float[Array, " n #K"] | None = None
    visit: Int[Array, " n #K"] | None = None  # rank among the distinct times; None: the position
    labels: Float[Array, "c n #K"] | None = None  # columns that the structure reads
    pairs: Float[Array, "q n n #K"] | None = None
    pattern: Int[Array, " K"] | None = None  # each cluster's column in `distinct`
    distinct: "Layout | None" = None  # with no `pattern`: the longest, which the others cut short
    root: Float[Array, "n n #K"] | None = None  # L⁻¹ at the current α, if it is already known
    people: Float[Array, " n #K"] | None = None  # how many a row totals, if they are modelled
    means: Float[Array, "*levels rows #K"] | None = None  # at the current β, if R depends on them
    counts: Float[Array, " n #K"] | None = None  # of the equal rows that each stands for; None: one
    runs: Runs | None = None  # of the structure's cells, if those are regular

    @property
    def differs_by_mask(self) -> bool:
        """Whether the clusters are alike but for the rows that they lack, as in a batch."""
        others = jax.tree.leaves((self.time, self.visit, self.labels, self.pairs))
        by_cluster = self.mask is not None and self.mask.shape[-1] > 1
        return by_cluster and all(values.shape[-1] == 1 for values in others)

    @property
    def is_cut_short(self) -> bool:
        """Whether each cluster is the first rows of one layout, and so has a corner of its L⁻¹."""
        return self.distinct is not None and self.pattern is None

    def present(self, n: int) -> Float[Array, " n #K"]:
        return jnp.ones((n, 1)) if self.mask is None else self.mask.astype(float)

    def sizes(self, n: int) -> Float[Array, " n #K"]:
        """How many of the data's rows each place holds."""
        return self.present(n) if self.counts is None else self.counts

    def unit(self, n: int) -> Float[Array, " n #K"]:
        """A vector of ones in the data's rows. A cell's coordinate is its sum over √count."""
        return self.present(n) if self.counts is None else jnp.sqrt(self.counts)

    def visits(self, n: int) -> Int[Array, " n #K"]:
        return jnp.arange(n, dtype=jnp.int32)[:, None] if self.visit is None else self.visit


class DropoutDesign(NamedTuple):
    """The dropout model's design is `constant` plus `slope` times the previous outcome."""

    constant: Float[Array, "d n K"]
    slope: Float[Array, "d n K"] | None = None
    trials: Float[Array, "n K"] | None = None  # turn the outcome back into successes


class Staying(NamedTuple):
    """What the fitted dropout model says of each cluster."""

    weight: Float[Array, "n K"]  # 0 in the missed rows
    score: Float[Array, "d K"]  # weighted, in a basis of its own
    sampling: Float[Array, " K"]  # the cluster's weight apart from dropout


class GivenWeights(NamedTuple):
    """A block's weights as they were before a stacked equation's multiplied them."""

    weight: Float[Array, "#n K"]
    unit: Float[Array, "1 1"]  # by which that equation's were scaled, to keep the mean weight


class Within(NamedTuple):
    """What the equations need of a cell's outcomes, beside their count and their mean."""

    variance: Float[Array, "n K"]  # with the count as its divisor
    trend: Float[Array, "n K"] | None = None  # their covariance with their rank, for MAEE


class Block(NamedTuple):
    """K clusters of up to n rows. An axis #K has length K, or 1 if they share the values."""

    y: Float[Array, "n K"]
    x: Float[Array, "p n #K"]  # the design in the working basis
    layout: Layout
    offset: Float[Array, " n #K"] | None = None
    precision: Float[Array, " n #K"] | None = None
    z: Float[Array, "r n K"] | None = None  # the scale design; None: a constant
    weight: Float[Array, "#n K"] | None = None  # sampling weight times resampling frequency
    dropout: DropoutDesign | None = None  # y is NaN at missed visits until the weights are in
    staying: Staying | None = None  # once they are, this stands in its place
    presence: Float[Array, "n K"] | None = None  # Ω: weights of the residuals, inside V⁻¹
    within: Within | None = None  # if rows are cells; y is then their mean
    given_x: Float[Array, "p n #K"] | None = None  # the user's design, for a user's estimator
    columns: dict[str, dict[str, Float[Array, "*m n K"]]] | None = None  # of each stacked equation
    given_weights: GivenWeights | None = None

    @property
    def as_given(self) -> "Block":
        """Without the weights of any stacked equation."""
        given = self.given_weights
        return self if given is None else self._replace(weight=given.weight, given_weights=None)

    @property
    def weights(self) -> Float[Array, "#n K"]:
        return jnp.ones((1, self.y.shape[-1])) if self.weight is None else self.weight

    @property
    def live(self) -> Bool[Array, "n K"]:
        """The rows that exist and have weight."""
        live = jnp.ones(self.y.shape, bool) if self.layout.mask is None else self.layout.mask
        live = live if self.weight is None else live & (self.weight != 0)
        return jnp.broadcast_to(live, self.y.shape)

    @property
    def alike(self) -> bool:
        """Whether the clusters differ in nothing but their outcomes and their own weights."""
        shared = all(a.shape[-1] == 1 for a in jax.tree.leaves((self.x, self.z, self.layout)))
        return shared and self.y.shape[-1] > 1 and len(self.weights) == 1

    @property
    def seen(self) -> Bool[Array, "n K"]:
        """The live rows that have an outcome."""
        return self.live if self.presence is None else self.live & (self.presence > 0)

    def keep(self, values: Float[Array, "*m #n #K"], fill: Array | float = 0.0) -> Array:
        """`values` in the live rows, and `fill` in the others."""
        if self.layout.mask is None and self.weight is None:
            return values
        live = self.live
        if self.alike and values.shape[-1] == 1:
            live = live.any(-1, keepdims=True)
        shape = jnp.broadcast_shapes(live.shape, values.shape)
        filler = lax.full(shape, fill, jnp.result_type(values, fill))  # `where` is slow to trace
        values = jnp.broadcast_to(values, shape).astype(filler.dtype)
        return lax.select(jnp.broadcast_to(live, shape), values, filler)

    def spread(self, values: Float[Array, "*m #K"]) -> Float[Array, "*m K"]:
        """`values` with a copy for each cluster of what the clusters share."""
        return jnp.broadcast_to(values, (*values.shape[:-1], self.y.shape[-1]))

    def weighted(self, values: Float[Array, "*m #n #K"]) -> Float[Array, "*m #n K"]:
        values = self.spread(values)
        if self.weight is None:
            return values
        return values * jnp.broadcast_to(self.weight, values.shape)

    def counted(self, values: Float[Array, "*m #n #K"]) -> Float[Array, "*m #n #K"]:
        """`values` times the number of the data's rows that each row stands for."""
        count = self.layout.counts
        return (
            values
            if count is None
            else values * count.reshape(*[1] * (values.ndim - 2), *count.shape)
        )

    def by_presence(self, values: Float[Array, "*m #n #K"]) -> Float[Array, "*m #n #K"]:
        """`values` times Ω, the weights that dropout gives the residuals."""
        if self.presence is None:
            return values
        return values * self.presence.reshape(*[1] * (values.ndim - 2), *self.y.shape)

    def pooled(self, values: Float[Array, "*m n #K"]) -> Float[Array, "*m n #K"]:
        """`weighted`, and summed over the clusters at once if they are alike."""
        if not self.alike:
            return self.weighted(values)
        if values.shape[-1] == 1:
            return values * self.weights.sum()
        return self.weighted(values).sum(-1, keepdims=True)

    def project(self, values: Float[Array, " n #K"]) -> Float[Array, " p"]:
        """Xᵀv."""
        if self.x.shape[-1] < values.shape[-1]:
            values = values.sum(-1, keepdims=True)
        return linalg.gram(self.x, values[None])[:, 0]

    def each_cluster(self, function: Callable[["Block"], Any]) -> Any:
        """Call a function on each cluster as a block of one. Clusters come last."""
        whole = self._replace(layout=self.layout._replace(pattern=None, distinct=None, root=None))

        def one(k: Array) -> Any:
            def take(a: Array) -> Array:
                return a if a.shape[-1] == 1 else lax.dynamic_slice_in_dim(a, k, 1, a.ndim - 1)

            return function(jax.tree.map(take, whole))

        return jax.vmap(one, out_axes=-1)(jnp.arange(self.y.shape[-1]))


def _sole_tile(tiles: Sequence[Any]) -> Sequence[Any]:
    return jax.tree.map(lambda a: lax.squeeze(a, [0]), tiles)


class Data(NamedTuple):
    """The design is held as X·basis, with orthogonal columns of mean square 1.

    So units and near-collinearity, as of calendar years, cost the solver no digits.
    """

    blocks: tuple[Block, ...]
    basis: Float[Array, "p p"]  # β = basis · working coefficients
    cobasis: Float[Array, "p p"]  # its inverse
    constant: Float[Array, " p"]  # the working coefficients whose predictor is nearest to 1
    reach: Float[Array, ""]  # the length of the longest row of the working design
    invalid: Bool[Array, ""]  # some value cannot be fitted
    singular: Bool[Array, ""]  # the design's columns are collinear
    fixed_scale: Float[Array, ""] | None = None
    slots: Int[Array, " K"] | None = None  # each cluster's slot, if the tiles are by design
    spare: Float[Array, " p"] | None = None  # 1 for a column of zeros that only fills the shape
    guess: "Params | None" = None  # starting values, with NaN where an equation is to find its own

    @property
    def is_one_tile(self) -> bool:
        """Whether a function of the tiles is called once, and outside any loop."""
        return len(self.blocks) == 1 and len(self.blocks[0].y) == 1

    @property
    def n_coefficients(self) -> Float[Array, ""] | int:
        return len(self.constant) if self.spare is None else (1 - self.spare).sum()

    def filled(self, slope: Float[Array, "p p"]) -> Float[Array, "p p"]:
        """`slope` with a usual diagonal in the spare columns, which have no score and stay at 0."""
        if self.spare is None:
            return slope
        usual = jnp.trace(slope) / self.n_coefficients
        return slope + linalg.identity_like(slope) * (usual * self.spare)[None]

    def map(self, function: Callable[..., Any], *beside: tuple[Any, ...]) -> tuple[Any, ...]:
        """Apply a function to every tile, along with results of earlier maps."""

        def over_tiles(*tiles: Any) -> Any:
            if len(tiles[0].y) > 1 and self.slots is not None:
                return jax.vmap(function)(*tiles)
            if len(tiles[0].y) > 1:
                return lax.map(lambda tile: function(*tile), tiles)
            return jax.tree.map(lambda a: lax.expand_dims(a, [0]), function(*_sole_tile(tiles)))

        return tuple(over_tiles(*tiles) for tiles in zip(self.blocks, *beside, strict=True))

    def total(self, function: Callable[..., Any], *beside: tuple[Any, ...]) -> Any:
        """The sum of a function over the tiles."""
        if self.is_one_tile:
            return function(*_sole_tile([parts[0] for parts in (self.blocks, *beside)]))
        parts = self.map(function, *beside)
        return jax.tree.map(lambda *a: reduce(jnp.add, (part.sum(0) for part in a)), *parts)

    def by_cluster(self, function: Callable[..., Any], *beside: tuple[Any, ...]) -> Any:
        """Join results with clusters last into arrays with every cluster's slot first."""

        def join(*parts: Array) -> Array:
            moved = [jnp.moveaxis(a, -1, 1) for a in parts]
            joined = jnp.concatenate([lax.collapse(a, 0, 2) for a in moved])
            return joined if self.slots is None else jnp.take(joined, self.slots, 0, mode="clip")

        return jax.tree.map(join, *self.map(function, *beside))

    @property
    def n_rows(self) -> Float[Array, ""]:
        """The weighted number of rows."""
        return self.total(
            lambda block: block.weighted(block.counted(block.live.astype(float))).sum()
        )

    @property
    def exists(self) -> Bool[Array, " slots"]:
        return self.by_cluster(lambda block: block.as_given.live.any(0))


# Each equation's parameters under its name, and whatever else it carries from sweep to sweep.
Params = dict[str, Values]


def reweighted(data: Data, frequency: Float[Array, " slots"]) -> Data:
    """The data with each cluster counted `frequency` times."""
    blocks, start = [], 0
    if data.slots is not None:
        frequency = jnp.zeros(data.blocks[0].y[:, 0].size).at[data.slots].set(frequency)
    for block in data.blocks:
        tiles, _, clusters = block.y.shape
        part = frequency[start : start + tiles * clusters].reshape(tiles, 1, clusters)
        weight = part if block.weight is None else part * block.weight
        blocks.append(block._replace(weight=weight))
        start += tiles * clusters
    return data._replace(blocks=tuple(blocks))


def with_spare_columns(data: Data) -> Data:
    """Pad the design to a multiple of 4 columns, so that models share a solver. It has no basis."""
    p = data.basis.shape[-1]
    width = p + -p % 4

    def widened(values: Values, axis: int) -> Values:
        zeros = np.zeros((*values.shape[:axis], width - p, *values.shape[axis + 1 :]))
        return np.concatenate([values, zeros], axis)

    identity: Values = np.eye(width)[None]
    return data._replace(
        blocks=tuple(block._replace(x=widened(block.x, 2)) for block in data.blocks),
        basis=identity,
        cobasis=identity,
        constant=widened(data.constant, 1),
        spare=1 - widened(np.ones((1, p)), 1),
    )


def live_rows(block: Block) -> Bool[np.ndarray, "#R tiles n K"]:
    """`Block.live`, on the host."""
    live = np.ones((1, *block.y.shape[1:]), bool)
    live = live if block.layout.mask is None else live & np.asarray(block.layout.mask)
    return live if block.weight is None else live & (np.asarray(block.weight) != 0)


def occupied(data: Data) -> np.ndarray:
    """Which clusters have rows: one row for each replicate, or one that they share."""
    parts = (np.asarray(live_rows(block).any(2)) for block in data.blocks)
    filled = np.hstack([part.reshape(len(part), -1) for part in parts])
    return filled if data.slots is None else filled[:, np.asarray(data.slots)[0]]


def joined_tiles(tiles: np.ndarray) -> np.ndarray:
    """From (tiles, ..., K) to (..., tiles·K)."""
    return np.concatenate(list(tiles), -1)
