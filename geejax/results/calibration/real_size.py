"""The real size of each test, by simulation from a fit with its hypothesis imposed."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from geejax import limits
from geejax.errors import GeeError, between, several, whole
from geejax.fitted.report import Report, under_null
from geejax.fitted.solved import Solved
from geejax.inference import covariances, degrees
from geejax.inference.covariances import Cov
from geejax.inference.degrees import Df
from geejax.inference.hypotheses import Hypothesis, Statement
from geejax.packing import padding
from geejax.packing.sample import Sample
from geejax.results import tables
from geejax.results.calibration import fit_generator
from geejax.results.plots import figures
from geejax.runtime import cache
from geejax.runtime.compiler import meanwhile
from geejax.runtime.plan import Plan
from geejax.runtime.runner import first, shared
from geejax.runtime.scheduling import in_order
from geejax.simulation.draws.generator import Draws
from geejax.simulation.draws.methods import METHODS, Method
from geejax.simulation.experiment.analyses import (
    Candidate,
    CompiledAnalysis,
    InferenceRequest,
)
from geejax.simulation.experiment.chunks import Experiment
from geejax.solver import cells
from geejax.solver.driver import Problem
from geejax.tensors.blocks import Block

QUICK_NUMBERS = 2**23  # in all replicates, below which they run sooner than they compile
QUICK_IF_CACHED = 2**19  # the same, where later runs will not compile at all
TASK_REPS = 2**14
PAIRS = 2e7  # over all clusters: each has its own latent correlation


class Calibration(tables.WithAssumptions):
    """A table with one row a test. It prints what the simulation assumed below it."""

    _FORMAT = "{:.4f}"

    def plot(self) -> Any:
        """A matplotlib figure of each test's size beside the nominal level."""
        return figures.calibration(self, self.attrs["alpha"])


def _method(sample: Sample) -> Method:
    if name := sample.family.imitated_by(np.nan_to_num(sample.outcome.values), sample.precision):
        return METHODS[name]
    raise GeeError(
        "calibrate knows no distribution for this outcome. It draws normal, binary, binomial, "
        "count and positive outcomes. For others, write a geejax.Study with generate=."
    )


def _trimmed(solved: Solved, sample: Sample) -> Solved:
    """The fit without the spare slots that let similar data sets share a kernel."""

    def trim(block: Block, count: int) -> Block:
        if block.y.shape[1] > 1:
            return block
        cut = block._replace(layout=block.layout._replace(distinct=None))
        cut = jax.tree.map(lambda a: a[..., :count], cut)
        return cut._replace(layout=cut.layout._replace(distinct=block.layout.distinct))

    data, counts = solved.problem.data, [len(bucket.clusters) for bucket in sample.buckets]
    data = data._replace(blocks=tuple(map(trim, data.blocks, counts)))
    return Solved(replace(solved.problem, data=data), solved.solution)


def _compiled(problem: Problem, request: InferenceRequest) -> CompiledAnalysis:
    """The fit's own model and data, to be refitted with drawn outcomes."""
    data, assemble = problem.data, fit_generator.WithOutcomes(problem.model.family)
    block, *_ = first(data).blocks
    if first(data).is_one_tile and not block.layout.distinct and problem.model.family.places == 1:
        block = block._replace(layout=padding.without_repeats(block.layout))
        problem = replace(problem, data=(data := data._replace(blocks=(shared(block),))))
    candidate = Candidate(lambda y, _: assemble(data, y), assemble, first(data), request, problem)
    return CompiledAnalysis(
        [replace(candidate, cells=cells.find(problem.model, data, problem.max_iter))], None
    )


def _rejections(experiment: Experiment, reps: int, size: int, plan: Plan) -> np.ndarray:
    """For each test, the replicates in which it is defined, and those in which it rejects."""

    def task(experiment: Experiment, index: int) -> np.ndarray:
        numbers = range(index * size, min((index + 1) * size, reps))
        (summary,) = experiment.sums(numbers, size, replace(plan, device=index))
        count, rate, _ = summary.moments[0].rejected.reshape(-1, 3).T
        return np.array([count, np.round(count * rate)])

    results = in_order(task, experiment, range(-(-reps // size)), plan, None)
    return np.sum([counts for _, counts in results], 0)


def _imposed(solved: Solved, hypothesis: Hypothesis) -> Solved:
    null = under_null(solved, hypothesis)
    if not null.converged[0]:
        raise GeeError("The fit under the hypothesis did not converge, so it cannot be simulated.")
    return null


def calibrate(
    report: Report,
    sample: Sample,
    term: Statement,
    reps: int,
    seed: int,
    cov: Cov | Sequence[Cov] | None,
    df: Df | Sequence[Df],
    alpha: float,
    staying: np.ndarray | None,
) -> Calibration:
    """Each test's real size. `staying` holds the coefficients of any dropout model."""
    report = report.of_gee("calibrate", 'Use cov="md", df="k-p", or write a geejax.Study.')
    reps, seed = whole("reps", reps, 1, limits.STUDY_REPS), whole("seed", seed, 0)
    between("alpha", alpha, 0, 1)
    hypothesis, references = report.hypothesis(term), [degrees.resolve(one) for one in several(df)]
    pairs = sum(float(b.rows.shape[1]) ** 2 * len(b.clusters) for b in sample.buckets)
    method, solved = _method(sample), _trimmed(report.solved, sample)
    by_cells = pairs > PAIRS and fit_generator.can_draw_by_cell(solved.model, method)
    if not by_cells:
        limits.check_numbers(pairs, "Drawing these clusters", 'Use cov="md", df="k-p".', PAIRS)
    if not solved.converged[0]:
        raise GeeError("The fit did not converge, so there is no model to simulate from.")
    if cov is None:
        covs = tables.applicable(solved, sample, covariances.CLOSED_FORM, reps)
    else:
        covs = covariances.resolve_all([report.estimator(one) for one in several(cov)])
    if not all(estimator.built_in for estimator in covs):
        solved = _trimmed(report.solved.with_given_design(), sample)
    if len(sample.slots) <= solved.p and len(references) > 1:
        references = [reference for reference in references if reference != "k-p"]
    analysis = _compiled(solved.problem, InferenceRequest(covs, references, [hypothesis], alpha))
    experiment, data = Experiment([analysis]), solved.problem.data
    quick_below = QUICK_IF_CACHED if cache.folder_in_use() else QUICK_NUMBERS
    plan = solved.problem.plan.sized(analysis.footprint * reps, quick_below)
    task = min(-(-reps // plan.workers()), TASK_REPS)
    y = np.zeros((1, sum(block.y.size for block in data.blocks) // sample.family.places))
    stand_in = Draws(y, {}, None if staying is None else y == 0)
    with meanwhile(partial(experiment.rehearse, stand_in, task, plan)):
        null = _trimmed(_imposed(report.solved, hypothesis), sample)
        generator, about = fit_generator.generator(solved, null, method, by_cells, seed, staying)
        used, rejected = _rejections(replace(experiment, generator=generator), reps, task, plan)
    size = rejected / np.where(used > 0, used, np.nan)
    tests = [(estimator.name, reference) for estimator in covs for reference in references]
    table = Calibration(tests, columns=["cov", "df"])
    table["size"], table["mc_se"] = size, np.sqrt(size * (1 - size) / np.maximum(used, 1))
    table["failed"] = (reps - used).astype(int)
    table.attrs["alpha"] = alpha
    scale = " and the fitted scale" * method.has_scale
    table.attrs["assumptions"] = (
        f"Sizes of {alpha:g}-level tests in {reps:,} data sets, on the fit's covariates and "
        f"clusters. Outcomes were assumed {method.assumes}, with the means of a fit under the "
        f"hypothesis{scale}. Their correlation is {about}"
    )
    return table
