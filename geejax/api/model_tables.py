"""Several models side by side, through the maketables package."""

import copy
import inspect
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from geejax.errors import GeeError, listing, optional, several, unknown, warn
from geejax.results import tables
from geejax.results.fit import Fit
from geejax.results.summary import as_latex


class _Column:
    """A fit as maketables reads it, with only some coefficients, which may be ratios."""

    def __init__(self, fit: Fit, exponentiate: bool, keep: Sequence[str] | None) -> None:
        self.fit, table = fit, fit.__maketables_coef_table__
        if exponentiate:
            tables.warn_unless_ratios(fit._solved.model)
            table[["b", "ci95l", "ci95u"]] = np.exp(table[["b", "ci95l", "ci95u"]])
        names = fit._report.names.lookup("mean")
        kept = dict.fromkeys(
            j for name in keep or () for j in names.get(name, ()) if j < len(table)
        )
        self.__maketables_coef_table__: pd.DataFrame = (
            table if keep is None else table.iloc[list(kept)]
        )

    def __getattr__(self, name: str) -> object:
        if not name.startswith("__maketables_"):
            raise AttributeError(name)
        return getattr(self.fit, name)


def _escaped(label: str) -> str:
    return label if label.count("$") > 1 else as_latex(label)


@cache
def _table_class() -> type:
    class ModelTable(optional("maketables", "tables").ETable):  # type: ignore[misc]
        """A maketables table that also prints as text."""

        def __repr__(self) -> str:
            cells = self.df.droplevel(0).map(lambda cell: " ".join(str(cell).split()))
            return f"{cells.rename_axis(None).to_string()}\n{self.notes}"

        def _output_tex(self, **options: object) -> str:
            """maketables takes names as LaTeX, in which a column such as age_z is an error."""
            safe = copy.copy(self)
            safe.df = self.df.rename(index=_escaped, columns=_escaped)
            return super(ModelTable, safe)._output_tex(**options)

        def to_latex(self) -> str:
            return self.make("tex")

        def to_html(self) -> str:
            return self.make("gt").as_raw_html()

    return ModelTable


def table(
    fits: Fit | Sequence[Fit] | Mapping[str, Fit],
    *,
    exponentiate: bool = False,
    keep: str | Sequence[str] | None = None,
    **options: Any,
) -> Any:
    """A column for each fit, under its own `cov` and `df`. A dict's keys head the columns.

    `keep` names the terms or coefficients to show. `exponentiate` gives ratios with their 95%
    intervals. The result is a `maketables.ETable`, which takes the other options. It has
    `to_latex()`, `to_html()` and `save("docx", path)`.
    """
    heads = list(map(str, fits)) if isinstance(fits, Mapping) else None
    models = list(fits.values()) if isinstance(fits, Mapping) else several(fits)
    if not models or not all(isinstance(fit, Fit) for fit in models):
        raise GeeError("table needs a fit, or a list or a dict of fits.")
    if not isinstance(exponentiate, bool | np.bool_):
        raise GeeError(f"exponentiate is True or False for the whole table, not {exponentiate!r}.")
    if failed := [j + 1 for j, fit in enumerate(models) if not fit.converged]:
        warn(f"The fit in column {listing(failed)} did not converge, so its numbers mean nothing.")
    signatures = map(inspect.signature, _table_class().__mro__[1:-1])
    accepted = {name: None for each in signatures for name in list(each.parameters)[1:-1]}
    for name in (name for name in options if name not in accepted):  # maketables would ignore it
        raise unknown("option of table", name, accepted)
    kept = None if keep is None else several(keep)
    known = {name: None for fit in models for name in fit._report.names.lookup("mean")}
    for name in (name for name in kept or () if name not in known):
        raise unknown("term", name, known)
    inference = {
        "Working correlation": [fit._sample.corr_name for fit in models],
        "Covariance": [fit._report.covs[0].name for fit in models],
        "Degrees of freedom": [str(fit._report.df) for fit in models],
    }
    usual = {"model_heads": heads, "custom_model_stats": inference, "stats_order": "sc"}
    usual |= {"coef_fmt": "b:.3f (se:.3f)", "notes": "Estimates, with standard errors."}
    if exponentiate:
        usual |= {"coef_fmt": "b:.2f (ci95l:.2f, ci95u:.2f)"}
        usual |= {"notes": "Exponentiated estimates, with confidence intervals of level 0.95."}
    return _table_class()([_Column(fit, exponentiate, kept) for fit in models], **usual | options)
