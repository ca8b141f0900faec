"""The one solver loop.

Each pass evaluates the residuals once, updates the other equations there, and proposes a step in
the lead equation. A proposal that is invalid or overshoots is halved on the next pass. Until the
lead has first settled, the passes are a warm-up, in which the others keep their simplest form.

Forming the lead's information costs more than all the rest, so near the root the plain loop keeps
its last one and corrects the inverse by Broyden's secant update. The damped loop forms it every
time, relaxes its steps by Aitken's rule, and asks the equations to respect `Control.floor`.
"""

from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from geejax.equations.equation import LeadEquation, Progress, Sweep
from geejax.equations.model import Model
from geejax.equations.status import FINAL, Status, first_status
from geejax.equations.working import Point
from geejax.runtime.runner import BATCH
from geejax.solver.sweeps import started, stepped, swept
from geejax.tensors import linalg
from geejax.tensors.arrays import Values
from geejax.tensors.blocks import Data, Params

Tree = TypeVar("Tree")

SETTLED = 0.1  # a mean squared standardised score per cluster below which the information is kept
OVERSHOOT = 25.0  # a step is halved if it multiplies the squared score by more than this
ROUNDING = 1e-29  # a squared relative change that is only rounding error


class Control(NamedTuple):
    tol: Float[Array, ""]
    max_iter: Int[Array, ""]
    quorum: Float[Array, ""]  # a chunk stops once no more than this share of it is running
    floor: Float[Array, ""]  # on a working matrix's eigenvalues, in the damped loop

    @staticmethod
    def of(tol: float, max_iter: int, quorum: float = 0.0, floor: float = 0.0) -> "Control":
        numbers = (np.float64(tol), np.int32(max_iter), np.float64(quorum), np.float64(floor))
        return Control._make(numbers)


class Solution(NamedTuple):
    theta: Params
    status: Int[Values, ""]
    n_iter: Int[Values, ""]
    change: Float[Values, " E"]  # the last squared change of the lead, and then of each follower
    step: Float[Values, " p"]  # the lead's last step


class _State(NamedTuple):
    solution: Solution
    score: Float[Array, " p"]  # this and the next two are in the lead's unit
    bread: Float[Array, "p p"]  # the inverse of the information
    secant: Float[Array, "p p"]  # the matrix that gave the last step
    size: Float[Array, ""]  # scoreᵀ·bread·score at the last accepted point
    relax: Float[Array, ""]  # the share of a full step that the damped loop takes
    warming_up: Bool[Array, ""]
    stale: Bool[Array, ""]  # the information must be formed again
    invalid: Int[Array, ""]  # how many proposals have been


def pick(condition: Array, chosen: Tree, other: Tree) -> Tree:
    return jax.tree.map(partial(lax.select, condition), chosen, other)


def _dot(a: Array, b: Array) -> Array:
    """A product too small to repay a library call."""
    return (a * jnp.broadcast_to(b, a.shape)).sum(-1)


def _broyden(secant: Array, moved: Array, fall: Array) -> Array:
    """The least change to the inverse slope that maps the score's fall to the last step."""
    left, predicted = _dot(secant.T, moved), _dot(secant, fall)
    overlap = _dot(moved, predicted)
    usable = overlap > 0.1 * _dot(moved, moved)
    return secant + jnp.outer(moved - predicted, left * jnp.where(usable, 1 / overlap, 0))


def _aitken(state: _State, bread: Array, score: Array) -> Array:
    """The step length that would have cancelled the score along its last change."""
    fall = state.score - score
    length = state.relax * (state.score @ bread @ fall) / (fall @ bread @ fall)
    return jnp.where(length > 0, jnp.clip(length, 0.02, 1.0), 0.5)


def _init(model: Model, data: Data, start: Params | None) -> tuple[Data, _State]:
    point, step = started(model, data, start)
    refusals = [case for e in model.equations for case in e.refusals(point, start is not None)]
    square, change = (
        jnp.zeros((len(step), len(step))),
        jnp.full(len(model.equations), jnp.inf, float),
    )
    return point.data, _State(
        solution=Solution(point.theta, first_status(refusals), jnp.int32(0), change, step),
        score=jnp.zeros_like(step),
        bread=square,
        secant=square,
        size=jnp.full((), jnp.inf, float),
        relax=jnp.ones(()),
        warming_up=jnp.full((), start is None, bool),
        stale=jnp.ones((), bool),
        invalid=jnp.int32(0),
    )


def _bread(
    lead: LeadEquation, point: Point, unit: Array, state: _State, refresh: Array
) -> tuple[Array, Array]:
    """The inverse information, and its trace if that is new.

    It is formed if `refresh`, which a whole chunk shares, and used if this fit's is stale.
    """

    def fresh() -> tuple[Array, Array]:
        information = unit * lead.information(point)
        root = linalg.regular_inverse_root(point.data.filled(information))
        return _dot(root.T[:, None] * root.T[None], jnp.ones(())), jnp.trace(information)

    kept = (state.bread, jnp.zeros(()))
    return pick(state.stale, lax.cond(refresh, fresh, lambda: kept), kept)


def _secant(
    state: _State, score: Array, bread: Array, inverse: Array, damped: bool
) -> tuple[Array, Array]:
    """The matrix that turns the score into the next step, and the share of a full step that is."""
    if damped:
        relax = jnp.where(jnp.isfinite(state.size), _aitken(state, bread, score), 0.5)
        return relax * inverse, relax
    corrected = _broyden(state.secant, state.solution.step, state.score - score)
    return jnp.where(state.stale, inverse, corrected), state.relax


def _halfway_back(name: str, state: _State, valid: Array, damped: bool) -> _State:
    last = state.solution
    theta = last.theta | {name: last.theta[name] - last.step / 2}
    return state._replace(
        solution=last._replace(theta=theta, n_iter=last.n_iter + 1, step=last.step / 2),
        relax=state.relax / 2 if damped else state.relax,
        stale=jnp.ones((), bool),
        invalid=state.invalid + (~valid).astype(jnp.int32),
    )


def _advance(
    model: Model,
    data: Data,
    counts: tuple[Array, Array],
    control: Control,
    damped: bool,
    state: _State,
    refresh: Array,
) -> _State:
    """One pass. `counts` are of the clusters and the rows."""
    lead, (clusters, rows), tol = model.lead, counts, control.tol
    sweep = Sweep(state.warming_up, control.floor if damped else None)
    others = swept(model, Point(model, data, state.solution.theta), sweep)
    point, unit, valid = lead.prepared(others.point)

    # The lead's next step
    value, score = point.theta[lead.name], unit * lead.score(point)
    bread, trace = _bread(lead, point, unit, state, refresh)
    size, inverse = _dot(score, _dot(bread, score)), lead.inverse_slope(point)
    if inverse is not None:
        size = jnp.where(jnp.isfinite(inverse).all(), size, jnp.nan)
    secant, relax = _secant(
        state, score, bread, bread if inverse is None else inverse / unit, damped
    )
    step, finite = _dot(secant, score), jnp.isfinite(size)

    # The stopping rule. In the working basis, a squared length is a predictor's mean square.
    length, change = _dot(step, step) / relax**2, size / (unit * clusters)
    weight, settled = size / (length * rows), change < SETTLED
    progress = Progress(unit, score, size, trace, length, weight, rows, state.warming_up, settled)
    may_settle, may_stop = lead.conditions(point, progress, tol)
    progress = progress._replace(settled=(settled := settled & may_settle))
    quiet = ((change < tol**2) & may_stop) | (size <= ROUNDING * _dot(value, value) * weight * rows)
    quiet &= jnp.all(others.change < jnp.maximum(tol**2, ROUNDING))
    faults = [case for equation in model.equations for case in equation.diagnose(point, progress)]
    status = first_status([*faults, (~finite, Status.SINGULAR)])
    done = quiet & settled & ~state.warming_up & (status == Status.RUNNING.value)
    solved = np.int32(Status.RESCUED_DAMPING if damped else Status.CONVERGED)
    status = jnp.where(done, jnp.maximum(others.caveat, solved), status)

    # Go on from here, unless the last step was invalid, overshot, or lost the information.
    theta = point.theta | {lead.name: value + jnp.where(finite, step, 0)}
    changes, warmed = jnp.append(change, others.change), state.warming_up & settled
    ahead = state._replace(
        solution=Solution(theta, status, state.solution.n_iter + 1, changes, step),
        score=score,
        bread=bread,
        secant=secant,
        size=jnp.where(warmed, jnp.inf, size),
        relax=relax,
        warming_up=state.warming_up & ~settled,
        stale=state.warming_up | ~settled | (size > 0.5 * state.size) | damped,
    )
    overshot = (size > OVERSHOOT * state.size) & ~settled
    lost = ~finite & state.warming_up & jnp.isfinite(state.size)
    return pick(~valid | overshot | lost, _halfway_back(lead.name, state, valid, damped), ahead)


def _final_status(model: Model, data: Data, control: Control, state: _State) -> Int[Array, ""]:
    theta, status, n_iter, *_ = state.solution
    spent = (status == Status.RUNNING.value) & (n_iter >= control.max_iter)
    pressed = 5 * state.invalid > jnp.maximum(control.max_iter, 20)
    status = jnp.where(
        spent, first_status([(pressed, Status.BOUNDARY), (spent, Status.MAX_ITER)]), status
    )
    if not (cases := [c for e in model.equations for c in e.verdict(Point(model, data, theta))]):
        return status
    verdict = first_status(cases)
    kept = jnp.isin(status, np.array(FINAL)) | (verdict == Status.RUNNING.value)
    return jnp.where(kept, status, verdict)


def solve(
    model: Model,
    data: Data,
    control: Control,
    start: Params | None = None,
    *,
    damped: bool = False,
    batched: bool = False,
) -> Solution:
    """Solve the equations, from `start` or from their own starting values.

    With `batched`, this runs under a vmap named `BATCH`. A member's path never depends on
    the others, but it may be left `RUNNING` when the chunk stops at its quorum.
    """
    data, state = _init(model, data, start)
    counts = (data.exists.sum().astype(float), data.n_rows)

    def running(state: _State) -> Bool[Array, ""]:
        solution = state.solution
        return (solution.status == Status.RUNNING.value) & (solution.n_iter < control.max_iter)

    def share(flag: Array) -> Float[Array, ""]:
        return lax.pmean(flag.astype(float), BATCH) if batched else flag.astype(float)

    def advance(state: _State) -> _State:
        active = running(state)
        refresh = jnp.ones((), bool) if damped else share(active & state.stale) > 0
        new = _advance(model, data, counts, control, damped, state, refresh)
        return pick(active, new, state) if batched else new

    if batched:  # vmap traces a loop again for each part of its state that turns out to be batched
        state = pick(lax.axis_index(BATCH) >= 0, state, state)
    state = lax.while_loop(lambda state: share(running(state)) > control.quorum, advance, state)
    return state.solution._replace(status=_final_status(model, data, control, state))


def solve_one_step(model: Model, data: Data, start: Params) -> Solution:
    """One scoring step of each equation, which counts as converged if it is finite."""
    theta, name = stepped(model, Point(model, data, start)).theta, model.lead.name
    finite = jnp.isfinite(model.flatten(theta)).all()
    status = first_status([(finite, Status.CONVERGED), (~finite, Status.SINGULAR)])
    return Solution(theta, status, jnp.int32(1), jnp.zeros(0), theta[name] - start[name])
