"""The models that a simulation fits to each replicate, checked and put as its kernels take them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np

from geejax.equations.status import Status
from geejax.fitted import faults
from geejax.fitted.solved import Solved
from geejax.inference import degrees
from geejax.inference.covariances import Estimator, Request
from geejax.inference.hypotheses import Hypothesis
from geejax.inference.significance import chi_square_critical
from geejax.resampling import refits
from geejax.runtime.plan import Plan
from geejax.runtime.runner import first
from geejax.simulation.draws.generator import Draws
from geejax.simulation.experiment.observations import (
    InferenceArrays,
    InferenceSpec,
    Observed,
    WaldTests,
)
from geejax.simulation.experiment.reduction import Reducer, ReducerArrays, WithLayouts, with_slots
from geejax.simulation.experiment.replicate import (
    Comparison,
    Drawn,
    FitArrays,
    FitSpec,
    ReplicateResults,
    StatusCounts,
)
from geejax.simulation.experiment.stages import Fitted, Refitted, Stage
from geejax.solver import cells
from geejax.solver.cells import Reduction
from geejax.solver.driver import Problem, Solver
from geejax.solver.loop import Control
from geejax.solver.rescues import EIGENVALUE_FLOOR
from geejax.tensors.blocks import Data, Values, occupied


class InferenceRequest(NamedTuple):
    """The covariances, reference distributions and tests that are wanted of each fit."""

    estimators: Sequence[Estimator]
    references: Sequence[str | float]
    hypotheses: Sequence[Hypothesis]
    alpha: float
    part: str | None = None  # whose estimates and errors are wanted
    truth: np.ndarray | None = None  # of all the parameters, with NaN where it is unknown
    level: float = 0.95
    derived: Sequence[tuple[Hypothesis, float]] = ()  # linear estimands, with their true values
    intervals: bool = False  # whether every interval's degrees of freedom are wanted


@dataclass(frozen=True)
class Candidate:
    """One model of an experiment, with both ways from draws to its data."""

    pack: Callable[[Drawn, Plan], Data]  # on the host, for several replicates
    assemble: Callable[[Any, Drawn], Data]  # in a kernel, for one; hashable
    packing: Any
    request: InferenceRequest | None  # None: the fit only sets the criteria's common scale
    template: Problem  # has the shapes and the planned clusters
    loses_clusters: bool = False
    cells: Reduction = None  # to which its rows can be reduced

    @property
    def reads_rows(self) -> bool:
        estimators = self.request.estimators if self.request else ()
        return not (self.cells and all(self.cells)) or any(e.reads_rows for e in estimators)


class CommonStep(NamedTuple):
    """What the kernel that draws makes of a replicate, once for all of an analysis's fits."""

    function: Callable[[Any, Draws], Drawn] | None = None  # hashable; None: the draws themselves
    arrays: Any = None


def _inference(
    request: InferenceRequest, unsolved: Solved, lacking: int
) -> tuple[InferenceSpec, InferenceArrays]:
    """For replicates that lack up to `lacking` of the planned clusters."""
    p, clusters, references = unsolved.p, int(unsolved.n_clusters.max()), request.references
    rows = [h.matrix if h.matrix[:, p:].any() else h.matrix[:, :p] for h in request.hypotheses]
    truth = np.full(p, np.nan) if request.truth is None else request.truth
    span = slice(0, 0) if request.part is None else unsolved.part(request.part)
    size, derived = unsolved.part("all").stop, [each for each, _ in request.derived]
    targets = np.vstack([np.eye(size)[span], *(each.matrix for each in derived)])
    truth = np.append(truth[span], [value for _, value in request.derived])
    covered, combined = np.flatnonzero(np.isfinite(truth)), targets[len(targets) - len(derived) :]
    for reference in references:
        for estimator in request.estimators:
            estimator.check_degrees(reference)
        for contrasts in rows or [targets[covered, :p]] * bool(len(covered)):
            unsolved.check_degrees(reference, contrasts, of_mean=degrees.ESTIMATED)
    estimators, loses_digits = tuple(request.estimators), unsolved.loses_digits
    spec = InferenceSpec(
        estimators=estimators,
        in_working_basis=tuple(loses_digits and e.equivariant and not e.refits for e in estimators),
        df_methods=tuple(str(df) if df in degrees.ESTIMATED else None for df in references),
        span=(span.start, span.stop),
        joint=request.part not in (None, "mean"),
        covered=tuple(covered.tolist()),
        hypotheses=len(rows),
        derived=len(derived),
        intervals=request.intervals,
    )
    left = clusters - np.arange(lacking + 1.0)
    df = np.array(
        [degrees.by_count(reference, left, unsolved.n_coefficients) for reference in references]
    )
    tails, sizes = np.array([1 - request.level, *[request.alpha] * len(rows)]), [1, *map(len, rows)]
    sides = [hypothesis.side for hypothesis in request.hypotheses]
    critical = np.stack(list(map(chi_square_critical, sizes, repeat(df), tails, [0, *sides])), 1)
    values = tuple(hypothesis.values for hypothesis in request.hypotheses)
    tested = (tuple(rows), values, tuple(map(np.float64, sides)), tails)
    combinations = (
        combined if combined[:, p:].any() else combined[:, :p],
        np.array([d.values[0] for d in derived]),
    )
    arrays = (truth[covered], *combinations, *tested, np.float64(clusters), df, critical)
    return spec, InferenceArrays._make(arrays)


def _on_cells(j: int, fit: Candidate, slots: int) -> Candidate:
    """The j-th candidate, for replicates that a `Reducer` has been through."""
    data = with_slots(cells.reduced(fit.template.model, fit.template.data, fit.cells), slots)
    layouts = [block.layout._replace(counts=None, mask=None) for block in data.blocks]
    assemble, template = WithLayouts(j), replace(fit.template, data=data)
    arguments = (assemble, first(layouts), fit.request, template)
    return Candidate(lambda drawn, _: assemble(layouts, drawn), *arguments, loses_clusters=True)


def _prepared(fit: Candidate) -> tuple[FitSpec, FitArrays, float]:
    """The fit as the kernels take it, once the data are known to support it, and its memory."""
    model, numbers = fit.template.model.generic, fit.template.footprint
    common = (fit.packing, fit.cells, fit.template.model.family.split()[1])
    unsolved, exists = Solved.blank(fit.template), occupied(fit.template.data)
    blank = Fitted(first(unsolved.solution.theta), np.int32(0), np.int32(0), ())
    if fit.request is None:
        arrays = FitArrays(*common, None, (), blank)
        return FitSpec(model, fit.assemble, 0, None), arrays, numbers
    inference, tested = _inference(fit.request, unsolved, exists.shape[1] * fit.loses_clusters)
    joint = inference.joint or any(rows.shape[1] > unsolved.p for rows in tested.rows)
    requests = [Request(estimator, joint) for estimator in inference.estimators]
    for request in requests:
        unsolved.check(request)
    spec = FitSpec(model, fit.assemble, unsolved.n_times(inference.estimators), inference)
    numbers *= unsolved.weight(requests)
    for count in (scheme.wanted(exists).shape[1] for scheme in spec.schemes):
        refits.check_refits(fit.template, count)
        unfitted = Refitted(
            np.zeros((count, unsolved.part("all").stop)), *np.zeros((2, count), np.int32)
        )
        blank = blank._replace(refits=(*blank.refits, unfitted))
        numbers += unfitted.estimates.size
    planned = tuple(scheme.planned(exists) for scheme in spec.schemes)
    return spec, FitArrays(*common, tested, planned, blank), numbers


class CompiledAnalysis:
    """The models that one kernel fits to each replicate, all by the first one's stopping rule.

    A candidate without a request must come after those that have one. If none reads rows, the
    draws are reduced to cells at once, and padded to `slots` clusters. That is then the `common`
    step, in place of any that is given.
    """

    def __init__(
        self,
        candidates: Sequence[Candidate],
        comparison: Comparison | None,
        slots: int = 0,
        common: CommonStep = CommonStep(),  # noqa: B008  it cannot be changed
    ) -> None:
        self.common = common
        self.is_on_cells = comparison is None and not any(fit.reads_rows for fit in candidates)
        if self.is_on_cells:
            fits = tuple((c.template.model.generic, c.assemble) for c in candidates)
            arrays = [ReducerArrays(c.packing, c.cells) for c in candidates]
            self.common = CommonStep(Reducer(fits, slots), arrays)
            candidates = [_on_cells(j, fit, slots) for j, fit in enumerate(candidates)]
        self.candidates, self.comparison = candidates, comparison
        self.specs, self.arrays, numbers = zip(*map(_prepared, candidates), strict=True)
        self.footprint = max(numbers)  # about how many one replicate keeps in play

    @property
    def work(self) -> float:
        """The numbers in play, summed over one replicate's fits and refits."""
        refits = (sum(len(each.status) for each in fit.blank.refits) for fit in self.arrays)
        pairs = zip(self.candidates, refits, strict=True)
        return sum(fit.template.footprint * (1 + count) for fit, count in pairs)

    @property
    def makes_refits(self) -> bool:
        return any(spec.schemes for spec in self.specs)

    @cached_property
    def blank_results(self) -> ReplicateResults:
        """Zeros, shaped and typed as one replicate's results."""
        reported = [(spec.inference, spec.schemes) for spec in self.specs if spec.inference]
        observed = tuple(Observed._make(map(np.zeros, spec.shapes)) for spec, _ in reported)
        tests = tuple(WaldTests._make(map(np.zeros, spec.test_shapes)) for spec, _ in reported)
        failed = tuple(np.zeros(len(schemes), bool) for _, schemes in reported)
        statuses: Values = np.zeros((len(self.specs), len(Status)), bool)
        table: Values = self.comparison and np.zeros((len(self.comparison.names), len(reported)))
        return ReplicateResults(observed, tests, StatusCounts(statuses, statuses[0], failed), table)  # type: ignore[arg-type]

    @property
    def control(self) -> Control:
        problem = self.candidates[0].template
        return Control.of(problem.tol, problem.max_iter, floor=EIGENVALUE_FLOOR)

    def refuse_faults(self, drawn: Drawn, count: int, plan: Plan) -> None:
        """Fit these replicates on the host, and say what is wrong with a stacked equation."""
        for fit in self.candidates:
            problem = replace(fit.template, data=fit.pack(drawn, plan), count=count, plan=plan)
            faults.refuse(Solved(problem, Solver(problem).estimate()))

    def solve(self, drawn: Drawn, count: int, plan: Plan) -> list[Fitted]:
        """Fit these replicates on the host's schedule, with every rescue."""

        def one(fit: Candidate, spec: FitSpec) -> Fitted:
            problem = replace(fit.template, data=fit.pack(drawn, plan), count=count, plan=plan)
            solved = Solved(problem, Solver(problem).estimate())
            theta, status, *_ = solved.solution
            refitted = tuple(Refitted.of(solved.refits(scheme)) for scheme in spec.schemes)
            return Fitted(theta, status, np.full(count, Stage.DONE), refitted)

        return list(map(one, self.candidates, self.specs))
