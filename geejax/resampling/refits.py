"""Refits under a resampling scheme: as one more batch on the host."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from geejax import limits
from geejax.equations.status import Status, converged, is_at_floor
from geejax.errors import GeeError
from geejax.resampling.schemes import Resampling
from geejax.runtime.runner import Lazy, select
from geejax.solver.driver import Problem, Solver, Start
from geejax.solver.loop import Solution, solve
from geejax.tensors.blocks import Values, occupied

SLAB = 2**16  # refits whose solver output is held at once
FEW_REFITS = 64  # in a CPU's chunk of one fit's refits: repeats would fill a larger one
QUICK_NUMBERS = 2**24  # in all of one fit's refits, below which they run sooner than they compile


class Refits(NamedTuple):
    """The estimates from m resamples. One that failed, or is not wanted, holds the full fit's."""

    estimates: Float[Values, "*R m d"]
    ok: Bool[Values, "*R m"]
    failed: Bool[Values, "*R m"]  # false if the full fit itself did not converge
    shrunk: Bool[Values, "*R m"]  # ok, but with a shrunk correlation


def check_refits(problem: Problem, count: int) -> None:
    rows = sum(np.prod(block.y.shape[1:], dtype=float) for block in problem.data.blocks)
    if count * rows > limits.REFIT_ROWS:
        raise GeeError(
            f"{count:,} refits of {rows:,.0f} rows each are above the limit of "
            f"{limits.REFIT_ROWS:.0e} rows in all. Use ajs or md, which need no refits."
        )


def refit(problem: Problem, solution: Solution, scheme: Resampling) -> Refits:
    """Each replicate's refits, warm-started from its own estimates, with every rescue."""
    model, basis, exists = problem.model, np.asarray(problem.data.basis), occupied(problem.data)
    exists = np.broadcast_to(exists, (problem.count, exists.shape[1]))
    wanted, full = scheme.wanted(exists), model.estimates(basis, solution.theta)
    check_refits(problem, int(wanted.sum(1).max()))
    limits.check_numbers(wanted.size * full.shape[1], "The refits", "Fit fewer replicates at once.")
    wanted = wanted & converged(solution.status)[:, None]
    estimates = np.repeat(full[:, None], wanted.shape[1], 1)
    status, plan = np.full(wanted.shape, Status.RUNNING, np.int8), replace(problem.plan, smaller=1)
    if problem.count == 1:
        plan = plan.sized(int(wanted.sum()) * problem.footprint, QUICK_NUMBERS)
        plan = plan.with_chunks_of(FEW_REFITS, problem.footprint, SLAB)

    def refit_slab(owner: np.ndarray, member: np.ndarray) -> None:
        batch = replace(problem, data=select(problem.data, owner), count=len(owner), plan=plan)
        resamples = Lazy(lambda rows: scheme.resamples(exists[owner[rows]], member[rows]))
        solver = Solver(batch, Start(select(solution.theta, owner), resamples), scheme.resampled)
        new = solver.estimate() if scheme.method is solve else solver.attempt(scheme.method)
        status[owner, member], good = new.status, converged(new.status)
        values = model.estimates(basis[owner] if len(basis) > 1 else basis, new.theta)
        estimates[owner[good], member[good]] = values[good]

    owners, members = np.nonzero(wanted)
    for first in range(0, len(owners), SLAB):
        refit_slab(owners[first : first + SLAB], members[first : first + SLAB])
    ok = converged(status)
    return Refits(estimates, ok, wanted & ~ok, is_at_floor(status))
