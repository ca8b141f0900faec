"""The simulation designs of the four papers, as ordinary studies. See docs/papers.md."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from geejax.correlation.pair_regression import pairs
from geejax.inference.covariances import Cov
from geejax.inference.pieces import Pieces
from geejax.simulation.analysis.specification import Analysis
from geejax.simulation.design.grid import Design
from geejax.simulation.study.study import Study

DENTAL = {0.1: (0.3, 0.2, 0.15, 0.08, 0.06), 0.3: (0.5, 0.4, 0.3, 0.28, 0.25)}
_DENTAL_CLASSES = ["tooth", "quadrant", "symmetrical", "opposing", "other"]


def _dental_class(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Site 8·place + 4·jaw + 2·side + surface, so that 16 or 32 sites are the first of 64."""
    differ = left.astype(int) ^ right.astype(int)
    classes = [differ == 1, differ & 6 == 0, differ // 2 == 1, differ // 2 == 2]
    return np.select(classes, range(4), 4)


def _dental_pairs(left: pd.DataFrame, right: pd.DataFrame) -> pd.DataFrame:
    classes = _dental_class(left["time"].to_numpy(), right["time"].to_numpy())
    return pd.DataFrame(np.eye(5)[classes], columns=_DENTAL_CLASSES)


def _diseased_sites(key: Array, clusters: int, size: int) -> dict[str, Array]:
    """A subject has 4, 12, 20 or 28 sites with w = 1, placed at random; 16 sites cap that."""
    fifths = np.arange(clusters) * 5 // clusters
    sizes = np.array([16, 16, 32, 32, 64])[fifths] if size == 64 else np.full(clusters, size)
    count_key, place_key = jax.random.split(key)
    count = 4 + 8 * jax.random.randint(count_key, (clusters, 1), 0, 4)
    absent = np.arange(size) >= sizes[:, None]
    order = jnp.where(absent, 2, jax.random.uniform(place_key, (clusters, size)))
    return {"w": (order[:, None] < order[..., None]).sum(2) < count}


def mancl_derouen() -> list[Study]:
    site = np.arange(64)
    classes = _dental_class(site[:, None], site[None])
    designs = [
        Design(
            clusters=[10, 20, 30, 40],
            size=size,
            family="binomial",
            coef={"Intercept": -1.6, "arm": 0.38, "w": 0.35},
            corr=np.where(np.eye(64), 1, np.array(values)[classes]),
            generate=_diseased_sites,
            labels={"sizes": sizes, "mean_corr": mean},
        )
        for sizes, size in (("equal", 32), ("unequal", {16: 0.4, 32: 0.4, 64: 0.2}))
        for mean, values in DENTAL.items()
    ]
    analysis = Analysis(
        corr={"independence": "independence", "dental": pairs(_dental_pairs)},
        cov=["robust", "df", "md", "jackknife", "model"],
        df=["normal", "k-p"],
        hypotheses={"b1": "arm = 0.38", "b2": "w = 0.35", "joint": "arm = 0.38, w = 0.35"},
    )
    return [Study(designs, analysis, reps=1000)]


def gosho() -> list[Study]:
    models = (["arm"], ["arm", "z"], ["arm", "time", "arm:time"])
    designs = [
        Design(
            clusters=[10, 16, 20, 30, 40, 50],
            size=[5, 10, 20],
            coef=dict.fromkeys(["Intercept", *terms], 0.0),
            covariates={"z": "bernoulli(0.5)"} if "z" in terms else None,
            labels={"scenario": first + j},
            **outcome,
        )
        for first, outcome in (
            (1, dict[str, Any](rho=[0.2, 0.5])),
            (4, dict[str, Any](rho=0.2, family="binomial", method="qaqish")),
        )
        for j, terms in enumerate(models)
    ]
    covs = ["model", "robust", "pan", "gosho"]
    analysis = Analysis(corr=["exchangeable", "ar1"], cov=covs, moments="liang-zeger")
    return [Study(designs, analysis, reps=100_000)]


@dataclass(frozen=True)
class _Permuted:
    """Yan and Fine's Table II: evenly spaced points in five intervals, in random order."""

    intervals: tuple[tuple[tuple[int, int], ...], ...]

    def __call__(self, key: Array, clusters: int, size: int) -> dict[str, Array]:
        counts, columns = (5, 10, 20, 10, 5), np.array(self.intervals)
        points = [np.hstack([*map(np.linspace, *ends.T, counts)]) for ends in columns]
        return {"x2": jax.random.permutation(key, np.array(points).T, independent=True)}


def mareg_sandwich(pieces: Pieces) -> Array:
    """The sandwich with the scale's equation left out."""
    return _without_scale(pieces, 0.0)


def mareg_ajs(pieces: Pieces) -> Array:
    """Yan and Fine (B4): no scale, and only the diagonal blocks are deleted."""
    return _without_scale(pieces, 1.0) * (1 - (pieces.p + pieces.q) / pieces.n_clusters)


def _without_scale(pieces: Pieces, deleted: float) -> Array:
    p, r, q = pieces.p, pieces.r, pieces.q
    keep = np.r_[:p, p + r : p + r + q]
    slopes = pieces.joint.information[:, keep][:, :, keep]
    diagonal = np.equal.outer(keep < p, keep < p)[None] * deleted
    shifts = pieces.solve(slopes.sum(0)[None] - diagonal * slopes, pieces.joint.scores[:, keep])
    return jnp.full((p + r + q,) * 2, jnp.nan).at[np.ix_(keep, keep)].set(shifts.T @ shifts)


def yan_fine() -> list[Study]:
    first = ((0, 1), (1, 3), (3, 6), (6, 8), (8, 9))
    others = (((0, 2), (2, 5), (5, 6), (6, 8), (8, 9)), ((1, 3), (3, 4), (4, 8), (8, 9), (9, 9)))
    continuous = {"constant": _Permuted((first,)), "varying": _Permuted((first, *others))}
    ones = {
        "constant": np.repeat([3, 0], [40, 10]),
        "varying": np.repeat([3, 2, 1, 0], [10, 20, 10, 10]),
    }
    studies = []
    for corr, alpha in (("exchangeable", (0.7, 0.7, 0.7)), ("unstructured", (0.5, 1.0, 0.7))):
        a, b, c = np.tanh(np.array(alpha) / 2)
        designs = [
            Design(
                clusters=50,
                size=3,
                coef={"Intercept": 1.0, "x1": 3.0, "x2": -0.2},
                corr=np.array([[1, a, b], [a, 1, c], [b, c, 1]]),
                covariates={"x1": np.arange(3) < count[:, None]},
                generate=generate,
                labels={"binary": binary, "continuous": name, "corr": corr},
            )
            for binary, count in ones.items()
            for name, generate in continuous.items()
        ]
        covs: list[Cov] = ["robust", "ajs", "j1s", "fij", mareg_sandwich, mareg_ajs]
        analysis = Analysis(corr=corr, corr_link="fisherz", cov=covs, part="all", hypotheses=[])
        studies.append(Study(designs, analysis, reps=10_000))
    return studies


def hin() -> list[Study]:
    row, cluster = "uniform(0, 1)", "uniform(0, 1) per cluster"
    kinds = {"observation": (row, row), "mixed": (row, cluster), "cluster": (cluster, cluster)}
    weak = ({"x1": 0.1}, {"x1": 0.05, "x2": 0.05}, {"x1": 0.2})
    models: list[tuple[str, Any, list[dict[str, float]]]] = [
        ("gaussian", [0.4, 0.8], [{"x1": b, "x2": b} for b in (0.3, 0.3, 0.5)]),
        ("binomial", 0.4, [{"x1": b, "x2": b} for b in (0.62, 0.6, 1.2)]),
        ("binomial", 0.8, [{"Intercept": 0.1, **slopes} for slopes in weak]),
    ]
    designs = [
        Design(
            clusters=100,
            size=5,
            family=family,
            coef=coef,
            corr=["exchangeable", "ar1"],
            rho=rho,
            covariates={"x1": x1, "x2": x2},
            labels={"covariates": kind},
        )
        for family, rho, coefs in models
        for (kind, (x1, x2)), coef in zip(kinds.items(), coefs, strict=True)
    ]
    corr = ["independence", "exchangeable", "ar1"]
    analysis = Analysis(corr=corr, criteria=["rj", "qic"], moments="liang-zeger", hypotheses=[])
    return [Study(designs, analysis, reps=10_000)]
