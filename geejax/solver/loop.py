"""The one solver loop.

Each pass evaluates the residuals once, updates γ and α there, and proposes a step in β.
A proposal that leaves the mean's range or overshoots is halved on the next pass. The
correlation is switched on once the independence fit has settled.

Forming F costs more than all the rest, so near the root the plain loop keeps its last F
and corrects the inverse by Broyden's secant update. The damped loop forms F every time,
relaxes its steps by Aitken's rule, and shrinks an indefinite R.
"""

from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from geejax.correlation.local_odds import LocalOdds
from geejax.correlation.odds_ratios import OddsRatios
from geejax.equations import dispersion, dropout, odds_tables
from geejax.equations.model import Model
from geejax.equations.status import Status
from geejax.equations.working import average_scale
from geejax.runtime.runner import BATCH
from geejax.solver import updates
from geejax.tensors import linalg
from geejax.tensors.blocks import Data, Params

Tree = TypeVar("Tree")

SETTLED = 0.1  # a mean squared standardised score per cluster below which F is kept
OVERSHOOT = 25.0  # a step is halved if it multiplies the squared score by more than this
SEPARATION = 1e-11  # the mean weight of the rows that move, below which they are separated
ROUNDING = 1e-29  # squared relative change in β that is only rounding error


class Control(NamedTuple):
    tol: Float[Array, ""]
    max_iter: Int[Array, ""]
    quorum: Float[Array, ""]  # a chunk stops once no more than this share of it is running
    floor: Float[Array, ""]  # on R's eigenvalues, in the damped loop

    @staticmethod
    def of(tol: float, max_iter: int, quorum: float = 0.0, floor: float = 0.0) -> "Control":
        numbers = (np.float64(tol), np.int32(max_iter), np.float64(quorum), np.float64(floor))
        return Control._make(numbers)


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


class _Point(NamedTuple):
    """The equations at the current β."""

    theta: Params  # with γ and α updated there
    nuisance: updates.Nuisance
    phi: Float[Array, ""]  # the average scale, of which the rest is free
    score: Float[Array, " p"]
    bread: Float[Array, "p p"]
    inverse_slope: Float[Array, "p p"]  # the bread, unless the residuals are weighted
    trace: Float[Array, ""]  # of F, where it was formed
    size: Float[Array, ""]  # scoreᵀ·bread·score


class _Proposal(NamedTuple):
    step: Float[Array, " p"]
    secant: Float[Array, "p p"]
    relax: Float[Array, ""]


class _Progress(NamedTuple):
    change: Float[Array, "3"]
    weight: Float[Array, ""]  # the mean weight of the rows that the step moves
    settled: Bool[Array, ""]  # near enough to keep F, and to switch the correlation on
    done: Bool[Array, ""]


class _Counts(NamedTuple):
    clusters: Float[Array, ""]
    rows: Float[Array, ""]


def pick(condition: Array, chosen: Tree, other: Tree) -> Tree:
    return jax.tree.map(partial(lax.select, condition), chosen, other)


def first_status(*cases: tuple[Array, Status]) -> Int[Array, ""]:
    status = jnp.int32(Status.RUNNING)
    for condition, code in reversed(cases):
        status = lax.select(condition, np.int32(code), status)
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


def _init(model: Model, data: Data, start: Params | None) -> _State:
    if start is None:
        theta, constant = updates.starting_values(model, data)
        step = theta.mean - constant
        status = first_status(
            (~updates.outcomes_valid(model, data), Status.INVALID_DATA),
            (~jnp.isfinite(data.reach), Status.SINGULAR),
        )
    else:
        theta, step, status = start, jnp.zeros_like(start.mean), first_status()
    empty = model.family.lacks_level(data) & (status != Status.INVALID_DATA)
    status = jnp.where(empty, jnp.int32(Status.EMPTY_LEVEL.value), status)
    square, change = jnp.zeros((len(step), len(step))), jnp.full(3, jnp.inf, float)
    return _State(
        solution=Solution(theta, status, n_iter=jnp.int32(0), change=change, step=step),
        score=jnp.zeros_like(step),
        bread=square,
        secant=square,
        size=jnp.full((), jnp.inf, float),
        relax=jnp.ones(()),
        independent=jnp.full((), start is None, bool),
        stale=jnp.ones((), bool),
        edge=jnp.int32(0),
    )


def _evaluate(
    model: Model, data: Data, state: _State, floor: Array | None, refresh: Bool[Array, ""]
) -> _Point:
    """F is formed if `refresh`, which a whole chunk shares, and used if this fit's is stale."""
    theta = dispersion.solved(model, data, state.solution.theta)
    rows = updates.all_rows(model, data, theta)
    new = updates.update_nuisance(model, data, rows, theta, state.independent, floor)
    theta = new.theta._replace(shrink=jnp.where(state.independent, 0.0, new.theta.shrink))
    phi = average_scale(model, data, theta.scale)
    data = updates.factored(model, data, theta)
    score = phi * updates.total_score(model, data, rows, theta)

    def fresh() -> tuple[Array, Array]:
        information = phi * updates.total_information(model, data, rows, theta)
        trace = jnp.trace(information)
        if data.spare is not None:  # with no score and this information, they stay at 0
            usual = trace / (1 - data.spare).sum()
            information += linalg.identity_like(information) * (usual * data.spare)[None]
        root = updates.inverse_information(information)
        return _dot(root.T[:, None] * root.T[None], jnp.ones(())), trace

    formed, trace = lax.cond(refresh, fresh, lambda: (state.bread, jnp.zeros(())))
    bread = jnp.where(state.stale, formed, state.bread)
    size = _dot(score, _dot(bread, score))
    inverse = bread
    if model.dropout == "observation":
        inverse = updates.inverse_slope(model, data, rows, theta) / phi
        size = jnp.where(jnp.isfinite(inverse).all(), size, jnp.nan)
    return _Point(
        theta, new, phi=phi, score=score, bread=bread, inverse_slope=inverse, trace=trace, size=size
    )


def _propose(state: _State, point: _Point, damped: bool) -> _Proposal:
    """The step in β."""
    if damped:
        relax = jnp.where(jnp.isfinite(state.size), _aitken(state, point.bread, point.score), 0.5)
        secant = relax * point.inverse_slope
    else:
        relax = state.relax
        corrected = _broyden(state.secant, state.solution.step, state.score - point.score)
        secant = jnp.where(state.stale, point.inverse_slope, corrected)
    return _Proposal(step=_dot(secant, point.score), secant=secant, relax=relax)


def _terminate(
    model: Model, counts: _Counts, reach: Array, tol: Array, point: _Point, proposal: _Proposal
) -> _Progress:
    """The stopping rule. In the working basis, a squared length is a predictor's mean square."""
    beta = point.theta.mean
    length = _dot(proposal.step, proposal.step) / proposal.relax**2
    weight = point.size / (length * counts.rows)
    change = jnp.append(point.size / (point.phi * counts.clusters), point.nuisance.change)
    settled = change[0] < SETTLED
    if model.separable:
        settled &= length * reach**2 < model.separated_step**2
    quiet = change[0] < tol**2
    if (
        model.family.mean_range(model.link)[1] < model.family.upper
    ):  # a huge weight at that edge would hide a score
        quiet &= _dot(point.score, point.score) < tol**2 * 100 * point.phi * counts.rows
    quiet |= point.size <= ROUNDING * _dot(beta, beta) * weight * counts.rows
    quiet &= (point.nuisance.change < jnp.maximum(tol**2, ROUNDING)).all()
    return _Progress(change=change, weight=weight, settled=settled, done=quiet & settled)


def _rejected(state: _State, point: _Point, progress: _Progress) -> Bool[Array, ""]:
    """Whether the last step left the mean's range, overshot, or lost the information."""
    overshot = (point.size > OVERSHOOT * state.size) & ~progress.settled
    lost = ~jnp.isfinite(point.size) & state.independent & jnp.isfinite(state.size)
    return ~point.nuisance.in_range | overshot | lost


def _diagnose(
    model: Model, counts: _Counts, state: _State, point: _Point, progress: _Progress, damped: bool
) -> Int[Array, ""]:
    """The status of an accepted point."""
    beta, finite = point.theta.mean, jnp.isfinite(point.size)
    drifting = model.separable & (progress.weight < SEPARATION) & ~progress.settled
    rounding = 1e3 * ROUNDING * _dot(beta, beta) * point.trace > point.phi * counts.rows
    exact = (point.phi <= updates.TINY_SCALE * 2) | rounding
    done = progress.done & ~state.independent
    return first_status(
        (drifting, Status.SEPARATED),
        (exact & finite & state.stale & (not model.scale_is_fixed), Status.EXACT_FIT),
        (~jnp.isfinite(point.score).all() & ~state.independent, Status.BAD_CORRELATION),
        (~finite, Status.SINGULAR),
        (done & point.nuisance.shrunk, Status.CORRELATION_SHRUNK),
        (done, Status.RESCUED_DAMPING if damped else Status.CONVERGED),
    )


def _forward(
    state: _State, point: _Point, proposal: _Proposal, progress: _Progress, status: Array
) -> _State:
    switch = state.independent & progress.settled
    slow = point.size > 0.5 * state.size
    beta = point.theta.mean + jnp.where(jnp.isfinite(point.size), proposal.step, 0)
    solution = Solution(
        theta=point.theta._replace(mean=beta),
        status=status,
        n_iter=state.solution.n_iter + 1,
        change=progress.change,
        step=proposal.step,
    )
    return _State(
        solution=solution,
        score=point.score,
        bread=point.bread,
        secant=proposal.secant,
        size=jnp.where(switch, jnp.inf, point.size),
        relax=proposal.relax,
        independent=state.independent & ~switch,
        stale=state.independent | ~progress.settled | slow,
        edge=state.edge,
    )


def _halfway_back(state: _State, point: _Point, damped: bool) -> _State:
    last = state.solution
    theta = last.theta._replace(mean=last.theta.mean - last.step / 2)
    return state._replace(
        solution=last._replace(theta=theta, n_iter=last.n_iter + 1, step=last.step / 2),
        relax=state.relax / 2 if damped else state.relax,
        stale=jnp.ones((), bool),
        edge=state.edge + (~point.nuisance.in_range).astype(jnp.int32),
    )


def _with_association(model: Model, data: Data, state: _State) -> tuple[_State, Int[Array, ""]]:
    """Local odds ratios are estimated first. Also the status of any flaw in them."""
    if not isinstance(model.structure, LocalOdds):
        return state, first_status()
    found = odds_tables.estimate(model, model.structure, data)
    solution = state.solution._replace(theta=state.solution.theta._replace(corr=found.alpha))
    return state._replace(solution=solution), first_status(
        (found.negative, Status.NEGATIVE_ASSOCIATION), (found.sparse, Status.SPARSE_TABLE)
    )


def _flawed(model: Model, data: Data, solution: Solution, flaw: Int[Array, ""]) -> Solution:
    """A flaw in the odds ratios decides the status, unless the mean has a plainer one."""
    if not model.structure.reads_means:
        return solution
    if isinstance(model.structure, OddsRatios):
        unbounded = odds_tables.is_unbounded(model.structure, data, solution.theta.corr)
        flaw = first_status((unbounded, Status.SPARSE_TABLE))
    plainer = (Status.SEPARATED, Status.INVALID_DATA, Status.EMPTY_LEVEL, Status.RUNNING)
    kept = jnp.isin(solution.status, np.array(plainer)) | (flaw == Status.RUNNING.value)
    return solution._replace(status=jnp.where(kept, solution.status, flaw))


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
    data = dropout.weighted(model, data)
    counts = _Counts(clusters=data.exists.sum().astype(float), rows=data.n_rows)

    def running(state: _State) -> Bool[Array, ""]:
        solution = state.solution
        return (solution.status == Status.RUNNING.value) & (solution.n_iter < control.max_iter)

    def share(flag: Array) -> Float[Array, ""]:
        return lax.pmean(flag.astype(float), BATCH) if batched else flag.astype(float)

    def step(state: _State) -> _State:
        active = running(state)
        refresh = jnp.ones((), bool) if damped else share(active & state.stale) > 0
        point = _evaluate(model, data, state, control.floor if damped else None, refresh)
        proposal = _propose(state, point, damped)
        progress = _terminate(model, counts, data.reach, control.tol, point, proposal)
        status = _diagnose(model, counts, state, point, progress, damped)
        ahead = _forward(state, point, proposal, progress, status)
        ahead = ahead._replace(stale=ahead.stale | damped)
        new = pick(_rejected(state, point, progress), _halfway_back(state, point, damped), ahead)
        return pick(active, new, state) if batched else new

    state, flaw = _with_association(model, data, _init(model, data, start))
    if batched:  # vmap traces a loop again for each part of its state that turns out to be batched
        state = pick(lax.axis_index(BATCH) >= 0, state, state)
    state = lax.while_loop(lambda state: share(running(state)) > control.quorum, step, state)
    spent = (state.solution.status == Status.RUNNING.value) & ~running(state)
    verdict = first_status(
        (5 * state.edge > jnp.maximum(control.max_iter, 20), Status.BOUNDARY),
        (spent, Status.MAX_ITER),
    )
    solution = state.solution._replace(status=jnp.where(spent, verdict, state.solution.status))
    return _flawed(model, data, solution, flaw)
