"""One fit again with its clusters counted otherwise: a deletion, or a bootstrap draw."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from geejax.engine import equations, updates
from geejax.engine.blocks import Data, Params
from geejax.engine.solver import Control, Solution, solve
from geejax.engine.status import Status
from geejax.model.spec import Model


def sweep(model: Model, data: Data, frequency: Float[Array, " K"], start: Params) -> Solution:
    """One sweep of the three equations."""
    theta = updates.one_sweep(model, data.reweighted(frequency), start)
    finite = jnp.isfinite(jnp.concatenate(theta[:3])).all()
    status = jnp.where(finite, Status.CONVERGED.value, Status.SINGULAR.value).astype(jnp.int32)
    step = theta.mean - start.mean
    return Solution(theta, status, n_iter=jnp.int32(1), change=jnp.zeros(3), step=step)


def on_user_scale(model: Model, data: Data, theta: Params) -> Float[Array, " d"]:
    return equations.flatten(model, theta._replace(mean=data.basis @ theta.mean))


def refit_all(
    model: Model,
    data: Data,
    theta: Params,
    control: Control,
    kind: str,
    frequencies: Float[Array, "m K"] | None,
    batched: bool,
) -> tuple[Float[Array, "m d"], Solution, Bool[Array, " m"]]:
    """The refits by plain scoring, one after another, and which of them are wanted.

    Without `frequencies`, each deletes one cluster.
    """
    exists = data.exists

    def one(index: Array) -> tuple[Array, Solution]:
        deleted = (jnp.arange(len(exists)) != index).astype(float)
        frequency = deleted if frequencies is None else frequencies[index]
        if kind == "sweep":
            solution = sweep(model, data, frequency, theta)
        else:
            solution = solve(model, data.reweighted(frequency), control, theta, batched=batched)
        return on_user_scale(model, data, solution.theta), solution

    wanted = exists if frequencies is None else jnp.ones(len(frequencies), bool)
    estimates, solutions = lax.map(one, jnp.arange(len(wanted)))
    return estimates, solutions, wanted
