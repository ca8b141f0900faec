"""The per-cluster pieces from which every covariance estimator is made.

Each piece is computed when it is first read, inside the compiled kernel. The work is
done in unit coordinates, in which the total slope matrix is the identity and a cluster's
own slope is its leverage. That keeps every result as accurate as the design allows.
"""

import copy
from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from geejax.correlation.local_odds import LocalOdds
from geejax.equations import dropout, maee
from geejax.equations import working as eq
from geejax.equations.model import Model
from geejax.errors import GeeError
from geejax.families.rows import RowTerms
from geejax.inference.corrections import (
    FULL_LEVERAGE,
    Correction,
    WhitenedClusters,
    mancl_derouen,
    plain,
)
from geejax.inference.dropout import Sandwich, terms
from geejax.solver import updates
from geejax.tensors import linalg
from geejax.tensors.blocks import Block, Data, Params

Result = TypeVar("Result")

BLOCKS = {"A": (0, 0), "B": (1, 0), "C": (1, 1), "D": (2, 0), "E": (2, 1), "F": (2, 2)}


class Refits(NamedTuple):
    estimates: Float[Array, "m d"]  # of all parameters, on the user's scale
    ok: Bool[Array, " m"]
    shrunk: Bool[Array, " m"]


class Pieces:
    """One fit's pieces, as JAX arrays with clusters first.

    There may be more slots than clusters: the spare ones hold zeros and are false in
    `exists`. The pieces cover β; those of `joint` and `observed` cover β, γ and α.
    """

    def __init__(
        self, model: Model, data: Data, theta: Params, visits: int = 0, refits: Refits | None = None
    ) -> None:
        self._model, self._data, self._theta = model, dropout.weighted(model, data), theta
        if isinstance(model.structure, LocalOdds):
            self._data = updates.factored(model, self._data, theta)
        self._visits, self._refits = visits, refits
        self._locals: dict[bool, WhitenedClusters] = {}
        self._corrections: dict[Correction, Float[Array, "K p"]] = {}
        self.p: int = len(theta.mean)
        self.r: int = eq.n_scale(model, theta)
        self.q: int = len(theta.corr)

    @cached_property
    def exists(self) -> Bool[Array, " K"]:
        return self._data.exists

    @cached_property
    def n_clusters(self) -> Float[Array, ""]:
        return self.exists.sum().astype(float)

    @cached_property
    def n_obs(self) -> Float[Array, ""]:
        return self._data.total(lambda block: dropout.seen(block).sum()) / self._model.family.places

    @cached_property
    def estimate(self) -> Float[Array, " d"]:
        return self._data.basis @ self._theta.mean

    @cached_property
    def scores(self) -> Float[Array, "K d"]:
        """U_i = DᵀV⁻¹(y − μ). Under dropout, the weighted score less its regression on S_i."""
        if self._sandwich is not None:
            return self._sandwich.scores @ self._coroot
        return self._corrected(plain) @ self._coroot

    @cached_property
    def information(self) -> Float[Array, "K d d"]:
        """F_i = DᵀV⁻¹D, or in the joint pieces the cluster's slope matrix H_i."""
        sandwich = self._sandwich
        leverage = self._each(lambda local: local.leverage) if sandwich is None else sandwich.slopes
        return jnp.einsum("ai,kab,bj->kij", self._coroot, leverage, self._coroot)

    @cached_property
    def bread(self) -> Float[Array, "d d"]:
        """The inverse of the summed information."""
        if self._sandwich is not None:
            return self._root @ self._sandwich.inverse @ self._root.T
        return self._root @ self._root.T

    @cached_property
    def influence(self) -> Float[Array, "K d"]:
        """bread · U_i."""
        return self._corrected(plain) @ self._root.T

    @cached_property
    def deletion(self) -> Float[Array, "K d"]:
        """(F − F_i)⁻¹U_i: to first order, how far the estimate falls without the cluster."""
        return self._corrected(mancl_derouen) @ self._root.T

    @cached_property
    def mask(self) -> Bool[Array, "K n"]:
        return self._by_row(lambda local: dropout.seen(local.block))

    @cached_property
    def residuals(self) -> Float[Array, "K n"]:
        """Pearson residuals (y − μ)√(w/v), in time order."""
        return self._by_row(lambda local: local.rows.pearson * dropout.seen(local.block))

    @cached_property
    def mean(self) -> Float[Array, "K n"]:
        return self._by_row(lambda local: local.block.keep(local.rows.mean))

    @cached_property
    def design(self) -> Float[Array, "K n p"]:
        """The rows of X."""
        x = self._by_row(lambda local: local.block.keep(local.block.x))
        return jnp.swapaxes(x, 1, 2) @ self._data.cobasis

    @property
    def refits(self) -> Float[Array, "m d"]:
        """The refitted estimates: by deleted cluster, or by bootstrap draw."""
        return self._given.estimates[:, : len(self.estimate)]

    @property
    def refit_ok(self) -> Bool[Array, " m"]:
        """False for spare slots and failed refits, whose rows of `refits` hold the estimate."""
        return self._given.ok

    @cached_property
    def joint(self) -> "Pieces":
        """The pieces of all three equations, with the slope matrix of Yan and Fine (A4)."""
        return JointPieces(self, observed=False)

    @cached_property
    def observed(self) -> "Pieces":
        """The same with the full observed Jacobian, in which no block is set to zero."""
        return JointPieces(self, observed=True)

    @cached_property
    def blocks(self) -> dict[str, Float[Array, "K _ _"]]:
        """Each cluster's terms of A to F, signed so that H = [[A,0,0], [−B,C,0], [−D,−E,F]]."""
        ends = (0, self.p, self.p + self.r, self.p + self.r + self.q)
        slope = self.joint.information
        return {
            name: slope[:, ends[i] : ends[i + 1], ends[j] : ends[j + 1]] * (1 if i == j else -1)
            for name, (i, j) in BLOCKS.items()
        }

    @staticmethod
    def solve(a: Float[Array, "*batch d d"], b: Array) -> Array:
        """a⁻¹b for stacks of matrices, and of vectors or matrices. Safe and quick in a batch."""
        right = b[..., None] if b.ndim < a.ndim else b
        batch = jnp.broadcast_shapes(a.shape[:-2], right.shape[:-2])
        stacks = (jnp.broadcast_to(m, (*batch, *m.shape[-2:])) for m in (a, right))
        first, second = (jnp.moveaxis(m, (-2, -1), (0, 1)) for m in stacks)
        solved = jnp.moveaxis(linalg.solve(first, second), (0, 1), (-2, -1))
        return solved[..., 0] if b.ndim < a.ndim else solved

    @property
    def _given(self) -> Refits:
        if self._refits is None:
            raise GeeError(
                'To read refits, wrap the function: geejax.Covariance(f, refits="delete").'
            )
        return self._refits

    def _with(self, refits: Refits | None) -> "Pieces":
        """The same pieces with these refits."""
        own = copy.copy(self)
        own._refits = refits
        for name in ("joint", "observed"):
            vars(own).pop(name, None)
        return own

    def _apart(self) -> "Pieces":
        """A copy for an inner trace, such as a loop's, which what it computes cannot leave."""
        own = self._with(self._refits)
        own._locals, own._corrections = {}, dict(self._corrections)
        return own

    @cached_property
    def _rows(self) -> tuple[RowTerms, ...]:
        return updates.all_rows(self._model, self._data, self._theta)

    @cached_property
    def _working_information(self) -> Float[Array, "p p"]:
        return updates.total_information(self._model, self._data, self._rows, self._theta)

    @cached_property
    def _whitener(self) -> Float[Array, "p p"]:
        return updates.inverse_information(self._working_information)

    @cached_property
    def _root(self) -> Float[Array, "p p"]:
        """From unit coordinates to the user's."""
        return self._data.basis @ self._whitener.T

    @cached_property
    def _coroot(self) -> Float[Array, "p p"]:
        """The inverse of `_root`."""
        return self._whitener @ self._working_information @ self._data.cobasis

    @cached_property
    def _weighted_meat(self) -> Float[Array, "p p"] | None:
        """The scores' covariance under the working model, if sampling weights take it from I."""
        if self._data.blocks[0].weight is None:
            return None
        common = (self._theta, self._whitener, self._root, self._coroot)

        def meat(block: Block, rows: RowTerms) -> Array:
            design = WhitenedClusters(self._model, block, rows, *common).design
            return jnp.einsum("ank,bnk->ab", block.weighted(design), design)

        return self._data.total(meat, self._rows)

    @cached_property
    def _sandwich(self) -> Sandwich | None:
        if self._model.dropout is None:
            return None
        scores, slopes = self._each(terms)
        return Sandwich(dropout.corrected(self._data, scores), slopes)

    def _on_tiles(
        self, function: Callable[[WhitenedClusters], Result], shared: bool = False
    ) -> Callable[[Block, RowTerms], Result]:
        """Unless the function can use what clusters share, it gets a copy for each.

        This reads the cached pieces now: one first read inside a loop could not leave it.
        A lone tile needs no loop, so it is kept, and all estimators trace it once.
        """
        common = (self._theta, self._whitener, self._root, self._coroot, self._weighted_meat)

        def on_tile(block: Block, rows: RowTerms) -> Result:
            narrowest = min(a.shape[-1] for a in jax.tree.leaves((block.x, rows)))
            spread = not shared and narrowest < block.y.shape[-1]
            kept = self._locals if self._data.is_one_tile else {}
            if spread not in kept:
                if spread:
                    block = block._replace(x=block.spread(block.x))
                    rows = jax.tree.map(block.spread, rows)
                kept[spread] = WhitenedClusters(self._model, block, rows, *common, self._visits)
            return function(kept[spread])

        return on_tile

    def _map(self, function: Callable[[WhitenedClusters], Result]) -> tuple[Result, ...]:
        return self._data.map(self._on_tiles(function), self._rows)

    def _each(self, function: Callable[[WhitenedClusters], Result], shared: bool = False) -> Result:
        return self._data.by_cluster(self._on_tiles(function, shared), self._rows)

    def _total(
        self, function: Callable[[WhitenedClusters], Result], shared: bool = False
    ) -> Result:
        return self._data.total(self._on_tiles(function, shared), self._rows)

    def _by_row(self, function: Callable[[WhitenedClusters], Array]) -> Array:
        widest = max(block.y.shape[1] for block in self._data.blocks)

        def widened(local: WhitenedClusters) -> Array:
            values = function(local)
            widths = [(0, 0)] * (values.ndim - 2) + [(0, widest - values.shape[-2]), (0, 0)]
            return jnp.pad(values, widths)

        return self._each(widened)

    def _corrected(self, correction: Correction) -> Float[Array, "K p"]:
        """The scores of the corrected residuals, in unit coordinates."""
        if self._sandwich is not None:
            return self._sandwich.shifts(correction, self._root, self._coroot)
        if correction not in self._corrections:
            scores = self._each(lambda local: correction(local, local.residual), shared=True)
            self._corrections[correction] = scores
        return self._corrections[correction]


class JointPieces(Pieces):
    """Scores and slopes of (β, γ, α), all by autodiff of each cluster's equations."""

    def __init__(self, mean: Pieces, observed: bool) -> None:
        if mean._model.liang_zeger:
            raise GeeError(
                'moments="liang-zeger" has no joint covariance of the scale and correlation. '
                'Use moments="yan-fine".'
            )
        super().__init__(mean._model, mean._data, mean._theta, mean._visits, mean._refits)
        model, theta = self._model, self._theta

        def cluster(block: Block) -> tuple[Array, Array]:
            def scores(flat: Array) -> tuple[Array, Array]:
                moved = eq.unflatten(model, flat, theta)
                value = eq.stacked_scores(model, block, moved, moved if observed else theta)
                return -value, value

            return jax.jacfwd(scores, has_aux=True)(eq.flatten(model, theta))

        self._slopes, own_scores = self._data.by_cluster(lambda b: b.each_cluster(cluster))
        own_scores = self._adjusted_scores() if model.adjusted else own_scores
        self._scores = dropout.corrected(self._data, own_scores)
        total = self._slopes.sum(0)
        idle = jnp.diag(total) == 0  # a correlation with no pairs
        unit = lax.rsqrt(jnp.where(idle, 1, jnp.abs(jnp.diag(total))))
        scaled = total * jnp.outer(unit, unit) + jnp.diag(idle.astype(float))
        self._to_unit = linalg.solve(scaled, jnp.diag(unit), 1e-13)
        self._unit = unit
        others = jnp.eye(self.r + self.q)
        self._basis = jax.scipy.linalg.block_diag(self._data.basis, others)
        self._cobasis = jax.scipy.linalg.block_diag(self._data.cobasis, others)
        self._from_unit = self._basis * unit[None]

    def _adjusted_scores(self) -> Float[Array, "K d"]:
        """Matrix-adjusted equations have these scores, and the slopes of the plain ones."""
        model, theta = self._model, self._theta
        whole = maee.totals(model, self._data, self._rows, theta)

        def cluster(block: Block) -> Array:
            adjust = partial(maee.adjust, model, block, theta=theta, whole=whole)
            return eq.stacked_scores(model, block, theta, theta, adjust)

        return self._data.by_cluster(lambda block: block.each_cluster(cluster))

    @cached_property
    def estimate(self) -> Array:
        return self._basis @ eq.flatten(self._model, self._theta)

    @cached_property
    def scores(self) -> Array:
        return self._scores @ self._cobasis

    @cached_property
    def information(self) -> Array:
        return jnp.einsum("ai,kab,bj->kij", self._cobasis, self._slopes, self._cobasis)

    @cached_property
    def bread(self) -> Array:
        return self._from_unit @ self._to_unit @ self._basis.T

    @cached_property
    def influence(self) -> Array:
        return self._scores @ self._to_unit.T @ self._from_unit.T

    @cached_property
    def deletion(self) -> Array:
        """Yan and Fine (B1)."""
        leverage = (
            jnp.einsum("ia,kab->ibk", self._to_unit, self._slopes) * self._unit[None, :, None]
        )
        right = (self._to_unit @ self._scores.T)[:, None]
        solved = linalg.solve(linalg.identity_like(leverage) - leverage, right, FULL_LEVERAGE)
        return (self._from_unit @ solved[:, 0]).T
