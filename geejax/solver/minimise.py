"""The last resort: minimise the standardised score by L-BFGS, then polish by Newton.

Scoring, however damped, is repelled by some roots; a minimiser is not. But a minimum
need not be a root, so only the solver's own stopping rule can declare convergence.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from geejax.equations import dropout
from geejax.equations import working as eq
from geejax.equations.model import Model
from geejax.equations.status import Status
from geejax.solver import updates
from geejax.solver.loop import Control, Solution, first_status, pick
from geejax.tensors import linalg
from geejax.tensors.blocks import Data, Params

POLISH_BELOW = 1e-3  # the squared norm at which Newton's steps take over


class _Point(NamedTuple):
    position: Float[Array, " d"]
    value: Float[Array, ""]
    direction: Float[Array, " d"]
    memory: Any
    solution: Solution


def _units(model: Model, data: Data, theta: Params) -> Float[Array, " d"]:
    """A typical change in each parameter, so that the norm does not depend on units."""
    rows = updates.all_rows(model, data, theta)
    independent = theta._replace(shrink=jnp.zeros(()))
    slopes = [jnp.diag(updates.total_information(model, data, rows, independent))]
    if not model.scale_is_fixed:
        gamma = theta.scale
        slope = data.total(lambda b, r: eq.scale_equation(model, b, r, gamma, gamma)[1], rows)
        phi = eq.average_scale(model, data, gamma)
        slopes.append(jnp.diag(slope) * model.scale_variance(phi, rows[0].mean[0, 0, 0]) / phi**2)
    if model.structure.size:
        slope = data.total(lambda b, r: eq.corr_equation(model, b, r, theta, theta.corr)[1], rows)
        slopes.append(jnp.maximum(jnp.diag(slope), 1))
    return lax.rsqrt(jnp.concatenate(slopes) / data.exists.sum().astype(float))


def minimise(model: Model, data: Data, control: Control, start: Params) -> Solution:
    import optax  # slow to import, and most programs never come here

    data = dropout.weighted(model, data)
    unit, origin, p = _units(model, data, start), eq.flatten(model, start), len(start.mean)
    lbfgs, clusters = optax.scale_by_lbfgs(), data.exists.sum().astype(float)

    def residual(position: Array) -> tuple[Array, tuple[Array, updates.Nuisance, Array]]:
        """Each block's score times its inverse slope, in typical changes."""
        flat = origin + unit * position
        theta = eq.unflatten(model, flat, start)
        new = updates.displacement(model, data, theta, control.floor)
        moved = (eq.flatten(model, new.theta) - flat) / unit
        return moved, (moved, new, theta.mean)

    def body(carry: tuple[_Point, Array, Array]) -> tuple[_Point, Array, Array]:
        best, length, count = carry
        position = best.position + length * best.direction
        jacobian, (moved, new, beta) = jax.jacfwd(residual, has_aux=True)(position)
        value = moved @ moved
        downhill, memory = lbfgs.update(moved @ jacobian, best.memory, position)
        newton = linalg.solve(jacobian, moved[:, None])[:, 0]
        polish = (value < POLISH_BELOW) | (count > control.max_iter)
        direction = -jnp.where(polish & jnp.isfinite(newton).all(), newton, downhill)
        direction = direction / jnp.maximum(jnp.sqrt(direction @ direction) / 3, 1)

        theta, step = new.theta._replace(mean=beta), new.theta.mean - beta
        score = updates.total_score(model, data, updates.all_rows(model, data, theta), theta)
        change = jnp.append(jnp.abs(score @ step) / clusters, new.change)
        done = (change < control.tol**2).all() & (moved[:p] @ moved[:p] < 1e-6)
        status = first_status(
            (done & new.shrunk, Status.CORRELATION_SHRUNK), (done, Status.RESCUED_LBFGS)
        )
        point = _Point(
            position, value, direction, memory, Solution(theta, status, count, change, step)
        )
        better = (value < best.value) & jnp.isfinite(direction).all()
        return pick(better | done, point, best), jnp.where(better, 1.0, length / 3), count + 1

    def unfinished(carry: tuple[_Point, Array, Array]) -> Array:
        best, length, count = carry
        running = best.solution.status == Status.RUNNING.value
        return running & (length > 1e-7) & (count < 2 * control.max_iter)

    zero, count = jnp.zeros_like(origin), jnp.int32(0)
    solution = Solution(start, first_status(), count, jnp.full(3, jnp.inf, float), zero[:p])
    point = _Point(zero, jnp.full((), jnp.inf, float), zero, lbfgs.init(zero), solution)
    return lax.while_loop(unfinished, body, (point, jnp.ones(()), count))[0].solution
