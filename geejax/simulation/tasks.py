"""A study's work in pieces of fixed size, which run on threads or on Dask workers."""

import math
import threading
from collections import OrderedDict, deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from geejax.engine.status import LABELS
from geejax.runtime.plan import Plan
from geejax.runtime.threads import worker_pool
from geejax.simulation.analysis import Analysis, Analyst, makes_refits
from geejax.simulation.design import Setting
from geejax.simulation.source import Source
from geejax.simulation.totals import Totals

TASK_ROWS = 2**21
WORTH_COMPILING = 2**23  # padded rows, over all replicates, that cost as much as new kernels
SETTINGS_AT_ONCE = 4
REMEMBERED = 64  # settings that a process keeps ready


@dataclass(frozen=True, eq=False)
class Job:
    """One setting of one run."""

    token: str
    setting: Setting
    analyses: Mapping[str, Analysis]
    reps: int
    seed: int
    plan: Plan

    @property
    def fits(self) -> int:
        """Of each model, counting any refits."""
        refits = any(map(makes_refits, self.analyses.values()))
        return self.reps * (self.setting.shape[1] if refits else 1)

    @property
    def shape(self) -> tuple[int, int]:
        """A short job is padded to the largest shape in its grid, to share its kernels."""
        own, room = self.setting.shape, self.setting.room
        return room if self.fits * (math.prod(room) - math.prod(own)) < WORTH_COMPILING else own

    @property
    def task_size(self) -> int:
        size, clusters = self.setting.shape
        return int(np.clip(2 ** np.floor(np.log2(TASK_ROWS / (size * clusters))), 1, 8192))


class Task(NamedTuple):
    setting: int  # its place in the study
    job: Job
    replicates: range
    device: int


_ready: OrderedDict[str, tuple[Source, dict[str, Analyst]]] = OrderedDict()
_lock = threading.Lock()


def _prepared(job: Job) -> tuple[Source, dict[str, Analyst]]:
    """Kept by token: a worker gets new copies of user functions, and each copy would compile."""
    with _lock:
        found = _ready.get(job.token)
    if found is None:
        analysts = {name: Analyst(a, job.setting, job.shape) for name, a in job.analyses.items()}
        found = Source(job.setting, job.seed), analysts
        with _lock:
            found = _ready.setdefault(job.token, found)
            while len(_ready) > REMEMBERED:
                _ready.popitem(last=False)
    return found


def _fitted(task: Task) -> Iterator[tuple[str, Analyst, dict[str, Any]]]:
    source, analysts = _prepared(task.job)
    quick = task.job.fits * math.prod(task.job.shape) < WORTH_COMPILING / 8
    plan = replace(task.job.plan, threads=1, device=task.device, quick=quick)
    draws = source.draws(task.replicates, plan)
    return ((name, analyst, analyst.reports(draws, plan)) for name, analyst in analysts.items())


def summarise(task: Task) -> Totals:
    totals = Totals(len(task.replicates))
    with np.errstate(all="ignore"):
        for name, analyst, reports in _fitted(task):
            for working in analyst.grids:
                totals.add_statuses(name, working, reports[working])
                totals.add_records(
                    name, analyst.analysis.alpha, analyst.records(working, reports[working])
                )
            if records := list(analyst.criteria(reports)):
                totals.add_selections(name, records, reports)
    return totals


def itemise(task: Task) -> pd.DataFrame:
    """One row for each replicate, analysis, working correlation and quantity."""
    frames = []
    with np.errstate(all="ignore"):
        for name, analyst, reports in _fitted(task):
            records = [r for own in analyst.grids for r in analyst.records(own, reports[own])]
            for record in (*records, *analyst.criteria(reports)):
                labels: dict[str, Any] = {"replicate": task.replicates, "analysis": name}
                labels |= dict(zip(record._fields[:5], record, strict=False))
                status = LABELS[reports[record.working].solved.solution.status]
                frames.append(pd.DataFrame({**labels, "value": record.values, "status": status}))
    return pd.concat(frames, ignore_index=True)


def remaining(jobs: list[Job], done: list[int]) -> Iterator[Task]:
    """A few settings take turns: some compile while others run, and few kernels are live."""
    turns, count = deque((j, start) for j, start in enumerate(done) if start < jobs[j].reps), 0
    while turns:
        index, start = turns.popleft()
        stop = min(start + jobs[index].task_size, jobs[index].reps)
        yield Task(index, jobs[index], range(start, stop), count)
        count += 1
        if stop < jobs[index].reps:
            turns.insert(SETTINGS_AT_ONCE - 1, (index, stop))


def in_order(
    function: Callable[[Task], Any], tasks: Iterable[Task], plan: Plan, client: Any
) -> Iterator[tuple[Task, Any]]:
    """Results in the tasks' order, so that sums do not depend on who finishes first."""
    pending: deque[tuple[Task, Any]] = deque()
    window = 16 * plan.workers()
    with worker_pool(plan.workers()) as pool:
        submit = pool.submit if client is None else partial(client.submit, pure=False)
        try:
            for task in tasks:
                if client is not None and task.device % 256 == 0:
                    window = max(16 * sum(client.nthreads().values()), 64)
                pending.append((task, submit(function, task)))
                while pending and (len(pending) >= window or pending[0][1].done()):
                    first, future = pending.popleft()
                    yield first, future.result()
            while pending:
                first, future = pending.popleft()
                yield first, future.result()
        finally:
            for _, future in pending:
                future.cancel()
