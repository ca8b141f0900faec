"""Pooling over imputations."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from geejax.errors import GeeError, listing
from geejax.inference import significance
from geejax.results.fit import Fit


def pool(
    fits: Sequence[Fit], *, cov: Any = None, df: Any = None, part: str = "mean", level: float = 0.95
) -> pd.DataFrame:
    """Rubin's rules over fits to imputed data sets, as a tidy table.

    `df` gives the complete-data degrees of freedom of Barnard and Rubin (1999).
    `missing_information` is the share of the variance that is due to the imputation.
    """
    fits = list(
        fits.values() if isinstance(fits, Mapping) else [fits] if isinstance(fits, Fit) else fits
    )
    if len(fits) < 2 or not all(isinstance(fit, Fit) for fit in fits):
        raise GeeError("pool needs a list of at least two fits, one for each imputed data set.")
    if failed := [j for j, fit in enumerate(fits) if not fit.converged]:
        raise GeeError(
            f"Fit {listing(failed)} (counting from 0) did not converge, so cannot be pooled."
        )
    tables = [fit.tidy(cov, fits[0]._report.reference(df), part) for fit in fits]
    terms = tables[0]["term"]
    for table in (table for table in tables if not table["term"].equals(terms)):
        raise GeeError(
            f"The fits have different terms: {listing(terms)}, and {listing(table['term'])}."
        )
    estimates, errors, complete = (
        np.array([t[name] for t in tables]) for name in ("estimate", "std_error", "df")
    )
    added = (1 + 1 / len(fits)) * estimates.var(0, ddof=1)
    total, complete = (errors**2).mean(0) + added, complete.mean(0)
    share = added / total
    with np.errstate(divide="ignore"):
        observed = (1 - 2 / (complete + 3)) * complete * (1 - share)
        degrees = 1 / (share**2 / (len(fits) - 1) + 1 / observed)
    columns = significance.columns(estimates.mean(0), np.sqrt(total), degrees, level)
    return pd.DataFrame({"term": terms, **columns, "missing_information": share})
