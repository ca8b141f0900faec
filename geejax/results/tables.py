"""The tables that a fit prints."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from geejax.equations.status import LABELS
from geejax.errors import GeeError, choose, warn
from geejax.fitted.report import Report
from geejax.fitted.solved import Solved
from geejax.inference import covariances
from geejax.inference.covariances import Cov, Estimator, Request
from geejax.inference.degrees import Df
from geejax.inference.significance import Test
from geejax.packing.sample import Sample
from geejax.results import intraclass, notes
from geejax.results.summary import Summary
from geejax.runtime.runner import first

_NO_RATIOS = ("identity", "probit", "sqrt", "inverse", "inverse-squared")
QUICK_REFITS = 2e7  # refits times rows, up to which a table includes them unasked
QUICK_CR2 = 1e9  # the same for the cubed sizes of the clusters


def _is_logged(report: Report, part: str) -> bool:
    model = report.solved.model
    return any(equation.part == part and equation.is_logged(model) for equation in model.reported)


def _exponentiated(report: Report, part: str) -> np.ndarray:
    """Which rows `exponentiate` acts on: the mean's, or a log-scale part asked for alone."""
    model = report.solved.model
    may_be_logs = model.link.name == "identity" and np.isinf(model.family.lower)
    if part in ("mean", "all") and model.link.name in _NO_RATIOS and not may_be_logs:
        warn(
            f"Under the {model.link.name} link, exponentiated coefficients are not ratios. For "
            'one, use fit.contrast(..., kind="ratio").'
        )
    logged = [
        name == "mean" or (name == part and _is_logged(report, name)) for name in report.names.parts
    ]
    if part not in ("mean", "all") and not _is_logged(report, part):
        warn(f"exponentiate leaves the {part} part as it is, since that is not on the log scale.")
    return np.repeat(logged, list(report.solved.sizes.values()))[report.solved.part(part)]


def tidy(
    report: Report, cov: Cov | None, df: Df | None, part: str, level: float, exponentiate: bool
) -> pd.DataFrame:
    """All replicates, one after another."""
    columns = {
        name: np.ravel(values) for name, values in report.table(cov, df, part, level).items()
    }
    if exponentiate:
        logged = np.tile(_exponentiated(report, part), report.solved.problem.count)
        with np.errstate(over="ignore"):
            for name in ("estimate", "conf_low", "conf_high"):
                columns[name] = np.where(logged, np.exp(columns[name]), columns[name])
    terms = pd.Series(report.names.of(part) * report.solved.problem.count, dtype=str)
    return pd.DataFrame({"term": terms, **columns})


def _intraclass(
    report: Report, estimator: Estimator, df: Df, level: float
) -> tuple[pd.DataFrame, list[str]] | None:
    """A trial's correlations with their intervals, if those can be had, and a note on them."""
    if not intraclass.is_of_a_trial(report.solved.model) or not report.solved.converged[0]:
        return None
    own = intraclass.choices(replace(report, covs=[estimator], df=df), None, None)
    try:
        table = intraclass.table(report, *own, level)
    except GeeError:
        return None
    note = f"The correlations' intervals use cov={own[0].name}, df={own[1]}."
    shown = table.drop(columns="df") if own[1] == "normal" else table
    return shown, [] if own == (estimator, df) else [note]


def summary(
    report: Report,
    sample: Sample,
    doubts: list[str],
    estimator: Estimator,
    df: Df | None,
    part: str,
    level: float,
    exponentiate: bool,
) -> Summary:
    solved, sizes, reference = report.solved, sample.schedule.sizes, report.reference(df)
    model, tables, remarks = solved.model, {}, notes.remarks(report, sample, estimator)
    solved.part(part)
    for own, title in ((e.part, e.heading(model)) for e in model.reported):
        if not report.names.of(own):
            continue
        if own == "mean" or part in (own, "all"):
            raised = exponentiate and (own == "mean" or (own == part and _is_logged(report, own)))
            table = tidy(report, estimator, df, own, level, raised)
            title = f"exp({title})" if raised else title
            tables[title] = table.drop(columns="df") if reference == "normal" else table
        elif own == "corr" and (found := _intraclass(report, estimator, reference, level)):
            tables["correlation"] = found[0]
            remarks += found[1]
        else:
            estimates = solved.estimates[0, solved.part(own)]
            tables[title] = pd.DataFrame({"term": report.names.of(own), "estimate": estimates})
    if exponentiate:
        remarks.append("Estimates and intervals under exp() are exponentiated; std_error is not.")
    said = {e.name: e.qualifier(first(solved.solution.theta)) for e in model.equations}
    correlation = sample.corr_name + said.pop("corr")
    spread = f"{sizes.min():,}" + f" to {sizes.max():,}" * int(sizes.max() > sizes.min())
    facts = {
        "Family": f"{model.family.name}, {model.link.name} link" + "".join(said.values()),
        "Correlation": correlation,
        "Data": f"{len(sample.frame):,} rows in {len(sizes):,} clusters of {spread}"
        + ", with sampling weights" * (sample.sampling is not None),
        "Inference": f"cov={estimator.name}, df={reference}, {100 * level:g}% intervals",
        "Status": f"{LABELS[solved.solution.status[0]]}, {solved.solution.n_iter[0]} iterations",
    }
    doubt = notes.covariance_doubt(solved, sample, estimator, "mean" if part == "mean" else "all")
    warnings = [f"Warning: {message}" for message in (*doubts, doubt) if message]
    return Summary(f"GEE: {sample.formula}", facts, tables, [*warnings, *remarks])


def applicable(
    solved: Solved, sample: Sample, names: Iterable[Cov], count: int = 1
) -> list[Estimator]:
    """The named estimators that these data support, and that are quick for `count` fits."""
    found, sizes = [], sample.schedule.sizes.astype(float)
    for estimator in map(covariances.resolve, names):
        refits = estimator.refits.wanted(sizes > 0).sum() if estimator.refits else 0
        slow = count * refits * sizes.sum() > QUICK_REFITS
        if slow or (estimator.name == "cr2" and count * (sizes**3).sum() > QUICK_CR2):
            continue
        try:
            solved.check(Request(estimator))
        except GeeError:
            continue
        found.append(estimator)
    return found


def side_by_side(
    report: Report, sample: Sample, cov: Cov | Sequence[Cov] | None, df: Df | None
) -> pd.DataFrame:
    if cov is None:
        every = [name for name, known in covariances.ESTIMATORS.items() if not known.observed]
        estimators = applicable(report.solved, sample, every)
    else:
        estimators = covariances.resolve_all(cov)
    report.solved.covariances([Request(estimator) for estimator in estimators])
    rows = {}
    for estimator in estimators:
        if doubt := notes.covariance_doubt(report.solved, sample, estimator, "mean"):
            warn(doubt)
        table = report.table(estimator, df, "mean", 0.95)
        rows[estimator.name] = np.stack([table["std_error"][0], table["p_value"][0]], 1).ravel()
    columns = pd.MultiIndex.from_product([report.names.mean, ["std_error", "p_value"]])
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="cov"), columns)


def tests(
    methods: Mapping[str, Callable[..., Test]],
    test: str,
    tested: Mapping[str, np.ndarray],
    cov: Cov | None,
    df: Df | None,
) -> pd.DataFrame:
    results = {name: choose("test", test, methods)(rows, cov, df) for name, rows in tested.items()}
    rows = [(name, t.statistic, t.df_num, t.df_den, t.p_value) for name, t in results.items()]
    return pd.DataFrame(rows, columns=["term", "statistic", "df_num", "df_den", "p_value"])
