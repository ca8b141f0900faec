"""The two ways in: one model on a table, and a batch on arrays."""

import sys
from collections import ChainMap
from collections.abc import Mapping, Sequence
from typing import Any

from geejax.engine.status import Status
from geejax.errors import GeeError, no_extra, warn
from geejax.inference import covariances, degrees
from geejax.inference.hypotheses import Names
from geejax.model.spec import make_model
from geejax.packing import long, stacks
from geejax.results import notes
from geejax.results.batch import BatchFit
from geejax.results.fit import Fit
from geejax.runtime.estimate import Problem, stopping
from geejax.runtime.report import Report
from geejax.runtime.runner import Plan
from geejax.runtime.solved import Request, Solved


def caller_scope() -> Mapping[str, Any]:
    """The names of whoever called the function that calls this, for use in a formula."""
    frame = sys._getframe(2)
    return ChainMap(dict(frame.f_locals), frame.f_globals)


def gee(
    formula: str,
    data: Any,
    *,
    groups: Any = None,
    time: Any = None,
    family: Any = "gaussian",
    link: Any = None,
    corr: Any = "independence",
    corr_link: Any = "identity",
    scale: str = "~ 1",
    fixed_scale: float | None = None,
    scale_link: Any = "identity",
    moments: str = "yan-fine",
    offset: Any = None,
    exposure: Any = None,
    trials: Any = None,
    weights: Any = None,
    sampling_weights: Any = None,
    penalty: str | None = None,
    scale_variance: Any = "2phi",
    corr_variance: Any = "identity",
    cov: Any = "robust",
    df: Any = "normal",
    tol: float = 1e-8,
    max_iter: int = 100,
    **unknown: Any,
) -> Fit:
    """Fit a marginal model to clustered data. docs/reference.md describes each option.

    `data` is a pandas or Polars frame, a PyArrow table or a dict of arrays. `groups` names
    the cluster, and `time` the visit. An option that names a column also takes an array.
    Bad input raises `GeeError`; a doubtful fit has its `status` set and warns.
    """
    options = dict(locals())
    no_extra(unknown, gee)
    return fit_table(formula, data, options, caller_scope())


def with_defaults(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options of `gee`, for a function that passes them on."""
    defaults = gee.__kwdefaults__ or {}
    no_extra({name: None for name in options if name not in defaults}, gee)
    return {**defaults, **options}


def fit_table(
    formula: str,
    data: Any,
    options: Mapping[str, Any],
    scope: Mapping[str, Any],
    needs: Sequence[str] = (),
) -> Fit:
    model, blocks, sample = long.prepare(make_model(options), formula, data, options, scope, needs)
    problem = Problem(model, blocks, 1, *stopping(options))
    report = solve(problem, sample.schedule.pooled_times, sample.names, options)
    fit = Fit(report, sample)
    for doubt in fit._doubts:
        warn(doubt)
    if report.covs[0].refits or report.covs[0].by_time:
        fit.vcov()
    return fit


def solve(problem: Problem, times: Any, names: Names, options: Mapping[str, Any]) -> Report:
    """Solve, and compute the covariances that were asked for."""
    covs, df = covariances.resolve_all(options["cov"]), degrees.resolve(options["df"])
    solved = Solved.of(problem, times, [Request(estimator) for estimator in covs])
    return Report(solved, names, covs, df)


def fit_batch(
    y: Any,
    X: Any,
    mask: Any = None,
    *,
    time: Any = None,
    family: Any = "gaussian",
    link: Any = None,
    corr: Any = "independence",
    corr_link: Any = "identity",
    scale: Any = None,
    fixed_scale: float | None = None,
    scale_link: Any = "identity",
    moments: str = "yan-fine",
    offset: Any = None,
    exposure: Any = None,
    trials: Any = None,
    weights: Any = None,
    sampling_weights: Any = None,
    penalty: str | None = None,
    scale_variance: Any = "2phi",
    corr_variance: Any = "identity",
    cov: Any = "robust",
    df: Any = "normal",
    tol: float = 1e-8,
    max_iter: int = 100,
    names: Sequence[str] | None = None,
    columns: Mapping[str, Any] | None = None,
    chunk_size: int | None = None,
    threads: int | None = None,
    **unknown: Any,
) -> BatchFit:
    """Fit one model to many data sets, on all cores and devices.

    `y` is (reps, clusters, size). `X` is (clusters, size, p), or (reps, clusters, size, p).
    `mask` is true where a row exists. The options are those of `gee`, with arrays in place
    of column names, and a design array as `scale`. `cov` may list several estimators.
    `names` names the columns of X, and `columns` holds what the correlation reads.
    """
    options = dict(locals())
    no_extra(unknown, fit_batch)
    plan = Plan.of(chunk_size, threads)
    grid, data, count, found = stacks.prepare(make_model(options), y, X, mask, options, plan)
    problem = Problem(grid.model, data, count, *stopping(options), plan)
    report = solve(problem, grid.schedule.pooled_times, found, options)
    status, clusters = report.solved.solution.status, int(report.solved.n_clusters.max())
    if (status == Status.INVALID_DATA).all():
        raise GeeError(stacks.why_invalid(grid.model, y, mask, options))
    of_design = notes.design_doubt(clusters, len(found.mean), notes.full_leverage(data))
    for doubt in notes.batch_doubts(status, "replicates", of_design):
        warn(doubt)
    return BatchFit(report)
