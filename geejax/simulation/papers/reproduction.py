"""The papers' studies, run and set beside the printed values."""

import os
from collections.abc import Callable
from dataclasses import replace
from importlib.resources import files
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from geejax.errors import choose, no_extra
from geejax.simulation.papers import paper_studies
from geejax.simulation.study.study import Study

_RESULTS = ["value", "mc_se", "failed"]


def _joined(published: pd.DataFrame, table: pd.DataFrame) -> pd.DataFrame:
    keys = [name for name in published if name not in ("table", "published")]
    return published.merge(table[[*keys, *_RESULTS]], "left", keys, validate="many_to_one")


def _mancl_derouen(published: pd.DataFrame, table: pd.DataFrame) -> pd.DataFrame:
    tests = table[table["metric"] == "size"]
    reference = tests["df"].map({"normal": "chi2", "k-p": "F"})
    return _joined(published, tests.assign(reference=reference, hypothesis=tests["target"]))


def _gosho(published: pd.DataFrame, table: pd.DataFrame) -> pd.DataFrame:
    """The paper prints figures, so `published` holds the ranges that its text states."""
    names = {"arm = 0": "b1", "z = 0": "b2", "time = 0": "b2", "arm:time = 0": "b3"}
    tests = table[table["metric"] == "size"]
    tests = tests.assign(hypothesis=tests["target"].map(names)).merge(published, "left")
    stated = tests["low"].map("{:.3f}".format) + " to " + tests["high"].map("{:.3f}".format)
    tests["published"] = stated.where(tests["clusters"] <= tests["max_clusters"])
    keys = ["scenario", "clusters", "size", "rho", "working", "cov", "hypothesis"]
    return tests[[*keys, "published", *_RESULTS]]


def _yan_fine(published: pd.DataFrame, table: pd.DataFrame) -> pd.DataFrame:
    names = {"scale:Intercept": "gamma0", "corr:alpha": "alpha0", "corr:alpha(1, 2)": "alpha0"}
    names |= {"corr:alpha(1, 3)": "alpha1", "corr:alpha(2, 3)": "alpha2"}
    table = table[table["target"].isin(names)]
    statistic = table["metric"].map({"mean": "mean", "empirical_se": "empirical_sd"})
    table = table.assign(
        parameter=table["target"].map(names), statistic=statistic.fillna(table["cov"])
    )
    return _joined(published, table)


def _hin(published: pd.DataFrame, table: pd.DataFrame) -> pd.DataFrame:
    """A tie that the paper has no column for is in none of its cells."""
    chosen = table[table["metric"] == "selected"]
    chosen = chosen.assign(criterion=chosen["target"], chosen=chosen["working"])
    joined = _joined(published, chosen).fillna({"value": 0.0, "mc_se": 0.0})
    setting = ["family", "covariates", "rho", "true_corr"]
    return joined.assign(failed=joined.groupby(setting)["failed"].transform("max").astype(int))


def _within_errors(table: pd.DataFrame) -> pd.Series:
    table = table.query("sizes == 'equal' and not (cov == 'jackknife' and clusters == 10)")
    printed = table["published"] * (1 - table["published"]) / 1000
    return (table["value"] - table["published"]).abs() <= 3 * np.sqrt(printed + table["mc_se"] ** 2)


def _within_ranges(table: pd.DataFrame) -> pd.Series:
    """The margin covers both runs' errors, and the rounding of the stated ends."""
    table = table.dropna(subset="published")
    low, high = (table["published"].str.split(" to ").str[j].astype(float) for j in (0, 1))
    margin = 3 * np.sqrt(table["mc_se"] ** 2 + high * (1 - high) / 100_000) + 0.0005
    return table["value"].between(low - margin, high + margin)


def _within_a_tenth(table: pd.DataFrame) -> pd.Series:
    table = table.query("statistic not in ('mean', 'mareg_sandwich')")
    return (table["value"] / table["published"] - 1).abs() <= 0.1


def _within_five_points(table: pd.DataFrame) -> pd.Series:
    table = table.query("not (family == 'binomial' and rho == 0.8)")
    return (table["value"] - table["published"]).abs() <= 0.05


class Paper(NamedTuple):
    studies: Callable[[], list[Study]]
    beside: Callable[[pd.DataFrame, pd.DataFrame], pd.DataFrame]
    agrees: Callable[[pd.DataFrame], pd.Series]  # for the cells that can be compared


PAPERS = {
    "mancl-derouen": Paper(paper_studies.mancl_derouen, _mancl_derouen, _within_errors),
    "gosho": Paper(paper_studies.gosho, _gosho, _within_ranges),
    "yan-fine": Paper(paper_studies.yan_fine, _yan_fine, _within_a_tenth),
    "hin": Paper(paper_studies.hin, _hin, _within_five_points),
}


def reproduce(
    name: str,
    *,
    reps: int | None = None,
    seed: int = 0,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    client: Any = None,
    **unknown: Any,
) -> pd.DataFrame:
    """Run "mancl-derouen", "gosho", "yan-fine" or "hin", by default at the paper's own count.

    The table has the published and the reproduced values side by side.
    """
    no_extra(unknown, reproduce)
    paper, tables = choose("paper", name, PAPERS), []
    for j, study in enumerate(paper.studies()):
        study = replace(study, reps=study.reps if reps is None else reps, seed=seed)
        path = f"{checkpoint}.{j + 1}" if j and checkpoint is not None else checkpoint
        tables.append(study.run(checkpoint=path, progress=progress, client=client))
    with (files(__package__) / "published" / f"{name}.csv").open() as file:
        return paper.beside(pd.read_csv(file), pd.concat(tables, ignore_index=True))
