"""The order in which a model is solved, if it has equations that are stacked on its GEE.

Those that weight the GEE come first, with any that they read. Then come the GEE's own sweeps, and
then the rest, which cannot move the GEE. Each of the two groups is solved jointly.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from geejax.equations.equation import StackedEquation
from geejax.equations.model import FAULT, Model
from geejax.equations.status import Fault, Status, converged
from geejax.equations.working import Point
from geejax.solver import newton
from geejax.solver.loop import Control, Solution, pick
from geejax.solver.rescues import FEW_ITERATIONS, SolverMethod
from geejax.solver.sweeps import guessed
from geejax.tensors.blocks import Data, Params

Group = Sequence[StackedEquation]
Finding = Int[Array, " 2"]  # a `Fault`, and the place among the model's equations of its owner


def _scores(model: Model, group: Group, data: Data, theta: Params) -> newton.Scores:
    """Each cluster's scores, as a function of the group's parameters."""
    rows = data.map(lambda block: [model.rows_of(block, equation) for equation in group])

    def scores(flat: Array) -> Float[Array, "K d"]:
        estimates = model.by_part(data.basis, model.unflatten(flat, theta, group))

        def of_tile(_: object, rows: list) -> Array:
            pairs = zip(group, rows, strict=True)
            return jnp.concatenate([e.cluster_scores(read, estimates) for e, read in pairs])

        return data.by_cluster(of_tile, rows)

    return scores


def _with_checks(model: Model, group: Group, data: Data, theta: Params, found: Finding) -> Finding:
    """The finding, unless an equation proves to be unsound, which may be its very cause."""
    estimates = model.by_part(data.basis, theta)
    for equation in group:
        counts = data.total(lambda block, e=equation: model.faults_of(block, e, estimates))
        for fault, count in counts.items():
            is_due = (found[0] == Fault.NONE.value) | (fault == Fault.PADDING)
            finding = np.array([fault, model.equations.index(equation)], np.int32)
            found = jnp.where(is_due & (count > 0), finding, found)
    return found


def _solved(
    model: Model, group: Group, data: Data, theta: Params, control: Control, start: Params | None
) -> tuple[Params, Finding, Int[Array, ""]]:
    """θ with the group's root, what is wrong with that, and the number of iterations."""
    if not group:
        return theta, jnp.zeros(2, np.int32), jnp.int32(0)
    for equation in group:
        usual = guessed(data, equation.start(Point(model, data, theta)))
        theta = theta | {equation.name: jnp.asarray((start or usual)[equation.name])}
    most = jnp.where(control.patience > 0, control.max_iter, 0)
    scores = _scores(model, group, data, theta)
    root = newton.root(scores, model.flatten(theta, group), control.tol, most)
    owners = np.repeat(
        [model.equations.index(e) for e in group], [len(theta[e.name]) for e in group]
    )
    found = jnp.stack([root.fault, jnp.array(owners, np.int32)[root.culprit]])
    theta = model.unflatten(root.value, theta, group)
    return theta, _with_checks(model, group, data, theta, found), root.n_iter


def _status(fault: Int[Array, ""], control: Control) -> Int[Array, ""]:
    """Unless the user is patient, equations that used up their iterations did as they were told."""
    stopped = (fault == Fault.SPENT.value) & (control.max_iter < FEW_ITERATIONS)
    status = jnp.array([each.status for each in Fault], np.int32)[fault]
    return jnp.where(stopped, np.int32(Status.MAX_ITER), status)


def in_order(
    method: SolverMethod,
    model: Model,
    data: Data,
    control: Control,
    start: Params | None = None,
    batched: bool = False,
) -> Solution:
    """All of the model's equations, with the GEE's solved by `method`."""
    if not model.stacked:
        return method(model, data, control, start, batched)
    theta, early, first_count = _solved(model, model.before, data, {}, control, start)
    is_ready, weighed = early[0] == Fault.NONE.value, model.weighed_by_stacked(data, theta)
    gee = method(model.swept, weighed, control.only_if(is_ready), start, batched)
    is_due = is_ready & converged(gee.status)
    arguments = (data, gee.theta | theta, control.only_if(is_due), start)
    theta, late, last_count = _solved(model, model.after, *arguments)
    theta |= {e.name: jnp.where(is_due, theta[e.name], jnp.nan) for e in model.after}
    found = pick(is_due, late, early)
    is_faulty = (found[0] != Fault.NONE.value) & ~data.invalid
    status = jnp.where(data.invalid, np.int32(Status.INVALID_DATA), gee.status)
    return gee._replace(
        theta=theta | {FAULT: found},
        status=jnp.where(is_faulty, _status(found[0], control), status),
        n_iter=jnp.where(is_due, jnp.maximum(first_count, last_count).clip(gee.n_iter), gee.n_iter),
    )


def following(model: Model, data: Data, theta: Params) -> tuple[Data, Params]:
    """The weighted data and θ, as functions of the data that autodiff can follow."""
    if group := model.before:
        value = newton.stepped(_scores(model, group, data, theta), model.flatten(theta, group))
        theta = model.unflatten(value, theta, group)
    return model.weighed_by_stacked(data, theta), theta
