"""One run of a study, cut into tasks: each is a range of one setting's replicates."""

import math
import threading
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from itertools import count
from typing import NamedTuple, TypeVar

import pandas as pd

from geejax.runtime.plan import Plan
from geejax.simulation.analysis import effects, other_tests
from geejax.simulation.analysis.bound import BoundAnalysis
from geejax.simulation.analysis.bound_method import BoundMethod, OnDevice, OnHost
from geejax.simulation.analysis.method import Method
from geejax.simulation.analysis.specification import Analysis
from geejax.simulation.design.grid import Design, settings
from geejax.simulation.design.padded import PaddedSetting
from geejax.simulation.design.setting import Setting
from geejax.simulation.experiment.chunks import Experiment
from geejax.simulation.study import measures, planning, records
from geejax.simulation.study.planning import Assignment
from geejax.simulation.study.totals import Totals

TASK_ROWS, TASK_REPS = 2**24, 2**14  # on a CPU
HOST_REPS = 2**8  # if each replicate needs the host, or many refits
ACCELERATED = 64  # times as much, on any other device
GROUPS_AT_ONCE = 4
REMEMBERED = 16  # settings that a process keeps ready

Kind = TypeVar("Kind")


class Task(NamedTuple):
    setting: int  # its place in the study
    replicates: range
    device: int


class Prepared(NamedTuple):
    """One setting's analyses and methods by name. The experiment fits the analyses."""

    analyses: dict[str, BoundAnalysis]
    methods: dict[str, BoundMethod]
    experiment: Experiment


@dataclass(eq=False)
class StudyRun:
    """One run of a study. Each process that gets it prepares the settings that it needs."""

    designs: Sequence[Design]
    analyses: Mapping[str, Analysis | Method]
    reps: int
    seed: int
    plan: Plan
    accelerators: int
    intervals: bool = False  # whether the kernels give what every interval needs
    usual: Sequence[Totals] = ()  # of each setting, once a first pass has given them

    def __post_init__(self) -> None:
        self._prepared: dict[int, Prepared] = {}
        self._reported: set[str] = set()
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return StudyRun, tuple(getattr(self, field.name) for field in fields(self))

    @cached_property
    def settings(self) -> list[Setting]:
        return [setting for design in self.designs for setting in settings(design)]

    @cached_property
    def assignments(self) -> list[Assignment]:
        return planning.assign(
            self.settings, list(self.of_kind(Analysis).values()), self.reps, self.seed
        )

    def of_kind(self, kind: type[Kind]) -> dict[str, Kind]:
        return {name: each for name, each in self.analyses.items() if isinstance(each, kind)}

    def again(self, usual: Sequence[Totals]) -> "StudyRun":
        """For a second pass. The first has reported any failures."""
        run = replace(self, usual=usual)
        run._reported = self._reported
        return run

    def costs(self, is_local: bool) -> list[float]:
        """Of each setting's replicates, roughly. Only a process that runs tasks makes the plan."""
        if is_local:
            return [assignment.seconds for assignment in self.assignments]
        return [float(math.prod(setting.shape)) for setting in self.settings]

    def task_size(self, index: int) -> int:
        """The replicates in one task of a setting."""
        fitting = 2 ** int(math.log2(max(TASK_ROWS / math.prod(self.settings[index].shape), 1)))
        if any(analysis.waits_for_the_host for analysis in self.analyses.values()):
            return min(fitting, HOST_REPS, self.reps)
        if not self.accelerators:
            return min(fitting, TASK_REPS, self.reps)
        return min(min(fitting, TASK_REPS) * ACCELERATED, math.ceil(self.reps / self.accelerators))

    def plan_of(self, task: Task) -> Plan:
        with self._lock:
            _, effort, _, few_rescues = self.assignments[task.setting]
        plan = replace(self.plan, threads=1, device=task.device, few_rescues=few_rescues)
        return plan if plan.effort else replace(plan, effort=effort)

    def _prepare(self, index: int) -> Prepared:
        setting, analyses = self.settings[index], self.of_kind(Analysis)
        padded = PaddedSetting(setting, self.seed, self.assignments[index].room)
        bound = {name: BoundAnalysis(a, padded, self.intervals) for name, a in analyses.items()}
        alone = PaddedSetting(setting, self.seed) if self.of_kind(Method) else padded
        methods: dict[str, BoundMethod] = {
            name: OnHost(method, alone, self._reported) if method.host else OnDevice(method, alone)
            for name, method in self.of_kind(Method).items()
        }
        compiled = [analysis.compiled for analysis in bound.values()]
        return Prepared(bound, methods, Experiment(compiled, padded.kept_generator))

    def prepared(self, index: int) -> Prepared:
        with self._lock:
            if index not in self._prepared:
                self._prepared[index] = self._prepare(index)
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
    plan, (analyses, methods, experiment) = run.plan_of(task), run.prepared(task.setting)
    sums = experiment.sums(task.replicates, run.task_size(task.setting), plan)
    totals, by_name = Totals(len(task.replicates)), dict(zip(analyses, sums, strict=True))
    for name in run.analyses:
        if name in methods:
            measures.add(totals, name, methods[name].sums(task.replicates, plan))
            continue
        records.add(totals, name, analyses[name], by_name[name])
        for kind in (effects, other_tests):
            for found in kind.of(analyses[name], task.replicates, plan):
                measures.add(totals, name, [(found.labels, found.moments)])
    return totals


def summarise_further(run: StudyRun, task: Task) -> Totals:
    """Those of the further measures, in a second pass."""
    plan, (analyses, methods, experiment) = run.plan_of(task), run.prepared(task.setting)
    outcomes = experiment.results(task.replicates, run.task_size(task.setting), plan)
    totals, means = Totals(len(task.replicates)), run.usual[task.setting].moments
    for (name, bound), outcome in zip(analyses.items(), outcomes, strict=True):
        found = [*records.intervals(bound, outcome), *effects.of(bound, task.replicates, plan)]
        measures.add_further(totals, name, found, means)
    for name, method in methods.items():
        measures.add_further(totals, name, method.findings(task.replicates, plan), means)
    return totals


def itemise(run: StudyRun, task: Task) -> pd.DataFrame:
    """One row for each replicate, analysis, working correlation and quantity."""
    plan, (analyses, methods, experiment) = run.plan_of(task), run.prepared(task.setting)
    outcomes = experiment.results(task.replicates, run.task_size(task.setting), plan)
    by_name, further = dict(zip(analyses, outcomes, strict=True)), [*measures.OF_INTERVALS, "truth"]
    wanted = [*records.ITEMS.values(), *further * run.intervals]

    def items(name: str) -> Iterator[dict[str, object]]:
        if name in methods:
            yield from measures.items(methods[name].findings(task.replicates, plan), wanted)
            return
        yield from records.items(bound := analyses[name], by_name[name])
        yield from measures.items(records.intervals(bound, by_name[name]), further)
        for kind in (effects, other_tests):
            yield from measures.items(kind.of(bound, task.replicates, plan), wanted)

    frames = [
        pd.DataFrame({"replicate": task.replicates, "analysis": name, **columns})
        for name in run.analyses
        for columns in items(name)
    ]
    return pd.concat(frames, ignore_index=True)
