"""The quantities that a study observes, under the labels that its tables give them."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from geejax.equations.status import LABELS
from geejax.errors import several
from geejax.inference import criteria, significance
from geejax.simulation.analysis.bound import BoundAnalysis, Estimands
from geejax.simulation.analysis.findings import Finding, Labels, completed
from geejax.simulation.experiment.fitting import AnalysisSums
from geejax.simulation.experiment.replicate import ReplicateResults
from geejax.simulation.study.measures import COLUMNS
from geejax.simulation.study.totals import Totals, key
from geejax.tensors.blocks import Values

ITEMS = {"estimate": "estimate", "error": "std_error", "covered": "covered", "rejected": "p_value"}


class Record(NamedTuple):
    """One observed quantity: its labels, and where the kernel puts it."""

    cov: str
    df: str
    target: str
    metric: str
    field: str  # of `Observed`
    place: tuple[int, ...]  # in that field
    truth: float = math.nan  # of an estimate


def _records(bound: BoundAnalysis, working: Estimands) -> Iterator[Record]:
    for j, name in enumerate(working.parameters):
        yield Record("", "", name, "mean", "estimate", (j,), working.truth[j])
    known = np.array(working.parameters)[np.isfinite(working.truth)].tolist()
    for c, cov in enumerate(bound.estimators):
        for j, name in enumerate(working.parameters):
            yield Record(cov.name, "", name, "mean_se", "error", (c, j))
        for d, df in enumerate(map(str, several(bound.analysis.df))):
            for j, name in enumerate(known):
                yield Record(cov.name, df, name, "coverage", "covered", (c, d, j))
            for j, test in enumerate(
                working.tests if "wald" in several(bound.analysis.test) else ()
            ):
                yield Record(cov.name, df, test.label, test.metric, "rejected", (c, d, j))


def add(totals: Totals, analysis: str, bound: BoundAnalysis, summary: AnalysisSums) -> None:
    """Enter one analysis's summary under its labels."""
    counts = summary.counts
    for w, (working, moments) in enumerate(zip(bound.estimands, summary.moments, strict=True)):
        totals.counts[key(analysis, working.name)] = _by_status(counts.status[w])
        schemes = bound.compiled.specs[w].schemes
        for cov in (cov for cov in bound.estimators if cov.refits):
            failed = int(counts.failed_refits[w][schemes.index(cov.refits)])
            totals.counts[key(analysis, working.name, cov.name)] = {"with_failed_refits": failed}
        for record in _records(bound, working):
            label = (analysis, working.name, record.cov, record.df, record.target)
            totals.enter(
                label, record.metric, getattr(moments, record.field)[record.place], record.truth
            )
    if comparison := bound.compiled.comparison:
        totals.counts[key(analysis, "")] = _by_status(counts.worst)
        names = [working.name for working in bound.estimands]
        for criterion, winners in zip(comparison.names, summary.winners, strict=True):
            ties = {"-or-".join(names[j] for j in won): count for won, count in winners.items()}
            if criterion in criteria.CRITERIA:
                totals.counts[key(analysis, "", "", criterion)] = dict.fromkeys(names, 0) | ties


def _by_status(counts: Values) -> dict[str, int]:
    return dict(zip(LABELS.tolist(), counts.tolist(), strict=True))


def has_these_truths(totals: Totals, analysis: str, bound: BoundAnalysis) -> bool:
    """Whether stored totals took the same hypotheses as true, and the same true values."""
    for working in bound.estimands:
        for record in _records(bound, working):
            label = (analysis, working.name, record.cov, record.df, record.target)
            if key(*label, record.metric) not in totals.moments:
                return False
            count, mean, _ = totals.moments[key(*label, record.metric)]
            if record.field == "estimate" and count:
                bias = totals.moments.get(key(*label, "bias"), [0, math.nan])[1]
                stored = mean - bias
                if not np.isclose(stored, record.truth, 1e-9, 1e-9 * abs(mean), equal_nan=True):
                    return False
    return True


def items(bound: BoundAnalysis, results: ReplicateResults) -> Iterator[dict[str, object]]:
    """The columns of each quantity, with a value for each replicate."""
    statuses = LABELS[np.asarray(results.counts.status).argmax(2)]

    def columns(w: int, *cells: object) -> dict[str, object]:
        return dict(zip(COLUMNS, (bound.estimands[w].name, *cells, statuses[:, w]), strict=True))

    for w, working in enumerate(bound.estimands):
        for cov, df, target, _, field, index, _ in _records(bound, working):
            values = getattr(results.observed[w], field)[:, *index]
            if field == "rejected":
                (c, _, h), (statistic, df_den, _) = index, results.tests[w]
                rows, *_, side = working.tests[h].hypothesis
                sign = significance.sign(abs(side), signed := statistic[:, c, h])
                values = significance.p_values(abs(signed), len(rows), df_den[:, *index], sign)
            yield columns(w, cov, df, target, ITEMS[field], values)
    if (comparison := bound.compiled.comparison) and results.criteria is not None:
        for w in range(len(bound.estimands)):
            for j, name in enumerate(comparison.names):
                yield columns(w, "", "", name, "criterion", results.criteria[:, j, w])


def intervals(bound: BoundAnalysis, results: ReplicateResults) -> Iterator[Finding]:
    """Each target's estimates, errors and intervals, of an analysis that was bound for those."""
    statuses, analysis = LABELS[np.asarray(results.counts.status).argmax(2)], bound.analysis
    for w, working in enumerate(bound.estimands):
        observed, degrees = results.observed[w], results.tests[w].interval_df
        for c, d, j in np.ndindex(degrees.shape[1:]):
            cov, df = bound.estimators[c].name, str(several(analysis.df)[d])
            labels = Labels(
                working.name, cov, df, target=working.parameters[j], truth=working.truth[j]
            )
            given: dict[str, Values] = {
                "estimate": observed.estimate[:, j],
                "std_error": observed.error[:, c, j],
                "df": degrees[:, c, d, j],
            }
            yield Finding(
                labels,
                completed(given, labels.truth, analysis.level, analysis.alpha),
                statuses[:, w],
            )
