"""Solve a batch on the host's schedule: everyone first, then only the stragglers.

A single fit is a batch of one. A jackknife or bootstrap is a batch with cluster weights.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from geejax.equations.model import Model
from geejax.equations.status import Status, converged, needs_rescue
from geejax.runtime.plan import DEFAULT_PLAN, QUICK_NUMBERS, Plan
from geejax.runtime.runner import Kernel, run, select, shared
from geejax.solver.loop import Control, Solution, solve, solve_one_step
from geejax.solver.minimise import minimise
from geejax.solver.spare_columns import with_spare_columns, without_spare_columns
from geejax.tensors.arrays import Values
from geejax.tensors.blocks import Data, Params, reweighted

EIGENVALUE_FLOOR = 0.05  # an indefinite R is shrunk until its smallest eigenvalue is this
QUORUM = 0.04
RESCUE_WEIGHT = 16  # rescues take unequal times, so their chunks are this much smaller
FEW_ITERATIONS = 20  # a lower max_iter is taken as a wish to stop, not as a stall


Resampled = Callable[[Data, Array], Data]  # one data set, as one resample has it


@dataclass(frozen=True)
class Problem:
    """`count` data sets under one model."""

    model: Model
    data: Data
    count: int = 1
    tol: float = 1e-8
    max_iter: int = 100
    plan: Plan = DEFAULT_PLAN
    resampled: Resampled = reweighted

    @property
    def numbers(self) -> float:
        """About how many numbers one replicate keeps in play."""
        total = 0.0
        for block in self.data.blocks:
            n = block.y.shape[2]
            total += math.prod(block.x.shape[1:]) + math.prod(block.y.shape[1:])
            if self.model.visits_pairs:
                layout = block.layout.distinct or block.layout
                total += n * n * max((a.shape[-1] for a in jax.tree.leaves(layout)), default=1)
        return total

    @property
    def is_small(self) -> bool:
        """Whether this is one fit, whose kernels take far longer to compile than to run."""
        return self.count == 1 and self.numbers < QUICK_NUMBERS

    def run(self, kernel: Kernel, arguments: Any, count: int, weight: float = 1.0) -> Any:
        """A kernel on `count` of the replicates. `weight` is its cost beside an iteration's."""
        plan = self.plan.sized(self.count * self.numbers)
        plan = replace(plan, chunk_size=plan.chunk_size and min(plan.chunk_size, self.count))
        return run(kernel, arguments, count, plan, self.numbers * weight)


class Start(NamedTuple):
    """What sets a refit apart from a first fit. Each array has a row for each refit."""

    theta: Params | None = None
    resample: Values = None  # what `Problem.resampled` reads


def _solve(
    model: Model,
    resampled: Resampled,
    damped: bool,
    data: Data,
    start: Start,
    control: Control,
    batched: bool,
) -> Solution:
    data = data if start.resample is None else resampled(data, start.resample)
    return solve(model, data, control, start.theta, damped=damped, batched=batched)


def _minimise(
    model: Model, resampled: Resampled, data: Data, start: Start, control: Control
) -> Solution:
    data = data if start.resample is None else resampled(data, start.resample)
    assert start.theta is not None
    return minimise(model, data, control, start.theta)


def _one_step(model: Model, resampled: Resampled, data: Data, start: Start) -> Solution:
    assert start.theta is not None
    return solve_one_step(model, resampled(data, start.resample), start.theta)


def estimate_one_step(problem: Problem, start: Start) -> Solution:
    kernel = Kernel(_one_step, (problem.model, problem.resampled))
    return problem.run(kernel, (problem.data, start), problem.count)


def estimate(problem: Problem, start: Start = Start()) -> Solution:  # noqa: B008
    """Solve every replicate, and rescue those that scoring leaves unsolved."""
    model, everyone = problem.model, np.arange(problem.count)
    static, lead = (model, problem.resampled), model.lead.name
    plain, damped = (Kernel(_solve, (*static, flag), collective=True) for flag in (False, True))

    def attempt(
        kernel: Kernel,
        index: np.ndarray,
        origin: Params | None,
        quorum: float = 0.0,
        data: Data = problem.data,
        **changes: Any,
    ) -> Solution:
        control = Control.of(problem.tol, problem.max_iter, quorum, EIGENVALUE_FLOOR)
        whole_batch = (data, start._replace(theta=origin))
        chosen = whole_batch if index is everyone else select(whole_batch, index)
        arguments = (*chosen, shared(control._replace(**changes)))
        if kernel is plain:
            return problem.run(kernel, arguments, len(index))
        plan = replace(problem.plan, chunk_size=None, effort=None, smaller=1)
        few = replace(problem, count=len(index), plan=plan)
        return few.run(kernel, arguments, len(index), RESCUE_WEIGHT)

    p, widens = problem.data.basis.shape[-1], all(e.accepts_spare_columns for e in model.equations)
    if problem.is_small and start.theta is None and p and widens:
        data = with_spare_columns(problem.data)
        solution = without_spare_columns(attempt(plain, everyone, None, QUORUM, data), lead, p)
    else:
        solution = attempt(plain, everyone, start.theta, QUORUM)
    status = solution.status
    if (status == Status.CONVERGED.value).all():
        return solution

    def keep(index: np.ndarray, new: Solution, chosen: Any) -> None:
        for old, fresh in zip(jax.tree.leaves(solution), jax.tree.leaves(new), strict=True):
            old[index[chosen]] = fresh[chosen]

    def unsolved() -> np.ndarray:
        stopped = np.isin(status, (Status.MAX_ITER, Status.BOUNDARY))
        stopped &= problem.max_iter < FEW_ITERATIONS
        return everyone[needs_rescue(status, solution.n_iter) & ~stopped]

    if len(index := everyone[status == Status.RUNNING]):
        keep(index, attempt(plain, index, start.theta), slice(None))
    if len(index := unsolved()):
        new = attempt(damped, index, start.theta)
        keep(index, new, converged(new.status) | (status[index] == Status.BAD_CORRELATION))
    if len(index := unsolved()) and problem.max_iter >= FEW_ITERATIONS:
        origin = start.theta
        if origin is None:  # a few damped steps give a valid point near the warm-up's end
            origin = jax.tree.map(np.copy, solution.theta)
            near = attempt(damped, index, None, max_iter=np.int32(12), tol=1e-2)
            near.theta[lead] -= near.step
            for every, part in zip(*map(jax.tree.leaves, (origin, near.theta)), strict=True):
                every[index] = part
        new = attempt(Kernel(_minimise, static), index, origin)
        keep(index, new, converged(new.status))
    if len(index := everyone[status == Status.CORRELATION_SHRUNK]):
        # The floor also catches valid correlations near a bound. Let those go free.
        new = attempt(damped, index, solution.theta, floor=0.0)
        keep(index, new, new.status == Status.RESCUED_DAMPING)
    return solution
