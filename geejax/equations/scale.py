"""The equation of the scale, Σ D₂ᵀV₂⁻¹(s − φ) = 0, where s is a squared Pearson residual."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from geejax.equations.equation import Equation, Progress, Sweep, Update
from geejax.equations.status import Cases, Status
from geejax.equations.working import Point, Tile, WorkingModel
from geejax.families.rows import RowTerms
from geejax.tensors import linalg
from geejax.tensors.blocks import Block, Data, Params
from geejax.user_functions.frozen import elementwise

TINY_SCALE = 1e-200  # stands in for the zero scale of an exact fit
ROUNDING = 1e-26  # a scale this small beside the squared predictor is rounding error

ScaleVariance = Callable[[Array, Array], Array]  # V₂, of the scale and the mean


def twice_scale(scale: Array, mean: Array) -> Array:
    """V₂ of Yan and Fine."""
    return 2 * scale


def twice_scale_squared(scale: Array, mean: Array) -> Array:
    """The variance of a squared Gaussian residual."""
    return 2 * scale * scale


SCALE_VARIANCES = {"2phi": twice_scale, "2phi^2": twice_scale_squared}


def mean_square(point: Point, spent: Array | int = 0) -> Float[Array, ""]:
    """The mean squared Pearson residual, with `spent` degrees of freedom off its divisor."""
    count = point.data.total(lambda b: b.weighted(b.by_presence(b.counted(1.0 * b.live))).sum())
    return jnp.maximum(point.squares / (count - spent), TINY_SCALE)


@dataclass(frozen=True)
class FixedScale(Equation):
    """Holds φ at the data's `fixed_scale`, or at 1."""

    is_given: bool  # by the user, and not by the family
    name = "scale"
    parameters = ("scale",)
    is_reported = False
    solved_first = accepts_spare_columns = accepts_cells = True

    def start(self, point: Point) -> Params:
        return {"scale": point.data.fixed_scale[None] if self.is_given else jnp.ones(1)}  # type: ignore[index]

    def step(self, point: Point) -> Point:
        return point

    def qualifier(self, theta: Params) -> str:
        return f", scale fixed at {theta['scale'][0]:g}" * self.is_given


@dataclass(frozen=True)
class Scale(Equation):
    """Yan and Fine's U₂. `update` solves a constant φ exactly, and else steps by their (8)."""

    variance: ScaleVariance = twice_scale
    name = "scale"
    accepts_spare_columns = accepts_cells = True

    def frozen(self) -> Self:
        return replace(self, variance=elementwise(self.variance, 2))

    def zeros(self, model: WorkingModel, data: Data) -> Params:
        z = data.blocks[0].z
        return {"scale": np.zeros(1 if z is None else z.shape[-3])}

    def start(self, point: Point) -> Params:
        return {"scale": self.zeros(point.model, point.data)["scale"] + 1}

    def _terms(
        self, model: WorkingModel, block: Block, rows: RowTerms, gamma: Array, held: Array
    ) -> tuple[Float[Array, " r"], Float[Array, "r r"]]:
        """The score, and Σ D₂ᵀV₂⁻¹D₂."""

        def scale(coefficients: Array) -> Array:
            return jnp.broadcast_to(model.scale(block, coefficients), block.y.shape)

        phi, slope_of = jax.linearize(scale, held)
        slope = block.keep(jax.vmap(slope_of)(jnp.eye(len(held))))
        weighted = block.weighted(block.by_presence(slope)) / self.variance(phi, rows.mean)[None]
        excess = rows.squares - block.counted(scale(gamma))
        return linalg.gram(weighted, excess[None])[:, 0], linalg.gram(
            weighted, block.counted(slope)
        )

    def scores(self, tile: Tile) -> Array:
        gamma, held = tile.theta["scale"], tile.held["scale"]
        return self._terms(tile.model, tile.block, tile.rows, gamma, held)[0]

    def linearised(self, point: Point) -> tuple[Array, Array]:
        gamma = point.theta["scale"]
        return point.total(partial(self._terms, point.model, gamma=gamma, held=gamma))

    def _change(self, point: Point) -> Float[Array, " r"]:
        return linalg.solve_positive(*self.linearised(point)[::-1])

    def step(self, point: Point) -> Point:
        return point.keeping_rows(scale=point.theta["scale"] + self._change(point))

    def update(self, point: Point, sweep: Sweep) -> Update:
        """A constant scale has a closed form. A model of it stays constant while warming up."""
        model, data = point.model, point.data
        constant = model.scale_link.forward(mean_square(point)) * _nearest_to_one(data)
        if data.blocks[0].z is None and self.variance in SCALE_VARIANCES.values():
            return Update(point.keeping_rows(scale=constant))
        gamma = jnp.where(sweep.warming_up, constant, point.theta["scale"])
        step = self._change(point.keeping_rows(scale=gamma))

        def relative_change(block: Block) -> Array:
            old, new = (model.scale(block, values) for values in (gamma, gamma + step))
            return block.keep(jnp.broadcast_to(new / old - 1, block.y.shape))

        # Cut the step so that no row's φ falls by more than 90%, or rises more than twentyfold.
        changes = data.map(relative_change)
        fall = jnp.stack([-part.min() for part in changes]).max()
        rise = jnp.stack([jnp.log1p(jnp.minimum(part.max(), 1e300)) for part in changes]).max()
        cut = jnp.maximum(jnp.maximum(fall / 0.9, rise / 3), 1)
        size = sum((jnp.minimum(part, 1) ** 2).sum() for part in changes) / data.n_rows
        gamma = jnp.where(sweep.warming_up, gamma, gamma + step / cut)
        return Update(point.keeping_rows(scale=gamma), size)

    def curvature(self, point: Point) -> Array:
        phi = point.model.average_scale(point.data, point.theta)
        return super().curvature(point) * self.variance(phi, point.rows[0].mean[0, 0, 0]) / phi**2

    def diagnose(self, point: Point, progress: Progress) -> Cases:
        phi, beta = progress.unit, point.theta["mean"]
        rounding = ROUNDING * (beta * beta).sum() * progress.trace > phi * progress.rows
        exact = ((phi <= 2 * TINY_SCALE) | rounding) & jnp.isfinite(progress.norm)
        return [(exact & (progress.trace > 0), Status.EXACT_FIT)]

    def heading(self, model: WorkingModel) -> str:
        return "scale" if model.scale_link.name == "identity" else f"{model.scale_link.name} scale"

    def is_logged(self, model: WorkingModel) -> bool:
        return model.scale_link.name == "log"


def _nearest_to_one(data: Data) -> Float[Array, " r"]:
    """The coefficients of the scale's design whose predictor is nearest to 1 in every row."""
    if data.blocks[0].z is None:
        return jnp.ones(1)

    def normal_equations(block: Block) -> tuple[Array, Array]:
        assert block.z is not None
        z = block.keep(block.z)
        return jnp.einsum("ank,bnk->ab", z, z), z.sum((1, 2))

    return linalg.solve_positive(*data.total(normal_equations))
