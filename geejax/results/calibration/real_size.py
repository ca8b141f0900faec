"""The real size of each test, by simulation from a fit with its hypothesis imposed."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from geejax import limits
from geejax.errors import GeeError, between, several, whole
from geejax.families.family import BINOMIAL, NEGATIVE_BINOMIAL, POISSON, Overdispersed
from geejax.fitted.null_fit import under_null
from geejax.fitted.report import Report
from geejax.fitted.solved import Solved
from geejax.inference import covariances, degrees, diagnostics
from geejax.inference.hypotheses import Hypothesis
from geejax.packing import categories
from geejax.packing.sample import Sample
from geejax.results import tables
from geejax.results.calibration import cell_correlation, latent_correlation
from geejax.results.plots import figures
from geejax.runtime.compiler import meanwhile
from geejax.runtime.plan import Plan
from geejax.runtime.runner import Kernel, first
from geejax.runtime.scheduling import in_order
from geejax.simulation.draws import distributions, sampling
from geejax.simulation.draws.by_pair import Target
from geejax.simulation.draws.leaving import leave
from geejax.simulation.draws.sampling import Sampler, root_key
from geejax.simulation.experiment.chunks import Experiment
from geejax.simulation.experiment.compiled_analysis import (
    Candidate,
    CompiledAnalysis,
    InferenceRequest,
)
from geejax.tensors.blocks import Block, Data

QUICK_NUMBERS = 2**23  # in all replicates, below which they run sooner than they compile
TASK_REPS = 2**14
PAIRS = 2e7  # over all clusters: each has its own latent correlation
_ASSUMED = {
    "normal": "multivariate normal",
    "emrich-piedmonte": "binary, from thresholded normal draws (Emrich and Piedmonte)",
    "successes": "binomial, or beta-binomial where the variance is larger, "
    "joined by a Gaussian copula",
    "counts": "Poisson, or negative binomial where the variance exceeds the mean, joined by a "
    "Gaussian copula",
    "ordinal": "ordinal, from normal draws cut at each row's own quantiles",
    "nominal": "nominal, from the largest of the levels' utilities",
    "gamma": "gamma, joined by a Gaussian copula",
}


class Calibration(pd.DataFrame):
    """A table with one row a test. It prints what the simulation assumed below it."""

    @property
    def assumptions(self) -> str:
        return self.attrs["assumptions"]

    def __repr__(self) -> str:
        return f"{self.to_string(float_format='{:.4f}'.format)}\n\n{self.assumptions}"

    def _repr_html_(self) -> str:
        return f"{self.to_html(float_format='{:.4f}'.format)}<p>{self.assumptions}</p>"

    def plot(self) -> Any:
        """A matplotlib figure of each test's size beside the nominal level."""
        return figures.calibration(self, self.attrs["alpha"])


def _distribution(solved: Solved, sample: Sample) -> str:
    family, y, weight = solved.model.family, np.nan_to_num(sample.outcome.values), sample.precision
    if solved.model.is_categorical:
        return family.name
    if family == BINOMIAL:
        if weight is None and not (y % 1).any():
            return "emrich-piedmonte"
        if (
            weight is not None
            and not (weight % 1).any()
            and np.allclose(y * weight, np.round(y * weight))
        ):
            return "successes"
    elif family in (POISSON, NEGATIVE_BINOMIAL) or isinstance(family.variance, Overdispersed):
        return "gamma" if (y % 1).any() else "counts"
    elif family.upper == np.inf and family.lower in (0, -np.inf):
        return "gamma" if family.lower == 0 else "normal"
    raise GeeError(
        "calibrate knows no distribution for this outcome. It draws normal, binary, binomial, "
        "count and positive outcomes. For others, write a geejax.Study with generate=."
    )


def _method(kind: str) -> str:
    return "counts" if kind == "successes" else kind


def _trimmed(solved: Solved, sample: Sample) -> Solved:
    """Without the spare slots that let similar data sets share a kernel."""

    def trim(block: Block, count: int) -> Block:
        if block.y.shape[1] > 1:
            return block
        own = block._replace(layout=block.layout._replace(distinct=None))
        own = jax.tree.map(lambda a: a[..., :count], own)
        return own._replace(layout=own.layout._replace(distinct=block.layout.distinct))

    data, counts = solved.problem.data, [len(bucket.clusters) for bucket in sample.buckets]
    problem = replace(
        solved.problem, data=data._replace(blocks=tuple(map(trim, data.blocks, counts)))
    )
    return Solved(problem, solved.solution, solved.times)


def _as_planned(solved: Solved) -> Solved:
    """Without dropout: at the same estimates, but of all planned visits."""
    data = solved.problem.data
    blocks = tuple(block._replace(dropout=None) for block in data.blocks)
    model = replace(solved.model, dropout=None)
    problem = replace(solved.problem, model=model, data=data._replace(blocks=blocks))
    return Solved(problem, solved.solution, solved.times)


def _leaving(data: Data, staying: np.ndarray | None) -> tuple[list[Any], str]:
    """Each block's level and slope of the log odds of staying, and what that assumes."""
    if staying is None:
        return [None] * len(data.blocks), ""
    modelled, observed = [], []
    for block in first(data).blocks:
        assert block.dropout is not None and block.layout.mask is not None
        constant, slope, trials = block.dropout
        later = block.layout.mask & (np.arange(block.y.shape[1]) > 0)[:, None]
        parts = (constant, np.zeros_like(constant) if slope is None else slope)
        level, rise = (np.where(later, np.tensordot(staying, a, (0, 1)), 0) for a in parts)
        modelled.append((level, rise * (1 if trials is None else np.roll(trials, 1, 1))))
        observed.append((np.where(np.isnan(block.y), -np.inf, np.inf), np.zeros(block.y.shape)))
    if np.isfinite([part.sum() for part in jax.tree.leaves(modelled)]).all():
        return modelled, " Clusters leave as the fitted dropout model says."
    return observed, (
        " Clusters leave when they did in the data, whatever their drawn outcomes, since the "
        "dropout model's terms cannot be made for other visits."
    )


def _correlations(solved: Solved) -> tuple[list[np.ndarray], str]:
    """Each block's matrices. A working independence says nothing of the true correlation."""
    if solved.model.structure.size or solved.model.structure.dense:
        return list(first(solved.evaluate([diagnostics.correlation_matrices])[0])), "the fitted one"
    rows = first(solved.evaluate([diagnostics.fitted_rows])[0])
    masks = [np.asarray(block.layout.mask)[0] for block in solved.problem.data.blocks]
    sizes = [(mask & ~np.isnan(own[:, 1])).sum(1) for mask, own in zip(masks, rows, strict=True)]
    residuals = [np.nan_to_num(own[:, 1] * own[:, 4]) for own in rows]
    squares = sum((e**2).sum() for e in residuals)
    products = sum((e.sum(1) ** 2).sum() for e in residuals) - squares
    pairs, count = sum((n * (n - 1)).sum() for n in sizes), sum(n.sum() for n in sizes)
    rho = float(np.clip(products / max(pairs, 1) / (squares / count), 0, 0.99))
    matrices = [
        np.where(np.eye(m.shape[1], dtype=bool)[..., None], 1, rho * (m[:, :, None] & m[:, None]))
        for m in masks
    ]
    return (
        matrices,
        f"exchangeable at {rho:.3f}, as the residuals suggest, though the fit uses independence",
    )


def _samplers(solved: Solved, null: Solved, kind: str, by_cells: bool) -> tuple[list[Sampler], str]:
    """Means from the null fit; the scale and correlation, which it would inflate, from the full."""
    if solved.model.is_categorical:
        return latent_correlation.samplers(solved, null)

    def columns(values: np.ndarray) -> np.ndarray:
        """Tiles side by side."""
        return np.concatenate(list(values), -1)

    held = solved.solution.theta._replace(mean=null.solution.theta.mean)
    at_null = Solved(solved.problem, solved.solution._replace(theta=held), solved.times)
    rows = first(at_null.evaluate([diagnostics.fitted_rows])[0])
    matrices: Any
    if by_cells:
        thinned = kind == "emrich-piedmonte"
        matrices, about = cell_correlation.correlations(solved, thinned), "the fitted one"
    else:
        matrices, about = _correlations(solved)
    samplers, weakened = [], 0
    for block, own, corr in zip(solved.problem.data.blocks, rows, matrices, strict=True):
        mean, _, _, root, inverse_root_scale = columns(own)
        matrix, inflation = corr, 1.0
        if not by_cells:
            matrix = columns(corr)
            inflation = np.einsum("iik->ik", matrix)  # not 1 where a row totals several people
            matrix = matrix / np.sqrt(np.einsum("ik,jk->ijk", inflation, inflation))
        variance = inflation * (root * inverse_root_scale) ** -2
        extra = distributions.gamma_table(mean**2 / variance) if kind == "gamma" else None
        if kind == "successes":
            extra = columns(np.asarray(block.precision)[0])
            variance = np.clip(variance, root**-2, np.maximum(0.99 * extra, 1) * root**-2)
        variance = np.maximum(variance, mean) if kind == "counts" else variance
        fields: tuple[Any, ...] = (mean, variance, matrix, extra)
        wanted = sampler = Sampler(_method(kind), Target(*fields))
        factor = np.ones(mean.shape[1])
        while not sampler.prepared.feasible.all():
            if factor.min() < 1e-3:
                raise GeeError(sampler.why_infeasible())
            factor = np.where(sampler.prepared.feasible, factor, 0.9 * factor)
            sampler = wanted.weakened(np.where(factor < 1e-3, 0, factor))
        samplers.append(sampler)
        weakened += int((factor < 1).sum())
    if weakened:
        about += f", weakened in {weakened} clusters whose means do not allow it"
    return samplers, about


def _draw(
    shapes: tuple[tuple[str, int, int, int], ...], numbers: tuple[Any, ...], replicate: Array
) -> list[Float[Array, "tiles n K"]]:
    """Each block's outcomes, from its method and shape, and from its sampler's numbers."""
    outcomes = []
    for (method, tiles, n, clusters), (target, prepared, root, leaving) in zip(
        shapes, numbers, strict=True
    ):
        y = sampling.draw(method, tiles * clusters, target, prepared, root, replicate)
        y = y.reshape(n, tiles, clusters).swapaxes(0, 1)
        if leaving is not None:
            root, level, slope = leaving
            y = leave(sampling.replicate_key(root, replicate), y, level, slope)
        if method in ("ordinal", "nominal"):
            y = categories.indicators(y, target.mean.shape[1] - 1)
        outcomes.append(y)
    return outcomes


def _with_outcomes(data: Data, outcomes: list[Array]) -> Data:
    blocks = (block._replace(y=y) for block, y in zip(data.blocks, outcomes, strict=True))
    return data._replace(blocks=tuple(blocks))


def _experiment(solved: Solved, kind: str, asked: InferenceRequest) -> Experiment:
    """As yet without the numbers from which it draws."""
    data, method = solved.problem.data, _method(kind)
    shapes = [block.y.shape[1:] for block in data.blocks]
    drawn = tuple((method, tiles, n // solved.model.places, k) for tiles, n, k in shapes)
    candidate = Candidate(
        pack=lambda outcomes, _: _with_outcomes(data, outcomes),
        assemble=_with_outcomes,
        packing=first(data),
        times=solved.times,
        asked=asked,
        template=solved.problem,
    )
    rows = sum(block.y.size for block in data.blocks)
    return Experiment(Kernel(_draw, (drawn,)), (), 2.0 * rows, [CompiledAnalysis.of([candidate])])


def _numbers(samplers: list[Sampler], leaving: list[Any], seed: int) -> tuple[Any, ...]:
    return tuple(
        (s.target, s.prepared, root_key(seed, j), own and (root_key(seed, len(samplers) + j), *own))
        for j, (s, own) in enumerate(zip(samplers, leaving, strict=True))
    )


def _rates(
    experiment: Experiment, reps: int, size: int, plan: Plan
) -> tuple[np.ndarray, np.ndarray]:
    """For each test, the replicates in which it is defined, and those in which it rejects."""

    def task(experiment: Experiment, index: int) -> np.ndarray:
        numbers = range(index * size, min((index + 1) * size, reps))
        (summed,) = experiment.sums(numbers, size, replace(plan, device=index))
        count, rate, _ = summed.moments[0].rejected.reshape(-1, 3).T
        return np.array([count, np.round(count * rate)])

    results = in_order(task, experiment, range(-(-reps // size)), plan, None)
    used, rejected = np.sum([counts for _, counts in results], 0)
    return used, rejected


def _imposed(solved: Solved, hypothesis: Hypothesis) -> Solved:
    null = under_null(solved, hypothesis)
    if not null.converged[0]:
        raise GeeError("The fit under the hypothesis did not converge, so it cannot be simulated.")
    return null


def calibrate(
    report: Report,
    sample: Sample,
    term: Any,
    reps: int,
    seed: int,
    cov: Any,
    df: Any,
    alpha: float,
    staying: np.ndarray | None,
) -> Calibration:
    """`staying` holds the coefficients of the dropout model, if there is one."""
    whole("reps", reps, 1, limits.STUDY_REPS)
    whole("seed", seed, 0)
    between("alpha", alpha, 0, 1)
    hypothesis, references = report.hypothesis(term), [degrees.resolve(own) for own in several(df)]
    pairs = sum(float(b.rows.shape[1]) ** 2 * len(b.clusters) for b in sample.buckets)
    kind, solved = _distribution(report.solved, sample), _trimmed(report.solved, sample)
    by_cells = pairs > PAIRS and cell_correlation.can_draw(solved.model, kind)
    if not by_cells:
        limits.check_numbers(pairs, "Drawing these clusters", 'Use cov="md", df="k-p".', PAIRS)
    if not solved.converged[0]:
        raise GeeError("The fit did not converge, so there is no model to simulate from.")
    if cov is None:
        covs = tables.applicable(solved, sample, covariances.CLOSED_FORM, reps)
    else:
        covs = covariances.resolve_all([report.estimator(own) for own in several(cov)])
    if len(sample.slots) <= solved.sizes[0] and len(references) > 1:
        references = [reference for reference in references if reference != "k-p"]
    tests = [(estimator, reference) for estimator in covs for reference in references]
    experiment = _experiment(solved, kind, InferenceRequest(covs, references, [hypothesis], alpha))
    data, numbers = solved.problem.data, experiment.batteries[0].numbers * reps
    plan = solved.problem.plan.one_off(numbers, QUICK_NUMBERS)
    task = min(-(-reps // plan.workers()), TASK_REPS)
    outcomes = [np.asarray(block.y, float) for block in data.blocks]
    with meanwhile(partial(experiment.rehearse, outcomes, task, plan)):
        null = _trimmed(_imposed(report.solved, hypothesis), sample)
        samplers, about = _samplers(_as_planned(solved), null, kind, by_cells)
        leaving, of_dropout = _leaving(data, staying)
        experiment = replace(experiment, arguments=(_numbers(samplers, leaving, seed),))
        used, rejected = _rates(experiment, reps, task, plan)
    size = rejected / np.where(used > 0, used, np.nan)
    table = Calibration([(own.name, reference) for own, reference in tests], columns=["cov", "df"])
    table["size"], table["mc_se"] = size, np.sqrt(size * (1 - size) / np.maximum(used, 1))
    table["failed"] = (reps - used).astype(int)
    table.attrs["alpha"] = alpha
    scale = "" if kind in ("emrich-piedmonte", "ordinal", "nominal") else " and the fitted scale"
    table.attrs["assumptions"] = (
        f"Sizes of {alpha:g}-level tests in {reps:,} data sets, on the fit's covariates and "
        f"clusters. Outcomes were assumed {_ASSUMED[kind]}, with the means of a fit under the "
        f"hypothesis{scale}. Their correlation is {about}.{of_dropout}"
    )
    return table
