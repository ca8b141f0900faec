"""Working correlations by name."""

from collections.abc import Mapping
from typing import Any

from geejax.correlation.autoregressive import WorkingAutoregressive
from geejax.correlation.binding import WorkingCorrelation
from geejax.correlation.by_time import TOEPLITZ, WorkingUnstructured
from geejax.correlation.exchangeable import WorkingExchangeable, WorkingIndependence
from geejax.errors import GeeError, choose

NAMED = {
    corr.name: corr
    for corr in (
        WorkingIndependence(),
        WorkingExchangeable(),
        WorkingAutoregressive(),
        WorkingUnstructured(),
        TOEPLITZ,
    )
}


def resolve(corr: Any) -> WorkingCorrelation:
    if isinstance(corr, WorkingCorrelation):
        return corr
    if isinstance(corr, str):
        return choose("corr", corr, NAMED)
    raise GeeError(
        "corr must be a name or a geejax object: geejax.fixed(matrix) for a known matrix, "
        "geejax.Correlation(function, start=...) for your own."
    )


def named(corr: Any) -> dict[str, WorkingCorrelation]:
    """One working correlation, a list of them, or a dict that names them."""
    if isinstance(corr, Mapping):
        found = {str(name): resolve(own) for name, own in corr.items()}
    else:
        listed = [resolve(own) for own in (corr if isinstance(corr, list | tuple) else [corr])]
        found = {own.name: own for own in listed}
        found = found if len(found) == len(listed) else {}
    if not found:
        raise GeeError("corr needs working correlations with distinct names. Name them in a dict.")
    return found
