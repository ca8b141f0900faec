"""A range of replicate numbers to their totals, on one device.

The draws, the fits and the sums are three kernels, so that settings can share the costly one,
and their arrays pass from one to the next on the device. A replicate sends its number and gets
back a byte that says whether it is done, and the winners of any criteria. One that a chunk left
running goes through again. Only one that needs a rescue comes to the host.
"""

import math
import threading
from collections import Counter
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
from geejax.simulation.experiment.compiled_analysis import CompiledAnalysis
from geejax.simulation.experiment.observations import Observed
from geejax.simulation.experiment.replicate import Counted, Findings, Share
from geejax.solver.rescue import QUORUM, RESCUE_WEIGHT


class Summed(NamedTuple):
    moments: tuple[Observed, ...]  # each array ends in an axis of count, mean and squares
    counted: Counted
    winners: list[Counter[tuple[int, ...]]]  # for each criterion, the sets of candidates that won


@cache
def _turns(device: jax.Device) -> threading.Semaphore:
    """However many threads a process has, a device holds the chunks of only a few."""
    return threading.Semaphore(2 * cores() if device.platform == "cpu" else 2)


@dataclass
class _Running:
    """One battery's sums, which stay on the device until they are read."""

    battery: CompiledAnalysis
    device: jax.Device
    sums: replicate.Sums | None = None
    winners: list[np.ndarray] = field(default_factory=list)
    stragglers: list[int] = field(default_factory=list)
    rescues: list[int] = field(default_factory=list)

    def add(self, shares: Share, numbers: np.ndarray) -> None:
        """Add the replicates of a chunk that are done, and note the others."""
        if self.sums is None:
            zeros = jax.tree.map(lambda a: np.zeros((1, *a.shape[1:]), int), shares.counted)
            empty = replicate.Sums._make((np.zeros((1, 3, shares.values.shape[1])), zeros))
            self.sums = placed(empty, self.device)
        arguments = (self.sums, shares._replace(winners=None), np.int32(len(numbers)))
        self.sums = launch(Kernel(replicate.add, ()), arguments, (), self.device, Effort.QUICK)
        left = np.asarray(shares.left)[: len(numbers)]
        self.stragglers += numbers[left == replicate.STRAGGLER].tolist()
        self.rescues += numbers[left == replicate.RESCUE].tolist()
        if shares.winners is not None:
            self.winners.append(np.asarray(shares.winners)[: len(numbers)][left == replicate.DONE])

    def result(self) -> Summed:
        sums = first(jax.tree.map(np.asarray, self.sums))
        shapes = [own.questions.shapes for own in self.battery.fittings if own.questions]
        ends = np.cumsum([math.prod(shape) for own in shapes for shape in own])
        parts = iter(np.split(sums.moments.T, ends))
        moments = [Observed._make(next(parts).reshape(*s, 3) for s in own) for own in shapes]
        winners = []
        for bits in np.concatenate(self.winners).swapaxes(0, 1) if self.winners else ():
            kinds, counts = np.unique(bits[bits.any(1)], axis=0, return_counts=True)
            sets = (tuple(np.flatnonzero(np.unpackbits(kind)).tolist()) for kind in kinds)
            winners.append(Counter(dict(zip(sets, counts.tolist(), strict=True))))
        return Summed(tuple(moments), sums.counted, winners)


@dataclass(frozen=True)
class Experiment:
    """Every analysis is fitted to each of the generator's replicates."""

    batteries: Sequence[CompiledAnalysis]
    generator: DataGenerator = field(default_factory=DataGenerator)
    _placed: dict[tuple[int, jax.Device], Any] = field(default_factory=dict)

    def _on(self, device: jax.Device, arrays: tuple[Any, ...]) -> Any:
        """What every chunk reads goes to a device once."""
        if (id(arrays), device) not in self._placed:
            self._placed[id(arrays), device] = placed(arrays, device)
        return self._placed[id(arrays), device]

    def _chunk(self, plan: Plan, count: int) -> int:
        size = plan.chunk(max(self.generator.work, *(own.numbers for own in self.batteries)), count)
        if plan.chunk_size or any(battery.makes_refits for battery in self.batteries):
            return min(size, 2 ** (count - 1).bit_length())  # here, repeats cost more than a kernel
        return size

    def _drawn(
        self, numbers: Sequence[int], size: int, plan: Plan
    ) -> Iterator[tuple[np.ndarray, Draws]]:
        """Each chunk's numbers, and its draws on the device. The last is filled with repeats."""
        device = plan.devices()[0]
        for start in range(0, len(numbers), size):
            own = np.array(numbers[start : start + size], np.uint32)
            common, filled = self._on(device, self.generator.numbers), np.resize(own, size)
            yield own, launch(self.generator.kernel, (common,), (filled,), device, plan.effort)

    def _on_host(
        self, battery: CompiledAnalysis, numbers: Sequence[int], size: int, plan: Plan
    ) -> tuple[Findings, Share]:
        chunks = [jax.tree.map(np.asarray, drawn) for _, drawn in self._drawn(numbers, size, plan)]
        drawn = jax.tree.map(lambda *parts: np.concatenate(parts)[: len(numbers)], *chunks)
        if self.generator.check is not None:
            self.generator.check(drawn, np.array(numbers))
        smaller = RESCUE_WEIGHT if len(numbers) < size else 1
        plan = replace(plan, threads=1, effort=None, chunk_size=None, smaller=smaller)
        fitted = battery.solve(drawn, len(numbers), plan)
        kernel = Kernel(replicate.outcome_of_solved, (battery.fittings, battery.comparison))
        arguments = (shared(battery.arrays), drawn, fitted)
        plan = plan.sized(len(numbers) * battery.numbers)
        return runner.run(kernel, arguments, len(numbers), plan, battery.numbers)

    def outcomes(self, numbers: range, usual: int, plan: Plan) -> list[Findings]:
        """All that each battery observes of each replicate. `usual` is as in `sums`."""

        def attempt(size: int) -> list[Findings]:
            return [self._on_host(battery, numbers, size, plan)[0] for battery in self.batteries]

        with _turns(plan.devices()[0]):
            return runner.within_memory(attempt, self._chunk(plan, usual))

    def sums(self, numbers: range, usual: int, plan: Plan) -> list[Summed]:
        """Each battery's totals. Chunks are sized for the `usual` number of replicates."""
        with _turns(plan.devices()[0]):
            attempt = partial(self._sums, numbers, plan)
            return runner.within_memory(attempt, self._chunk(plan, usual))

    def rehearse(self, drawn: Draws, usual: int, plan: Plan) -> None:
        """Compile what `sums` will fit and add, from a batch of one that is shaped as a draw."""
        size, device = self._chunk(plan, usual), plan.devices()[0]
        chunk = placed(jax.tree.map(lambda a: np.repeat(a, size, 0), drawn), device)
        for battery in self.batteries:
            _Running(battery, device).add(self._fit(battery, chunk, 1.0, plan), np.zeros(0, int))

    def _fit(self, battery: CompiledAnalysis, drawn: Draws, quorum: float, plan: Plan) -> Share:
        device = plan.devices()[0]
        static = (battery.fittings, battery.comparison)
        kernel = Kernel(replicate.share_of_draws, static, collective=True)
        common = (self._on(device, battery.arrays), battery.control(quorum))
        return launch(kernel, common, (drawn,), device, plan.effort)

    def _sums(self, numbers: range, plan: Plan, size: int) -> list[Summed]:
        every = [_Running(battery, plan.devices()[0]) for battery in self.batteries]
        for own, drawn in self._drawn(numbers, size, plan):
            for running in every:
                waits = running.battery.makes_refits or len(numbers) < 8 * size
                running.add(self._fit(running.battery, drawn, 0.0 if waits else QUORUM, plan), own)
        for running in every:
            for own, drawn in self._drawn(running.stragglers, size, plan):
                running.add(self._fit(running.battery, drawn, 0.0, plan), own)
            if rescues := running.rescues:
                shares = self._on_host(running.battery, rescues, size, plan)[1]
                for index in np.split(np.arange(len(rescues)), range(size, len(rescues), size)):
                    chunk = jax.tree.map(itemgetter(np.resize(index, size)), shares)
                    running.add(placed(chunk, running.device), index)
        return [running.result() for running in every]
