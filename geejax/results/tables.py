"""The tables that a fit prints."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from geejax.engine.status import LABELS
from geejax.errors import GeeError, choose, listing, warn
from geejax.inference import covariances
from geejax.inference.covariances import Estimator
from geejax.inference.significance import Test
from geejax.packing.long import Sample
from geejax.results import notes
from geejax.results.summary import Summary
from geejax.runtime.report import Report
from geejax.runtime.solved import Request, Solved

QUICK_REFITS = 2e7  # refits times rows, up to which a table includes them unasked
QUICK_CR2 = 1e9  # the same for the cubed sizes of the clusters


def tidy(
    report: Report, cov: Any, df: Any, part: str, level: float, exponentiate: bool
) -> pd.DataFrame:
    """All replicates, one after another."""
    columns = {
        name: np.ravel(values) for name, values in report.table(cov, df, part, level).items()
    }
    if exponentiate:
        with np.errstate(over="ignore"):
            columns |= {
                name: np.exp(columns[name]) for name in ("estimate", "conf_low", "conf_high")
            }
    terms = pd.Series(report.names.of(part) * report.solved.problem.count, dtype=str)
    return pd.DataFrame({"term": terms, **columns})


def summary(
    report: Report,
    sample: Sample,
    doubts: list[str],
    estimator: Estimator,
    df: Any,
    part: str,
    level: float,
    exponentiate: bool,
) -> Summary:
    solved, sizes, reference = report.solved, sample.schedule.sizes, report.reference(df)
    model, tables = solved.model, {}
    solved.part(part)
    titles = {
        "mean": "exp(mean)" if exponentiate else "mean",
        "scale": "scale"
        if model.scale_link.name == "identity"
        else f"{model.scale_link.name} scale",
        "corr": "correlation"
        + f" ({model.structure.link.name})" * (model.structure.link.name != "identity"),
    }
    for own, title in titles.items():
        if not report.names.of(own):
            continue
        if own == "mean" or part in (own, "all"):
            table = tidy(report, estimator, df, own, level, exponentiate and own == "mean")
            tables[title] = table.drop(columns="df") if reference == "normal" else table
        else:
            estimates = solved.estimates[0, solved.part(own)]
            tables[title] = pd.DataFrame({"term": report.names.of(own), "estimate": estimates})
    fixed = solved.problem.data.fixed_scale
    spread = f"{sizes.min():,}" + f" to {sizes.max():,}" * int(sizes.max() > sizes.min())
    facts = {
        "Family": f"{model.family.name}, {model.link.name} link"
        + ", Firth penalty" * model.firth
        + ("" if fixed is None else f", scale fixed at {fixed[0]:g}"),
        "Correlation": f"{sample.corr_name} ({'liang-zeger' if model.liang_zeger else 'yan-fine'})",
        "Data": f"{len(sample.frame):,} rows in {len(sizes):,} clusters of {spread}"
        + ", with sampling weights" * (sample.sampling is not None),
        "Inference": f"cov={estimator.name}, df={reference}, {100 * level:g}% intervals",
        "Status": f"{LABELS[solved.solution.status[0]]}, {solved.solution.n_iter[0]} iterations",
    }
    doubt = notes.covariance_doubt(solved, sample, estimator, "mean" if part == "mean" else "all")
    warnings = [f"Warning: {message}" for message in (*doubts, doubt) if message]
    remarks = notes.remarks(report, sample, estimator)
    return Summary(f"GEE: {sample.formula}", facts, tables, [*warnings, *remarks])


def applicable(solved: Solved, sample: Sample, names: Any, count: int = 1) -> list[Estimator]:
    """The named estimators that these data support, and that are quick for `count` fits."""
    found, sizes = [], sample.schedule.sizes.astype(float)
    for estimator in map(covariances.resolve, names):
        refits = 0 if not estimator.refits else estimator.reps or len(sizes)
        slow = count * refits * sizes.sum() > QUICK_REFITS
        if slow or (estimator.name == "cr2" and count * (sizes**3).sum() > QUICK_CR2):
            continue
        try:
            solved.check(Request(estimator))
        except GeeError:
            continue
        found.append(estimator)
    return found


def side_by_side(report: Report, sample: Sample, cov: Any, df: Any) -> pd.DataFrame:
    if cov is None:
        every = [name for name in covariances.ESTIMATORS if name != "robust-observed"]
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


def term_hypotheses(report: Report) -> dict[str, np.ndarray]:
    identity = np.eye(len(report.names.mean))
    terms = {name: identity[list(index)] for name, index in report.names.terms.items()}
    return {name: rows for name, rows in terms.items() if name != "Intercept" or len(terms) == 1}


def nested_hypothesis(large: Sample, small: Sample) -> dict[str, np.ndarray]:
    """The constraints that leave of the larger design just the span of the smaller."""
    pairs: Any = zip(
        (large.frame.index, large.outcome.values, large.offset, large.schedule.cluster),
        (small.frame.index, small.outcome.values, small.offset, small.schedule.cluster),
        strict=True,
    )
    if not all(np.array_equal(a, b) for a, b in pairs):
        raise GeeError(
            "Nested fits must share their rows, clusters, outcome and offset; these have "
            f"{len(large.frame):,} and {len(small.frame):,} rows. Drop incomplete rows first."
        )
    wide, narrow = (sample.terms.rebuild(sample.frame) for sample in (large, small))
    length = np.linalg.norm(wide, axis=0)
    wide, narrow = wide / length, narrow / np.linalg.norm(narrow, axis=0)
    mix = np.linalg.lstsq(wide, narrow, rcond=None)[0]
    outside = np.linalg.norm(narrow - wide @ mix, axis=0) > 1e-7
    if outside.any() or narrow.shape == wide.shape:
        cause = f"{listing(np.array(small.terms.names)[outside])} is not in {large.formula!r}"
        raise GeeError(
            f"The models are not nested: {cause if outside.any() else 'they are the same'}."
        )
    rows = np.linalg.svd(mix)[0][:, narrow.shape[1] :].T * length
    return {f"{large.formula} vs {small.formula}": rows}


def tests(
    methods: Mapping[str, Callable[..., Test]],
    test: str,
    tested: Mapping[str, np.ndarray],
    cov: Any,
    df: Any,
) -> pd.DataFrame:
    results = {name: choose("test", test, methods)(rows, cov, df) for name, rows in tested.items()}
    rows = [(name, t.statistic, t.df_num, t.df_den, t.p_value) for name, t in results.items()]
    return pd.DataFrame(rows, columns=["term", "statistic", "df_num", "df_den", "p_value"])
