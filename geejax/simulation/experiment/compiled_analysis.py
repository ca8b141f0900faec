"""The models that a simulation fits to each replicate, checked and put as its kernels take them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from geejax.fitted.solved import Solved
from geejax.inference import degrees, significance
from geejax.inference.covariances import Estimator, Request
from geejax.inference.hypotheses import Hypothesis
from geejax.resampling import refits
from geejax.runtime.plan import Plan
from geejax.simulation.draws.generator import Draws
from geejax.simulation.experiment.observations import Measure, Questions, Targets
from geejax.simulation.experiment.replicate import Comparison, Fitted, Fitting, FittingArrays
from geejax.solver.loop import Control
from geejax.solver.rescue import Problem
from geejax.tensors.blocks import Data, occupied

PATIENCE = 30  # iterations for which a chunk waits; a fit that needs more is finished on the host


class InferenceRequest(NamedTuple):
    """What is asked of a fit, as the host knows it."""

    estimators: Sequence[Estimator]
    references: Sequence[str | float]
    hypotheses: Sequence[Hypothesis]
    alpha: float
    part: str | None = None  # whose estimates and errors are wanted
    truth: np.ndarray | None = None  # of all the parameters, with NaN where it is unknown
    level: float = 0.95


@dataclass(frozen=True)
class Candidate:
    """One model of an experiment, with both ways from draws to its data."""

    pack: Callable[[Draws, Plan], Data]  # on the host, for several replicates
    assemble: Callable[[Any, Draws], Data]  # in a kernel, for one; hashable
    packing: Any
    times: Callable[[str], int]
    asked: InferenceRequest | None
    template: Problem  # has the shapes and the planned clusters
    loses_clusters: bool = False


def _targets(
    asked: InferenceRequest, unsolved: Solved, lacking: int
) -> tuple[Targets, tuple[int, ...]]:
    p, clusters = unsolved.p, int(unsolved.n_clusters.max())
    rows = [h.matrix if h.matrix[:, p:].any() else h.matrix[:, :p] for h in asked.hypotheses]
    truth = np.full(p, np.nan) if asked.truth is None else asked.truth
    span = slice(0, 0) if asked.part is None else unsolved.part(asked.part)
    covered = np.flatnonzero(np.isfinite(truth[span])) + span.start
    for reference in asked.references:
        for contrasts in rows or [np.eye(len(truth), p)[covered]] * bool(len(covered)):
            unsolved.check_degrees(reference, contrasts)
    left = clusters - np.arange(lacking + 1.0)
    df = np.array([degrees.by_count(reference, left, p) for reference in asked.references])
    tails, sizes = [1 - asked.level, *[asked.alpha] * len(rows)], [1, *map(len, rows)]
    critical = [
        significance.chi_square_critical(m, df, t) for m, t in zip(sizes, tails, strict=True)
    ]
    values = tuple(hypothesis.values for hypothesis in asked.hypotheses)
    arrays = (truth[covered], tuple(rows), values, np.array(tails), np.float64(clusters), df)
    return Targets._make((*arrays, np.stack(critical, 1))), tuple(covered.tolist())


def _measure(estimator: Estimator, unsolved: Solved) -> Measure:
    return Measure(
        estimator, unsolved.loses_digits and estimator.equivariant and not estimator.refits
    )


def _prepared(fit: Candidate) -> tuple[Fitting, FittingArrays, float]:
    """The fit as the kernels take it, once the data are known to support it, and its numbers."""
    model, asked = fit.template.model, fit.asked
    if asked is None:
        fitting = Fitting(model, fit.assemble, 0, None)
        return fitting, FittingArrays(fit.packing, None, ()), fit.template.numbers
    unsolved, exists = Solved.blank(fit.template, fit.times), occupied(fit.template.data)
    targets, covered = _targets(asked, unsolved, exists.shape[1] * fit.loses_clusters)
    joint = asked.part not in (None, "mean")
    any_joint = joint or any(rows.shape[1] > unsolved.p for rows in targets.rows)
    requests = [Request(estimator, any_joint) for estimator in asked.estimators]
    for request in requests:
        unsolved.check(request)
    pooling = [estimator.name for estimator in asked.estimators if estimator.by_time]
    span = slice(0, 0) if asked.part is None else unsolved.part(asked.part)
    questions = Questions(
        measures=tuple(_measure(estimator, unsolved) for estimator in asked.estimators),
        methods=tuple(str(df) if df in degrees.ESTIMATED else None for df in asked.references),
        span=(span.start, span.stop),
        joint=joint,
        covered=covered,
        hypotheses=len(asked.hypotheses),
    )
    fitting = Fitting(model, fit.assemble, fit.times(pooling[0]) if pooling else 0, questions)
    numbers = fit.template.numbers * unsolved.weight(requests)
    for count in (scheme.wanted(exists).shape[1] for scheme in fitting.schemes):
        refits.check_refits(fit.template, count)
        numbers += count * unsolved.part("all").stop
    planned = tuple(scheme.planned(exists) for scheme in fitting.schemes)
    return fitting, FittingArrays(fit.packing, targets, planned), numbers


@dataclass(frozen=True)
class CompiledAnalysis:
    """Those that are asked nothing come last. All stop by the rule of the first."""

    candidates: Sequence[Candidate]
    comparison: Comparison | None
    fittings: tuple[Fitting, ...]
    arrays: tuple[FittingArrays, ...]
    numbers: float  # about how many one replicate keeps in play

    @staticmethod
    def of(
        candidates: Sequence[Candidate], comparison: Comparison | None = None
    ) -> "CompiledAnalysis":
        fittings, arrays, numbers = zip(*map(_prepared, candidates), strict=True)
        return CompiledAnalysis(candidates, comparison, fittings, arrays, max(numbers))

    @property
    def makes_refits(self) -> bool:
        return any(fitting.schemes for fitting in self.fittings)

    def control(self, quorum: float) -> Control:
        problem = self.candidates[0].template
        return Control.of(problem.tol, min(problem.max_iter, PATIENCE), quorum)

    def solve(self, drawn: Draws, count: int, plan: Plan) -> tuple[Fitted, ...]:
        """These replicates on the host's schedule, with every rescue."""

        def one(fit: Candidate, fitting: Fitting) -> Fitted:
            problem = replace(fit.template, data=fit.pack(drawn, plan), count=count, plan=plan)
            solved = Solved.of(problem, fit.times)
            return Fitted(solved.solution, tuple(map(solved.refits, fitting.schemes)))

        return tuple(map(one, self.candidates, self.fittings))
