"""Rubin's rules, which pool fits to multiply imputed data sets."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd

from geejax.errors import GeeError, listing, warn
from geejax.inference import significance
from geejax.inference.covariances import Cov
from geejax.inference.degrees import Df
from geejax.results.fit import Fit
from geejax.results.margins.averages import with_limits_of_means
from geejax.results.margins.estimates import Estimates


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


def _differences(fits: Sequence[Fit], part: str, of_coefficients: bool) -> list[str]:
    """Margins do not depend on where each fit put its knots and centres, as coefficients do."""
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
    if atoms and of_coefficients:
        differences.append(
            f"{listing(atoms)} took its knots, centre or cuts from each data set. Fix them in the "
            "formula, as in bs(x, knots=[...], lower_bound=..., upper_bound=...) or I(x - 50)"
        )
    return differences


def _whole_vcov(table: pd.DataFrame) -> np.ndarray | None:
    """The covariance of a table's rows, unless it has none, or rows have been taken or moved."""
    vcov, variance = np.asarray(table.attrs.get("vcov", [])), table["std_error"] ** 2
    is_whole = vcov.shape == (len(table),) * 2 and np.allclose(vcov.diagonal(), variance, 1e-9, 0)
    return vcov if is_whole else None


def _may_hide_a_scale(table: pd.DataFrame) -> bool:
    """Whether some rows may have been tested on another scale. Joined tables lose their notes."""
    if table.attrs:
        return bool(table.attrs.get("exponentiated"))
    if not {"conf_low", "conf_high"} <= set(table):
        return "contrast" in table
    middle = (table["conf_low"] + table["conf_high"]) / 2
    return bool((abs(middle - table["estimate"]) > 0.01 * table["std_error"]).any())


@np.errstate(all="ignore")
def _ratios(table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Which rows are ratios, and which have the ratio's own error, as in margins but not `tidy`.

    A row shows that by its statistic, so tables that a user has joined are read too.
    """
    known = np.full(len(table), table.attrs.get("ratios", False))
    if known.all() or ("statistic" not in table and not _may_hide_a_scale(table)):
        return known, known
    value, error = (table[name].to_numpy(float) for name in ("estimate", "std_error"))
    product = np.asarray(table.get("statistic", np.inf), float) * error
    is_plain, log = np.isclose(product, value, 1e-9, 0), np.log(value)
    is_raised, is_ratio = np.isclose(product, [log, log * value], 1e-9, 1e-14) & ~is_plain
    if not (is_plain | is_raised | is_ratio | np.isnan(product)).all():
        raise GeeError(
            "pool tells ratios from differences by their statistic, so of must keep that column, "
            "and change no numbers. Round, select and join after pooling."
        )
    return is_raised | is_ratio, is_ratio


def _sides(table: pd.DataFrame, df: np.ndarray) -> np.ndarray | int:
    """On which side each row's alternative lies, as its p-value shows."""
    if not {"statistic", "p_value"} <= set(table):
        return 0
    statistic, p = (table[name].to_numpy(float) for name in ("statistic", "p_value"))
    both = significance.p_values(statistic**2, 1, df)
    above, below = (significance.one_tail(both, significance.sign(s, statistic)) for s in (1, -1))
    matches = [np.isclose(p, candidate, 1e-9, 0) for candidate in (both, above, below)]
    return np.select(matches, [0, 1, -1], 0)


def _labels(table: pd.DataFrame) -> pd.DataFrame:
    """Any named index, the columns before the estimate, and later ones that are not numbers."""
    is_named = any(table.index.names) or not pd.api.types.is_integer_dtype(table.index)
    table = table.reset_index(drop=not is_named)
    first = table.columns.get_loc("estimate")
    return table.iloc[:, :first].join(table.iloc[:, first:].select_dtypes(exclude="number"))


@np.errstate(all="ignore")
def _on_tested_scale(table: pd.DataFrame, fit: Fit) -> Estimates:
    """A table's estimates as they were tested: ratios as their logarithms."""
    if not isinstance(table, pd.DataFrame) or not {"estimate", "std_error"} <= set(table):
        raise GeeError("of must give a table with estimate and std_error, as fit.contrast does.")
    value, error = (table[name].to_numpy(float) for name in ("estimate", "std_error"))
    is_log, has_own_error = _ratios(table)
    unit, vcov = np.where(has_own_error, value, 1), _whole_vcov(table)
    covariance = (error / unit) ** 2 if vcov is None else vcov / np.outer(unit, unit)
    df = np.full(len(table), table["df"] if "df" in table else fit.tidy()["df"].min(), float)
    value, of_means = np.where(is_log, np.log(value), value), table.attrs.get("of_means", False)
    return Estimates(_labels(table), value, covariance, df, is_log, _sides(table, df), of_means)


@np.errstate(all="ignore")
def _rubin(parts: Sequence[Estimates]) -> tuple[Estimates, np.ndarray]:
    """The pooled estimates, and the share of each one's variance that is due to the imputation."""
    count, values = len(parts), np.array([part.values for part in parts])
    between = (1 + 1 / count) * values.var(0, ddof=1)
    total = np.mean([part.variance for part in parts], 0) + between
    share = np.where(total == 0, 0, between / total)
    if all(part.covariance.ndim == 2 for part in parts):
        total = np.mean([part.covariance for part in parts], 0) + (1 + 1 / count) * np.cov(values.T)
    complete = np.mean([part.df for part in parts], 0)
    observed = (1 - 2 / (complete + 3)) * complete * (1 - share)
    df = 1 / (share**2 / (count - 1) + 1 / observed)
    return parts[0]._replace(values=values.mean(0), covariance=total, df=df), share


def _require_same_rows(parts: Sequence[Estimates]) -> None:
    rows = [[" ".join(map(str, row)) for row in p.labels.to_numpy(object)] for p in parts]
    if odd := [other for other in rows if other != rows[0]]:
        raise GeeError(
            f"The fits have different terms: {listing(rows[0])}, and {listing(odd[0])}. Each table "
            "must have the same rows, so name any values that are taken from the data."
        )


def pool(
    fits: Sequence[Fit],
    *,
    of: Callable[[Fit], pd.DataFrame] | None = None,
    exponentiate: bool = False,
    cov: Cov | None = None,
    df: Df | None = None,
    part: str = "mean",
    level: float = 0.95,
) -> pd.DataFrame:
    """Rubin's rules over fits to imputed data sets, as a tidy table.

    It pools the coefficients, or the table that `of` makes of each fit, such as
    `lambda fit: fit.contrast("arm")`. Ratios are pooled on the log scale, and the intervals
    have this `level`, whatever the tables had. `df` gives the
    complete-data degrees of freedom of Barnard and Rubin (1999). `missing_information` is the
    share of the variance that is due to the imputation.
    """
    if isinstance(fits, Mapping):
        fits = list(fits.values())
    fits = [fits] if isinstance(fits, Fit) else list(fits)
    if len(fits) < 2 or not all(isinstance(fit, Fit) for fit in fits):
        raise GeeError("pool needs a list of at least two fits, one for each imputed data set.")
    if failed := [j for j, fit in enumerate(fits) if not fit.converged]:
        which = listing(failed)
        raise GeeError(f"Fit {which} (counting from 0) did not converge, so cannot be pooled.")
    if of is not None and (not callable(of) or (cov, df, part) != (None, None, "mean")):
        raise GeeError(
            "of is a function of a fit, which also chooses any cov, df or part, as in "
            'of=lambda fit: fit.contrast("arm", cov="md").'
        )
    reference = fits[0]._report.reference(df)
    tables = [of(fit) if of else fit.tidy(cov, reference, part, 0.95, exponentiate) for fit in fits]
    _require_same_rows(parts := list(map(_on_tested_scale, tables, fits)))
    if differences := _differences(fits, part, of is None):
        warn(f"The fits' coefficients do not mean the same, since {'; '.join(differences)}.")
    pooled, share = _rubin(parts)
    adjust = tables[0].attrs.get("adjust") if "p_adjusted" in tables[0] else None
    if "p_adjusted" in tables[0] and (adjust is None or pooled.covariance.ndim == 1):
        raise GeeError("Adjusted p-values need each table whole. Select its rows after pooling.")
    if of and exponentiate:
        if pooled.of_means and not np.all(pooled.is_log):
            warn('Exponentiated means and their differences are not ratios. Use kind="ratio".')
        pooled = pooled._replace(is_log=True)
    table = pooled.table(level, adjust).assign(missing_information=share)
    if of is None:  # as in tidy, a ratio's error stays on the log scale
        table["std_error"], table.attrs = significance.root(pooled.variance), tables[0].attrs
    model = fits[0]._solved.model
    are_means = tables[0].attrs.get("means") and not exponentiate
    return with_limits_of_means(table, model.family, model.link) if are_means else table
