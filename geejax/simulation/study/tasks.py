"""A study's work in pieces of fixed size."""

import math
import threading
from collections import OrderedDict, deque
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import pandas as pd

from geejax.inference import covariances
from geejax.runtime.plan import Plan
from geejax.simulation.analysis.bound import BoundAnalysis
from geejax.simulation.analysis.specification import Analysis
from geejax.simulation.design.grid import Design, Setting, settings
from geejax.simulation.design.padded import PaddedSetting
from geejax.simulation.experiment.chunks import Experiment
from geejax.simulation.study import records
from geejax.simulation.study.totals import Totals

TASK_ROWS, TASK_REPS = 2**22, 2**14  # on a CPU
ACCELERATED = 64  # times as much, on any other device
WORTH_COMPILING = 2**23  # padded rows, over all replicates, that cost as much as new kernels
SETTINGS_AT_ONCE = 4
REMEMBERED = 16  # settings that a process keeps ready


class Task(NamedTuple):
    setting: int  # its place in the study
    replicates: range
    device: int


class Ready(NamedTuple):
    analysts: dict[str, BoundAnalysis]
    experiment: Experiment


@dataclass(eq=False)
class Work:
    """One run of a study. Each process that gets it prepares the settings that it needs."""

    designs: Sequence[Design]
    analyses: Mapping[str, Analysis]
    reps: int
    seed: int
    plan: Plan
    accelerators: int = 0

    def __post_init__(self) -> None:
        self._ready: OrderedDict[int, Ready] = OrderedDict()
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Work, (
            self.designs,
            self.analyses,
            self.reps,
            self.seed,
            self.plan,
            self.accelerators,
        )

    @cached_property
    def settings(self) -> list[Setting]:
        return [setting for design in self.designs for setting in settings(design)]

    def _fits(self, setting: Setting) -> int:
        """Of each model, counting any refits."""
        covs = [cov for own in self.analyses.values() for cov in covariances.resolve_all(own.cov)]
        return self.reps * (setting.shape[1] if any(cov.refits for cov in covs) else 1)

    def _shape(self, setting: Setting) -> tuple[int, int]:
        """A short job is padded to the largest shape in its grid, to share its kernels."""
        spare = math.prod(setting.room) - math.prod(setting.shape)
        return setting.room if self._fits(setting) * spare < WORTH_COMPILING else setting.shape

    def task_size(self, index: int) -> int:
        fitting = 2 ** int(math.log2(max(TASK_ROWS / math.prod(self.settings[index].shape), 1)))
        if not self.accelerators:
            return min(fitting, TASK_REPS, self.reps)
        return min(min(fitting, TASK_REPS) * ACCELERATED, math.ceil(self.reps / self.accelerators))

    def plan_of(self, task: Task) -> Plan:
        setting = self.settings[task.setting]
        rows = self._fits(setting) * math.prod(self._shape(setting))
        plan = self.plan.one_off(rows, WORTH_COMPILING / 32, WORTH_COMPILING)
        return replace(plan, threads=1, device=task.device)

    def ready(self, index: int) -> Ready:
        with self._lock:
            if index not in self._ready:
                setting = self.settings[index]
                source = PaddedSetting(setting, self.seed, self._shape(setting))
                analysts = {name: BoundAnalysis(own, source) for name, own in self.analyses.items()}
                batteries = [analyst.battery for analyst in analysts.values()]
                experiment = Experiment(batteries, source.generator())
                self._ready[index] = Ready(analysts, experiment)
                while len(self._ready) > REMEMBERED:
                    self._ready.popitem(last=False)
            return self._ready[index]

    def remaining(self, done: Sequence[int]) -> Iterator[Task]:
        """A few settings take turns: some compile while others run, and few kernels are live."""
        turns, count = deque((j, start) for j, start in enumerate(done) if start < self.reps), 0
        while turns:
            index, start = turns.popleft()
            stop = min(start + self.task_size(index), self.reps)
            yield Task(index, range(start, stop), count)
            count += 1
            if stop < self.reps:
                turns.insert(SETTINGS_AT_ONCE - 1, (index, stop))


def summarise(work: Work, task: Task) -> Totals:
    analysts, experiment = work.ready(task.setting)
    sums = experiment.sums(task.replicates, work.task_size(task.setting), work.plan_of(task))
    totals = Totals(len(task.replicates))
    for (name, analyst), summed in zip(analysts.items(), sums, strict=True):
        records.add(totals, name, analyst, summed)
    return totals


def itemise(work: Work, task: Task) -> pd.DataFrame:
    """One row for each replicate, analysis, working correlation and quantity."""
    analysts, experiment = work.ready(task.setting)
    found = experiment.outcomes(task.replicates, work.task_size(task.setting), work.plan_of(task))
    frames = [
        pd.DataFrame({"replicate": task.replicates, "analysis": name, **columns})
        for (name, analyst), outcome in zip(analysts.items(), found, strict=True)
        for columns in records.items(analyst, outcome)
    ]
    return pd.concat(frames, ignore_index=True)
