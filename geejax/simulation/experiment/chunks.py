"""Simulation of a range of replicates on one device, in chunks.

The draws, the fits and the sums are three kernels, so that settings can share the costly one,
and their arrays pass from one to the next on the device. Only a byte that says whether a replicate
is done comes back, with the winners of any criteria. A straggler, whose fit was still running when
its chunk stopped, goes through again. Only a replicate that needs a rescue comes to the host.
"""

import math
import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np

from geejax.runtime import runner
from geejax.runtime.plan import Effort, Plan
from geejax.runtime.runner import Kernel, first, launch, placed, shared
from geejax.runtime.threads import cores
from geejax.simulation.draws.generator import DataGenerator, Draws
from geejax.simulation.experiment import replicate
from geejax.simulation.experiment.analyses import CompiledAnalysis
from geejax.simulation.experiment.observations import Observed
from geejax.simulation.experiment.replicate import Contribution, ReplicateResults, StatusCounts
from geejax.solver.driver import QUORUM, RESCUE_WEIGHT
from geejax.tensors.blocks import Values


class AnalysisSums(NamedTuple):
    """One analysis's results, summed over replicates."""

    moments: list[Observed]  # each array ends in an axis of count, mean and squares
    counts: StatusCounts
    winners: list[dict[tuple[int, ...], int]]  # by criterion, how often each set of candidates won


@cache
def _turns(device: jax.Device) -> threading.Semaphore:
    """However many threads a process has, a device holds the chunks of only a few."""
    return threading.Semaphore(2 * cores() if device.platform == "cpu" else 2)


class _Accumulator:
    """One analysis's sums, which stay on the device until they are read."""

    def __init__(self, analysis: CompiledAnalysis, device: jax.Device) -> None:
        self.analysis, self.device = analysis, device
        self.sums: tuple[Values, StatusCounts] | None = None
        self.winners: list[np.ndarray] = []
        self.stragglers: list[int] = []
        self.rescues: list[int] = []

    def add(self, chunk: Contribution, replicates: np.ndarray) -> None:
        """Add the replicates of a chunk that are done, and note the others."""
        if self.sums is None:
            zeros = jax.tree.map(lambda a: np.zeros((1, *a.shape[1:]), int), chunk.counts)
            self.sums = placed((np.zeros((1, 3, chunk.values.shape[1])), zeros), self.device)
        count = len(replicates)
        arguments = (self.sums, chunk._replace(winners=None), np.int32(count))
        self.sums = launch(Kernel(replicate.add, ()), arguments, (), self.device, Effort.QUICK)
        pending = np.asarray(chunk.pending)[:count]
        self.stragglers += replicates[pending == replicate.STRAGGLER].tolist()
        self.rescues += replicates[pending == replicate.RESCUE].tolist()
        if chunk.winners is not None:
            self.winners.append(np.asarray(chunk.winners)[:count][pending == replicate.DONE])

    def summary(self) -> AnalysisSums:
        flat, counts = first(jax.tree.map(np.asarray, self.sums))
        shapes = [spec.inference.shapes for spec in self.analysis.specs if spec.inference]
        ends = np.cumsum([math.prod(shape) for of_fit in shapes for shape in of_fit])
        parts = iter(np.split(flat.T, ends))
        moments = [Observed._make(next(parts).reshape(*s, 3) for s in of_fit) for of_fit in shapes]
        winners = []
        for bits in np.concatenate(self.winners).swapaxes(0, 1) if self.winners else ():
            kinds, wins = np.unique(bits[bits.any(1)], axis=0, return_counts=True)
            sets = (tuple(np.flatnonzero(np.unpackbits(kind)).tolist()) for kind in kinds)
            winners.append(dict(zip(sets, wins.tolist(), strict=True)))
        return AnalysisSums(moments, counts, winners)


@dataclass(frozen=True)
class Experiment:
    """Every analysis is fitted to each of the generator's replicates."""

    analyses: Sequence[CompiledAnalysis]
    generator: DataGenerator = field(default_factory=DataGenerator)
    _placed: dict[tuple[int, jax.Device], Any] = field(default_factory=dict)

    def _on(self, device: jax.Device, arrays: tuple[Any, ...]) -> Any:
        """What every chunk reads goes to a device once."""
        if (id(arrays), device) not in self._placed:
            self._placed[id(arrays), device] = placed(arrays, device)
        return self._placed[id(arrays), device]

    def _chunk_size(self, plan: Plan, count: int) -> int:
        size = plan.chunk(
            max(self.generator.footprint, *(a.footprint for a in self.analyses)), count
        )
        if plan.chunk_size or any(analysis.makes_refits for analysis in self.analyses):
            return min(size, 2 ** (count - 1).bit_length())  # here, repeats cost more than a kernel
        return size

    def _drawn(
        self, replicates: Sequence[int], size: int, plan: Plan
    ) -> Iterator[tuple[np.ndarray, Draws]]:
        """Each chunk's replicates, and its draws on the device. The last is filled with repeats."""
        device, kernel = plan.devices()[0], self.generator.kernel
        for start in range(0, len(replicates), size):
            chunk = np.array(replicates[start : start + size], np.uint32)
            common = self._on(device, self.generator.numbers)
            yield chunk, launch(kernel, (common,), (np.resize(chunk, size),), device, plan.effort)

    def _on_host(
        self, analysis: CompiledAnalysis, replicates: Sequence[int], size: int, plan: Plan
    ) -> tuple[ReplicateResults, Contribution]:
        """Draw these replicates again, and fit them with every rescue."""
        chunks = [jax.tree.map(np.asarray, part) for _, part in self._drawn(replicates, size, plan)]
        drawn = jax.tree.map(lambda *parts: np.concatenate(parts)[: len(replicates)], *chunks)
        if self.generator.check is not None:
            self.generator.check(drawn, np.array(replicates))
        smaller = RESCUE_WEIGHT if len(replicates) < size else 1
        plan = replace(plan, threads=1, effort=None, chunk_size=None, smaller=smaller)
        fitted = analysis.solve(drawn, len(replicates), plan)
        kernel = Kernel(replicate.report, (analysis.specs, analysis.comparison))
        arguments = (shared(analysis.arrays), drawn, fitted)
        plan = plan.sized(len(replicates) * analysis.footprint)
        return runner.run(kernel, arguments, len(replicates), plan, analysis.footprint)

    def results(self, replicates: range, usual: int, plan: Plan) -> list[ReplicateResults]:
        """Each analysis's results by replicate. Chunks are sized for the `usual` count."""

        def attempt(size: int) -> list[ReplicateResults]:
            return [self._on_host(a, replicates, size, plan)[0] for a in self.analyses]

        with _turns(plan.devices()[0]):
            return runner.within_memory(attempt, self._chunk_size(plan, usual))

    def sums(self, replicates: range, usual: int, plan: Plan) -> list[AnalysisSums]:
        """Each analysis's totals. Chunks are sized for the `usual` number of replicates."""
        with _turns(plan.devices()[0]):
            attempt = partial(self._sums, replicates, plan)
            return runner.within_memory(attempt, self._chunk_size(plan, usual))

    def rehearse(self, drawn: Draws, usual: int, plan: Plan) -> None:
        """Compile what `sums` will fit and add, from a batch of one that is shaped as a draw."""
        size, device = self._chunk_size(plan, usual), plan.devices()[0]
        chunk = placed(jax.tree.map(lambda a: np.repeat(a, size, 0), drawn), device)
        for sums in (_Accumulator(analysis, device) for analysis in self.analyses):
            sums.add(self._fit(sums, chunk, 1.0, plan), np.zeros(0, int))

    def _fit(self, sums: _Accumulator, drawn: Draws, quorum: float, plan: Plan) -> Contribution:
        analysis, device = sums.analysis, sums.device
        static = (analysis.specs, analysis.comparison)
        kernel = Kernel(replicate.fit_and_report, static, collective=True)
        common = (self._on(device, analysis.arrays), analysis.control(quorum))
        return launch(kernel, common, (drawn,), device, plan.effort)

    def _sums(self, replicates: range, plan: Plan, size: int) -> list[AnalysisSums]:
        accumulators = [_Accumulator(analysis, plan.devices()[0]) for analysis in self.analyses]
        for chunk, drawn in self._drawn(replicates, size, plan):
            for sums in accumulators:
                waits_for_all = sums.analysis.makes_refits or len(replicates) < 8 * size
                sums.add(self._fit(sums, drawn, 0.0 if waits_for_all else QUORUM, plan), chunk)
        for sums in accumulators:
            for chunk, drawn in self._drawn(sums.stragglers, size, plan):
                sums.add(self._fit(sums, drawn, 0.0, plan), chunk)
            if rescues := sums.rescues:
                _, rescued = self._on_host(sums.analysis, rescues, size, plan)
                for index in np.split(np.arange(len(rescues)), range(size, len(rescues), size)):
                    filled = jax.tree.map(itemgetter(np.resize(index, size)), rescued)
                    sums.add(placed(filled, sums.device), index)
        return [sums.summary() for sums in accumulators]
