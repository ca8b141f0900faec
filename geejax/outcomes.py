"""One model on many outcome columns, as one batch."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from geejax.data.frames import Table
from geejax.engine.blocks import Block
from geejax.errors import GeeError, choose, warn
from geejax.fitting import caller_scope, solve, with_defaults
from geejax.model.spec import make_model
from geejax.packing import long
from geejax.packing.buckets import rows_first
from geejax.results import notes
from geejax.results.batch import BatchFit
from geejax.runtime.estimate import Problem, stopping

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


def _matrix(outcomes: Any, data: Any) -> tuple[pd.Index, np.ndarray]:
    """The outcomes' names, and their values with one outcome a row."""
    table = Table(data)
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
    if len(frame) != len(table) or not frame.shape[1]:
        raise GeeError(
            f"outcomes must have {len(table)} rows, and a column for each outcome, "
            f"not shape {frame.shape}."
        )
    for name, dtype in frame.dtypes.items():
        if dtype.kind not in "biuf":
            raise GeeError(f"The outcome {name!r} must hold numbers, not {dtype}.")
    return frame.columns, frame.to_numpy(float, na_value=np.nan).T


def _with_outcomes(block: Block, y: Any, ordered: bool) -> Block:
    """An outcome's missing values drop rows for that outcome alone."""
    block, missing = block._replace(y=y), np.isnan(y)
    if not missing.any():
        return block
    layout = block.layout._replace(mask=block.layout.mask & ~missing, pattern=None, distinct=None)
    return rows_first(block._replace(layout=layout)) if ordered else block._replace(layout=layout)


def gee_outcomes(
    outcomes: Any,
    formula: str,
    data: Any,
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
    options, method = with_defaults(options), choose("adjust", adjust, ADJUSTMENTS)
    names, values = _matrix(outcomes, data)
    model, blocks, sample = long.prepare(
        make_model(options), formula, data, options, caller_scope(), has_outcome=False
    )
    trials = 1.0
    if options["trials"] is not None:
        trials = Table(data).option("trials", options["trials"]).to_numpy(float, na_value=np.nan)
    tables, statuses = [], []
    slab = max(SLAB_NUMBERS // sum(block.y.size for block in blocks.blocks), 1)
    for first in range(0, len(values), slab):
        y = sample.padded((values[first : first + slab] / trials)[:, sample.frame.index])
        own = zip(blocks.blocks, y, strict=True)
        filled = tuple(_with_outcomes(*pair, model.structure.ordered) for pair in own)
        problem = Problem(model, blocks._replace(blocks=filled), len(y[0]), *stopping(options))
        report = solve(problem, sample.schedule.pooled_times, sample.names, options)
        statuses.append(report.solved.solution.status)
        table = BatchFit(report).tidy(level=level)
        table.insert(0, "outcome", names[table.pop("replicate") + first])
        tables.append(table)
    table = pd.concat(tables, ignore_index=True)
    adjusted = table.groupby("term")["p_value"].transform(_adjusted, method)
    table.insert(table.columns.get_loc("p_value") + 1, "p_adjusted", adjusted)
    sizes = (len(sample.slots), len(sample.terms.names))
    of_design = notes.design_doubt(*sizes, notes.lone_clusters(blocks, sample))
    for doubt in notes.batch_doubts(np.concatenate(statuses), "outcomes", of_design):
        warn(doubt)
    return table
