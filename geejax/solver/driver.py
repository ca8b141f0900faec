"""Solve a batch from the host: plain scoring for all fits, then rescues for the unsolved.

A single fit is a batch of one. A jackknife or bootstrap is a batch of resamples.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np

from geejax.equations.model import Model
from geejax.equations.status import Status
from geejax.runtime.plan import DEFAULT_PLAN, QUICK_NUMBERS, Plan
from geejax.runtime.runner import Kernel, run, select, shared
from geejax.solver import cells
from geejax.solver.loop import Control, Solution, Tree, solve
from geejax.solver.rescues import EIGENVALUE_FLOOR, RESCUES, SolverMethod
from geejax.solver.stacked import in_order
from geejax.tensors.blocks import Data, Params, Values, reweighted, with_spare_columns

QUORUM = 0.04  # a chunk does not wait for this share of its fits. They are solved again together.
CHUNKS_FOR_QUORUM = 4  # a smaller batch gains less than that one further chunk costs
RESCUE_WEIGHT = 16  # rescues take unequal times, so their chunks are this much smaller

Resampled = Callable[[Data, Values], Data]  # one data set, as one resample has it
Guess = Mapping[str, np.ndarray]  # starting values by part; the lead's are in the working basis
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
    repack: Callable[[], Data] | None = None  # the data, with `Block.given_x`

    @property
    def footprint(self) -> float:
        """About how many numbers one replicate keeps in play."""
        total = 0.0
        for block in self.data.blocks:
            n = block.y.shape[2]
            arrays = jax.tree.leaves((block.x, block.y, block.columns))
            total += sum(math.prod(values.shape[1:]) for values in arrays)
            if self.model.visits_pairs:
                layout = block.layout.distinct or block.layout
                total += n * n * max((a.shape[-1] for a in jax.tree.leaves(layout)), default=1)
        return total

    @property
    def is_small(self) -> bool:
        """Whether this is one fit, whose kernels take far longer to compile than to run."""
        return self.count == 1 and self.footprint < QUICK_NUMBERS

    @cached_property
    def _reduced(self) -> "Problem | None":
        found = cells.find(self.model, self.data, self.max_iter)
        return replace(self, data=cells.reduced(self.model, self.data, found)) if found else None

    @property
    def by_cell(self) -> "Problem":
        """The same problem with equal rows reduced to cells, where that saves much."""
        return self._reduced or self

    def with_given_design(self) -> "Problem":
        """With the user's own design beside the working one, from which it follows only roughly."""
        blocks = list(self.data.blocks)
        for j, block in enumerate(self.repack().blocks if self.repack else ()):
            if block.x.shape == blocks[j].x.shape:
                blocks[j] = blocks[j]._replace(given_x=block.given_x)
        return replace(self, data=self.data._replace(blocks=tuple(blocks)))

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
    return in_order(method, model, data, control, start.theta, batched)


@dataclass(frozen=True)
class Solver:
    """Takes a problem's fits through plain scoring, damped scoring and then the minimiser."""

    problem: Problem
    start: Start = Start()
    resampled: Resampled = reweighted
    guess: Guess | None = None  # of one fit. A small one always has one, and so one kernel.

    def attempt(
        self, method: SolverMethod, index: np.ndarray | None = None, quorum: float = 0.0
    ) -> Solution:
        """For the fits in `index`, or all."""
        problem, data = self.problem, self.problem.data
        if self.guess is not None:
            data = data._replace(guess=shared(problem.model.guess(data, self.guess)))
        chosen = (data, self.start)
        control = Control.of(problem.tol, problem.max_iter, quorum, EIGENVALUE_FLOOR)
        arguments = (*(chosen if index is None else select(chosen, index)), shared(control))
        kernel = Kernel(_solve, ((problem.model, method, self.resampled),), collective=True)
        if index is None or method is solve:
            return problem.run(kernel, arguments, problem.count if index is None else len(index))
        plan = replace(problem.plan, chunk_size=None, effort=None, smaller=1)
        few = replace(problem, count=len(index), plan=plan)
        return few.run(kernel, arguments, len(index), RESCUE_WEIGHT)

    def first_attempt(self) -> Solution:
        """Plain scoring of all fits, of which the slowest may be left running."""
        problem, p = self.problem, self.problem.data.basis.shape[-1]
        again = problem.plan.chunk(problem.footprint, math.ceil(QUORUM * problem.count) or 1)
        quorum = QUORUM * (problem.count >= CHUNKS_FOR_QUORUM * again)
        widens = all(equation.accepts_spare_columns for equation in problem.model.equations)
        if not (problem.is_small and self.start.theta is None and p and widens):
            return self.attempt(solve, quorum=quorum)
        wider = Solver(
            replace(problem, data=with_spare_columns(problem.data)), guess=self.guess or {}
        )
        solution, lead = wider.attempt(solve), problem.model.lead.name
        solution.theta[lead] = solution.theta[lead][:, :p]
        return solution._replace(step=solution.step[:, :p])

    def estimate(self) -> Solution:
        """Solve every fit, and rescue those that scoring leaves unsolved."""
        solution = self.first_attempt()
        if ((status := solution.status) == Status.CONVERGED.value).all():
            return solution
        if len(index := np.flatnonzero(status == Status.RUNNING)):
            _put(solution, index, self.attempt(solve, index))
        for rescue in RESCUES:
            if len(index := np.flatnonzero(rescue.is_needed(solution, self.problem.max_iter))):
                new = self.attempt(rescue.method, index)
                _put(solution, index, new, rescue.replaces(status[index], new.status))
        return solution


def _put(whole: Tree, index: np.ndarray, part: Tree, chosen: np.ndarray | slice = np.s_[:]) -> None:
    """Overwrite, among the fits in `index`, the `chosen` ones."""
    for old, new in zip(jax.tree.leaves(whole), jax.tree.leaves(part), strict=True):
        old[index[chosen]] = new[chosen]
