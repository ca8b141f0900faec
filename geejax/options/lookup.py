"""The families and working correlations that options name."""

from collections.abc import Mapping

from geejax.correlation.autoregressive import WorkingAutoregressive
from geejax.correlation.binding import WorkingCorrelation
from geejax.correlation.by_time import TOEPLITZ, WorkingUnstructured
from geejax.correlation.exchangeable import WorkingExchangeable, WorkingIndependence
from geejax.errors import GeeError, choose
from geejax.families.family import Family, FamilyLike
from geejax.families.nominal import NOMINAL
from geejax.families.ordinal import ORDINAL
from geejax.families.standard import STANDARD

FAMILIES = {family.name: family for family in (*STANDARD, ORDINAL, NOMINAL)}
CORRELATIONS: dict[str, WorkingCorrelation] = {
    "independence": WorkingIndependence(),
    "exchangeable": WorkingExchangeable(),
    "ar1": WorkingAutoregressive(),
    "unstructured": WorkingUnstructured(),
    "toeplitz": TOEPLITZ,
}


def family(value: FamilyLike) -> Family:
    if isinstance(value, Family):
        return value
    if callable(value):
        raise GeeError("Give a variance function as geejax.Family(variance, link=...).")
    if isinstance(value, str) and value == "tweedie":
        raise GeeError("This family needs its parameter: geejax.tweedie(1.5).")
    return choose("family", value, FAMILIES)


def correlation(corr: object) -> WorkingCorrelation:
    if isinstance(corr, WorkingCorrelation):
        return corr
    if isinstance(corr, str):
        return choose("corr", corr, CORRELATIONS)
    raise GeeError(
        "corr must be a name or a geejax object: geejax.fixed(matrix) for a known matrix, "
        "geejax.Correlation(function, start=...) for your own."
    )


def correlations(corr: object) -> dict[str, WorkingCorrelation]:
    """One working correlation, a list of them, or a dict that names them."""
    if isinstance(corr, Mapping):
        named = [(str(name), correlation(value)) for name, value in corr.items()]
    else:
        listed = corr if isinstance(corr, list | tuple) else [corr]
        named = [(working.name, working) for working in map(correlation, listed)]
    if not 0 < len(named) == len(dict(named)):
        raise GeeError("corr needs working correlations with distinct names. Name them in a dict.")
    return dict(named)
