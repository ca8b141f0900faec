"""A plain dense NumPy GEE, written from the formulas, against which the engine is checked."""

from dataclasses import dataclass, field
from functools import cache

import numpy as np
from scipy import linalg, special

LINKS = {
    "identity": lambda eta: eta,
    "log": np.exp,
    "logit": lambda eta: 1 / (1 + np.exp(-eta)),
    "probit": special.ndtr,
    "cloglog": lambda eta: 1 - np.exp(-np.exp(eta)),
    "inverse": lambda eta: 1 / eta,
    "sqrt": lambda eta: eta**2,
    "fisherz": lambda eta: np.tanh(eta / 2),
}
VARIANCES = {
    "gaussian": np.ones_like,
    "binomial": lambda mean: mean * (1 - mean),
    "poisson": lambda mean: mean,
    "gamma": lambda mean: mean**2,
    "inverse-gaussian": lambda mean: mean**3,
}


@cache
def pairs_of(n):
    return np.triu_indices(n, 1)


def derivative(function, at):
    """By complex steps, which are exact to rounding. One column a parameter."""
    steps = [function(at + 1e-30j * unit).imag / 1e-30 for unit in np.eye(len(at))]
    return np.stack(steps, -1) if steps else np.zeros((len(function(at)), 0))


@dataclass
class Cluster:
    y: np.ndarray
    x: np.ndarray
    time: np.ndarray
    offset: np.ndarray | float = 0.0
    precision: np.ndarray | float = 1.0
    z: np.ndarray | None = None
    weight: float = 1.0


def clusters(data, outcome, terms, offset=None, precision=None, scale=None, weight=None):
    """From a frame with the columns id and t. The designs get an intercept."""
    return [
        Cluster(
            own[outcome].to_numpy(float),
            np.c_[np.ones(len(own)), own[terms]],
            own["t"].to_numpy(),
            own[offset].to_numpy() if offset else 0.0,
            own[precision].to_numpy() if precision else 1.0,
            np.c_[np.ones(len(own)), own[scale]] if scale else None,
            own[weight].iloc[0] if weight else 1.0,
        )
        for _, own in data.sort_values("t", kind="stable").groupby("id")
    ]


def pair_correlation(name, every=()):
    """ρ as a function of the linked α and the two times."""
    seen = sorted({(a, b) for own in every for a in own.time for b in own.time if a < b})
    return {
        "independence": lambda alpha, s, t: 0.0 * s,
        "exchangeable": lambda alpha, s, t: alpha[0] + 0.0 * s,
        "ar1": lambda alpha, s, t: alpha[0] ** (t - s),
        "toeplitz": lambda alpha, s, t: alpha[t - s - 1],
        "unstructured": lambda alpha, s, t: alpha[[seen.index(p) for p in zip(s, t, strict=True)]],
    }[name]


@dataclass
class Model:
    clusters: list
    family: object = "gaussian"
    link: object = "identity"
    corr: object = "independence"
    corr_link: str = "identity"
    scale_link: str = "identity"
    fixed_scale: float | None = None
    scale_variance: object = field(default=lambda phi: 2 * phi)
    corr_variance: object = field(default=lambda rho, left, right: np.ones(len(rho)))
    shrink: float = 1.0

    def __post_init__(self):
        self.link = LINKS.get(self.link, self.link)
        self.variance = VARIANCES.get(self.family, self.family)
        self.pair = self.corr if callable(self.corr) else pair_correlation(self.corr, self.clusters)
        first = self.clusters[0]
        self.p = first.x.shape[1]
        self.r = 0 if self.fixed_scale else 1 if first.z is None else first.z.shape[1]

    def split(self, theta):
        return np.split(np.asarray(theta), [self.p, self.p + self.r])

    def mean(self, own, beta):
        return self.link(own.x @ beta + own.offset)

    def scale(self, own, gamma):
        z = np.ones((len(own.y), 1)) if own.z is None else own.z
        return (
            self.fixed_scale + 0 * own.y if self.fixed_scale else LINKS[self.scale_link](z @ gamma)
        )

    def rho(self, own, alpha):
        j, k = pairs_of(len(own.y))
        return self.shrink * self.pair(LINKS[self.corr_link](alpha), own.time[j], own.time[k])

    def working(self, own, theta):
        """D, V and e."""
        beta, gamma, alpha = self.split(theta)
        mean, matrix = self.mean(own, beta), np.zeros((len(own.y),) * 2)
        matrix[pairs_of(len(own.y))] = self.rho(own, alpha)
        spread = np.sqrt(self.scale(own, gamma) * self.variance(mean) / own.precision)
        covariance = (matrix + matrix.T + np.eye(len(mean))) * np.outer(spread, spread)
        return derivative(lambda b: self.mean(own, b), beta), covariance, own.y - mean

    def score(self, own, theta, at):
        """The three equations, with the residuals at `theta` and the weights at `at`."""
        (beta, gamma, alpha), (b, g, a) = self.split(theta), self.split(at)
        mean, phi, held = self.mean(own, beta), self.scale(own, gamma), self.mean(own, b)
        pearson = (own.y - mean) * np.sqrt(own.precision / self.variance(mean))
        e, (j, k) = pearson / np.sqrt(phi), pairs_of(len(own.y))
        slope, covariance, _ = self.working(own, at)
        second = (pearson**2 - phi) / self.scale_variance(self.scale(own, g))
        third = (e[j] * e[k] - self.rho(own, alpha)) / self.corr_variance(
            self.rho(own, a), held[j], held[k]
        )
        return own.weight * np.concatenate(
            [
                slope.T @ np.linalg.solve(covariance, own.y - mean),
                second @ derivative(lambda v: self.scale(own, v), g),
                third @ derivative(lambda v: self.rho(own, v), a),
            ]
        )

    def scores(self, theta):
        return np.array([self.score(own, theta, theta) for own in self.clusters])

    def slopes(self, theta):
        theta = np.asarray(theta)
        return -np.array(
            [derivative(lambda v, c=c: self.score(c, v, theta), theta) for c in self.clusters]
        )

    def residual(self, theta):
        """Each summed score, relative to the root of its clusters' squares.

        That root is itself zero for a parameter that one cluster determines, so it has a floor.
        """
        scores = self.scores(theta)
        return np.abs(scores.sum(0)) / np.sqrt((scores**2).sum(0)).clip(min=1e-2)

    def solve(self, theta):
        theta = np.array(theta, float)
        for _ in range(300):
            step = np.linalg.solve(self.slopes(theta).sum(0), self.scores(theta).sum(0))
            theta += step
            if np.abs(step).max() < 1e-11:
                return theta
        raise AssertionError("the dense solver did not converge")

    def joint(self, theta, leave_out=False):
        slopes, scores = self.slopes(theta), self.scores(theta)
        shifts = np.linalg.solve(slopes.sum(0) - leave_out * slopes, scores[..., None])[..., 0]
        return shifts.T @ shifts

    def covariances(self, theta):
        """The estimators for β, each from its n×n definition."""
        parts = [self.working(own, theta) for own in self.clusters]
        weights = [np.linalg.solve(v, d).T for d, v, _ in parts]
        own = [w @ d for w, (d, _, _) in zip(weights, parts, strict=True)]
        bread, k, p = np.linalg.inv(sum(own)), len(parts), self.p
        rest = [np.eye(len(e)) - d @ bread @ w for w, (d, _, e) in zip(weights, parts, strict=True)]

        def sandwich(scores):
            return bread @ np.transpose(scores) @ np.array(scores) @ bread

        def scores(residuals):
            return np.array([w @ e for w, e in zip(weights, residuals, strict=True)])

        def powered(power):
            matrices = (linalg.fractional_matrix_power(m, power).real for m in rest)
            return [m @ e for m, (_, _, e) in zip(matrices, parts, strict=True)]

        def bell_mccaffrey(d, v, e):
            root = linalg.sqrtm(v)
            return (
                root @ np.linalg.inv(linalg.sqrtm(root @ (v - d @ bread @ d.T) @ root)) @ root @ e
            )

        def pooled(residuals):
            times = sorted({t for c in self.clusters for t in c.time})
            places = [np.ix_(*[np.searchsorted(times, c.time)] * 2) for c in self.clusters]
            beta, (sums, counts) = self.split(theta)[0], np.zeros((2, len(times), len(times)))
            roots = [
                np.sqrt(self.variance(self.mean(c, beta)) / c.precision) for c in self.clusters
            ]
            for place, e, root in zip(places, residuals, roots, strict=True):
                sums[place] += np.outer(e / root, e / root)
                counts[place] += 1
            each = zip(weights, roots, places, strict=True)
            meat = sum((w * root) @ (sums[at] / counts[at]) @ (w * root).T for w, root, at in each)
            return bread @ meat @ bread

        plain, deleted = scores(powered(0)), scores(powered(-1))
        rows = sum(len(e) for _, _, e in parts)
        centred = (rows - 1) / (rows - p) * k / (k - 1) * sandwich(plain - plain.mean(0))
        inflation = min(0.5, p / (k - p)) * max(1, np.trace(centred @ sum(own)) / p)
        bounded = [(1 - np.minimum(0.75, np.diag(f @ bread))) ** -0.5 for f in own]
        found = {
            "model": bread,
            "robust": sandwich(plain),
            "df": sandwich(plain) * k / (k - p),
            "cr1": sandwich(plain) * k / (k - 1),
            "md": sandwich(deleted),
            "lipsitz": sandwich(deleted - deleted.mean(0)),
            "kc": sandwich(scores(powered(-0.5))),
            "cr2": sandwich(scores([bell_mccaffrey(*part) for part in parts])),
            "fg": sandwich(plain * bounded),
            "mbn": centred + inflation * bread,
            "pan": pooled(powered(0)),
            "gosho": pooled(powered(0)) * k / (k - p),
            "wang-long": pooled(powered(-1)),
            "westgate-burchett": pooled(powered(-0.5)),
        }
        return {**found, "ford-westgate": (found["kc"] + found["md"]) / 2}


def parameters(fit):
    return np.concatenate([fit.coef, fit.scale_coef, fit.corr_coef])
