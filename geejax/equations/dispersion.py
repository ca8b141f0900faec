"""The negative binomial's 1/θ, which sets the mean squared Pearson residual to 1.

It is carried in the place of the scale, which is then 1.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from geejax.equations import working as eq
from geejax.equations.model import Model
from geejax.families.rows import RowTerms
from geejax.tensors.blocks import Block, Data, Params

STEPS = 50


def solved(model: Model, data: Data, theta: Params) -> Params:
    """θ with the dispersion that suits its β: 0, if the counts are not overdispersed.

    The reciprocal of Σε² is concave and nearly linear in it, so Newton's steps on that are sure.
    """
    if not model.dispersed:
        return theta
    poisson = data.map(lambda block: eq.rows_at(model, block, theta._replace(scale=jnp.zeros(1))))
    wanted = data.n_rows - len(theta.mean) * model.liang_zeger

    def step(dispersion: Float[Array, ""]) -> Float[Array, ""]:
        def sums(block: Block, rows: RowTerms) -> tuple[Array, Array]:
            inflation = 1 + dispersion * rows.mean
            squares = block.weighted(rows.pearson**2 / inflation)
            return squares.sum(), (squares * rows.mean / inflation).sum()

        squares, fall = data.total(sums, poisson)
        new = dispersion + (squares / wanted - 1) * squares / fall
        return jnp.where(new > 0, new, 0)

    def unfinished(state: tuple[Array, Array, Int[Array, ""]]) -> Bool[Array, ""]:
        new, old, count = state
        return (jnp.abs(new - old) > 1e-7 * new) & (count < STEPS)

    def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        return lax.stop_gradient(step(state[0])), state[0], state[2] + 1

    state = (lax.stop_gradient(theta.scale[0]), jnp.full((), -1.0, float), jnp.int32(0))
    near = lax.while_loop(unfinished, advance, state)[0]
    return theta._replace(scale=step(near)[None])
