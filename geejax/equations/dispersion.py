"""The negative binomial's dispersion κ = 1/θ, which sets the mean squared Pearson residual to 1."""

import math
from dataclasses import dataclass

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from geejax.equations.equation import Equation, Sweep, Update
from geejax.equations.working import Point, Tile
from geejax.families.rows import RowTerms
from geejax.tensors.blocks import Block, Params

STEPS = 50


@dataclass(frozen=True)
class Dispersion(Equation):
    """Σ(ε² − 1) = 0, or 0 if the counts are not overdispersed. It is reported as the scale."""

    spends_coefficients: bool = False  # Σε² is set to N − p, as by Liang and Zeger
    name = "dispersion"
    part = "scale"
    parameters = ("1/theta",)
    accepts_spare_columns = accepts_cells = True

    def start(self, point: Point) -> Params:
        return {"dispersion": jnp.ones(1)}

    def scores(self, tile: Tile) -> Array:
        block = tile.block
        return block.weighted(tile.rows.squares - block.counted(1.0 * block.live)).sum()[None]

    def step(self, point: Point) -> Point:
        """To the root. 1/Σε² is concave and nearly linear in κ, so Newton's steps are sure."""
        poisson, data = point.moved(dispersion=jnp.zeros(1)).rows, point.data
        wanted = data.n_rows - data.n_coefficients * self.spends_coefficients

        def newton(dispersion: Float[Array, ""]) -> Float[Array, ""]:
            def sums(block: Block, rows: RowTerms) -> tuple[Array, Array]:
                inflation = 1 + dispersion * rows.mean
                squares = block.weighted(rows.squares / inflation)
                return squares.sum(), (squares * rows.mean / inflation).sum()

            squares, fall = data.total(sums, poisson)
            new = dispersion + (squares / wanted - 1) * squares / fall
            return jnp.where(new > 0, new, 0)

        def unfinished(state: tuple[Array, Array, Array]) -> Bool[Array, ""]:
            new, old, count = state
            return (jnp.abs(new - old) > 1e-7 * new) & (count < STEPS)

        def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            return lax.stop_gradient(newton(state[0])), state[0], state[2] + 1

        first = lax.stop_gradient(point.theta["dispersion"][0])
        near = lax.while_loop(unfinished, advance, (first, jnp.full((), -1.0, float), jnp.int32(0)))
        return point.moved(dispersion=newton(near[0])[None])

    def update(self, point: Point, sweep: Sweep) -> Update:
        return Update(self.step(point))

    def qualifier(self, theta: Params) -> str:
        kappa = theta["dispersion"][0]
        return f", theta estimated at {1 / kappa if kappa else math.inf:.4g}"
