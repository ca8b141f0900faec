"""The one sandwich. It knows only each cluster's stacked scores U_i and slopes H_i."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from geejax.equations.working import Tile
from geejax.inference import corrections, whitened
from geejax.inference.corrections import Correction
from geejax.inference.whitened import FULL_LEVERAGE, WhitenedClusters, WhitenedFit
from geejax.tensors import linalg
from geejax.tensors.blocks import Block, Params


@dataclass
class Sandwich:
    """Scores and slopes in working coordinates, from which `basis` leads to the user's."""

    fit: WhitenedFit
    basis: Float[Array, "d d"]
    cobasis: Float[Array, "d d"]  # its inverse
    terms: Callable[[WhitenedFit], tuple[Float[Array, "K d"], Float[Array, "K d d"]]]

    @cached_property
    def scores_and_slopes(self) -> tuple[Array, Array]:
        scores, slopes = self.terms(self.fit)
        for equation in self.fit.model.equations:
            scores = equation.corrected(self.fit.data, scores)
        return scores, slopes

    @cached_property
    def _unit(self) -> Float[Array, " d"]:
        """Scales H to a unit diagonal. A parameter that has no slope is left as it is."""
        diagonal = abs(jnp.diag(self.scores_and_slopes[1].sum(0)))
        return lax.rsqrt(jnp.where(diagonal == 0, 1, diagonal))

    @cached_property
    def _scaled(self) -> Float[Array, "d d"]:
        total, unit = self.scores_and_slopes[1].sum(0), self._unit
        return total * jnp.outer(unit, unit) + jnp.diag((total == 0).all(1).astype(float))

    @cached_property
    def inverse(self) -> Float[Array, "d d"]:
        """H⁻¹, where H = ΣH_i."""
        return self._unit[:, None] * linalg.solve(self._scaled, jnp.diag(self._unit), 1e-13)

    def _deletions(self) -> Float[Array, "K d"]:
        """(H − H_i)⁻¹U_i: Yan and Fine (B1). By way of H⁻¹H_i, an uncentred design loses digits.

        A leverage is full if it leaves a pivot far below H's least, or one of mere rounding.
        """
        (scores, slopes), unit = self.scores_and_slopes, self._unit
        both = jnp.outer(unit, unit)
        size = jnp.clip(abs(self.inverse / both).max(), 1, FULL_LEVERAGE / linalg.SINGULAR)
        rest = size * (self._scaled[:, :, None] - jnp.moveaxis(slopes, 0, -1) * both[:, :, None])
        right = (scores * unit[None]).T[:, None]
        return linalg.solve(rest, right, FULL_LEVERAGE)[:, 0].T * (size * unit)[None]

    def shifts(self, correction: Correction) -> Float[Array, "K d"]:
        """How far each cluster moves the estimate. β alone has a quicker `WhitenedSandwich`."""
        (scores, slopes), inverse = self.scores_and_slopes, self.inverse
        if correction is corrections.plain:
            return scores @ inverse.T
        if correction is corrections.mancl_derouen:
            return self._deletions()
        assert correction is corrections.fay_graubard  # the others rest on the working model
        leverage = jnp.einsum("ai,kab,ib->ki", self.cobasis, slopes, self.basis @ inverse.T)
        inflated = whitened.bounded_inflation(leverage) * (scores @ self.cobasis)
        return inflated @ self.basis @ inverse.T

    def moves(self, correction: Correction) -> Float[Array, "K d"]:
        """The shifts, in the user's coordinates."""
        return self.shifts(correction) @ self.basis.T

    def covariance(self, correction: Correction) -> Float[Array, "d d"]:
        moves = self.moves(correction)
        return moves.T @ moves


class WhitenedSandwich(Sandwich):
    """The lead equation's sandwich when its slope is the information, so that H is the identity.

    A correction can then act on the residuals, and clusters with one design share its work.
    """

    @cached_property
    def inverse(self) -> Array:
        return jnp.eye(len(self.basis))

    def shifts(self, correction: Correction) -> Array:
        of_tiles = partial(self.fit.each, lambda c: correction(c, c.residual), shared=True)
        return self.fit.cached(correction, of_tiles)


@dataclass
class StackedSandwich(Sandwich):
    """The lead equation's sandwich under estimated weights: its corner of their joint `stack`."""

    stack: Sandwich

    @cached_property
    def scores_and_slopes(self) -> tuple[Array, Array]:
        return self.shifts(corrections.plain), self.terms(self.fit)[1]

    def shifts(self, correction: Correction) -> Array:
        return self.stack.shifts(correction)[:, : len(self.basis)]


def _terms_with_weights(fit: WhitenedFit) -> tuple[Array, Array]:
    """Of β, in unit coordinates, and then of the equations that weight it, which do not read β."""
    model, theta, p = fit.model, fit.theta, len(fit.root)

    def of_tile(clusters: WhitenedClusters) -> tuple[Array, Array]:
        block, residual = clusters.block, clusters.scaled(clusters.rows.pearson)
        by_row = linalg.stored(block.keep(clusters.solved_design * residual[None]))

        def scores(flat: Array) -> tuple[Array, Array]:
            estimates = model.by_part(fit.data.basis, model.unflatten(flat, theta, model.before))
            own = [e.cluster_scores(model.rows_of(block, e), estimates) for e in model.before]
            weight = linalg.stored(model.reweighed(block, estimates).weights)
            value = jnp.vstack(linalg.stored([(by_row * weight[None]).sum(1), *own]))
            return value, value

        flat = model.flatten(theta, model.before)
        along = partial(jax.jvp, scores, (flat,), has_aux=True)
        _, slopes, value = jax.vmap(along, out_axes=(None, 1, None))((-jnp.eye(len(flat)),))
        in_beta = jnp.pad(linalg.stored(clusters.leverage), [(0, len(value) - p), (0, 0), (0, 0)])
        return linalg.stored((value, jnp.concatenate([in_beta, slopes], 1)))

    return fit.each(of_tile)


def _with_others(basis: Float[Array, "p p"], size: int) -> Float[Array, "d d"]:
    return jax.scipy.linalg.block_diag(basis, jnp.eye(size - len(basis)))


def of_lead(fit: WhitenedFit) -> Sandwich:
    """The sandwich of the equation for β alone, in unit coordinates."""
    model, terms = fit.model, lambda fit: fit.each(WhitenedClusters.score_and_slope)
    if model.before:
        size = len(model.flatten(fit.theta, [model.lead, *model.before]))
        root, coroot = (_with_others(basis, size) for basis in (fit.root, fit.coroot))
        stack = Sandwich(fit, root, coroot, _terms_with_weights)
        return StackedSandwich(fit, fit.root, fit.coroot, terms, stack)
    return (Sandwich if model.weights else WhitenedSandwich)(fit, fit.root, fit.coroot, terms)


def _stacked_terms(observed: bool, fit: WhitenedFit) -> tuple[Array, Array]:
    model, theta = fit.model, fit.theta
    adjustments = [adjust for e in model.equations if (adjust := e.adjustment(fit.point))]

    def tile_at(block: Block, moved: Params) -> Tile:
        estimates = model.by_part(fit.data.basis, moved) if model.stacked else {}
        held = moved if observed else theta
        return Tile(model, model.reweighed(block, estimates), moved, held, estimates)

    def stacked(tile: Tile) -> Float[Array, " d"]:
        return jnp.concatenate([equation.scores(tile) for equation in model.reported])

    def of_cluster(block: Block) -> tuple[Array, Array]:
        def scores(flat: Array) -> tuple[Array, Array]:
            value = stacked(tile_at(block, model.unflatten(flat, theta)))
            return -value, value

        slopes, value = jax.jacfwd(scores, has_aux=True)(model.flatten(theta))
        tile = tile_at(block, theta)
        for adjust in adjustments:
            tile.rows = adjust(block, tile.rows)
        return stacked(tile) if adjustments else value, slopes

    return fit.data.by_cluster(lambda block: block.each_cluster(of_cluster))


def of_all(fit: WhitenedFit, observed: bool) -> Sandwich:
    """The sandwich of all reported equations, by autodiff. DᵀV⁻¹ is held unless `observed`."""
    fit.model.require_joint()
    size = len(fit.model.flatten(fit.theta))
    basis, cobasis = (_with_others(each, size) for each in (fit.data.basis, fit.data.cobasis))
    return Sandwich(fit, basis, cobasis, partial(_stacked_terms, observed))
