"""A seeded set of small, awkward problems. The benchmark runs all of it, and the tests a part."""

from typing import NamedTuple

import dense
import numpy as np
from dense import roots
from scipy.special import expit, ndtr

import geejax


class Kind(NamedTuple):
    family: str
    link: str
    corr: str
    size: int
    rho: float
    coef: tuple
    present: str = "all"  # or "missed", or "unequal"
    options: dict = {}  # further ones of the fit


KINDS = {
    "rare events": Kind("binomial", "logit", "exchangeable", 8, 0.3, (-2.4, 0.4, 0.3)),
    "log link": Kind("binomial", "log", "exchangeable", 6, 0.3, (-0.8, 0.3, 0.15)),
    "identity link": Kind("binomial", "identity", "exchangeable", 6, 0.3, (0.25, 0.2, 0.1)),
    "very unequal sizes": Kind("poisson", "log", "exchangeable", 40, 0.2, (0, 0.3, 0.3), "unequal"),
    "high correlation": Kind("binomial", "logit", "ar1", 5, 0.97, (0, 0.3, 0.3), "missed"),
    "negative correlation": Kind(
        "gaussian", "identity", "exchangeable", 5, -0.24, (0, 1, 1), "missed"
    ),
    "unstructured, binary": Kind(
        "binomial", "logit", "unstructured", 4, 0.6, (0, 0.3, 0.3), "missed"
    ),
    "unstructured, gamma": Kind("gamma", "log", "unstructured", 4, 0.7, (0, 0.3, 0.3), "missed"),
}
WITH_PEERS = list(KINDS)
KINDS |= {
    "nested, MAEE": Kind(
        "binomial", "logit", "nested", 9, 0.1, (-1, 0.4, 0.3), "missed", {"moments": "maee"}
    ),
    "decay": Kind("gaussian", "identity", "decay", 9, 0.1, (0, 1, 1), "missed"),
    "totals": Kind(
        "binomial",
        "logit",
        "exchangeable",
        4,
        0.5,
        (-2, 0.4, 0.3),
        "missed",
        {"aggregated": True, "trials": np.array([2.0, 5, 9, 30])},
    ),
    "dropout weights": Kind(
        "gaussian", "identity", "ar1", 4, 0.7, (0, 1, 1), "all", {"dropout": "~ lag(y)"}
    ),
    "estimated theta": Kind(
        "negative-binomial", "log", "exchangeable", 4, 0.5, (-0.5, 0.3, 0.3), "missed"
    ),
    "odds ratios": Kind(
        "binomial",
        "logit",
        "exchangeable",
        5,
        0.6,
        (-1, 0.3, 0.3),
        "missed",
        {"association": "odds-ratio"},
    ),
    "ordinal": Kind("ordinal", "logit", "local odds", 3, 0.5, (0, 0.5, 0.5), "missed"),
    "nominal": Kind("nominal", "logit", "independence", 3, 0.5, (0, 0.5, 0.5), "missed"),
}
CORRELATIONS = {
    "nested": geejax.nested("period"),
    "decay": geejax.decay("period"),
    "local odds": geejax.local_odds("uniform"),
}


def draw(name, count):
    """y, X and the mask of `count` problems with 6 to 15 clusters."""
    kind, seed = KINDS[name], list(KINDS).index(name)
    arrays = zip(
        *(_problem(kind, np.random.default_rng([seed, r])) for r in range(count)), strict=True
    )
    return tuple(np.array(own) for own in arrays)


def _problem(kind, rng):
    shape, lag = (15, kind.size), abs(np.subtract.outer(range(kind.size), range(kind.size)))
    x = np.stack([np.ones(shape), np.indices(shape)[0] % 2, rng.uniform(-1.7, 1.7, shape)], -1)
    z = (
        rng.normal(size=shape)
        @ np.linalg.cholesky(kind.rho ** (lag if kind.corr == "ar1" else lag > 0)).T
    )
    mean = {"logit": expit, "log": np.exp, "identity": lambda eta: eta}[kind.link](x @ kind.coef)
    draws = {
        "binomial": lambda: (ndtr(z) < mean) * 1.0,
        "poisson": lambda: rng.poisson(mean * np.exp(z - 0.5)) * 1.0,
        "gaussian": lambda: mean + z,
        "gamma": lambda: -mean * np.log(ndtr(z)),
        "ordinal": lambda: np.digitize(x @ kind.coef + z, [-0.3, 1]) * 1.0,
    }
    draws |= {"negative-binomial": draws["poisson"], "nominal": draws["ordinal"]}
    y = draws[kind.family]()
    if "trials" in kind.options:
        y = rng.binomial(kind.options["trials"].astype(int), expit(x @ kind.coef + z / 2)) * 1.0
    if "dropout" in kind.options:
        y[:, 1:][(rng.random(shape) < expit(y - 2))[:, :-1].cumsum(1) > 0] = np.nan
    mask = {
        "all": np.ones(shape, bool),
        "missed": (rng.random(shape) < 0.75)
        | (np.arange(kind.size) == rng.integers(kind.size, size=(15, 1))),
        "unequal": np.arange(kind.size) < rng.choice([1, 2, 3, 40], (15, 1)),
    }[kind.present]
    return y, x, mask & (np.arange(15) < rng.integers(6, 16))[:, None]


def fit(name, y, x, mask, **options):
    kind = KINDS[name]
    model = {
        "family": kind.family,
        "link": kind.link,
        "corr": CORRELATIONS.get(kind.corr, kind.corr),
    }
    columns = {"period": np.arange(kind.size) // roots.PERIOD}
    return geejax.fit_batch(y, x, mask, **model, **kind.options, **options, columns=columns)


def dense_model(name, y, x, mask):
    kind, times = KINDS[name], np.arange(1, y.shape[1] + 1)
    rows = [(y[k, own], x[k, own], times[own]) for k, own in enumerate(mask) if own.any()]
    every = [dense.Cluster(y[0], x[0], times)]
    pair = dense.pair_correlation(kind.corr, every)
    return dense.Model([dense.Cluster(*own) for own in rows], kind.family, kind.link, pair)


def solves(model, theta, count=None):
    """Whether the first `count` equations hold at finite estimates, with valid means and R."""
    with np.errstate(all="ignore"):
        try:
            lowest = min(
                np.linalg.eigvalsh(model.working(own, theta)[1])[0] for own in model.clusters
            )
            slope = model.slopes(theta).sum(0)[:3, :3]
            step = np.linalg.solve(slope, model.scores(theta).sum(0)[:3])  # not small if separated
            return bool(
                lowest > 0 and model.residual(theta)[:count].max() < 1e-5 and abs(step).max() < 1e-4
            )
        except np.linalg.LinAlgError:
            return False


def verified(name, batch, y, x, mask):
    """For each converged fit, whether the dense equations agree that it is one."""
    kind, verdicts = KINDS[name], []
    estimates = (
        batch.coef,
        batch.scale_coef,
        batch._solved.solution.theta["corr"],  # with the start of one that has no pairs, not NaN
        batch.status == "correlation-shrunk",
    )
    converged = np.flatnonzero(batch.converged)
    for some in np.array_split(converged, len(converged) // 250 + 1):
        data = (y[some], x[some], mask[some], kind.family)
        if kind.family in ("ordinal", "nominal"):
            problems = roots.Levels(*data)
        else:
            problems = roots.Numeric(*data, kind.link, kind.corr, kind.options)
        verdicts += problems.solved(*(values[some] for values in estimates)).tolist()
    return verdicts
