"""Solve a batch from the host: plain scoring for all fits, then rescues for the unsolved.

A single fit is a batch of one. A jackknife or bootstrap is a batch of resamples.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from geejax.equations.model import Model
from geejax.equations.status import Status, converged, is_at_floor, needs_floor, needs_rescue
from geejax.runtime.plan import DEFAULT_PLAN, QUICK_NUMBERS, Plan
from geejax.runtime.runner import Kernel, run, select, shared
from geejax.solver.loop import Control, Solution, Tree, solve, solve_damped
from geejax.solver.minimise import minimise
from geejax.tensors.blocks import Data, Params, Values, reweighted, with_spare_columns

EIGENVALUE_FLOOR = 0.05  # a rescue shrinks an indefinite working matrix until its least is this
QUORUM = 0.04  # a chunk does not wait for this share of its fits. They are solved again together.
RESCUE_WEIGHT = 16  # rescues take unequal times, so their chunks are this much smaller
FEW_ITERATIONS = 20  # a lower max_iter is taken as a wish to stop, not as a stall

SolverMethod = Callable[[Model, Data, Control, Params | None, bool], Solution]  # as `solve` is
Resampled = Callable[[Data, Values], Data]  # one data set, as one resample has it
Spec = tuple[Model, SolverMethod, Resampled]


@dataclass(frozen=True)
class Problem:
    """`count` data sets under one model."""

    model: Model
    data: Data
    count_times: Callable[[str], int]  # for a named estimator that pools rows by time, or refuses
    count: int = 1
    tol: float = 1e-8
    max_iter: int = 100
    plan: Plan = DEFAULT_PLAN

    @property
    def footprint(self) -> float:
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
        return self.count == 1 and self.footprint < QUICK_NUMBERS

    def run(self, kernel: Kernel, arguments: Any, count: int, weight: float = 1.0) -> Any:
        """A kernel on `count` of the replicates. `weight` is its cost beside an iteration's."""
        plan = self.plan.sized(self.count * self.footprint)
        plan = replace(plan, chunk_size=plan.chunk_size and min(plan.chunk_size, self.count))
        return run(kernel, arguments, count, plan, self.footprint * weight)


class Start(NamedTuple):
    """What sets refits apart from first fits. Each array has a row for each refit."""

    theta: Params | None = None
    resample: Values = None


def _solve(solver: Spec, data: Data, start: Start, control: Control, batched: bool) -> Solution:
    model, method, resampled = solver
    data = data if start.resample is None else resampled(data, start.resample)
    return method(model, data, control, start.theta, batched)


@dataclass(frozen=True)
class Solver:
    """Takes a problem's fits through plain scoring, damped scoring and then the minimiser."""

    problem: Problem
    start: Start = Start()
    resampled: Resampled = reweighted

    def attempt(
        self,
        method: SolverMethod,
        index: np.ndarray | None = None,
        theta: Params | None = None,
        **control: Any,
    ) -> Solution:
        """For the fits in `index`, or all, from `theta` if not from the usual start."""
        problem, start = self.problem, self.start._replace(theta=theta or self.start.theta)
        usual = {"tol": problem.tol, "max_iter": problem.max_iter, "floor": EIGENVALUE_FLOOR}
        settings: dict[str, Any] = usual | control
        chosen = (problem.data, start) if index is None else select((problem.data, start), index)
        arguments = (*chosen, shared(Control.of(**settings)))
        kernel = Kernel(_solve, ((problem.model, method, self.resampled),), collective=True)
        if index is None or method is solve:
            return problem.run(kernel, arguments, problem.count if index is None else len(index))
        plan = replace(problem.plan, chunk_size=None, effort=None, smaller=1)
        few = replace(problem, count=len(index), plan=plan)
        return few.run(kernel, arguments, len(index), RESCUE_WEIGHT)

    def _first_attempt(self) -> Solution:
        problem, p = self.problem, self.problem.data.basis.shape[-1]
        widens = all(equation.accepts_spare_columns for equation in problem.model.equations)
        if not (problem.is_small and self.start.theta is None and p and widens):
            return self.attempt(solve, quorum=QUORUM)
        wider = Solver(replace(problem, data=with_spare_columns(problem.data)))
        solution, lead = wider.attempt(solve, quorum=QUORUM), problem.model.lead.name
        solution.theta[lead] = solution.theta[lead][:, :p]
        return solution._replace(step=solution.step[:, :p])

    def _valid_points(self, solution: Solution, index: np.ndarray) -> Params:
        """For these fits, a few damped steps give a point near the end of the warm-up."""
        theta = jax.tree.map(np.copy, solution.theta)
        near = self.attempt(solve_damped, index, max_iter=12, tol=1e-2)
        near.theta[self.problem.model.lead.name] -= near.step
        _put(theta, index, near.theta)
        return theta

    def estimate(self) -> Solution:
        """Solve every fit, and rescue those that scoring leaves unsolved."""
        solution, patient = self._first_attempt(), self.problem.max_iter >= FEW_ITERATIONS
        if ((status := solution.status) == Status.CONVERGED.value).all():
            return solution

        def unsolved() -> np.ndarray:
            stopped = np.isin(status, (Status.MAX_ITER, Status.BOUNDARY)) & (not patient)
            return np.flatnonzero(needs_rescue(status, solution.n_iter) & ~stopped)

        if len(index := np.flatnonzero(status == Status.RUNNING)):
            _put(solution, index, self.attempt(solve, index))
        if len(index := unsolved()):
            new = self.attempt(solve_damped, index)
            _put(solution, index, new, converged(new.status) | needs_floor(status[index]))
        if len(index := unsolved()) and patient:
            start = self.start.theta or self._valid_points(solution, index)
            new = self.attempt(minimise, index, start)
            _put(solution, index, new, converged(new.status))
        if len(index := np.flatnonzero(is_at_floor(status))):
            # The floor also catches valid matrices near a bound. Let those go free.
            new = self.attempt(solve_damped, index, solution.theta, floor=0.0)
            _put(solution, index, new, new.status == Status.RESCUED_DAMPING)
        return solution


def _put(whole: Tree, index: np.ndarray, part: Tree, chosen: np.ndarray | slice = np.s_[:]) -> None:
    """Overwrite, among the fits in `index`, the `chosen` ones."""
    for old, new in zip(jax.tree.leaves(whole), jax.tree.leaves(part), strict=True):
        old[index[chosen]] = new[chosen]
