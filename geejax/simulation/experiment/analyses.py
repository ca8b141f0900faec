"""The models that a simulation fits to each replicate, checked and put as its kernels take them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np

from geejax.fitted.solved import Solved
from geejax.inference import degrees
from geejax.inference.covariances import Estimator, Request
from geejax.inference.hypotheses import Hypothesis
from geejax.inference.significance import chi_square_critical
from geejax.resampling import refits
from geejax.runtime.plan import Plan
from geejax.simulation.draws.generator import Draws
from geejax.simulation.experiment.observations import InferenceArrays, InferenceSpec
from geejax.simulation.experiment.replicate import Comparison, FitArrays, FitSpec, Fitted
from geejax.solver.driver import Problem, Solver
from geejax.solver.loop import Control
from geejax.tensors.blocks import Data, occupied

PATIENCE = 30  # iterations for which a chunk waits; a fit that needs more is finished on the host


class InferenceRequest(NamedTuple):
    """The covariances, reference distributions and tests that are wanted of each fit."""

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
    request: InferenceRequest | None  # None: the fit only sets the criteria's common scale
    template: Problem  # has the shapes and the planned clusters
    loses_clusters: bool = False


def _inference(
    request: InferenceRequest, unsolved: Solved, lacking: int
) -> tuple[InferenceSpec, InferenceArrays]:
    """For replicates that lack up to `lacking` of the planned clusters."""
    p, clusters, references = unsolved.p, int(unsolved.n_clusters.max()), request.references
    rows = [h.matrix if h.matrix[:, p:].any() else h.matrix[:, :p] for h in request.hypotheses]
    truth = np.full(p, np.nan) if request.truth is None else request.truth
    span = slice(0, 0) if request.part is None else unsolved.part(request.part)
    covered = np.flatnonzero(np.isfinite(truth[span])) + span.start
    for reference in references:
        for contrasts in rows or [np.eye(len(truth), p)[covered]] * bool(len(covered)):
            unsolved.check_degrees(reference, contrasts)
    estimators, loses_digits = tuple(request.estimators), unsolved.loses_digits
    spec = InferenceSpec(
        estimators=estimators,
        in_working_basis=tuple(loses_digits and e.equivariant and not e.refits for e in estimators),
        df_methods=tuple(str(df) if df in degrees.ESTIMATED else None for df in references),
        span=(span.start, span.stop),
        joint=request.part not in (None, "mean"),
        covered=tuple(covered.tolist()),
        hypotheses=len(rows),
    )
    left = clusters - np.arange(lacking + 1.0)
    df = np.array([degrees.by_count(reference, left, p) for reference in references])
    tails, sizes = np.array([1 - request.level, *[request.alpha] * len(rows)]), [1, *map(len, rows)]
    critical = np.stack(list(map(chi_square_critical, sizes, repeat(df), tails)), 1)
    values = tuple(hypothesis.values for hypothesis in request.hypotheses)
    arrays = (truth[covered], tuple(rows), values, tails, np.float64(clusters), df, critical)
    return spec, InferenceArrays._make(arrays)


def _prepared(fit: Candidate) -> tuple[FitSpec, FitArrays, float]:
    """The fit as the kernels take it, once the data are known to support it, and its memory."""
    model, numbers = fit.template.model, fit.template.footprint
    if fit.request is None:
        return FitSpec(model, fit.assemble, 0, None), FitArrays(fit.packing, None, ()), numbers
    unsolved, exists = Solved.blank(fit.template), occupied(fit.template.data)
    inference, arrays = _inference(fit.request, unsolved, exists.shape[1] * fit.loses_clusters)
    joint = inference.joint or any(rows.shape[1] > unsolved.p for rows in arrays.rows)
    requests = [Request(estimator, joint) for estimator in inference.estimators]
    for request in requests:
        unsolved.check(request)
    spec = FitSpec(model, fit.assemble, unsolved.n_times(inference.estimators), inference)
    numbers *= unsolved.weight(requests)
    for count in (scheme.wanted(exists).shape[1] for scheme in spec.schemes):
        refits.check_refits(fit.template, count)
        numbers += count * unsolved.part("all").stop
    planned = tuple(scheme.planned(exists) for scheme in spec.schemes)
    return spec, FitArrays(fit.packing, arrays, planned), numbers


class CompiledAnalysis:
    """The models that one kernel fits to each replicate, all by the first one's stopping rule.

    A candidate without a request must come after those that have one.
    """

    def __init__(self, candidates: Sequence[Candidate], comparison: Comparison | None) -> None:
        self.candidates, self.comparison = candidates, comparison
        self.specs, self.arrays, numbers = zip(*map(_prepared, candidates), strict=True)
        self.footprint = max(numbers)  # about how many one replicate keeps in play

    @property
    def makes_refits(self) -> bool:
        return any(spec.schemes for spec in self.specs)

    def control(self, quorum: float) -> Control:
        problem = self.candidates[0].template
        return Control.of(problem.tol, min(problem.max_iter, PATIENCE), quorum)

    def solve(self, drawn: Draws, count: int, plan: Plan) -> tuple[Fitted, ...]:
        """Fit these replicates on the host's schedule, with every rescue."""

        def one(fit: Candidate, spec: FitSpec) -> Fitted:
            problem = replace(fit.template, data=fit.pack(drawn, plan), count=count, plan=plan)
            solved = Solved(problem, Solver(problem).estimate())
            return Fitted(solved.solution, tuple(map(solved.refits, spec.schemes)))

        return tuple(map(one, self.candidates, self.specs))
