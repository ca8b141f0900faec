"""The quantities that a study observes, under the labels that its tables give them."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from geejax.equations.status import LABELS
from geejax.errors import several
from geejax.inference import criteria, significance
from geejax.simulation.analysis.bound import BoundAnalysis, Working
from geejax.simulation.experiment.chunks import Summed
from geejax.simulation.experiment.replicate import Findings
from geejax.simulation.study.totals import Totals, key
from geejax.tensors.arrays import Values

ITEMS = {"estimate": "estimate", "error": "std_error", "covered": "covered", "rejected": "p_value"}


class Record(NamedTuple):
    cov: str
    df: str
    target: str
    metric: str
    field: str  # of `Observed`
    place: tuple[int, ...]  # in that field
    truth: float = math.nan  # of an estimate


def _records(analyst: BoundAnalysis, working: Working) -> Iterator[Record]:
    for j, name in enumerate(working.parameters):
        yield Record("", "", name, "mean", "estimate", (j,), working.truth[j])
    known = np.array(working.parameters)[np.isfinite(working.truth)].tolist()
    for c, cov in enumerate(analyst.estimators):
        for j, name in enumerate(working.parameters):
            yield Record(cov.name, "", name, "mean_se", "error", (c, j))
        for d, df in enumerate(map(str, several(analyst.analysis.df))):
            for j, name in enumerate(known):
                yield Record(cov.name, df, name, "coverage", "covered", (c, d, j))
            for j, test in enumerate(working.tests):
                yield Record(cov.name, df, test.label, test.metric, "rejected", (c, d, j))


def add(totals: Totals, analysis: str, analyst: BoundAnalysis, summed: Summed) -> None:
    counted = summed.counted
    for w, (working, moments) in enumerate(zip(analyst.workings, summed.moments, strict=True)):
        totals.counts[key(analysis, working.name)] = _by_status(counted.status[w])
        kinds = analyst.battery.fittings[w].schemes
        for cov in analyst.estimators:
            if kind := cov.refits:
                failed = int(counted.failed_refits[w][kinds.index(kind)])
                totals.counts[key(analysis, working.name, cov.name)] = {
                    "with_failed_refits": failed
                }
        for record in _records(analyst, working):
            count, mean, squares = getattr(moments, record.field)[record.place].tolist()
            label = (analysis, working.name, record.cov, record.df, record.target)
            totals.moments[key(*label, record.metric)] = [int(count), mean, squares]
            if math.isfinite(record.truth):
                totals.moments[key(*label, "bias")] = [int(count), mean - record.truth, squares]
    if comparison := analyst.battery.comparison:
        totals.counts[key(analysis, "")] = _by_status(counted.worst)
        names = [working.name for working in analyst.workings]
        for criterion, winners in zip(comparison.names, summed.winners, strict=True):
            ties = {"-or-".join(names[j] for j in won): count for won, count in winners.items()}
            if criterion in criteria.CRITERIA:
                totals.counts[key(analysis, "", "", criterion)] = dict.fromkeys(names, 0) | ties


def _by_status(counts: Values) -> dict[str, int]:
    return dict(zip(LABELS.tolist(), counts.tolist(), strict=True))


def has_these_truths(totals: Totals, analysis: str, analyst: BoundAnalysis) -> bool:
    """Whether stored totals took the same hypotheses as true, and the same true values."""
    for working in analyst.workings:
        for record in _records(analyst, working):
            label = (analysis, working.name, record.cov, record.df, record.target)
            if key(*label, record.metric) not in totals.moments:
                return False
            count, mean, _ = totals.moments[key(*label, record.metric)]
            if record.field == "estimate" and count:
                bias = totals.moments.get(key(*label, "bias"), [0, math.nan])[1]
                if not np.isclose(
                    mean - bias, record.truth, 1e-9, 1e-9 * abs(mean), equal_nan=True
                ):
                    return False
    return True


def items(analyst: BoundAnalysis, outcome: Findings) -> Iterator[dict[str, object]]:
    """The columns of each quantity, with a value for each replicate."""
    statuses = LABELS[np.asarray(outcome.counted.status).argmax(2)]

    def columns(
        w: int, cov: str, df: str, target: str, metric: str, values: object
    ) -> dict[str, object]:
        labels = {"working": analyst.workings[w].name, "cov": cov, "df": df, "target": target}
        return {**labels, "metric": metric, "value": values, "status": statuses[:, w]}

    for w, working in enumerate(analyst.workings):
        for cov, df, target, _, field, index, _ in _records(analyst, working):
            values = getattr(outcome.observed[w], field)[:, *index]
            if field == "rejected":
                (c, _, h), (statistic, df_den) = index, outcome.tested[w]
                df_num = len(working.tests[h].hypothesis.matrix)
                values = significance.p_values(statistic[:, c, h], df_num, df_den[:, *index])
            yield columns(w, cov, df, target, ITEMS[field], values)
    if (comparison := analyst.battery.comparison) and outcome.criteria is not None:
        for w in range(len(analyst.workings)):
            for j, name in enumerate(comparison.names):
                yield columns(w, "", "", name, "criterion", outcome.criteria[:, j, w])
