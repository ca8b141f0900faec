"""Jackknife and bootstrap refits: one more batch, with cluster frequencies."""

import threading
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from geejax import limits
from geejax.equations import working
from geejax.equations.status import Status, converged
from geejax.errors import GeeError
from geejax.runtime.runner import Lazy, select
from geejax.solver.loop import Solution
from geejax.solver.rescue import Problem, estimate, sweep_once
from geejax.tensors.blocks import Block, Data, Params

SLAB = 2**16  # refits whose solver output is held at once
QUICK_NUMBERS = 2**24  # in all of one fit's refits, below which they run sooner than they compile
TABLE_DRAWS, TABLE_NUMBERS = 512, 2**19  # the most in one table of bootstrap draws
_DRAWING = threading.Lock()  # or else each thread would make the same table


def live_rows(block: Block) -> Bool[np.ndarray, "#R tiles n K"]:
    """`Block.live`, on the host."""
    live = np.ones((1, *block.y.shape[1:]), bool)
    live = live if block.layout.mask is None else live & np.asarray(block.layout.mask)
    return live if block.weight is None else live & (np.asarray(block.weight) != 0)


def occupied(data: Data) -> np.ndarray:
    """Which clusters have rows: one row for each replicate, or one that they share."""
    parts = (np.asarray(live_rows(block).any(2)) for block in data.blocks)
    filled = np.hstack([part.reshape(len(part), -1) for part in parts])
    return filled if data.slots is None else filled[:, np.asarray(data.slots)[0]]


def on_user_scale(problem: Problem, theta: Params) -> np.ndarray:
    stored: Any = problem.data.basis
    basis = stored[np.arange(problem.count)] if isinstance(stored, Lazy) else stored
    with np.errstate(all="ignore"):
        mean = (basis @ np.asarray(theta.mean)[..., None])[..., 0]
    return np.hstack([mean, theta.scale[:, : working.n_scale(problem.model, theta)], theta.corr])


def _deletions(slots: int, deleted: np.ndarray) -> Lazy:
    return Lazy(lambda rows: (np.arange(slots) != deleted[rows, None]).astype(float))


@lru_cache(32)
def _draws(seed: int, clusters: int, first: int, count: int) -> Float[np.ndarray, "count K"]:
    """How often each cluster is drawn. Draw b depends only on the seed, b and their number."""
    generators = (np.random.default_rng([seed, draw]) for draw in range(first, first + count))
    chosen = (generator.integers(clusters, size=clusters) for generator in generators)
    return np.array([np.bincount(one, minlength=clusters) for one in chosen], float)


def resamples(exists: Bool[np.ndarray, "m K"], draw: np.ndarray, seed: int) -> np.ndarray:
    """The frequencies of these draws. All replicates take theirs from the same few tables."""
    frequency, clusters = np.zeros(exists.shape), exists.sum(1)
    for count in np.unique(clusters).tolist():
        length = int(np.clip(TABLE_NUMBERS // count, 1, TABLE_DRAWS))
        for table in np.unique(draw[clusters == count] // length).tolist():
            rows = (clusters == count) & (draw // length == table)
            with _DRAWING:
                counts = _draws(seed, count, table * length, length)[draw[rows] % length]
            frequency[exists & rows[:, None]] = counts.ravel()
    return frequency


def _resamples(exists: np.ndarray, owner: np.ndarray, draw: np.ndarray, seed: int) -> Lazy:
    return Lazy(lambda rows: resamples(exists[owner[rows]], draw[rows], seed))


def check_refits(problem: Problem, count: int) -> None:
    rows = sum(np.prod(block.y.shape[1:], dtype=float) for block in problem.data.blocks)
    if count * rows > limits.REFIT_ROWS:
        raise GeeError(
            f"{count:,} refits of {rows:,.0f} rows each are above the limit of "
            f"{limits.REFIT_ROWS:.0e} rows in all. Use ajs or md, which need no refits."
        )


def refit(
    problem: Problem, solution: Solution, kind: str, reps: int = 0, seed: int = 0
) -> tuple[Any, Any, Any]:
    """Each replicate's refitted estimates, warm-started from its own.

    Also which refits succeeded, and which of those had their correlation shrunk.
    """
    exists = occupied(problem.data)
    exists = np.broadcast_to(exists, (problem.count, exists.shape[1]))
    wanted = np.ones((problem.count, reps), bool) if kind == "bootstrap" else exists
    check_refits(problem, int(wanted.sum(1).max()))
    full = on_user_scale(problem, solution.theta)
    limits.check_numbers(wanted.size * full.shape[1], "The refits", "Fit fewer replicates at once.")
    estimates, ok = np.repeat(full[:, None], wanted.shape[1], 1), np.zeros(wanted.shape, bool)
    shrunk = np.zeros_like(ok)
    owners, members = np.nonzero(wanted & converged(solution.status)[:, None])
    for first in range(0, len(owners), SLAB):
        owner, member = owners[first : first + SLAB], members[first : first + SLAB]
        if kind == "bootstrap":
            frequency = _resamples(exists, owner, member, seed)
        else:
            frequency = _deletions(exists.shape[1], member)
        plan = replace(problem.plan, smaller=1)
        if problem.count == 1:
            plan = plan.one_off(len(owners) * problem.numbers, QUICK_NUMBERS)
        batch = replace(problem, data=select(problem.data, owner), count=len(owner), plan=plan)
        solver = sweep_once if kind == "sweep" else estimate
        new = solver(batch, frequency, select(solution.theta, owner))
        good = converged(new.status)
        estimates[owner[good], member[good]] = on_user_scale(batch, new.theta)[good]
        ok[owner, member] = good
        shrunk[owner, member] = new.status == Status.CORRELATION_SHRUNK
    return estimates, ok, shrunk
