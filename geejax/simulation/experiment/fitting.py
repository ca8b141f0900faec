"""One analysis's chunks on their way through scoring and the rescues, on one device.

The fits and their sums stay there. Only the stages at which some fit waits come back, with the
winners of any criteria. The host fits only a replicate whose data are invalid, or whose
bootstrap was planned for more clusters than it has.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import product
from typing import Any, NamedTuple

import jax
import numpy as np

from geejax.equations.status import Status
from geejax.runtime.plan import Effort, Plan
from geejax.runtime.runner import Kernel, launch, placed
from geejax.simulation.experiment import replicate
from geejax.simulation.experiment.analyses import CompiledAnalysis
from geejax.simulation.experiment.observations import Observed
from geejax.simulation.experiment.replicate import Drawn, Reported, State, StatusCounts
from geejax.simulation.experiment.stages import Slabs, Stage, as_vector, from_vector
from geejax.solver.driver import QUORUM, RESCUE_WEIGHT
from geejax.solver.loop import Control

TO_THE_HOST = 8  # replicates at a time
PATIENCE = 30  # iterations for which a slab waits; a fit that needs more goes through again
LARGE_FIT = 2**12  # working numbers
SLABS_FOR_PATIENCE, SLABS_FOR_QUORUM = 3, 16  # in a chunk

Check = Callable[[int], None]  # refuses a member of the chunk if it could not be drawn


class AnalysisSums(NamedTuple):
    """One analysis's results, summed over replicates."""

    moments: Sequence[Observed]  # each array ends in an axis of count, mean and squares
    counts: StatusCounts
    winners: list[dict[tuple[int, ...], int]]  # by criterion, how often each set of candidates won


@lru_cache(8)
def _unbegun(size: int, width: int, fits: int, device: jax.Device) -> State:
    zeros = (np.zeros((size, width)), np.zeros((size, fits), np.int8), np.zeros(size, bool))
    return placed(State._make((*zeros, np.zeros((max(Stage) + 1, fits), bool))), device)


def _slabs(analysis: CompiledAnalysis, size: int, plan: Plan) -> Slabs:
    """A large replicate's refits are a slab of their own: they share its rows, and end together."""
    slab, on_cpu = plan.slab(analysis.footprint, size), plan.devices()[0].platform == "cpu"
    is_large = max(fit.template.footprint for fit in analysis.candidates) >= LARGE_FIT
    return Slabs(1, slab) if on_cpu and analysis.makes_refits and is_large else Slabs(slab)


class Fitting:
    """Fits chunks of `size` replicates, and adds their results up."""

    def __init__(self, analysis: CompiledAnalysis, size: int, plan: Plan) -> None:
        self.analysis, self.plan, self.device = analysis, plan, plan.devices()[0]
        self.slabs = _slabs(analysis, size, plan)
        widths = [as_vector(of_fit.blank).size for of_fit in analysis.arrays]
        self.starts = np.cumsum([0, *widths]).tolist()  # of each fit's part of the state
        self.unbegun = _unbegun(size, sum(widths), len(widths), self.device)
        moments = np.zeros((3, as_vector(analysis.blank_results).size))
        self.arrays, self.moments = placed((analysis.arrays, moments), self.device)
        self.winners: list[np.ndarray] = []

    def _launch(self, function: Callable, static: tuple, effort: Effort | None, *args: Any) -> Any:
        return launch(Kernel(function, static, of_chunk=True), args, self.device, effort)

    def score(
        self, drawn: Drawn, state: State, count: int, control: Control
    ) -> tuple[State, Reported]:
        analysis, effort = self.analysis, self.plan.effort
        static = (analysis.specs, analysis.comparison, self.slabs)
        arrays = (self.arrays, control, drawn, state, np.int32(count))
        results = self._launch(replicate.fit_and_report, static, effort, *arrays, self.moments)
        state, reported, self.moments = results
        return state, reported

    def _rescue(self, stage: Stage, fit: int, drawn: Drawn, state: State) -> State:
        """Rescues take unequal times, so their slabs are small. They are a small part of a job."""
        alone = stage is Stage.MINIMISING and self.device.platform == "cpu"
        usual = self.slabs.replicates
        slabs = Slabs(1 if alone else usual // math.gcd(usual, RESCUE_WEIGHT))
        effort = Effort.QUICK if self.plan.few_rescues and not alone else self.plan.effort
        static = (stage, self.analysis.specs[fit], (fit, self.starts[fit]), slabs)
        arrays = (self.arrays[fit], self.analysis.control, drawn, state)
        return self._launch(replicate.rescue, static, effort, *arrays)

    def _on_host(self, drawn: Drawn, state: State, check: Check) -> State:
        members = np.flatnonzero(np.asarray(state.stages).max(1) == Stage.HOST)
        plan = replace(self.plan, threads=1, effort=None, chunk_size=None, smaller=RESCUE_WEIGHT)
        groups = np.resize(np.arange(len(members)), (-(-len(members) // TO_THE_HOST), TO_THE_HOST))
        parts = [self._launch(replicate.take, (), Effort.QUICK, drawn, members[g]) for g in groups]
        taken = jax.tree.map(lambda *a: np.concatenate(a)[: len(members)], *parts)
        fits = self.analysis.solve(taken, len(members), plan)
        for member in members[fits[0].status == Status.INVALID_DATA]:
            check(member)
        fitted = as_vector(fits, members.shape)
        for g in groups:
            state = self._launch(replicate.put, (), Effort.QUICK, state, members[g], fitted[g])
        return state

    def _first_control(self, count: int) -> Control:
        """Slow fits are left for a second launch, if enough slabs gain by it to pay for its one."""
        control, slabs = self.analysis.control, count // self.slabs.replicates
        if self.analysis.makes_refits or slabs < SLABS_FOR_PATIENCE:
            return control
        quorum = np.float64(QUORUM * (slabs >= SLABS_FOR_QUORUM))
        return control._replace(patience=np.int32(PATIENCE), quorum=quorum)  # type: ignore[arg-type]

    def finish(self, drawn: Drawn, count: int, check: Check) -> Iterator[Reported]:
        """Fit a chunk. Each launch gives the reports of the members that it finished."""
        state = self.unbegun
        control = self._first_control(count)
        while True:
            state, reported = self.score(drawn, state, count, control)
            yield reported
            waiting, control = np.asarray(state.waiting), self.analysis.control
            if not waiting.any():
                return
            for stage, fit in product((Stage.SHRINKING, Stage.MINIMISING), range(waiting.shape[1])):
                if waiting[stage, fit]:
                    state = self._rescue(stage, fit, drawn, state)
                    waiting = np.asarray(state.waiting)
            if waiting[Stage.HOST].any():
                state = self._on_host(drawn, state, check)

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
