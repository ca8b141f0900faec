"""The one solver loop.

Each pass evaluates the residuals once, updates γ and α there, and proposes a step in β.
A proposal that leaves the mean's range or overshoots is halved on the next pass. The
correlation is switched on once the independence fit has settled.

Forming F costs more than all the rest, so near the root the plain loop keeps its last F
and corrects the inverse by Broyden's secant update. The damped loop forms F every time,
relaxes its steps by Aitken's rule, and shrinks an indefinite R.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from geejax.engine import updates
from geejax.engine.blocks import Data, Params
from geejax.engine.equations import average_scale
from geejax.engine.status import Status
from geejax.model.spec import Model

BATCH = "replicate"  # the name of the vmapped axis
SETTLED = 0.1  # a mean squared standardised score per cluster below which F is kept
OVERSHOOT = 25.0  # a step is halved if it multiplies the squared score by more than this
SEPARATION = 1e-11  # the mean weight of the rows that move, below which they are separated
ROUNDING = 1e-29  # squared relative change in β that is only rounding error


class Control(NamedTuple):
    tol: Float[Array, ""]
    max_iter: Int[Array, ""]
    quorum: Float[Array, ""]  # a chunk stops once no more than this share of it is running
    floor: Float[Array, ""]  # on R's eigenvalues, in the damped loop


class Solution(NamedTuple):
    theta: Params
    status: Int[Array, ""]
    n_iter: Int[Array, ""]
    change: Float[Array, "3"]  # the last squared change in the mean, scale and correlation
    step: Float[Array, " p"]  # the last step in β, in the working basis


class _State(NamedTuple):
    solution: Solution
    score: Float[Array, " p"]  # this and the next two are free of the average scale
    bread: Float[Array, "p p"]
    secant: Float[Array, "p p"]
    size: Float[Array, ""]  # scoreᵀ·bread·score at the last accepted point
    relax: Float[Array, ""]
    independent: Bool[Array, ""]
    stale: Bool[Array, ""]  # F must be formed again
    edge: Int[Array, ""]  # how many proposals have left the mean's range


def pick(condition: Array, chosen: Any, other: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def first_status(*cases: tuple[Array, Status]) -> Int[Array, ""]:
    status = jnp.int32(Status.RUNNING.value)
    for condition, code in reversed(cases):
        status = jnp.where(condition, jnp.int32(code.value), status)
    return status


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


def _advance(
    model: Model, data: Data, control: Control, state: _State, damped: bool, refresh: Array
) -> _State:
    last, clusters = state.solution, data.exists.sum().astype(float)
    beta = last.theta.mean
    rows = updates.all_rows(model, data, beta)
    new = updates.update_nuisance(
        model, data, rows, last.theta, state.independent, control.floor if damped else None
    )
    theta = new.theta._replace(shrink=jnp.where(state.independent, 0.0, new.theta.shrink))
    phi = average_scale(model, data, theta.scale)
    data = updates.factored(model, data, theta)
    score = phi * updates.total_score(model, data, rows, theta)

    def fresh() -> tuple[Array, Array]:
        information = phi * updates.total_information(model, data, rows, theta)
        root = updates.inverse_information(information)
        return _dot(root.T[:, None] * root.T[None], jnp.ones(())), jnp.trace(information)

    formed, trace = lax.cond(refresh, fresh, lambda: (state.bread, jnp.zeros(())))
    bread = jnp.where(state.stale, formed, state.bread)
    size = _dot(score, _dot(bread, score))
    if damped:
        relax = jnp.where(jnp.isfinite(state.size), _aitken(state, bread, score), 0.5)
        secant = relax * bread
    else:
        relax = state.relax
        secant = jnp.where(
            state.stale, bread, _broyden(state.secant, last.step, state.score - score)
        )
    step = _dot(secant, score)

    # In the working basis, a vector's squared length is the mean square of its predictor.
    length = _dot(step, step) / relax**2
    weight = size / (length * data.n_rows)
    noise = ROUNDING * _dot(beta, beta) * weight * data.n_rows
    change = jnp.append(size / (phi * clusters), new.change)
    settled = change[0] < SETTLED
    if model.separable:
        settled &= length * data.reach**2 < model.separated_step**2
    quiet = change[0] < control.tol**2
    if model.mean_range[1] < model.family.upper:  # a huge weight at that edge would hide a score
        quiet &= _dot(score, score) < control.tol**2 * 100 * phi * data.n_rows
    quiet |= size <= noise
    quiet &= (new.change < jnp.maximum(control.tol**2, ROUNDING)).all()
    done = quiet & settled & ~state.independent

    finite = jnp.isfinite(size)
    overshot = (size > OVERSHOOT * state.size) & ~settled
    halve = ~new.in_range | overshot | (~finite & state.independent & jnp.isfinite(state.size))
    drifting = model.separable & (weight < SEPARATION) & ~settled
    exact = (phi <= updates.TINY_SCALE * 2) | (
        1e3 * ROUNDING * _dot(beta, beta) * trace > phi * data.n_rows
    )
    status = first_status(
        (halve, Status.RUNNING),
        (drifting, Status.SEPARATED),
        (exact & finite & state.stale & (not model.scale_is_fixed), Status.EXACT_FIT),
        (~jnp.isfinite(score).all() & ~state.independent, Status.BAD_CORRELATION),
        (~finite, Status.SINGULAR),
        (done & new.shrunk, Status.CORRELATION_SHRUNK),
        (done, Status.RESCUED_DAMPING if damped else Status.CONVERGED),
    )
    switch = state.independent & settled
    slow = size > 0.5 * state.size
    n_iter, edge = last.n_iter + 1, state.edge + (~new.in_range).astype(jnp.int32)
    ahead = _State(
        Solution(
            theta._replace(mean=beta + jnp.where(finite, step, 0)), status, n_iter, change, step
        ),
        score,
        bread,
        secant,
        jnp.where(switch, jnp.inf, size),
        relax,
        state.independent & ~switch,
        damped | state.independent | ~settled | slow,
        edge,
    )
    back = state._replace(
        solution=last._replace(
            theta=last.theta._replace(mean=beta - last.step / 2), n_iter=n_iter, step=last.step / 2
        ),
        relax=state.relax / 2 if damped else state.relax,
        stale=jnp.ones((), bool),
        edge=edge,
    )
    return pick(halve, back, ahead)


def solve(
    model: Model,
    data: Data,
    control: Control,
    start: Params | None = None,
    *,
    damped: bool = False,
    batched: bool = False,
) -> Solution:
    """Solve the equations from `start`, or from the independence fit.

    With `batched`, this runs under a vmap named `BATCH`. A member's path never depends on
    the others, but it may be left `RUNNING` when the chunk stops at its quorum.
    """
    if start is None:
        theta, constant = updates.starting_values(model, data)
        step = theta.mean - constant
        status = first_status(
            (~updates.outcomes_valid(model, data), Status.INVALID_DATA),
            (~jnp.isfinite(data.reach), Status.SINGULAR),
        )
    else:
        theta, step, status = start, jnp.zeros_like(start.mean), first_status()
    square, zero = jnp.zeros((len(step), len(step))), jnp.int32(0)
    state = _State(
        Solution(theta, status, zero, jnp.full(3, jnp.inf, float), step),
        jnp.zeros_like(step),
        square,
        square,
        jnp.full((), jnp.inf, float),
        jnp.ones(()),
        jnp.full((), start is None, bool),
        jnp.ones((), bool),
        zero,
    )

    def running(state: _State) -> Array:
        solution = state.solution
        return (solution.status == Status.RUNNING.value) & (solution.n_iter < control.max_iter)

    def share(flag: Array) -> Array:
        return lax.pmean(flag.astype(float), BATCH) if batched else flag.astype(float)

    def body(state: _State) -> _State:
        active = running(state)
        refresh = jnp.ones((), bool) if damped else share(active & state.stale) > 0
        new = _advance(model, data, control, state, damped, refresh)
        return pick(active, new, state) if batched else new

    state = lax.while_loop(lambda s: share(running(s)) > control.quorum, body, state)
    spent = (state.solution.status == Status.RUNNING.value) & ~running(state)
    verdict = first_status(
        (5 * state.edge > jnp.maximum(control.max_iter, 20), Status.BOUNDARY),
        (spent, Status.MAX_ITER),
    )
    return state.solution._replace(status=jnp.where(spent, verdict, state.solution.status))
