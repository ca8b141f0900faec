"""Simulation of a range of replicates on one device, in chunks.

A chunk is drawn by one kernel and fitted by others, so that settings can share the costly ones.
Its arrays pass from one to the next on the device.
"""

import math
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any

import jax
import numpy as np

from geejax.equations.status import Status
from geejax.runtime import runner
from geejax.runtime.plan import Plan
from geejax.runtime.runner import Kernel, launch, placed
from geejax.runtime.threads import cores
from geejax.simulation.draws.generator import DataGenerator, Draws
from geejax.simulation.experiment import replicate
from geejax.simulation.experiment.analyses import CompiledAnalysis
from geejax.simulation.experiment.fitting import AnalysisSums, Fitting
from geejax.simulation.experiment.replicate import (
    ReplicateResults,
    Reported,
)
from geejax.simulation.experiment.stages import as_vector, from_vector

CHUNK_NUMBERS, CHUNK_REPS = 2**22, 2**10  # the most that a CPU's chunk holds
CHUNK_WORK = 2**25  # and works through, with its refits: a launch cannot be interrupted
FEW_REPS = 8


@cache
def _turns(device: jax.Device) -> threading.Semaphore:
    """However many threads a process has, a device holds the chunks of only a few."""
    return threading.Semaphore(2 * cores() if device.platform == "cpu" else 2)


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
            work = max(analysis.work for analysis in self.analyses)
            most = min(CHUNK_NUMBERS / numbers, CHUNK_WORK / work, CHUNK_REPS)
            size = 2 ** int(math.log2(max(most, 1)))
        if plan.chunk_size or any(analysis.makes_refits for analysis in self.analyses):
            return min(size, 2 ** (count - 1).bit_length())  # here, repeats cost more than a kernel
        return size

    def _fittings(self, size: int, plan: Plan) -> list[Fitting]:
        return [Fitting(analysis, size, plan) for analysis in self.analyses]

    def _finished(
        self, fittings: Sequence[Fitting], replicates: range, size: int, plan: Plan
    ) -> Iterator[tuple[int, int, Reported]]:
        """Of each launch: its analysis, the place where its chunk begins, and its reports."""
        device, generator = plan.devices()[0], self.generator
        steps, arrays = zip(*(analysis.common for analysis in self.analyses), strict=True)
        static = (generator.recipes, steps, plan.slab(generator.footprint, size))
        kernel = Kernel(replicate.draw, static, of_chunk=True)
        common = placed((generator.numbers, arrays), device)
        for start in range(0, len(replicates), size):
            chunk = np.array(replicates[start : start + size], np.uint32)
            arguments = (*common, np.resize(chunk, size), np.int32(len(chunk)))
            rows, made = launch(kernel, arguments, device, plan.effort)
            check = partial(generator.check, chunk, plan=plan)
            for j, (fitting, drawn) in enumerate(zip(fittings, made, strict=True)):
                for reported in fitting.finish(drawn or rows, len(chunk), check):
                    yield j, start, reported

    def _sums(self, replicates: range, plan: Plan, size: int) -> list[AnalysisSums]:
        fittings = self._fittings(size, plan)
        for j, _, reported in self._finished(fittings, replicates, size, plan):
            if reported.winners is not None:
                fittings[j].winners.append(np.asarray(reported.winners))
        return [fitting.sums() for fitting in fittings]

    def _results(self, replicates: range, plan: Plan, size: int) -> list[ReplicateResults]:
        blanks, fittings = [a.blank_results for a in self.analyses], self._fittings(size, plan)
        vectors = [np.zeros((len(replicates), len(as_vector(blank)))) for blank in blanks]
        for j, start, reported in self._finished(fittings, replicates, size, plan):
            members = np.flatnonzero(np.asarray(reported.finished))
            vectors[j][start + members] = np.asarray(reported.results)[members]
        return list(map(from_vector, vectors, blanks))

    def _run(self, function: Callable[..., Any], replicates: range, usual: int, plan: Plan) -> Any:
        if not self.analyses:
            return []
        with _turns(plan.devices()[0]):
            attempt = partial(function, replicates, plan)
            return runner.within_memory(attempt, self._chunk_size(plan, usual))

    def _refuse_faults(self, counts: Sequence[np.ndarray], replicates: range, plan: Plan) -> None:
        """Explain an equation that is unsound, or has no root in any of the first replicates.

        `counts` has each analysis's replicates by fit and status.
        """
        for analysis, count in zip(self.analyses, counts, strict=True):
            is_rootless = (count[:, Status.NO_ROOT] == len(replicates)).any() and 0 in replicates
            if is_rootless or count[:, Status.BAD_EQUATION].any():
                few = replicates[:FEW_REPS] if is_rootless else replicates
                alone = replace(plan, effort=None)
                analysis.refuse_faults(self.generator.draws(few, alone), len(few), alone)

    def sums(self, replicates: range, usual: int, plan: Plan) -> list[AnalysisSums]:
        """Each analysis's totals. Chunks are sized for the `usual` number of replicates."""
        sums = self._run(self._sums, replicates, usual, plan)
        self._refuse_faults([each.counts.status for each in sums], replicates, plan)
        return sums

    def results(self, replicates: range, usual: int, plan: Plan) -> list[ReplicateResults]:
        """Each analysis's results by replicate. Chunks are sized for the `usual` count."""
        results = self._run(self._results, replicates, usual, plan)
        self._refuse_faults([each.counts.status.sum(0) for each in results], replicates, plan)
        return results

    def rehearse(self, rows: Draws, usual: int, plan: Plan) -> None:
        """Compile what `sums` will fit, from a batch of one that is shaped as a draw."""
        size = self._chunk_size(plan, usual)
        drawn = placed(jax.tree.map(lambda a: np.repeat(a, size, 0), rows), plan.devices()[0])
        for fitting in self._fittings(size, plan):
            if not fitting.analysis.is_on_cells:
                fitting.score(drawn, fitting.unbegun, 0, fitting.analysis.control)
