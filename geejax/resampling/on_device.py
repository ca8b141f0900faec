"""One fit again with its clusters counted otherwise: a deletion, or a bootstrap draw."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from geejax.equations import working
from geejax.equations.model import Model
from geejax.solver.loop import Control, Solution, solve
from geejax.solver.rescue import sweep
from geejax.tensors.blocks import Data, Params


def on_user_scale(model: Model, data: Data, theta: Params) -> Float[Array, " d"]:
    return working.flatten(model, theta._replace(mean=data.basis @ theta.mean))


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
