"""The tables of a fit: its estimates, its summary, and covariances side by side."""

from collections.abc import Iterable, Sequence
from html import escape

import numpy as np
import pandas as pd

from geejax.equations.model import Model
from geejax.equations.status import LABELS
from geejax.errors import GeeError, warn
from geejax.fitted.report import Report
from geejax.fitted.solved import Solved
from geejax.inference import covariances, degrees
from geejax.inference.covariances import Cov, Estimator, Request
from geejax.inference.degrees import Df
from geejax.packing.sample import Sample
from geejax.results import intraclass, notes
from geejax.results.summary import Summary
from geejax.runtime.runner import first

_NO_RATIOS = ("identity", "probit", "sqrt", "inverse", "inverse-squared")
QUICK_REFITS = 2e7  # refits times rows, up to which a table includes an estimator by default
QUICK_CR2 = 1e9  # the sum of the clusters' cubed sizes, up to which it includes cr2


class WithAssumptions(pd.DataFrame):
    """A table that prints what it assumes below it."""

    _FORMAT = "{:.4g}"

    @property
    def assumptions(self) -> str:
        return self.attrs["assumptions"]

    def __repr__(self) -> str:
        return f"{self.to_string(float_format=self._FORMAT.format)}\n\n{self.assumptions}"

    def _repr_html_(self) -> str:
        return f"{self.to_html(float_format=self._FORMAT.format)}<p>{escape(self.assumptions)}</p>"


def _is_raised(report: Report, part: str, requested: str) -> bool:
    """Whether `exponentiate` acts on a part: the mean, or a log-scale one requested alone."""
    model = report.solved.model
    is_logged = any(e.part == part and e.is_logged(model) for e in model.reported)
    return part == "mean" or (part == requested and is_logged)


def warn_unless_ratios(model: Model) -> None:
    may_be_logs = model.link.name == "identity" and np.isinf(model.family.lower)
    if model.link.name in _NO_RATIOS and not may_be_logs:
        warn(
            f"Under the {model.link.name} link, exponentiated coefficients are not ratios. For "
            'one, use fit.contrast(..., kind="ratio").'
        )


def _exponentiated(report: Report, part: str) -> np.ndarray:
    """Which rows `exponentiate` acts on, after a warning if it gives no ratios."""
    if part in ("mean", "all"):
        warn_unless_ratios(report.solved.model)
    if part not in ("mean", "all") and not _is_raised(report, part, part):
        warn(f"exponentiate leaves the {part} part as it is, since that is not on the log scale.")
    logged = [_is_raised(report, name, part) for name in report.names.parts]
    return np.repeat(logged, list(report.solved.sizes.values()))[report.solved.part(part)]


def tidy(
    report: Report, cov: Cov | None, df: Df | None, part: str, level: float, exponentiate: bool
) -> pd.DataFrame:
    """One row for each replicate and parameter."""
    columns = {name: np.ravel(array) for name, array in report.table(cov, df, part, level).items()}
    if exponentiate:
        logged = np.tile(_exponentiated(report, part), report.solved.problem.count)
        with np.errstate(over="ignore"):
            for name in ("estimate", "conf_low", "conf_high"):
                columns[name] = np.where(logged, np.exp(columns[name]), columns[name])
    terms = pd.Series(report.names.of(part) * report.solved.problem.count, dtype=str)
    table = pd.DataFrame({"term": terms, **columns})
    table.attrs |= {"exponentiated": True} if exponentiate else {}  # for `pool`
    return table


def _trial_iccs(report: Report, level: float) -> tuple[pd.DataFrame, list[str]] | None:
    """A trial's ICCs with their intervals, if those can be had, and any remark on them."""
    if not intraclass.is_of_a_trial(report.solved.model) or not report.solved.converged[0]:
        return None
    estimator, df = intraclass.choices(report, None, None)
    try:
        table = intraclass.table(report, estimator, df, level)
    except GeeError:
        return None
    remark = f"The correlations' intervals use cov={estimator.name}, df={df}."
    shown = table.drop(columns="df") if df == "normal" else table
    return shown, [] if (estimator, df) == (report.covs[0], report.df) else [remark]


def _facts(report: Report, sample: Sample, level: float) -> dict[str, str]:
    """The lines at the head of a summary."""
    model, solution, sizes = report.solved.model, report.solved.solution, sample.schedule.sizes
    qualifiers = {e.name: e.qualifier(first(solution.theta)) for e in model.equations}
    correlation = sample.corr_name + qualifiers.pop("corr")
    spread = f"{sizes.min():,}" + f" to {sizes.max():,}" * int(sizes.max() > sizes.min())
    weighted = ", with sampling weights" * (sample.sampling is not None)
    return {
        "Family": f"{model.family.name}, {model.link.name} link" + "".join(qualifiers.values()),
        "Correlation": correlation,
        "Data": f"{len(sample.frame):,} rows in {len(sizes):,} clusters of {spread}{weighted}",
        **inference_facts(report, level),
    }


def inference_facts(report: Report, level: float) -> dict[str, str]:
    solution = report.solved.solution
    return {
        "Inference": f"cov={report.covs[0].name}, df={report.df}, {100 * level:g}% intervals",
        "Status": f"{LABELS[solution.status[0]]}, {solution.n_iter[0]} iterations",
    }


def summary(
    report: Report, sample: Sample, doubts: list[str], part: str, level: float, exponentiate: bool
) -> Summary:
    """Under the report's default cov and df. The mean, `part` and stacked parts get errors."""
    solved, estimator = report.solved, report.covs[0]
    tables, remarks = {}, list(notes.remarks(solved, sample, estimator))
    solved.part(part)  # refuses an unknown one
    stacked, lacking = solved.model.stacked, [e.without_errors for e in solved.model.equations]
    covers_all = estimator.joint and estimator.built_in and not any(lacking)
    covers_all &= report.df not in degrees.ESTIMATED
    for equation in (e for e in solved.model.reported if report.names.of(e.part)):
        name, title = equation.part, equation.heading(solved.model)
        if name == "mean" or part in (name, "all") or (equation in stacked and covers_all):
            raised = exponentiate and _is_raised(report, name, part)
            table = tidy(report, None, None, name, level, raised)
            title = f"exp({title})" if raised else title
            tables[title] = table.drop(columns="df") if report.df == "normal" else table
        elif name == "corr" and (iccs := _trial_iccs(report, level)):
            tables["correlation"] = iccs[0]
            remarks += iccs[1]
        else:
            estimates = solved.reported(name)[0]
            tables[title] = pd.DataFrame({"term": report.names.of(name), "estimate": estimates})
    if exponentiate:
        remarks.append("Estimates and intervals under exp() are exponentiated; std_error is not.")
    doubt = notes.covariance_doubt(solved, sample, estimator, "mean" if part == "mean" else "all")
    remarks = [f"Warning: {message}" for message in (*doubts, doubt) if message] + remarks
    return Summary(f"GEE: {sample.formula}", _facts(report, sample, level), tables, remarks)


def applicable(
    solved: Solved, sample: Sample, names: Iterable[Cov], count: int = 1
) -> list[Estimator]:
    """The named estimators that these data support, and that are quick for `count` fits."""
    estimators, sizes = [], sample.schedule.sizes.astype(float)
    for estimator in map(covariances.resolve, names):
        refits = estimator.refits.wanted(sizes > 0).sum() if estimator.refits else 0
        slow = count * refits * sizes.sum() > QUICK_REFITS
        if slow or (estimator.name == "cr2" and count * (sizes**3).sum() > QUICK_CR2):
            continue
        try:
            solved.check(Request(estimator))
        except GeeError:
            continue
        estimators.append(estimator)
    return estimators


def side_by_side(
    report: Report, sample: Sample, cov: Cov | Sequence[Cov] | None, df: Df | None
) -> pd.DataFrame:
    if cov is None:
        names = [name for name, known in covariances.ESTIMATORS.items() if not known.observed]
        estimators = applicable(report.solved, sample, names)
    else:
        estimators = covariances.resolve_all(cov)
    report.solved.covariances([Request(estimator) for estimator in estimators])
    rows = {}
    for estimator in estimators:
        table = report.table(notes.checked(report, sample, estimator), df, "mean", 0.95)
        rows[estimator.name] = np.stack([table["std_error"][0], table["p_value"][0]], 1).ravel()
    columns = pd.MultiIndex.from_product([report.names.mean, ["std_error", "p_value"]])
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="cov"), columns)
