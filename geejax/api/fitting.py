"""`gee`, which fits one model to a table, and `fit_batch`, which fits it to many data sets.

Both read their data, pack it into padded blocks, `solve` the equations, and warn of any doubts.
"""

import sys
from collections import ChainMap
from collections.abc import Callable, Mapping, Sequence
from functools import partial

from numpy.typing import ArrayLike

from geejax.correlation.structure import CorrVariance
from geejax.data.frames import Table
from geejax.equations.scale import ScaleVariance
from geejax.equations.status import Status
from geejax.errors import GeeError, no_extra, warn
from geejax.families.family import FamilyLike
from geejax.families.links import LinkLike
from geejax.fitted import faults, roots
from geejax.fitted.report import Report
from geejax.fitted.solved import Solved
from geejax.inference.covariances import Cov, Request
from geejax.inference.degrees import Df
from geejax.inference.hypotheses import Names
from geejax.options.record import Column, Corr, Equations, Options
from geejax.packing import from_arrays, from_table
from geejax.packing.columns import Columns
from geejax.packing.packer import Packed, Packer
from geejax.packing.sample import Sample
from geejax.packing.versions import Repacker
from geejax.results import dropout_report, notes
from geejax.results.batch import BatchFit
from geejax.results.fit import Fit
from geejax.runtime.plan import DEFAULT_PLAN, Plan
from geejax.runtime.threads import side_by_side
from geejax.runtime.waiting import activity
from geejax.solver.driver import Guess, Problem
from geejax.solver.rescues import FEW_ITERATIONS
from geejax.tensors.blocks import Data


def caller_scope() -> Mapping[str, object]:
    """The names of whoever called the function that calls this, for use in a formula."""
    frame = sys._getframe(2)
    return ChainMap(dict(frame.f_locals), frame.f_globals)


def gee(
    formula: str,
    data: object,
    *,
    groups: Column | Sequence[Column] | None = None,
    time: Column | None = None,
    family: FamilyLike = "gaussian",
    link: LinkLike | None = None,
    corr: Corr = "independence",
    association: str = "correlation",
    corr_link: LinkLike = "identity",
    scale: str = "~ 1",
    fixed_scale: float | None = None,
    scale_link: LinkLike = "identity",
    moments: str = "yan-fine",
    aggregated: bool = False,
    dropout: str | None = None,
    dropout_weights: str = "observation",
    propensity: str | None = None,
    estimand: str = "ate",
    equations: Equations = (),
    offset: Column | None = None,
    exposure: Column | None = None,
    trials: Column | None = None,
    weights: Column | None = None,
    sampling_weights: Column | None = None,
    penalty: str | None = None,
    scale_variance: str | ScaleVariance = "2phi",
    corr_variance: str | CorrVariance = "identity",
    cov: Cov | Sequence[Cov] = "robust",
    df: Df = "normal",
    tol: float = 1e-8,
    max_iter: int = 100,
    start: Fit | Mapping[str, ArrayLike | Mapping[str, float]] | None = None,
    **unknown: object,
) -> Fit:
    """Fit a marginal model to clustered data. docs/reference.md describes each option.

    `data` is a pandas or Polars frame, a PyArrow table or a dict of arrays. `groups` names
    the cluster, and `time` the visit. An option that names a column also takes an array.
    `start` is an earlier fit, or starting values by part, such as {"corr": [0.1]}.
    Bad input raises `GeeError`; a doubtful fit has its `status` set and warns.
    """
    no_extra(unknown, gee)
    options = Options.among(locals())
    (fit,) = fit_tables([(options, formula)], Table(data), caller_scope(), start=start)
    if (default := options.estimators[0]).refits or default.by_time:
        fit.vcov()  # warns now if it is doubtful
    return fit


def fit_tables(
    models: Sequence[tuple[Options, str]],
    table: Table,
    scope: Mapping[str, object],
    needs: Sequence[str] = (),
    compute: Callable[[Solved], object] | None = None,
    start: object = None,
) -> list[Fit]:
    """A fit for each set of options and formula. They are read in turn, and solved together.

    Rows that lack a value in a column of `needs` are dropped too. `compute` is passed to `solve`.
    """
    with activity("fitting"):
        jobs, reads = [], []
        for options, formula in models:
            packer, packed, sample, repacker = _read_and_pack(options, formula, table, scope, needs)
            guess = None if start is None else _guess(start, sample.names, packed.data)
            jobs.append(partial(solve, packer, packed, sample.names, compute=compute, guess=guess))
            reads.append((sample, repacker))
        fits = [
            Fit(report, sample, repacker, _dropout_fit(report, sample, scope))
            for report, (sample, repacker) in zip(side_by_side(jobs), reads, strict=True)
        ]
    for fit in fits:
        for doubt in fit._doubts:
            warn(doubt)
    return fits


def _guess(start: object, names: Names, data: Data) -> Guess:
    """An earlier fit gives its coefficients, and whichever other parts the model shares with it."""
    if isinstance(start, Fit):
        alike = [
            p
            for p, labels in start._report.names.parts.items()
            if list(labels) == list(names.parts.get(p, ()))
        ]
        start = {part: start._estimates(part).fillna(0) for part in alike} | {"mean": start.coef}
    if not isinstance(start, Mapping):
        raise GeeError('start is a fit, or a dict of values by part, such as {"corr": [0.1]}.')
    return roots.guess(start, names, data)


def _read_and_pack(
    options: Options, formula: str, table: Table, scope: Mapping[str, object], needs: Sequence[str]
) -> tuple[Packer, Packed, Sample, Repacker]:
    packer, columns, sample = from_table.read(options, formula, table, scope, needs)
    design = packer.design(columns, sample.terms.names, sample.frame.index)
    make_x = partial(sample.terms.rebuild, sample.frame)
    repacker = Repacker(packer, columns._replace(x=None), design.basis[0], design.cobasis[0])
    return packer, packer.packed(columns, design, make_x), sample, repacker


def _dropout_fit(report: Report, sample: Sample, scope: Mapping[str, object]) -> Fit | None:
    """The model for staying in, which was solved with the rest, shown as a logistic fit."""
    if (risk := sample.at_risk) is None:
        return None
    groups = risk.clusters.to_flat_index().to_numpy()
    options = Options(
        groups=groups, family="binomial", fixed_scale=1, sampling_weights=risk.sampling, cov="model"
    )
    table = Table(risk.frame.set_axis(sample.index[risk.frame.index]))
    packer, (data, _), at_risk, repacker = _read_and_pack(options, risk.formula, table, scope, ())
    logistic = Problem(packer.model, data, packer.schedule.pooled_times)
    solved = dropout_report.as_solved(report.solved, logistic)
    return Fit(Report(solved, at_risk.names, options.estimators, "normal"), at_risk, repacker)


def solve(
    packer: Packer,
    packed: Packed,
    names: Names,
    plan: Plan = DEFAULT_PLAN,
    compute: Callable[[Solved], object] | None = None,
    guess: Guess | None = None,
) -> Report:
    """Solve the equations, and then `compute`, or else the options' covariances."""
    options, (data, repack), times = packer.options, packed, packer.schedule.pooled_times
    stopping = (options.tol, options.max_iter)
    problem = Problem(packer.model, data, times, len(data.blocks[0].y), *stopping, plan, repack)
    usual = partial(Solved.covariances, requests=[Request(cov) for cov in options.estimators])
    with activity("fitting"):
        solved = Solved.of(problem, compute or usual, guess)
    faults.refuse(solved)
    _, status, n_iter, *_ = solved.solution
    if guess and "corr" in guess and status[0] == Status.SINGULAR and n_iter[0] <= 1:
        raise GeeError("The correlations in start do not give a positive definite matrix.")
    if guess and not solved.converged[0] and options.max_iter >= FEW_ITERATIONS:
        warn("The fit failed from the values in start, which may be the cause. Try without them.")
    return Report(solved, names, options.estimators, options.reference)


def fit_batch(
    y: ArrayLike,
    X: ArrayLike,
    mask: ArrayLike | None = None,
    *,
    time: ArrayLike | None = None,
    family: FamilyLike = "gaussian",
    link: LinkLike | None = None,
    corr: Corr = "independence",
    association: str = "correlation",
    corr_link: LinkLike = "identity",
    scale: ArrayLike | None = None,
    fixed_scale: float | None = None,
    scale_link: LinkLike = "identity",
    moments: str = "yan-fine",
    aggregated: bool = False,
    dropout: str | ArrayLike | None = None,
    dropout_weights: str = "observation",
    propensity: str | None = None,
    estimand: str = "ate",
    equations: Equations = (),
    offset: ArrayLike | None = None,
    exposure: ArrayLike | None = None,
    trials: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    sampling_weights: ArrayLike | None = None,
    penalty: str | None = None,
    scale_variance: str | ScaleVariance = "2phi",
    corr_variance: str | CorrVariance = "identity",
    cov: Cov | Sequence[Cov] = "robust",
    df: Df = "normal",
    tol: float = 1e-8,
    max_iter: int = 100,
    names: Sequence[str] | None = None,
    columns: Mapping[str, ArrayLike] | None = None,
    chunk_size: int | None = None,
    threads: int | None = None,
    **unknown: object,
) -> BatchFit:
    """Fit one model to many data sets, on all cores and devices.

    `y` is (reps, clusters, size). `X` is (clusters, size, p), or (reps, clusters, size, p).
    `mask` is true where a row exists. The options are those of `gee`, with arrays in place
    of column names, and a design array as `scale`. `cov` may list several estimators.
    `names` names the columns of X, and `columns` holds what the correlation, the other formulas and
    the `equations` read. With `dropout`, a formula or a design, a missed visit has NaN in `y`.
    """
    no_extra(unknown, fit_batch)
    options = Options.among(locals())
    plan, y = Plan.of(chunk_size, threads), from_arrays.array("y", y)
    if y.ndim != 3 or not y.size:
        raise GeeError(f"y must have shape (reps, clusters, size), not {y.shape}.")
    raw = from_arrays.read(options, y, X, mask)
    raw, columns, labels = from_arrays.with_stacked(options, raw, y.shape, columns, names)
    options, coded, kept = from_arrays.coded(options, raw)
    packer, bound = from_arrays.bind(options, coded, y.shape, columns)
    coded = from_arrays.with_dropout(options, coded, y.shape, columns, names)
    coded = coded._replace(mask=bound.mask)
    packer = packer.sharing(coded)
    parameters = _parameter_names(packer, raw, names, kept, labels)
    positions = ["the cuts" if j is None else f"X[..., {j}]" for j in kept]
    packed = packer.packed(coded, packer.design(coded, positions, plan=plan))
    report = solve(packer, packed, parameters, plan)
    if (report.solved.solution.status == Status.INVALID_DATA).all():
        raise GeeError(from_arrays.why_invalid(options, raw, y.shape))
    for doubt in notes.batch_doubts(report.solved, raw, y):
        warn(doubt)
    return BatchFit(report)


def _parameter_names(
    packer: Packer,
    columns: Columns,
    names: Sequence[str] | None,
    kept: Sequence[int | None],
    labels: Mapping[str, Sequence[str]],
) -> Names:
    """`kept` holds each coefficient's column of X, or None for an ordinal model's cuts."""
    p = columns.x.shape[2]
    mean = [f"x{j}" for j in range(p)] if names is None else list(names)
    if len(set(mean)) != p or len(mean) != p:
        raise GeeError(f"names must hold {p} distinct names, one for each column of X.")
    scale = {} if columns.z is None else {"scale": [f"z{j}" for j in range(columns.z.shape[2])]}
    mean = ["Intercept" if j is None else mean[j] for j in kept]
    return packer.names(mean, {}, {**labels, **scale})
