"""Working correlations by name."""

from collections.abc import Mapping

from geejax.correlation.autoregressive import WorkingAutoregressive
from geejax.correlation.binding import WorkingCorrelation
from geejax.correlation.by_time import TOEPLITZ, WorkingUnstructured
from geejax.correlation.exchangeable import WorkingExchangeable, WorkingIndependence
from geejax.errors import GeeError, choose

NAMED: dict[str, WorkingCorrelation] = {
    "independence": WorkingIndependence(),
    "exchangeable": WorkingExchangeable(),
    "ar1": WorkingAutoregressive(),
    "unstructured": WorkingUnstructured(),
    "toeplitz": TOEPLITZ,
}


def resolve(corr: object) -> WorkingCorrelation:
    if isinstance(corr, WorkingCorrelation):
        return corr
    if isinstance(corr, str):
        return choose("corr", corr, NAMED)
    raise GeeError(
        "corr must be a name or a geejax object: geejax.fixed(matrix) for a known matrix, "
        "geejax.Correlation(function, start=...) for your own."
    )


def named(corr: object) -> dict[str, WorkingCorrelation]:
    """One working correlation, a list of them, or a dict that names them."""
    if isinstance(corr, Mapping):
        by_name = {str(name): resolve(value) for name, value in corr.items()}
    else:
        listed = corr if isinstance(corr, list | tuple) else [corr]
        by_name = {working.name: working for working in map(resolve, listed)}
        by_name = by_name if len(by_name) == len(listed) else {}
    if not by_name:
        raise GeeError("corr needs working correlations with distinct names. Name them in a dict.")
    return by_name
