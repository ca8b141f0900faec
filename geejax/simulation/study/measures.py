"""Findings by replicate as a study's totals, and as the rows of its table of replicates."""

import math
from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from geejax.simulation.analysis.findings import Finding, Labels, Moments, covers, moments_of
from geejax.simulation.study.totals import Totals, key

COLUMNS = ("working", "cov", "df", "target", "metric", "value", "status")
OF_INTERVALS = ("df", "conf_low", "conf_high")


def _places(labels: Labels) -> dict[str, tuple[str, ...]]:
    """For each of a finding's numbers: its working correlation, cov, df, any test, and target."""
    working, cov, df, test, target, hypothesis, *_ = labels
    of_test = (working, cov, df, *filter(None, [test]), hypothesis)
    return {
        "estimate": (working, "", "", target),
        "std_error": (working, cov, "", target),
        **dict.fromkeys(("covered", *OF_INTERVALS), (working, cov, df, target)),
        **dict.fromkeys(("rejected", "p_value"), of_test),
    }


def add(totals: Totals, analysis: str, sums: Iterable[tuple[Labels, Moments]]) -> None:
    """Enter the usual measures."""
    totals.counts.setdefault(key(analysis, ""), {})
    for labels, moments in sums:
        metrics = {"estimate": "mean", "std_error": "mean_se", "covered": "coverage"}
        for name, metric in (metrics | {"rejected": labels.metric}).items():
            if name in moments:
                label = (analysis, *_places(labels)[name])
                totals.enter(
                    label, metric, moments[name], labels.truth if metric == "mean" else math.nan
                )


def add_further(
    totals: Totals, analysis: str, found: Iterable[Finding], means: Mapping[str, list[float]]
) -> None:
    """Enter the further measures. `means` are the usual ones' moments, over all replicates."""
    for labels, numbers, _ in found:
        places = {name: (analysis, *place) for name, place in _places(labels).items()}
        if "estimate" in numbers and math.isfinite(labels.truth):
            squares = (numbers["estimate"] - labels.truth) ** 2
            totals.enter(places["estimate"], "mse", moments_of(squares))
        if "std_error" in numbers and (mean := means.get(key(*places["estimate"], "mean"))):
            totals.enter(places["std_error"], "rms_se", moments_of(numbers["std_error"] ** 2))
            totals.enter(
                places["covered"], "centred_coverage", moments_of(covers(numbers, mean[1]))
            )
            width = numbers["conf_high"] - numbers["conf_low"]
            totals.enter(places["covered"], "width", moments_of(width))


def items(found: Iterable[Finding], names: Iterable[str]) -> Iterator[dict[str, object]]:
    """The columns of each of these numbers, or of the "truth", with a value for each replicate."""
    names, given = list(names), set()
    for labels, numbers, status in found:
        places = _places(labels) | {"truth": _places(labels)["estimate"]}
        if "estimate" in numbers and math.isfinite(labels.truth):
            numbers = {**numbers, "truth": np.full(len(status), labels.truth)}
        for name in (name for name in names if name in numbers):
            if (name, place := places[name]) not in given:
                given.add((name, place))
                cells = (*place[:3], place[-1], name, numbers[name], status)
                tested = {"test": labels.test} if len(place) > 4 else {}
                yield dict(zip(COLUMNS, cells, strict=True), **tested)
