"""How a study's data arise: a grid of settings, each checked before anything runs."""

import inspect
import itertools
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from geejax import limits
from geejax.correlation.binding import WorkingCorrelation
from geejax.correlation.by_time import correlation_matrix
from geejax.errors import GeeError, between, choose, several, warn, whole
from geejax.families.family import Family, FamilyLike
from geejax.families.links import LinkLike, ModelLink, resolve_link
from geejax.families.standard import BINOMIAL
from geejax.options import lookup
from geejax.simulation.design import true_correlation
from geejax.simulation.design.covariates import Covariates
from geejax.simulation.design.identity import digest
from geejax.simulation.design.roster import Roster
from geejax.simulation.design.setting import EXCHANGEABLE, Setting
from geejax.simulation.design.true_correlation import TrueStructure
from geejax.simulation.draws.attrition import LAG
from geejax.simulation.draws.covariates import Generate, factors
from geejax.simulation.draws.intercepts import LEVELS
from geejax.simulation.draws.target import CellCorrelation

One = TypeVar("One")
Grid: TypeAlias = One | Sequence[One] | np.ndarray
Matrix: TypeAlias = Sequence[Sequence[float]] | np.ndarray

KEYS = ("analysis", "working", "cov", "df", "target", "metric")
_GRID = (
    *("clusters", "size", "periods", "schedule", "cohort", "size_cv", "family", "link", "scale"),
    *("corr", "rho", "corr_coef", "method", "dropout", "trials", "exposure", "aggregated", "cuts"),
    *("parameters", "random"),
)
_DEPTHS = {"schedule": 2, "corr": 2, "corr_coef": 1, "cuts": 1}  # of the lists that are one value
_RESULTS = (*KEYS, "value", "mc_se", "used", "failed")
QUICKEST = "quickest"  # the family's own method, with no matrix where the structure needs none
_BY_RHO = (*EXCHANGEABLE, "ar1")


@dataclass(frozen=True, kw_only=True)
class Design:
    """How data are drawn. A list of values, here or inside a dict of numbers, makes a grid.

    `coef` maps terms to true values. A term is "Intercept", a covariate, or a product such
    as "arm:time". `arm` (0, 1, 0, ... by cluster) and `time` (0, 1, ...) always exist. With
    `periods`, so do `period`, `person` and `since`, `size` counts the people in one period, and
    `arm` follows the `schedule`. docs/simulation.md describes each field.
    """

    clusters: Grid[int]
    size: Grid[int | Mapping[int, float]]
    coef: Mapping[str, Grid[float]]
    cuts: Grid[Sequence[float]] | None = None
    periods: Grid[int] | None = None
    schedule: Grid[str | Matrix] = "parallel"
    cohort: Grid[bool] = False
    size_cv: Grid[float] = 0.0
    family: Grid[FamilyLike] = "gaussian"
    link: Grid[LinkLike | None] = None
    scale: Grid[float] = 1.0
    corr: Grid[str | WorkingCorrelation | Matrix] = "exchangeable"
    rho: Grid[float] = 0.0
    corr_coef: Grid[Sequence[float]] | float | None = None
    method: Grid[str | None] = None
    dropout: Grid[float | Mapping[str, Grid[float]]] = 0.0
    trials: Grid[int | str] | None = None
    exposure: Grid[float | str] | None = None
    aggregated: Grid[bool] = False
    covariates: Mapping[str, str | ArrayLike] | None = None
    generate: Generate | None = None
    labels: Mapping[str, object] | None = None
    parameters: Mapping[str, Grid[float]] | None = None
    random: Mapping[str, Grid[float]] | None = None
    truth: Mapping[str, float] | None = None

    def __post_init__(self) -> None:
        columns = settings(self)[0].columns
        for name, label in (self.labels or {}).items():
            if name in _RESULTS or columns[name] is not label:
                warn(f"A study's table has its own column {name!r}. Give the label another name.")


def _table(name: str, value: object) -> Mapping[Any, Any]:
    if value is not None and not isinstance(value, Mapping):
        raise GeeError(f"{name} must map names to values, not be {value!r}.")
    return value or {}


def _sizes(size: object, clusters: int) -> np.ndarray:
    """Each cluster's size, in the stated shares. Neighbours, in different arms, are alike."""
    shares = size if isinstance(size, Mapping) and size else {0: 1}
    keys = [int(n) if isinstance(n, str) and re.fullmatch("[0-9]{1,9}", n) else n for n in shares]
    values = [whole("size", n, 1, limits.STUDY_ROWS) for n in (keys if shares is size else [size])]
    ends = np.cumsum([between("A size's share", share, 0, 1e12) for share in shares.values()])
    return np.repeat(values, np.diff(np.round(ends / ends[-1] * clusters), prepend=0).astype(int))


def _switch(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise GeeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def _or_zero(name: str, value: object, high: float) -> float:
    return 0.0 if isinstance(value, Real) and value == 0 else between(name, value, 0, high)


def _by_rho(corr: str, rho: object, size: int) -> np.ndarray:
    limits.check_dense(size)
    lag = np.abs(np.subtract.outer(np.arange(size), np.arange(size)))
    power = {"independence": lag, "exchangeable": lag > 0, "ar1": lag}[corr]
    value = between("rho", rho, -1, 1)
    return correlation_matrix((0.0 if corr == "independence" else value) ** power)


def _correlation(
    cell: Mapping[str, Any], roster: Roster, covariates: Covariates, totals: bool, plain: bool
) -> tuple[TrueStructure | None, np.ndarray | CellCorrelation]:
    """A `plain` design, with none of a trial's fields, gets a matrix: its seeds rest on that."""
    corr, rho, coef, size = cell["corr"], cell["rho"], cell["corr_coef"], roster.shape[0]
    if not isinstance(corr, str | WorkingCorrelation):
        matrix = correlation_matrix(corr)
        if len(matrix) < size or rho != 0 or coef is not None or totals:
            raise GeeError(
                f"A corr matrix needs at least {size} rows, and no rho, corr_coef or aggregated."
            )
        limits.check_dense(size)
        return None, matrix[:size, :size]
    working = lookup.correlation(corr)
    if plain and corr in _BY_RHO and size <= limits.STUDY_SIZE:
        return None, _by_rho(str(corr), rho, size)
    if rho != 0 and (coef is not None or working.name not in _BY_RHO):
        raise GeeError(f"Give the parameters of {working.name} as corr_coef, with no rho.")
    if coef is None:
        coef = [between("rho", rho, -1, 1)] if working.name in _BY_RHO else []
    return true_correlation.of(working, several(coef), roster, covariates.fixed, totals)


def _leaving(dropout: object) -> dict[str, float]:
    if not isinstance(dropout, Mapping):
        chance = _or_zero("dropout", dropout, 1)
        return {"Intercept": float(special.logit(chance))} if chance else {}
    if not dropout:
        raise GeeError('A dropout model needs a term, as in {"Intercept": -2, "lag(y)": 0.5}.')
    return _numbers("dropout", dropout)


def _check_roles(cell: Mapping[str, Any], family: Family, link: ModelLink) -> None:
    if cell["trials"] is not None and family != BINOMIAL:
        raise GeeError('trials is for family="binomial". For counts over time, use exposure.')
    if cell["exposure"] is not None and "exposure" in family.refuses:
        raise GeeError(f"An exposure multiplies a rate, which {family.name} outcomes do not have.")
    if cell["exposure"] is not None and link.name not in ("log", "cloglog"):
        raise GeeError(f"An exposure multiplies a rate, so it needs the log link, not {link.name}.")
    if _switch("aggregated", cell["aggregated"]) and cell["trials"] is None:
        raise GeeError("aggregated=True needs trials: the number of people whom a row totals.")


def _trial_columns(cell: Mapping[str, Any], roster: Roster, totals: bool) -> dict[str, object]:
    """The table's columns for those of a trial's fields that are in use."""
    columns = {name: cell[name] for name in ("size_cv", "trials", "exposure") if cell[name]}
    if roster.has_periods:
        name = cell["schedule"] if isinstance(cell["schedule"], str) else "matrix"
        columns = {"periods": roster.periods, "schedule": name, "cohort": roster.cohort} | columns
    return columns | ({"aggregated": True} if totals else {})


def _corr_columns(cell: Mapping[str, Any], stated: TrueStructure | None) -> dict[str, object]:
    corr = cell["corr"]
    if not isinstance(corr, str | WorkingCorrelation):
        return {"true_corr": "matrix", "rho": np.nan}
    name = corr if isinstance(corr, str) else corr.name
    if stated is None or (cell["corr_coef"] is None and name in _BY_RHO):
        return {"true_corr": name, "rho": cell["rho"]}
    return {"true_corr": name, "corr_coef": "/".join(f"{value:.12g}" for value in stated.coef)}


def _roster(cell: Mapping[str, Any]) -> tuple[Roster, bool]:
    """The roster, and whether its rows total people, whose number `size_cv` then varies."""
    sizes = _sizes(cell["size"], whole("clusters", cell["clusters"], 2, limits.STUDY_ROWS))
    totals = cell["trials"] is not None and (
        cell["aggregated"] or true_correlation.implies_totals(cell["corr"], sizes)
    )
    size_cv, cohort = _or_zero("size_cv", cell["size_cv"], 10), _switch("cohort", cell["cohort"])
    if totals and cohort:
        raise GeeError("Totals cannot follow people over time. Leave out trials, or cohort.")
    spread = 0.0 if totals else size_cv
    return Roster.of(sizes, spread, cell["schedule"], cell["periods"], cohort), totals


def _numbers(name: str, values: Mapping[str, Any]) -> dict[str, float]:
    return {key: between(f"{name}[{key!r}]", v, -1e100, 1e100) for key, v in values.items()}


def _intercepts(cell: Mapping[str, Any], family: Family, roster: Roster) -> dict[str, float]:
    """The standard deviations of any random intercepts."""
    for level in cell["random"]:
        if (
            choose("level of random", level, {n: n != "cluster" for n in LEVELS})
            > roster.has_periods
        ):
            raise GeeError(f"Random intercepts by {level} need periods. Without, use 'cluster'.")
    others = {
        "corr": not (isinstance(cell["corr"], str) and cell["corr"] in EXCHANGEABLE),
        "rho": cell["rho"] != 0,
        "corr_coef": cell["corr_coef"] is not None,
        "aggregated": cell["aggregated"],
        "a nominal outcome": family.has_levels and not family.ordered,
    }
    if cell["random"] and (given := [name for name, is_given in others.items() if is_given]):
        raise GeeError(
            f"random= sets the rows' correlation by one predictor. It cannot go with {given[0]}."
        )
    return {
        level: _or_zero(f"random[{level!r}]", sd, 1e100) for level, sd in cell["random"].items()
    }


def _setting(design: Design, cell: dict[str, Any], coef: dict[str, Any]) -> Setting:
    family, size, dropout = lookup.family(cell["family"]), cell["size"], cell["dropout"]
    link = resolve_link("link", cell["link"] or family.link, family.links)
    _check_roles(cell, family, link)
    roster, totals = _roster(cell)
    written = _table("covariates", design.covariates)
    leaving, is_model = _leaving(dropout), isinstance(dropout, Mapping)
    coef = _numbers("coef", coef)
    family, of_terms = family.stated(link.name, coef, cell["cuts"])
    names = [name for term in of_terms for name in factors(term)]
    names += [name for term in leaving for name in _without_lag(term)]
    covariates = Covariates(roster, written, names)
    for role in ("trials", "exposure"):
        if cell[role] is not None:
            covariates.set_role(role, cell[role])
    if totals and cell["size_cv"]:
        covariates.vary_trials(cell["trials"], cell["size_cv"])
    for name in [*names, *covariates.roles.values()] if design.generate is None else ():
        choose("covariate", name, {**covariates.fixed, **covariates.random})
    of_trial = _trial_columns(cell, roster, totals)
    intercepts = _intercepts(cell, family, roster)
    is_quickest = cell["method"] == QUICKEST
    plain = not (of_trial or is_model or intercepts or is_quickest) and cell["corr_coef"] is None
    stated, corr = _correlation(cell, roster, covariates, totals, plain)
    columns = {
        "clusters": len(roster.sizes),
        "size": "/".join(str(int(n)) for n in size) if isinstance(size, Mapping) else int(size),
        **of_trial,
        **({"true_corr": "random"} if intercepts else _corr_columns(cell, stated)),
        **{f"random_{level}": sd for level, sd in intercepts.items()},
        "family": family.name,
        "link": link.name,
        **{name: cell[name] for name in ("scale", "method")},
        "dropout": "logistic" if is_model else dropout,
        **{f"dropout_{term}": value for term, value in leaving.items() if is_model},
        **{f"coef_{term}": value for term, value in coef.items()},
    }
    if cell["cuts"] is not None:
        columns["coef_cuts"] = "/".join(f"{cut:.12g}" for cut in several(cell["cuts"]))
    parameters = _numbers("parameters", cell["parameters"])
    for name in parameters.keys() & {*columns, *_RESULTS, *_table("labels", design.labels)}:
        raise GeeError(f"A study's table has its own column {name!r}. Rename the parameter.")
    columns |= parameters
    shown = corr.of_two if isinstance(corr, CellCorrelation) else corr
    seeding = [columns, roster.sizes, shown[:3], written, *[roster.sequences] * roster.has_periods]
    return Setting(
        columns={**_table("labels", design.labels), **columns},
        key=int(digest(seeding)[:16], 16),
        roster=roster,
        family=family,
        link=link,
        scale=between("scale", cell["scale"]),
        corr=corr,
        stated=None if intercepts else stated,
        method=None if is_quickest else cell["method"],
        geometric=not (is_model or roster.has_periods),
        leaving=leaving,
        coef=of_terms,
        fixed=covariates.fixed,
        random=covariates.random,
        roles=covariates.roles,
        generate=design.generate,
        parameters=parameters,
        intercepts=intercepts,
        truth=_numbers("truth", _table("truth", design.truth)),
    )


def _without_lag(term: str) -> list[str]:
    names = factors(term)
    if names.count(LAG) > 1:
        raise GeeError(f"A dropout term can hold {LAG} once, but one is {term!r}.")
    return [name for name in names if name != LAG]


def _depth(value: object) -> int:
    if isinstance(value, list | tuple | range):
        return 1 + max(map(_depth, value), default=0)
    return getattr(value, "ndim", 0)


def _axis(name: str, value: Any) -> list[Any]:
    """A field's values in the grid."""
    if name == "dropout":
        return [one for model in several(value) for one in _crossed(model)]
    if name in ("parameters", "random"):
        return _crossed(_table(name, value))
    if name not in _DEPTHS:
        return several(value)
    is_list = isinstance(value, list | tuple)
    named = is_list and any(isinstance(one, str | WorkingCorrelation) for one in value)
    return list(value) if named or _depth(value) > _DEPTHS[name] else [value]


def _crossed(value: object) -> list[Any]:
    """Each choice among the lists inside a dict."""
    if not isinstance(value, Mapping):
        return [value]
    lists = list(map(several, value.values()))
    _check_count(math.prod(map(len, lists)))
    return [dict(zip(value, choice, strict=True)) for choice in itertools.product(*lists)]


def _check_count(count: int) -> None:
    if not 0 < count <= limits.STUDY_SETTINGS:
        raise GeeError(
            f"A design needs from 1 to {limits.STUDY_SETTINGS:,} settings; "
            f"this one has {count:,} settings."
        )


def _check_keywords(generate: Generate | None, parameters: Mapping[str, object]) -> None:
    try:
        inspect.signature(generate).bind(None, 0, 0, **parameters)  # type: ignore[arg-type]
    except TypeError as error:
        raise GeeError(
            f"parameters are keywords of generate(key, clusters, size, ...), but: {error}."
        ) from error


def settings(design: Design) -> list[Setting]:
    """Each cell of the design's grid, checked."""
    if not _table("coef", design.coef):
        raise GeeError('A design needs a term in coef, as in {"Intercept": 0, "arm": 0.5}.')
    axes, coefs = [_axis(name, getattr(design, name)) for name in _GRID], _crossed(design.coef)
    _check_count(math.prod(map(len, [*axes, coefs])))
    if design.parameters and design.generate is None:
        raise GeeError("parameters are the keywords of generate, but the design has no generate.")
    if design.generate is not None and not callable(design.generate):
        raise GeeError("generate must be a JAX function of (key, clusters, size), given in Python.")
    if design.parameters:
        _check_keywords(design.generate, design.parameters)
    return [
        _setting(design, dict(zip(_GRID, choice, strict=True)), coef)
        for choice in itertools.product(*axes)
        for coef in coefs
    ]
