"""How a study's data arise: a grid of settings, each checked before anything runs."""

import itertools
import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array

from geejax import limits
from geejax.data.correlations import WorkingCorrelation, correlation_matrix
from geejax.errors import GeeError, between, choose, several, whole
from geejax.model.families import Family, resolve_family
from geejax.model.links import MEAN_LINKS, ModelLink, resolve_link
from geejax.packing.columns import Values
from geejax.simulation.identity import digest

DISTRIBUTIONS = {"normal": (0.0, 1.0), "uniform": (0.0, 1.0), "bernoulli": (0.5,)}
_RANDOM = re.compile(r"\s*(\w+)\s*(?:\(([^()]*)\))?\s*(per cluster)?\s*")
_GRID = ("clusters", "size", "family", "link", "scale", "corr", "rho", "method", "dropout")


Generate = Callable[[Array, int, int], Mapping[str, Values]]  # of a key, clusters and size


class Random(NamedTuple):
    """A covariate that is drawn anew in each replicate."""

    distribution: str
    parameters: tuple[float, ...]
    per_cluster: bool


@dataclass(frozen=True, kw_only=True)
class Design:
    """How data are drawn. A list of values, here or inside `coef`, makes a grid.

    `coef` maps terms to true values. A term is "Intercept", a covariate, or a product such
    as "arm:time". `arm` (0, 1, 0, ... by cluster) and `time` (0, 1, ...) always exist.
    docs/simulation.md describes each field.
    """

    clusters: Any
    size: Any
    coef: Mapping[str, Any]
    family: Any = "gaussian"
    link: Any = None
    scale: Any = 1.0
    corr: Any = "exchangeable"
    rho: Any = 0.0
    method: Any = None
    dropout: Any = 0.0
    covariates: Mapping[str, Any] | None = None
    generate: Generate | None = None
    labels: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        settings(self)


@dataclass(frozen=True, eq=False)
class Setting:
    """One cell of a design's grid. Arrays are (size, clusters), or 1 on an axis they share."""

    columns: dict[str, Any]  # what the table says of it
    key: int  # seeds its draws
    sizes: np.ndarray
    room: tuple[int, int]  # the most clusters and rows in its grid
    family: Family
    link: ModelLink
    scale: float
    corr: np.ndarray
    method: Any
    dropout: float
    coef: dict[str, float]
    fixed: dict[str, np.ndarray]
    random: dict[str, Random]
    generate: Generate | None

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.corr), len(self.sizes)


def factors(term: Any) -> list[str]:
    if not isinstance(term, str):
        raise GeeError(f"A term is text, such as 'arm' or 'arm:time', not {term!r}.")
    return [] if term == "Intercept" else [name.strip() for name in term.split(":")]


def _table(name: str, value: Any) -> Mapping[Any, Any]:
    if value is not None and not isinstance(value, Mapping):
        raise GeeError(f"{name} must map names to values, not be {value!r}.")
    return value or {}


def _sizes(size: Any, clusters: int) -> np.ndarray:
    """Sizes in the asked shares. Neighbours, which are in different arms, are alike."""
    shares = size if isinstance(size, Mapping) and size else {0: 1}
    given = [int(n) if isinstance(n, str) and re.fullmatch("[0-9]{1,9}", n) else n for n in shares]
    values = [whole("size", n, 1, limits.STUDY_SIZE) for n in (given if shares is size else [size])]
    ends = np.cumsum([between("A size's share", share, 0, 1e12) for share in shares.values()])
    return np.repeat(values, np.diff(np.round(ends / ends[-1] * clusters), prepend=0).astype(int))


def _correlation(corr: Any, rho: Any, size: int) -> np.ndarray:
    if isinstance(corr, WorkingCorrelation):
        raise GeeError(
            f"A design's corr is exchangeable, ar1, independence or a matrix, not {corr.name}(). "
            "That working correlation belongs in the Analysis."
        )
    if not isinstance(corr, str):
        matrix = correlation_matrix(corr)
        if len(matrix) < size or rho != 0:
            raise GeeError(f"A corr matrix needs at least {size} rows, and no rho beside it.")
        return matrix[:size, :size]
    lag = np.abs(np.subtract.outer(np.arange(size), np.arange(size)))
    power = choose("corr", corr, {"independence": lag, "exchangeable": lag > 0, "ar1": lag})
    rho = between("rho", rho, -1, 1)
    return correlation_matrix((0.0 if corr == "independence" else rho) ** power)


def _random(name: str, text: str) -> Random:
    found = _RANDOM.fullmatch(text)
    usual = choose("distribution", found[1] if found else text, DISTRIBUTIONS)
    try:
        given = tuple(map(float, found[2].split(","))) if found and found[2] else usual
    except ValueError:
        given = ()
    valid = len(given) == len(usual) and all(abs(value) < 1e100 for value in given)
    if found and valid:
        low = given[0] if found[1] == "uniform" else 0
        if low < given[-1] < (1 if found[1] == "bernoulli" else math.inf):
            return Random(found[1], given, bool(found[3]))
    raise GeeError(
        f"Cannot read the covariate {name} = {text!r}. Write normal(mean, sd), uniform(low, high) "
        'or bernoulli(p), with " per cluster" after it if a cluster\'s rows share it.'
    )


def _fixed(name: str, values: Any, size: int, clusters: int) -> np.ndarray:
    try:
        array = np.atleast_2d(np.array(values, float))
        np.broadcast_to(array, (clusters, size))
        if np.isfinite(array).all():
            return array.T
    except (TypeError, ValueError, OverflowError):
        pass
    raise GeeError(
        f"The covariate {name!r} must be a distribution, or finite numbers shaped ({size},), "
        f"({clusters}, 1) or ({clusters}, {size}). One that follows the number of clusters, as "
        "in a grid or a search over them, can be made by generate(key, clusters, size)."
    )


def _setting(design: Design, given: dict[str, Any], coef: dict[str, Any], room: Any) -> Setting:
    clusters = whole("clusters", given["clusters"], 2, limits.STUDY_ROWS)
    sizes, family = _sizes(given["size"], clusters), resolve_family(given["family"])
    size, corr = int(sizes.max()), given["corr"]
    limits.check_numbers(size * clusters, "One replicate", "Use fewer rows.", limits.STUDY_ROWS)
    covariates = _table("covariates", design.covariates)
    fixed = {"arm": (np.arange(clusters) % 2.0)[None], "time": np.arange(float(size))[:, None]}
    random = {name: _random(name, v) for name, v in covariates.items() if isinstance(v, str)}
    fixed |= {n: _fixed(n, v, size, clusters) for n, v in covariates.items() if n not in random}
    for name in (name for term in coef for name in factors(term) if design.generate is None):
        choose("covariate", name, {**fixed, **random})
    coef = {term: between(f"coef[{term!r}]", b, -1e100, 1e100) for term, b in coef.items()}
    link = resolve_link("link", given["link"] or family.link, MEAN_LINKS)
    columns = {
        "clusters": clusters,
        "size": "/".join(map(str, given["size"])) if isinstance(given["size"], Mapping) else size,
        "true_corr": corr if isinstance(corr, str) else "matrix",
        "rho": given["rho"] if isinstance(corr, str) else np.nan,
        "family": family.name,
        "link": link.name,
        **{name: given[name] for name in ("scale", "method", "dropout")},
        **{f"coef_{term}": value for term, value in coef.items()},
    }
    matrix = _correlation(corr, given["rho"], size)
    return Setting(
        columns={**_table("labels", design.labels), **columns},
        key=int(digest([columns, sizes, matrix[:3], covariates])[:16], 16),
        sizes=sizes,
        room=room,
        family=family,
        link=link,
        scale=between("scale", given["scale"]),
        corr=matrix,
        method=given["method"],
        dropout=0.0 if given["dropout"] == 0 else between("dropout", given["dropout"], 0, 1),
        coef=coef,
        fixed={name: values for name, values in fixed.items() if name not in random},
        random=random,
        generate=design.generate,
    )


def settings(design: Design) -> list[Setting]:
    axes = {f.name: several(getattr(design, f.name)) for f in fields(design) if f.name in _GRID}
    if not all(isinstance(corr, str) or getattr(corr, "ndim", 0) == 2 for corr in axes["corr"]):
        axes["corr"] = [design.corr]
    coef = {term: several(values) for term, values in _table("coef", design.coef).items()}
    count = math.prod(map(len, [*axes.values(), *coef.values()]))
    if not coef or not 0 < count <= limits.STUDY_SETTINGS:
        raise GeeError(
            f"A design needs a term in coef, and from 1 to {limits.STUDY_SETTINGS:,} settings; "
            f"this one has {len(coef)} terms and {count:,} settings."
        )
    if design.generate is not None and not callable(design.generate):
        raise GeeError("generate must be a JAX function of (key, clusters, size), given in Python.")
    most = max(whole("clusters", k, 2, limits.STUDY_ROWS) for k in axes["clusters"])
    room = (max(int(_sizes(size, most).max()) for size in axes["size"]), most)
    return [
        _setting(design, dict(zip(axes, own, strict=True)), dict(zip(coef, b, strict=True)), room)
        for own in itertools.product(*axes.values())
        for b in itertools.product(*coef.values())
    ]
