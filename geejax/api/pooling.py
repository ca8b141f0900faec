"""Rubin's rules, which pool fits to multiply imputed data sets."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from geejax.errors import GeeError, listing, warn
from geejax.inference import significance
from geejax.inference.covariances import Cov
from geejax.inference.degrees import Df
from geejax.results.fit import Fit


def _meaning(fit: Fit, part: str) -> dict[str, object]:
    """What, besides the terms, decides what a fit's coefficients are."""
    model, sample = fit._solved.model, fit._sample
    in_formula = sample.offset_terms.names if sample.offset_terms else []
    meaning: dict[str, object] = {
        "outcome": sample.outcome.name,
        "event": {"True": "1"}.get(str(sample.outcome.event), sample.outcome.event),
        "family": model.family.name.partition("(")[0],
        "link": model.link.name,
        "offset": sample.offset is not None and (in_formula or "given"),
        "reference levels": sample.terms.references,
    }
    if part in ("scale", "all"):
        meaning["scale link"] = model.scale_link.name
        meaning["the scale's reference levels"] = sample.scale_terms.references
    if part in ("corr", "all"):
        meaning["correlation"] = (sample.corr_name, model.structure.link.name, sample.time_unit)
    return meaning


def _differences(fits: Sequence[Fit], part: str) -> list[str]:
    meanings, differences = [_meaning(fit, part) for fit in fits], []
    for name in meanings[0]:
        if len(values := dict.fromkeys(str(meaning[name]) for meaning in meanings)) > 1:
            differences.append(f"they differ in {name} ({listing(values)})")
    first, *others = (fit._sample for fit in fits)
    atoms: dict[str, None] = {}
    for other in others:
        atoms |= dict.fromkeys(first.terms.read_otherwise(other.terms, first.frame))
        if part in ("scale", "all"):
            atoms |= dict.fromkeys(first.scale_terms.read_otherwise(other.scale_terms, first.frame))
    if atoms:
        differences.append(
            f"{listing(atoms)} took its knots, centre or cuts from each data set. Fix them in the "
            "formula, as in bs(x, knots=[...], lower_bound=..., upper_bound=...) or I(x - 50)"
        )
    return differences


def pool(
    fits: Sequence[Fit],
    *,
    cov: Cov | None = None,
    df: Df | None = None,
    part: str = "mean",
    level: float = 0.95,
) -> pd.DataFrame:
    """Rubin's rules over fits to imputed data sets, as a tidy table.

    `df` gives the complete-data degrees of freedom of Barnard and Rubin (1999).
    `missing_information` is the share of the variance that is due to the imputation.
    """
    if isinstance(fits, Mapping):
        fits = list(fits.values())
    fits = [fits] if isinstance(fits, Fit) else list(fits)
    if len(fits) < 2 or not all(isinstance(fit, Fit) for fit in fits):
        raise GeeError("pool needs a list of at least two fits, one for each imputed data set.")
    if failed := [j for j, fit in enumerate(fits) if not fit.converged]:
        which = listing(failed)
        raise GeeError(f"Fit {which} (counting from 0) did not converge, so cannot be pooled.")
    tables = [fit.tidy(cov, fits[0]._report.reference(df), part) for fit in fits]
    terms = tables[0]["term"]
    if odd := [listing(table["term"]) for table in tables if not table["term"].equals(terms)]:
        raise GeeError(f"The fits have different terms: {listing(terms)}, and {odd[0]}.")
    if differences := _differences(fits, part):
        warn(f"The fits' coefficients do not mean the same, since {'; '.join(differences)}.")
    estimates = np.array([table["estimate"] for table in tables])
    within = np.mean([table["std_error"] ** 2 for table in tables], 0)
    between = (1 + 1 / len(fits)) * estimates.var(0, ddof=1)
    complete = np.mean([table["df"] for table in tables], 0)
    share = between / (within + between)
    with np.errstate(divide="ignore"):
        observed = (1 - 2 / (complete + 3)) * complete * (1 - share)
        degrees = 1 / (share**2 / (len(fits) - 1) + 1 / observed)
    columns = significance.columns(estimates.mean(0), np.sqrt(within + between), degrees, level)
    return pd.DataFrame({"term": terms, **columns, "missing_information": share})
