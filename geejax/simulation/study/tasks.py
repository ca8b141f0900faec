"""One run of a study, cut into tasks: each is a range of one setting's replicates."""

import math
import threading
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from itertools import count
from typing import NamedTuple

import pandas as pd

from geejax.runtime.plan import Plan
from geejax.simulation.analysis.bound import BoundAnalysis
from geejax.simulation.analysis.specification import Analysis
from geejax.simulation.design.grid import Design, Setting, settings
from geejax.simulation.design.padded import PaddedSetting
from geejax.simulation.experiment.chunks import Experiment
from geejax.simulation.study import planning, records
from geejax.simulation.study.planning import Assignment
from geejax.simulation.study.totals import Totals

TASK_ROWS, TASK_REPS = 2**24, 2**14  # on a CPU
ACCELERATED = 64  # times as much, on any other device
GROUPS_AT_ONCE = 4
REMEMBERED = 16  # settings that a process keeps ready


class Task(NamedTuple):
    setting: int  # its place in the study
    replicates: range
    device: int


@dataclass(eq=False)
class StudyRun:
    """One run of a study. Each process that gets it prepares the settings that it needs."""

    designs: Sequence[Design]
    analyses: Mapping[str, Analysis]
    reps: int
    seed: int
    plan: Plan
    accelerators: int

    def __post_init__(self) -> None:
        self._prepared: dict[int, tuple[dict[str, BoundAnalysis], Experiment]] = {}
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return StudyRun, tuple(getattr(self, field.name) for field in fields(self))

    @cached_property
    def settings(self) -> list[Setting]:
        return [setting for design in self.designs for setting in settings(design)]

    @cached_property
    def assignments(self) -> list[Assignment]:
        return planning.assign(self.settings, list(self.analyses.values()), self.reps, self.seed)

    def costs(self, is_local: bool) -> list[float]:
        """Of each setting's replicates, roughly. Only a process that runs tasks makes the plan."""
        if is_local:
            return [assignment.seconds for assignment in self.assignments]
        return [float(math.prod(setting.shape)) for setting in self.settings]

    def task_size(self, index: int) -> int:
        """The replicates in one task of a setting."""
        fitting = 2 ** int(math.log2(max(TASK_ROWS / math.prod(self.settings[index].shape), 1)))
        if not self.accelerators:
            return min(fitting, TASK_REPS, self.reps)
        return min(min(fitting, TASK_REPS) * ACCELERATED, math.ceil(self.reps / self.accelerators))

    def plan_of(self, task: Task) -> Plan:
        with self._lock:
            _, effort, _, few_rescues = self.assignments[task.setting]
        plan = replace(self.plan, threads=1, device=task.device, few_rescues=few_rescues)
        return plan if plan.effort else replace(plan, effort=effort)

    def prepared(self, index: int) -> tuple[dict[str, BoundAnalysis], Experiment]:
        """A setting's analyses by name, and the experiment that fits them."""
        with self._lock:
            if index not in self._prepared:
                padded = PaddedSetting(
                    self.settings[index], self.seed, self.assignments[index].room
                )
                bound = {name: BoundAnalysis(a, padded) for name, a in self.analyses.items()}
                compiled = [analysis.compiled for analysis in bound.values()]
                self._prepared[index] = bound, Experiment(compiled, padded.generator())
                if len(self._prepared) > REMEMBERED:
                    del self._prepared[next(iter(self._prepared))]
            return self._prepared[index]

    def remaining(self, done: Sequence[int]) -> Iterator[Task]:
        """Unlike settings take turns: some compile while others run, and few kernels are live."""

        def ranges(group: Sequence[int]) -> Iterator[tuple[int, range]]:
            for index, size in zip(group, map(self.task_size, group), strict=True):
                for start in range(done[index], self.reps, size):
                    yield index, range(start, min(start + size, self.reps))

        turns, devices = deque(map(ranges, planning.alike(self.settings))), count()
        while turns:
            if (task := next(group := turns.popleft(), None)) is not None:
                yield Task(*task, next(devices))
                turns.insert(GROUPS_AT_ONCE - 1, group)


def summarise(run: StudyRun, task: Task) -> Totals:
    """The totals of a task's replicates."""
    plan, (analyses, experiment) = run.plan_of(task), run.prepared(task.setting)
    sums = experiment.sums(task.replicates, run.task_size(task.setting), plan)
    totals = Totals(len(task.replicates))
    for (name, bound), summary in zip(analyses.items(), sums, strict=True):
        records.add(totals, name, bound, summary)
    return totals


def itemise(run: StudyRun, task: Task) -> pd.DataFrame:
    """One row for each replicate, analysis, working correlation and quantity."""
    plan, (analyses, experiment) = run.plan_of(task), run.prepared(task.setting)
    outcomes = experiment.results(task.replicates, run.task_size(task.setting), plan)
    frames = [
        pd.DataFrame({"replicate": task.replicates, "analysis": name, **columns})
        for (name, bound), outcome in zip(analyses.items(), outcomes, strict=True)
        for columns in records.items(bound, outcome)
    ]
    return pd.concat(frames, ignore_index=True)
