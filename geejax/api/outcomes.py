"""One model on many outcome columns, as one batch."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from geejax.api.fitting import caller_scope
from geejax.api.outcome_fits import OutcomeFits
from geejax.data.frames import Table
from geejax.errors import GeeError, choose, warn
from geejax.inference import multiplicity
from geejax.options.record import Options


def _frame(outcomes: Any, table: Table) -> pd.DataFrame:
    """A column for each outcome, in the order of the table's rows."""
    if isinstance(outcomes, str):
        outcomes = [outcomes]
    if np.ndim(outcomes) == 1:
        frame = table.frame(outcomes)
    elif isinstance(outcomes, np.ndarray | list) and np.ndim(outcomes) == 2:
        frame = pd.DataFrame(outcomes, copy=False)
    elif isinstance(outcomes, pd.DataFrame):
        frame = table.aligned(outcomes)
    else:
        frame = (other := Table(outcomes)).frame(other.names)
        frame = frame if other.index is None else table.aligned(frame.set_axis(other.index))
    if len(frame) != len(table) or not frame.shape[1]:
        raise GeeError(
            f"outcomes must have {len(table)} rows, and a column for each outcome, "
            f"not shape {frame.shape}."
        )
    return frame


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

    `outcomes` names columns of `data`, or is a table or matrix with the same rows. Each gets
    what `gee` gives it alone, and a `status`. `p_adjusted` corrects over the outcomes, term
    by term: `adjust` is "fdr" (Benjamini and Hochberg), "holm" or "bonferroni".
    """
    common = Options.of(**options)
    choose("adjust", adjust, multiplicity.STEPWISE)
    table = Table(data)
    fits = OutcomeFits(common, formula, table, caller_scope(), _frame(outcomes, table), level)
    fits.fit()
    tidy = fits.tidy()
    adjusted = tidy.groupby("term")["p_value"].transform(
        lambda p: multiplicity.adjusted(p.to_numpy(), adjust)
    )
    tidy.insert(tidy.columns.get_loc("p_value") + 1, "p_adjusted", adjusted)
    for warning in {str(warning): warning for warning in fits.warnings}.values():
        warnings.warn(warning, stacklevel=2)
    for doubt in fits.doubts():
        warn(doubt)
    return tidy
