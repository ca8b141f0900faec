"""Passes through a model's equations: their starts, and one sweep of their updates."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from geejax.equations.equation import Sweep, Update
from geejax.equations.model import Model
from geejax.equations.status import Status
from geejax.equations.working import Point
from geejax.tensors.blocks import Data, Params


def guessed(data: Data, usual: Params) -> Params:
    """The usual starting values, but for those that the data's `guess` has."""
    guess = {name: value for name, value in (data.guess or {}).items() if name in usual}
    return usual | {name: jnp.where(jnp.isnan(v), usual[name], v) for name, v in guess.items()}


def started(model: Model, data: Data, start: Params | None) -> tuple[Point, Float[Array, " p"]]:
    """The first point, at `start` if there is one, and the lead's step from its refuge."""
    point, lead = Point(model, data, start or {}), model.lead
    step = jnp.zeros(len(data.constant))
    for equation in model.equations:
        if equation is lead and start is None:
            value, refuge = lead.start_and_refuge(point)
            point = point.moved(**guessed(data, {lead.name: value}))
            step = point.theta[lead.name] - refuge
        elif equation.solved_first or start is None:
            point = point.moved(**guessed(data, jax.tree.map(jnp.asarray, equation.start(point))))
            point = replace(point, data=equation.weigh(point))
    return point, step


def swept(model: Model, point: Point, sweep: Sweep) -> Update:
    """Update each follower, at the earlier ones' new values. The change has an entry for each."""
    changes, caveat = [], jnp.int32(Status.CONVERGED)
    for equation in model.followers:
        point, change, new_caveat = equation.update(point, sweep)
        changes.append(change)
        caveat = jnp.maximum(caveat, new_caveat)
    return Update(point, jnp.array(changes, float), caveat)


def displaced(model: Model, point: Point, floor: Array | None = None) -> Update:
    """An undamped, differentiable update of all of θ. Its fixed points are the estimates."""
    for equation in (equation for equation in model.followers if equation.solved_first):
        point = equation.step(point)
    update = swept(model, point, Sweep(jnp.zeros((), bool), floor))
    return update._replace(point=model.lead.step(update.point))
