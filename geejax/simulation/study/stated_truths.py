"""Warnings about the true values that a user states, once a study's targets are known."""

import re
from collections.abc import Mapping

import pandas as pd

from geejax.errors import listing, warn
from geejax.simulation.analysis.method import Method
from geejax.simulation.analysis.specification import Analysis
from geejax.simulation.design.setting import Setting
from geejax.simulation.study.tasks import StudyRun


def _warn_if_idle(run: StudyRun, targets: list[str]) -> None:
    """A mistyped name would leave its target with no true value, or with another."""
    stated = {n for s in run.settings for n in s.truth if n not in (*s.coef, *s.fixed, *s.random)}
    text = "\n".join(targets)
    if idle := sorted(n for n in stated if not re.search(rf"(?<!\w){re.escape(n)}(?!\w)", text)):
        warn(
            f"The design's truth names {listing(idle)}, which no analysis estimates or tests. "
            f"The targets are {listing(targets, 12)}."
        )


def _on_two_scales(
    setting: Setting, analyses: Mapping[str, Analysis | Method], rows: pd.DataFrame
) -> set[str]:
    """The stated terms that are not 0, and are estimated under different links."""
    terms = [name for name, value in setting.truth.items() if value and name in setting.coef]
    links = {
        name: getattr(each.link, "name", each.link) or setting.link.name
        for name, each in analyses.items()
        if each.link or not getattr(each, "family", None)
    }
    rows = rows[rows["target"].isin(terms)]
    counts = rows["analysis"].map(links).groupby(rows["target"]).nunique()
    return set(counts.index[counts > 1])


def check(run: StudyRun, table: pd.DataFrame) -> None:
    """The table has each row's `setting` by number, its `analysis` and its `target`."""
    _warn_if_idle(run, list(filter(None, table["target"].unique())))
    mixed = set[str]()
    for index, rows in table.groupby("setting"):
        if (setting := run.settings[index]).truth:
            mixed |= _on_two_scales(setting, run.analyses, rows)
    if mixed:
        warn(
            f"The design's truth gives one value for {listing(sorted(mixed))}, but the analyses "
            "estimate it under different links, so some biases and coverages mean nothing. Give "
            'one of them a target of its own, as in cluster_means(target="rd").'
        )
