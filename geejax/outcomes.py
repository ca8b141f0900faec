"""One model on many outcome columns, as one batch."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from geejax.data.frames import Table
from geejax.errors import GeeError, choose, warn
from geejax.fitting import caller_scope, solve
from geejax.options import Options
from geejax.packing import long
from geejax.results import dropout, notes, sparsity
from geejax.results.batch import BatchFit

SLAB_NUMBERS = 2**24


def _benjamini_hochberg(p: np.ndarray) -> np.ndarray:
    return np.minimum.accumulate((p * len(p) / np.arange(1, len(p) + 1))[::-1])[::-1]


ADJUSTMENTS: dict[str, Callable[[np.ndarray], np.ndarray]] = {  # of ascending p-values
    "fdr": _benjamini_hochberg,
    "holm": lambda p: np.maximum.accumulate(p * np.arange(len(p), 0, -1)),
    "bonferroni": lambda p: p * len(p),
}


def _adjusted(p: pd.Series, method: Callable[[np.ndarray], np.ndarray]) -> pd.Series:
    ordered = p.dropna().sort_values()
    return pd.Series(np.minimum(method(ordered.to_numpy()), 1), ordered.index).reindex(p.index)


def _matrix(outcomes: Any, table: Table) -> tuple[pd.Index, np.ndarray]:
    """The outcomes' names, and their values with one outcome a row."""
    if isinstance(outcomes, str):
        outcomes = [outcomes]
    if np.ndim(outcomes) == 1:
        frame = table.frame(outcomes)
    elif isinstance(outcomes, np.ndarray | list) and np.ndim(outcomes) == 2:
        frame = pd.DataFrame(outcomes, copy=False)
    elif isinstance(outcomes, pd.DataFrame):
        frame = table.aligned(outcomes)
    else:
        frame = (own := Table(outcomes)).frame(own.names)
        frame = frame if own.index is None else table.aligned(frame.set_axis(own.index))
    if len(frame) != len(table) or not frame.shape[1]:
        raise GeeError(
            f"outcomes must have {len(table)} rows, and a column for each outcome, "
            f"not shape {frame.shape}."
        )
    for name, dtype in frame.dtypes.items():
        if dtype.kind not in "biuf":
            raise GeeError(f"The outcome {name!r} must hold numbers, not {dtype}.")
    return frame.columns, frame.to_numpy(float, na_value=np.nan).T


def gee_outcomes(
    outcomes: Any,
    formula: str,
    data: object,
    *,
    adjust: str = "fdr",
    level: float = 0.95,
    **options: Any,
) -> pd.DataFrame:
    """Fit a formula such as "~ arm + x" to each outcome. Other options are `gee`'s.

    `outcomes` names columns of `data`, or is a table or matrix with the same rows. The tidy
    table has a `status` for each outcome. `p_adjusted` corrects over the outcomes, term by
    term: `adjust` is "fdr" (Benjamini and Hochberg), "holm" or "bonferroni".
    """
    common, method = Options.of(**options), choose("adjust", adjust, ADJUSTMENTS)
    source = Table(data)
    names, values = _matrix(outcomes, source)
    packer, columns, sample = long.read(common, formula, source, caller_scope(), has_outcome=False)
    design = packer.design(columns, sample.terms.names, sample.frame.index)
    tables, statuses, sparse = [], [], []
    doubts: list[str] = []
    slab = max(SLAB_NUMBERS // sum(seats.rows.size for seats in packer.seating.blocks), 1)
    for first in range(0, len(values), slab):
        y = values[first : first + slab, sample.frame.index]
        missing = np.isnan(y) & (common.dropout is None)
        blocks = packer.pack(
            columns._replace(y=y, mask=~missing if missing.any() else None), design
        )
        report = solve(packer, blocks, sample.names)
        doubts += dropout.batch_doubts(report.solved, y, "outcomes")
        statuses.append(report.solved.solution.status)
        shares = np.asarray(columns._replace(y=y).outcome())
        sparse += [first + j for j in sparsity.findings(common.model.family, sample, shares)]
        table = BatchFit(report).tidy(level=level)
        table.insert(0, "outcome", names[table.pop("replicate") + first])
        tables.append(table)
    table = pd.concat(tables, ignore_index=True)
    adjusted = table.groupby("term")["p_value"].transform(_adjusted, method)
    table.insert(table.columns.get_loc("p_value") + 1, "p_adjusted", adjusted)
    sizes = (len(sample.slots), len(sample.terms.names))
    of_design = notes.design_doubt(*sizes, notes.lone_clusters(blocks, sample))
    for doubt in (*notes.batch_doubts(np.concatenate(statuses), "outcomes", of_design), *doubts):
        warn(doubt)
    if sparse:
        warn(sparsity.doubt_of_many(list(names[sorted(sparse)])))
    return table
