"""The last resort: minimise the standardised score by L-BFGS, then polish by Newton.

Scoring, however damped, is repelled by some roots; a minimiser is not. But a minimum
need not be a root, so only the solver's own stopping rule can declare convergence.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from geejax.equations.model import Model
from geejax.equations.status import Status, first_status
from geejax.solver.loop import Control, Solution, pick
from geejax.solver.sweeps import displaced, started
from geejax.tensors import linalg
from geejax.tensors.blocks import Data, Params

POLISH_BELOW = 1e-3  # the squared norm at which Newton's steps take over


class _Iterate(NamedTuple):
    position: Float[Array, " d"]
    value: Float[Array, ""]
    direction: Float[Array, " d"]
    memory: Any  # optax's state
    solution: Solution


def minimise(
    model: Model, data: Data, control: Control, start: Params | None, batched: bool
) -> Solution:
    import optax  # slow to import, and most programs never come here

    first, lead = started(model, data, start)[0], model.lead
    lbfgs, clusters = optax.scale_by_lbfgs(), first.data.exists.sum().astype(float)
    # A typical change in each parameter, so that the norm does not depend on units.
    unit = lax.rsqrt(jnp.concatenate([e.curvature(first) for e in model.reported]) / clusters)
    origin, p = model.flatten(first.theta), len(data.constant)

    def residual(position: Array) -> tuple[Array, tuple[Any, ...]]:
        """Each equation's score times its inverse slope, in typical changes."""
        flat = origin + unit * position
        point = first.moved(**model.unflatten(flat, first.theta))
        new, changes, caveat = displaced(model, point, control.floor)
        moved = (model.flatten(new.theta) - flat) / unit
        return moved, (moved, new.theta, changes, caveat, flat[:p])

    def body(carry: tuple[_Iterate, Array, Array]) -> tuple[_Iterate, Array, Array]:
        best, length, count = carry
        position = best.position + length * best.direction
        jacobian, (moved, theta, changes, caveat, at) = jax.jacfwd(residual, has_aux=True)(position)
        value = moved @ moved
        downhill, memory = lbfgs.update(moved @ jacobian, best.memory, position)
        newton = linalg.solve(jacobian, moved[:, None])[:, 0]
        polish = (value < POLISH_BELOW) | (count > control.max_iter)
        direction = -jnp.where(polish & jnp.isfinite(newton).all(), newton, downhill)
        direction = direction / jnp.maximum(jnp.sqrt(direction @ direction) / 3, 1)

        theta, step = theta | {lead.name: at}, theta[lead.name] - at
        lead_change = jnp.abs(lead.total_score(first.moved(**theta)) @ step) / clusters
        change = jnp.append(lead_change, changes)
        done = (change < control.tol**2).all() & (moved[:p] @ moved[:p] < 1e-6)
        solved = jnp.maximum(caveat, np.int32(Status.RESCUED_LBFGS))
        solution = Solution(theta, jnp.where(done, solved, first_status([])), count, change, step)
        point = _Iterate(position, value, direction, memory, solution)
        better = (value < best.value) & jnp.isfinite(direction).all()
        return pick(better | done, point, best), jnp.where(better, 1.0, length / 3), count + 1

    def unfinished(carry: tuple[_Iterate, Array, Array]) -> Array:
        best, length, count = carry
        running = best.solution.status == Status.RUNNING.value
        return (
            running
            & (length > 1e-7)
            & (count < 2 * jnp.minimum(control.max_iter, control.patience))
        )

    zero, count = jnp.zeros_like(origin), jnp.int32(0)
    change = jnp.full(len(model.equations), jnp.inf, float)
    solution = Solution(first.theta, first_status([]), count, change, zero[:p])
    point = _Iterate(zero, jnp.full((), jnp.inf, float), zero, lbfgs.init(zero), solution)
    return lax.while_loop(unfinished, body, (point, jnp.ones(()), count))[0].solution
