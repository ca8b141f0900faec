"""The one solver loop.

Each pass evaluates the residuals once, updates the other equations there, and proposes a step in
the lead equation, which is β's. A proposal that is invalid or overshoots is halved on the next
pass. Until the lead has first settled, the others warm up: they keep their simplest form.

Forming the lead's information costs more than all the rest, so near the root the plain loop keeps
its last one and corrects the inverse by Broyden's secant update. The damped loop forms it every
time, relaxes its steps by Aitken's rule, and asks the equations to respect `Control.floor`.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from geejax.equations.equation import Progress, Sweep, Update
from geejax.equations.model import Model
from geejax.equations.status import FINAL, Status, first_status, is_at_floor
from geejax.equations.working import Point
from geejax.runtime.runner import BATCH
from geejax.solver.sweeps import started, swept
from geejax.tensors import linalg
from geejax.tensors.blocks import Data, Params, Values

Tree = TypeVar("Tree")

SETTLED = 0.1  # a mean squared standardised score per cluster below which the information is kept
OVERSHOOT = 25.0  # a step is halved if it multiplies the squared score by more than this
ROUNDING = 1e-29  # a squared relative change that is only rounding error


class Control(NamedTuple):
    tol: Float[Array, ""]
    max_iter: Int[Array, ""]
    quorum: Float[Array, ""]  # a chunk stops once no more than this share of it is running
    floor: Float[Array, ""]  # on a working matrix's eigenvalues, in the damped loop
    patience: Int[Array, ""]  # the iterations after which a fit is left running

    @staticmethod
    def of(tol: float, max_iter: int, quorum: float = 0.0, floor: float = 0.0) -> "Control":
        most = np.int32(max_iter)
        return Control._make((np.float64(tol), most, np.float64(quorum), np.float64(floor), most))

    def only_if(self, wanted: Bool[Array, ""]) -> "Control":
        """A fit that is not wanted takes no step, and so holds no chunk up."""
        return self._replace(patience=jnp.where(wanted, self.patience, 0))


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
    norm: Float[Array, ""]  # scoreᵀ·bread·score at the last accepted point
    relax: Float[Array, ""]  # the share of a full step that the damped loop takes
    warming_up: Bool[Array, ""]
    stale: Bool[Array, ""]  # the information must be formed again
    invalid: Int[Array, ""]  # the number of invalid proposals so far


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


class _Loop:
    """What stays the same from pass to pass, and the parts of a pass."""

    def __init__(self, model: Model, data: Data, control: Control, damped: bool) -> None:
        self.model, self.data, self.control, self.damped = model, data, control, damped
        self.lead, self.rows = model.lead, data.n_rows
        self.clusters = data.exists.sum().astype(float)

    def _bread(
        self, state: _State, point: Point, unit: Array, refresh: Array
    ) -> tuple[Array, Array]:
        """The inverse information, and its trace if that is new.

        It is formed if `refresh`, which a whole chunk shares, and used if this fit's is stale.
        """

        def fresh() -> tuple[Array, Array]:
            information = unit * self.lead.information(point)
            root = linalg.regular_inverse_root(self.data.filled(information))
            return (root.T[:, None] * root.T[None]).sum(2), jnp.trace(information)

        kept = (state.bread, jnp.zeros(()))
        return pick(state.stale, lax.cond(refresh, fresh, lambda: kept), kept)

    def _propose(
        self, state: _State, point: Point, unit: Array, refresh: Array
    ) -> tuple[_State, Array, Progress]:
        """The state with its new score and matrices, the lead's next step, and its progress."""
        score = unit * self.lead.total_score(point)
        bread, trace = self._bread(state, point, unit, refresh)
        norm, inverse, relax = _dot(score, _dot(bread, score)), bread, state.relax
        if (exact := self.lead.inverse_slope(point)) is not None:
            norm, inverse = jnp.where(jnp.isfinite(exact).all(), norm, jnp.nan), exact / unit
        if self.damped:
            relax = jnp.where(jnp.isfinite(state.norm), _aitken(state, bread, score), 0.5)
            secant = relax * inverse
        else:
            corrected = _broyden(state.secant, state.solution.step, state.score - score)
            secant = jnp.where(state.stale, inverse, corrected)
        step = _dot(secant, score)
        length = _dot(step, step) / relax**2  # in the working basis, a predictor's mean square
        weight, settled = norm / (length * self.rows), norm / (unit * self.clusters) < SETTLED
        rows, warming_up = self.rows, state.warming_up
        progress = Progress(unit, score, norm, trace, length, weight, rows, warming_up, settled)
        return state._replace(score=score, bread=bread, secant=secant, relax=relax), step, progress

    def _judge(self, others: Update, progress: Progress) -> tuple[Array, Array, Array]:
        """The stopping rule: the status, each equation's change, and whether the lead is near."""
        point, tol, norm = others.point, self.control.tol, progress.norm
        value, change = point.theta[self.lead.name], norm / (progress.unit * self.clusters)
        may_settle, may_stop = self.lead.conditions(point, progress, tol)
        progress = progress._replace(settled=progress.settled & may_settle)
        rounding = norm <= ROUNDING * _dot(value, value) * progress.weight * self.rows
        done = (((change < tol**2) & may_stop) | rounding) & progress.settled & ~progress.warming_up
        done &= jnp.all(others.change < jnp.maximum(tol**2, ROUNDING))
        faults = [case for e in self.model.equations for case in e.diagnose(point, progress)]
        status = first_status([*faults, (~jnp.isfinite(norm), Status.SINGULAR)])
        solved = np.int32(Status.RESCUED_DAMPING if self.damped else Status.CONVERGED)
        done &= status == Status.RUNNING.value
        status = jnp.where(done, jnp.maximum(others.caveat, solved), status)
        return status, jnp.append(change, others.change), progress.settled

    def _halfway_back(self, state: _State, valid: Array) -> _State:
        last, name = state.solution, self.lead.name
        theta = last.theta | {name: last.theta[name] - last.step / 2}
        return state._replace(
            solution=last._replace(theta=theta, n_iter=last.n_iter + 1, step=last.step / 2),
            relax=state.relax / 2 if self.damped else state.relax,
            stale=jnp.ones((), bool),
            invalid=state.invalid + (~valid).astype(jnp.int32),
        )

    def advance(self, state: _State, refresh: Array) -> _State:
        """One pass. It goes back if the last step is invalid, overshot, or lost the information."""
        sweep = Sweep(state.warming_up, self.control.floor if self.damped else None)
        others = swept(self.model, Point(self.model, self.data, state.solution.theta), sweep)
        point, unit, valid = self.lead.prepared(others.point)
        ahead, step, progress = self._propose(state, point, unit, refresh)
        status, change, settled = self._judge(others, progress)
        norm, finite, name = progress.norm, jnp.isfinite(progress.norm), self.lead.name
        theta = point.theta | {name: point.theta[name] + jnp.where(finite, step, 0)}
        ahead = ahead._replace(
            solution=Solution(theta, status, state.solution.n_iter + 1, change, step),
            norm=jnp.where(state.warming_up & settled, jnp.inf, norm),
            warming_up=state.warming_up & ~settled,
            stale=state.warming_up | ~settled | (norm > 0.5 * state.norm) | self.damped,
        )
        overshot = (norm > OVERSHOOT * state.norm) & ~settled
        lost = ~finite & state.warming_up & jnp.isfinite(state.norm)
        return pick(~valid | overshot | lost, self._halfway_back(state, valid), ahead)

    def final_status(self, state: _State) -> Int[Array, ""]:
        (theta, status, n_iter, *_), most = state.solution, self.control.max_iter
        spent = (status == Status.RUNNING.value) & (n_iter >= most)
        pressed = 5 * state.invalid > jnp.maximum(most, 20)
        cause = first_status([(pressed, Status.BOUNDARY), (spent, Status.MAX_ITER)])
        status, point = jnp.where(spent, cause, status), Point(self.model, self.data, theta)
        if not (cases := [case for e in self.model.equations for case in e.verdict(point)]):
            return status
        verdict = first_status(cases)
        kept = jnp.isin(status, np.array(FINAL)) | (verdict == Status.RUNNING.value)
        return jnp.where(kept, status, verdict)

    def run(self, state: _State, batched: bool) -> Solution:
        control, most = self.control, jnp.minimum(self.control.max_iter, self.control.patience)

        def running(state: _State) -> Bool[Array, ""]:
            return (state.solution.status == Status.RUNNING.value) & (state.solution.n_iter < most)

        def share(flag: Array) -> Float[Array, ""]:
            return lax.pmean(flag.astype(float), BATCH) if batched else flag.astype(float)

        def advance(state: _State) -> _State:
            active = running(state)
            refresh = jnp.ones((), bool) if self.damped else share(active & state.stale) > 0
            new = self.advance(state, refresh)
            return pick(active, new, state) if batched else new

        if batched:  # vmap traces a loop again for each part of its state that proves to be batched
            state = pick(lax.axis_index(BATCH) >= 0, state, state)
        state = lax.while_loop(lambda state: share(running(state)) > control.quorum, advance, state)
        return state.solution._replace(status=self.final_status(state))


def _init(model: Model, data: Data, start: Params | None) -> tuple[Data, _State]:
    point, step = started(model, data, start)
    refusals = [case for e in model.equations for case in e.refusals(point, start is not None)]
    change, square = jnp.full(len(model.equations), jnp.inf, float), jnp.zeros((len(step),) * 2)
    return point.data, _State(
        solution=Solution(point.theta, first_status(refusals), jnp.int32(0), change, step),
        score=jnp.zeros_like(step),
        bread=square,
        secant=square,
        norm=jnp.full((), jnp.inf, float),
        relax=jnp.ones(()),
        warming_up=jnp.full((), start is None, bool),
        stale=jnp.ones((), bool),
        invalid=jnp.int32(0),
    )


def solve(
    model: Model,
    data: Data,
    control: Control,
    start: Params | None = None,
    batched: bool = False,
    damped: bool = False,
) -> Solution:
    """Solve the equations, from `start` or from their own starting values.

    With `batched`, this runs under a vmap named `BATCH`. A member's path never depends on
    the others, but it may be left `RUNNING` when the chunk stops at its quorum.
    """
    data, state = _init(model, data, start)
    return _Loop(model, data, control, damped).run(state, batched)


def solve_then_free(
    model: Model,
    data: Data,
    controls: tuple[Control, Control],
    start: Params | None,
    batched: bool,
    improve: Callable[[Solution], Solution] | None = None,
) -> Solution:
    """Damped scoring above the floor, then any `improve`, and from there without the floor.

    The floor also catches valid matrices near a bound, and the second try lets those go free.
    Each try has its own control, and both are one loop, which compiles once.
    """
    (data, first), (floored, freed) = _init(model, data, start), controls

    def attempt(earlier: Solution, is_second: Array) -> tuple[Solution, None]:
        wanted = is_at_floor(earlier.status)
        restart = first.solution._replace(theta=earlier.theta, step=0 * earlier.step)
        second = first._replace(solution=restart, warming_up=jnp.zeros((), bool))
        control = pick(is_second, freed.only_if(wanted)._replace(floor=jnp.zeros(())), floored)
        new = _Loop(model, data, control, True).run(pick(is_second, second, first), batched)
        if improve is not None:
            new = lax.cond(is_second, lambda solution: solution, improve, new)
        better = ~is_second | (wanted & (new.status == Status.RESCUED_DAMPING.value))
        return pick(better, new, earlier), None

    blank = pick(lax.axis_index(BATCH) >= 0, *[first.solution] * 2) if batched else first.solution
    return lax.scan(attempt, blank, jnp.array([False, True]))[0]


def one_step(
    model: Model, data: Data, control: Control, start: Params | None, batched: bool
) -> Solution:
    """One scoring step of each equation in turn, which counts as converged if it is finite."""
    assert start is not None
    point, name = Point(model, data, start), model.lead.name
    for equation in model.equations:
        point = equation.step(point)
    finite = jnp.isfinite(model.flatten(point.theta)).all()
    status = first_status([(finite, Status.CONVERGED), (~finite, Status.SINGULAR)])
    step = point.theta[name] - start[name]
    return Solution(point.theta, status, jnp.int32(1), jnp.zeros(0), step)
