"""P-values and intervals that allow for many comparisons at once."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from scipy import special

from geejax.inference import significance

# Each takes ascending p-values.
STEPWISE: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "fdr": lambda p: np.minimum.accumulate((p * len(p) / np.arange(1, len(p) + 1))[::-1])[::-1],
    "holm": lambda p: np.maximum.accumulate(p * np.arange(len(p), 0, -1)),
    "bonferroni": lambda p: p * len(p),
}
DIRECTIONS, BINS = 2**16, 2**9
NULL = 1e-9  # an eigenvalue of a correlation matrix below this is taken as 0


def adjusted(p: Float[np.ndarray, " m"], method: str) -> Float[np.ndarray, " m"]:
    """By one of the `STEPWISE` methods. A p-value that is NaN counts as no test."""
    order, result = np.argsort(p)[: (~np.isnan(p)).sum()], np.full(len(p), np.nan)
    result[order] = np.minimum(STEPWISE[method](p[order]), 1)
    return result


class LargestT:
    """The distribution of the largest |t| among estimates with this covariance.

    The statistics are A·u·R, where A is a root of their correlation, u is a uniform direction in r
    dimensions, and R²/r has an F distribution. So only u is sampled, once and with a fixed seed.
    That serves every threshold, and the singular covariances of all pairs or of a curve.
    """

    def __init__(self, covariance: Float[np.ndarray, "m m"]) -> None:
        from scipy.stats import qmc  # it is slow to import

        varies = np.diag(covariance) > 0
        error = np.sqrt(np.diag(covariance)[varies])
        values, vectors = np.linalg.eigh(covariance[varies][:, varies] / np.outer(error, error))
        root = vectors[:, values > NULL] * np.sqrt(values[values > NULL])
        self.rank, self.count = max(root.shape[1], 1), max(len(root), 1)
        self.reach = np.ones(1)  # the largest |A·u|, averaged in bins of equal chance
        if self.rank > 1:
            points = qmc.Sobol(self.rank, seed=0).random(DIRECTIONS)
            directions = special.ndtri(points.clip(1e-12))
            directions /= np.linalg.norm(directions, axis=1, keepdims=True)
            largest = [abs(part @ root.T).max(1) for part in np.split(directions, 64)]
            self.reach = np.sort(np.concatenate(largest)).reshape(BINS, -1).mean(1)

    def p_values(self, t: Float[np.ndarray, " m"], df: np.ndarray) -> Float[np.ndarray, " m"]:
        """Far in the tail, where the sample says little, they are held to Bonferroni's bounds."""
        tails = significance.p_values((t[:, None] / self.reach) ** 2, self.rank, df[:, None])
        alone = significance.p_values(t**2, 1, df)
        return tails.mean(1).clip(alone, self.count * alone)

    def critical(self, df: Float[np.ndarray, " m"], level: float) -> Float[np.ndarray, " m"]:
        """The multiple of the standard errors at which all intervals hold at once, by bisection."""
        distinct, index = np.unique(df, return_inverse=True)
        low = significance.critical(distinct, level)
        high = significance.critical(distinct, 1 - (1 - level) / self.count)
        for _ in range(30):
            middle = (low + high) / 2
            is_short = self.p_values(middle, distinct) > 1 - level
            low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
        return high[index]
