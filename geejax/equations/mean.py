"""The equation of the mean, Σ DᵀV⁻¹(y − μ) = 0, with or without Firth's penalty.

Any weights Ω of the residuals, as under dropout, stand between V⁻¹ and y − μ.
"""

import math
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from geejax.equations.equation import Flag, LeadEquation, Progress
from geejax.equations.status import Cases, Status
from geejax.equations.working import Point, Tile, WorkingModel
from geejax.families.rows import RowTerms
from geejax.tensors import linalg
from geejax.tensors.blocks import Block, Data, Params

SEPARATION = 1e-11  # the mean weight of the rows that move, below which they are separated
FIRTH_SCALE_FLOOR = 0.1  # under complete separation φ → 0, which would erase the penalty


def _score(model: WorkingModel, block: Block, rows: RowTerms, theta: Params) -> Float[Array, " p"]:
    e = model.standardised(block, block.pooled(block.by_presence(rows.pearson)), theta)
    solved = block.keep(model.factor(block, theta).solve(e[None])[0])
    sloped = solved * model.standardised(block, rows.slope, theta)
    return block.project(rows.coupled(sloped[None], back=True)[0])


class Mean(LeadEquation):
    """Yan and Fine's U₁, whose scoring step is their (7)."""

    name = "mean"
    accepts_spare_columns = accepts_cells = True

    def zeros(self, model: WorkingModel, data: Data) -> Params:
        return {"mean": np.zeros(data.basis.shape[-1])}

    def start_and_refuge(self, point: Point) -> tuple[Array, Array]:
        return point.model.family.starting_mean(point.model.link, point.data)

    def scores(self, tile: Tile) -> Array:
        held, shift = tile.held_rows, tile.theta["mean"] - tile.held["mean"]
        residuals = tile.model.family.moved_residuals(tile.block, held, tile.moving_rows, shift)
        return _score(tile.model, tile.block, held._replace(pearson=residuals), tile.held)

    def prepared(self, point: Point) -> tuple[Point, Array, Array]:
        """The unit is the average scale, and a point is valid if every mean is in its range."""
        model, in_range, factored = point.model, jnp.isfinite(point.squares), point.keeping_rows()
        factored.data = model.factored(point.data, point.theta)
        return factored, model.average_scale(point.data, point.theta), in_range

    def total_score(self, point: Point) -> Array:
        return point.total(partial(_score, point.model, theta=point.theta))

    def information(self, point: Point) -> Array:
        return point.information()

    def inverse_slope(self, point: Point) -> Array | None:
        """With Ω the slope is Σ DᵀV⁻¹ΩD, which need not be symmetric."""
        model, theta = point.model, point.theta
        if point.data.blocks[0].presence is None:
            return None

        def slope(block: Block, rows: RowTerms) -> Array:
            design = block.spread(model.scaled_design(block, rows, theta))
            solved = block.keep(model.factor(block, theta).solve(design))
            return linalg.gram(solved, block.weighted(block.by_presence(design)))

        total = point.data.filled(point.total(slope))
        size = jnp.abs(total).max()
        return linalg.solve(total / size, jnp.eye(len(total)), linalg.SINGULAR) / size

    def curvature(self, point: Point) -> Array:
        return jnp.diag(point.keeping_rows(shrink=jnp.zeros(())).information())

    def _can_separate(self, model: WorkingModel) -> bool:
        """Whether estimates can run to infinity as means approach a limit."""
        ends = zip((model.family.lower, model.family.upper), model.link.range, strict=True)
        return model.family.closed and any(a == b and math.isfinite(a) for a, b in ends)

    def conditions(self, point: Point, progress: Progress, tol: Array) -> tuple[Flag, Flag]:
        model, score = point.model, progress.score
        least = 0.7 if model.link.name in ("logit", "log") else 0.1  # of a step under separation
        bounded = not self._can_separate(model) or progress.length * point.data.reach**2 < least**2
        if model.family.mean_range(model.link)[1] == model.family.upper:
            return bounded, True
        # A huge weight at the upper edge would hide a score.
        return bounded, (score * score).sum() < tol**2 * 100 * progress.unit * progress.rows

    def refusals(self, point: Point, is_refit: bool) -> Cases:
        data, family = point.data, point.model.family
        empty = (jnp.asarray(family.lacks_level(data)), Status.EMPTY_LEVEL)
        if is_refit:
            return [empty]
        wrong = data.total(lambda b: (b.live & ~family.admits(b.y)).any().astype(float))
        invalid = data.invalid | (wrong > 0) | ~(data.n_rows > 0)
        return [(invalid, Status.INVALID_DATA), empty, (data.singular, Status.SINGULAR)]

    def diagnose(self, point: Point, progress: Progress) -> Cases:
        if not self._can_separate(point.model):
            return []
        return [((progress.weight < SEPARATION) & ~progress.settled, Status.SEPARATED)]


@dataclass(frozen=True)
class FirthMean(Mean):
    """Adds ½ tr(F⁻¹ ∂F/∂β) to the score, with the scale and the correlation held."""

    scale_is_fixed: bool

    def total_score(self, point: Point) -> Array:
        model, data, theta = point.model, point.data, point.theta

        def information(beta: Array) -> Array:
            moved = theta | {"mean": beta}
            return data.total(lambda b: model.information(b, model.rows(b, moved), theta))

        total, pull_back = jax.vjp(information, theta["mean"])
        root = linalg.inverse_root(data.filled(total), 0.0)
        penalty = pull_back(root.T @ root / 2)[0]
        if not self.scale_is_fixed and model.family.has_events:
            penalty *= jnp.maximum(FIRTH_SCALE_FLOOR / model.average_scale(data, theta), 1)
        return super().total_score(point) + penalty

    def _can_separate(self, model: WorkingModel) -> bool:
        return False

    def qualifier(self, theta: Params) -> str:
        return ", Firth penalty"
