"""Simulation of a range of replicates on one device, in chunks.

A chunk is drawn by one kernel and fitted by another, so that settings can share the costly one.
Its arrays and sums stay on the device. Only a byte that says what each replicate still needs comes
back, with the winners of any criteria. A third kernel shrinks indefinite correlations, and only
a replicate that this leaves unsolved comes to the host.
"""

import math
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, lru_cache, partial
from itertools import product
from typing import Any, NamedTuple

import jax
import numpy as np

from geejax.equations.status import Status
from geejax.runtime import runner
from geejax.runtime.plan import Effort, Plan
from geejax.runtime.runner import Kernel, launch, placed
from geejax.runtime.threads import cores
from geejax.simulation.draws.generator import DataGenerator, Draws
from geejax.simulation.experiment import replicate
from geejax.simulation.experiment.analyses import CompiledAnalysis
from geejax.simulation.experiment.observations import Observed
from geejax.simulation.experiment.replicate import (
    Drawn,
    ReplicateResults,
    Reported,
    State,
    StatusCounts,
)
from geejax.simulation.experiment.stages import Stage, as_vector, from_vector
from geejax.solver.driver import QUORUM, RESCUE_WEIGHT

CHUNK_NUMBERS, CHUNK_REPS = 2**22, 2**10  # the most that a CPU's chunk holds, unless a slab does
TO_THE_HOST = 8  # replicates at a time


class AnalysisSums(NamedTuple):
    """One analysis's results, summed over replicates."""

    moments: Sequence[Observed]  # each array ends in an axis of count, mean and squares
    counts: StatusCounts
    winners: list[dict[tuple[int, ...], int]]  # by criterion, how often each set of candidates won


@cache
def _turns(device: jax.Device) -> threading.Semaphore:
    """However many threads a process has, a device holds the chunks of only a few."""
    return threading.Semaphore(2 * cores() if device.platform == "cpu" else 2)


class _Fitting:
    """Takes one analysis's chunks through the stages, and keeps their sums on the device."""

    def __init__(self, analysis: CompiledAnalysis, size: int, slab: int, plan: Plan) -> None:
        self.analysis, self.slab, self.plan, self.device = analysis, slab, plan, plan.devices()[0]
        self.starts = np.cumsum(
            [0, *(as_vector(of_fit.blank).size for of_fit in analysis.arrays)]
        ).tolist()
        moments = np.zeros((3, len(as_vector(analysis.blank_results))))
        arrays = (
            analysis.arrays,
            moments,
            _blank(size, self.starts[-1], len(analysis.specs), self.device),
        )
        self.arrays, self.moments, self.blank = placed(arrays, self.device)
        self.winners: list[np.ndarray] = []

    def _launch(
        self, function: Callable, static: tuple, effort: Effort | None, *arrays: Any
    ) -> Any:
        return launch(Kernel(function, static, of_chunk=True), arrays, self.device, effort)

    def scored(
        self, drawn: Drawn, state: State, count: int, quorum: float
    ) -> tuple[State, Reported]:
        analysis = self.analysis
        static = (analysis.specs, analysis.comparison, self.slab)
        arrays = (
            self.arrays,
            analysis.control(quorum),
            drawn,
            state,
            np.int32(count),
            self.moments,
        )
        state, reported, self.moments = self._launch(
            replicate.fit_and_report, static, self.plan.effort, *arrays
        )
        return state, reported

    def _rescued(self, stage: Stage, j: int, drawn: Drawn, state: State) -> State:
        """Rescues take unequal times, so their slabs are small. The minimiser is seldom needed."""
        slab, effort = self.slab // math.gcd(self.slab, RESCUE_WEIGHT), self.plan.effort
        if stage is Stage.MINIMISING and self.device.platform == "cpu":
            slab, effort = 1, Effort.QUICK
        effort = Effort.MODEST if effort is Effort.FULL else effort
        static = (stage, self.analysis.specs[j], (j, self.starts[j]), slab)
        arrays = (self.arrays[j], self.analysis.control(0.0), drawn, state)
        return self._launch(replicate.rescue, static, effort, *arrays)

    def _on_host(
        self, drawn: Drawn, state: State, members: np.ndarray, check: Callable[[int], None]
    ) -> State:
        plan = replace(self.plan, threads=1, effort=None, chunk_size=None, smaller=RESCUE_WEIGHT)
        groups = np.resize(members, (-(-len(members) // TO_THE_HOST), TO_THE_HOST))
        parts = [self._launch(replicate.take, (), Effort.QUICK, drawn, few) for few in groups]
        taken = jax.tree.map(lambda *a: np.concatenate(a)[: len(members)], *parts)
        fits = self.analysis.solve(taken, len(members), plan)
        for member in members[fits[0].status == Status.INVALID_DATA]:
            check(member)
        fitted = as_vector(fits, members.shape)
        for few, rows in zip(
            groups, np.resize(fitted, (*groups.shape, fitted.shape[1])), strict=True
        ):
            state = self._launch(replicate.put, (), Effort.QUICK, state, few, rows)
        return state

    def finish(
        self, drawn: Drawn, replicates: np.ndarray, generator: DataGenerator
    ) -> Iterator[tuple[np.ndarray, Reported]]:
        """Fit a chunk. Each launch gives the members that it finished, and its reports."""
        count = len(replicates)
        hurried = count >= 3 * self.slab and not self.analysis.makes_refits
        state, unfinished = self.blank, np.ones(count, bool)
        while True:
            state, reported = self.scored(drawn, state, count, QUORUM * hurried)
            stages, hurried = np.asarray(state.stages)[:count], False
            done = (stages == Stage.DONE).all(1)
            yield np.flatnonzero(unfinished & done), reported
            if not (unfinished := ~done).any():
                return
            for stage, j in product((Stage.SHRINKING, Stage.MINIMISING), range(stages.shape[1])):
                if (stages[:, j] == stage).any():
                    state = self._rescued(stage, j, drawn, state)
                    stages = np.asarray(state.stages)[:count]
            if len(members := np.flatnonzero(stages.max(1) == Stage.HOST)):
                state = self._on_host(
                    drawn, state, members, lambda j: generator.check(int(replicates[j]), self.plan)
                )

    def sums(self) -> AnalysisSums:
        moments = from_vector(np.asarray(self.moments), self.analysis.blank_results, typed=False)
        observed = jax.tree.map(lambda a: np.moveaxis(a, 0, -1), moments.observed)
        counts = jax.tree.map(lambda a: np.rint(a[0] * a[1]).astype(int), moments.counts)
        winners = []
        for bits in np.concatenate(self.winners).swapaxes(0, 1) if self.winners else ():
            kinds, wins = np.unique(bits[bits.any(1)], axis=0, return_counts=True)
            sets = (tuple(np.flatnonzero(np.unpackbits(kind)).tolist()) for kind in kinds)
            winners.append(dict(zip(sets, wins.tolist(), strict=True)))
        return AnalysisSums(observed, counts, winners)


@lru_cache(8)
def _blank(size: int, width: int, fits: int, device: jax.Device) -> State:
    zeros = (np.zeros((size, width)), np.zeros((size, fits), np.int8), np.zeros(size, bool))
    return placed(State._make(zeros), device)


@dataclass(frozen=True)
class Experiment:
    """Every analysis is fitted to each of the generator's replicates."""

    analyses: Sequence[CompiledAnalysis]
    generator: DataGenerator = field(default_factory=DataGenerator)

    def _chunk_size(self, plan: Plan, count: int) -> int:
        numbers = max(analysis.footprint for analysis in self.analyses)
        if plan.devices()[0].platform != "cpu" or plan.chunk_size:
            size = plan.chunk(max(numbers, self.generator.footprint), count)
        else:
            size = 2 ** int(math.log2(min(max(CHUNK_NUMBERS / numbers, 1), CHUNK_REPS)))
        if plan.chunk_size or any(analysis.makes_refits for analysis in self.analyses):
            return min(size, 2 ** (count - 1).bit_length())  # here, repeats cost more than a kernel
        return size

    def _fittings(self, size: int, plan: Plan) -> list[_Fitting]:
        return [_Fitting(a, size, plan.slab(a.footprint, size), plan) for a in self.analyses]

    def _finished(
        self, fittings: Sequence[_Fitting], replicates: range, size: int, plan: Plan
    ) -> Iterator[tuple[int, np.ndarray, np.ndarray, Reported]]:
        """Of each launch: its analysis, the members that it finished, their places and reports."""
        device, generator = plan.devices()[0], self.generator
        reducers, arrays = zip(*((a.reducer, a.reducer_arrays) for a in self.analyses), strict=True)
        static = (generator.recipes, reducers, plan.slab(generator.footprint, size))
        kernel, common = (
            Kernel(replicate.draw, static, of_chunk=True),
            placed((generator.numbers, arrays), device),
        )
        for start in range(0, len(replicates), size):
            chunk = np.array(replicates[start : start + size], np.uint32)
            arguments = (*common, np.resize(chunk, size), np.int32(len(chunk)))
            rows, reduced = launch(kernel, arguments, device, plan.effort)
            for j, (fitting, drawn) in enumerate(zip(fittings, reduced, strict=True)):
                for members, reported in fitting.finish(drawn or rows, chunk, generator):
                    yield j, members, start + members, reported

    def _sums(self, replicates: range, plan: Plan, size: int) -> list[AnalysisSums]:
        fittings = self._fittings(size, plan)
        for j, members, _, reported in self._finished(fittings, replicates, size, plan):
            if reported.winners is not None:
                fittings[j].winners.append(np.asarray(reported.winners)[members])
        return [fitting.sums() for fitting in fittings]

    def _results(self, replicates: range, plan: Plan, size: int) -> list[ReplicateResults]:
        blanks, fittings = [a.blank_results for a in self.analyses], self._fittings(size, plan)
        vectors = [np.zeros((len(replicates), len(as_vector(blank)))) for blank in blanks]
        for j, members, places, reported in self._finished(fittings, replicates, size, plan):
            vectors[j][places] = np.asarray(reported.results)[members]
        return list(map(from_vector, vectors, blanks))

    def _run(self, function: Callable[..., Any], replicates: range, usual: int, plan: Plan) -> Any:
        with _turns(plan.devices()[0]):
            attempt = partial(function, replicates, plan)
            return runner.within_memory(attempt, self._chunk_size(plan, usual))

    def sums(self, replicates: range, usual: int, plan: Plan) -> list[AnalysisSums]:
        """Each analysis's totals. Chunks are sized for the `usual` number of replicates."""
        return self._run(self._sums, replicates, usual, plan)

    def results(self, replicates: range, usual: int, plan: Plan) -> list[ReplicateResults]:
        """Each analysis's results by replicate. Chunks are sized for the `usual` count."""
        return self._run(self._results, replicates, usual, plan)

    def rehearse(self, rows: Draws, usual: int, plan: Plan) -> None:
        """Compile what `sums` will fit, from a batch of one that is shaped as a draw."""
        size = self._chunk_size(plan, usual)
        drawn = placed(jax.tree.map(lambda a: np.repeat(a, size, 0), rows), plan.devices()[0])
        for fitting in self._fittings(size, plan):
            if fitting.analysis.reducer is None:
                fitting.scored(drawn, fitting.blank, 0, 0.0)
