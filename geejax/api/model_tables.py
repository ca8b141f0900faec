"""Several models side by side, through the maketables package."""

import copy
import inspect
import os
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np

from geejax.errors import GeeError, listing, optional, several, unknown, warn, whole
from geejax.results import tables
from geejax.results.fit import Fit
from geejax.results.summary import as_latex


class _Column:
    """A fit as maketables reads it, with only some coefficients, which may be ratios."""

    def __init__(
        self, fit: Fit, exponentiate: bool, keep: Sequence[str] | None, drop: Sequence[str]
    ) -> None:
        self.fit, table = fit, fit.__maketables_coef_table__
        if exponentiate:
            tables.warn_unless_ratios(fit._solved.model)
            table[["b", "ci95l", "ci95u"]] = np.exp(table[["b", "ci95l", "ci95u"]])
        names = fit._report.names.lookup("mean")

        def rows(terms: Sequence[str]) -> list[int]:
            return [j for name in terms for j in names.get(name, ()) if j < len(table)]

        kept = dict.fromkeys(range(len(table)) if keep is None else rows(keep))
        self.__maketables_coef_table__ = table.iloc[[j for j in kept if j not in rows(drop)]]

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

        def save(self, type: str = "html", file_name: object = None, **options: object) -> object:
            """maketables takes only text, and no name without a folder."""
            if isinstance(file_name, str | os.PathLike) and not self.default_paths.get(type):
                file_name = os.path.abspath(file_name)
            return super().save(type, file_name, **options)

        def to_latex(self) -> str:
            return self.make("tex")

        def to_html(self) -> str:
            return self.make("gt").as_raw_html()

    return ModelTable


def _format(exponentiate: bool, digits: int | None, options: Mapping[str, Any]) -> dict[str, Any]:
    """The options that write the cells, and the note that explains them."""
    if "coef_fmt" in options:
        note = "Estimates and limits are exponentiated. Standard errors are on the log scale."
        return {"digits": digits, "notes": note if exponentiate else ""}
    number = f":.{3 - exponentiate if digits is None else whole('digits', digits, 0, 17)}f"
    stars = "*" * bool(cutoffs := options.get("signif_code"))
    beside, note = f"se{number}", "Estimates, with standard errors."
    if exponentiate:
        beside = f"ci95l{number}, ci95u{number}"
        note = "Exponentiated estimates, with confidence intervals of level 0.95."
    note += f" Each star is for a p-value below one of {listing(cutoffs)}." if cutoffs else ""
    return {"coef_fmt": f"b{number}{stars} ({beside})", "notes": note}


def table(
    fits: Fit | Sequence[Fit] | Mapping[str, Fit],
    *,
    exponentiate: bool = False,
    keep: str | Sequence[str] | None = None,
    drop: str | Sequence[str] = (),
    digits: int | None = None,
    **options: Any,
) -> Any:
    """A column for each fit, under its own `cov` and `df`. A dict's keys head the columns.

    `keep` and `drop` name terms or coefficients. `exponentiate` gives ratios with their 95%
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
    for name in (name for name in (*(kept or ()), *several(drop)) if name not in known):
        raise unknown("term", name, known)
    inference = {
        "Working correlation": [fit._sample.corr_name for fit in models],
        "Covariance": [fit._report.covs[0].name for fit in models],
        "Degrees of freedom": [str(fit._report.df) for fit in models],
    }
    usual = {"model_heads": heads, "custom_model_stats": inference, "stats_order": "sc"}
    columns = [_Column(fit, exponentiate, kept, several(drop)) for fit in models]
    return _table_class()(columns, **usual | _format(exponentiate, digits, options) | options)
