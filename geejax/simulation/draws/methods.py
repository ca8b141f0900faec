"""Ways to draw a cluster's outcomes with given means, variances and Pearson correlations.

`prepare` does the work that draws with one mean share, and `draw` makes one data set. A family
names its method, and `METHODS` holds them by those names.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import log_ndtr, ndtr
from jaxtyping import Array, Float

from geejax.families.categorical import tail_sums
from geejax.simulation.draws import distributions
from geejax.simulation.draws.latent import invert, mehler, tetrachoric
from geejax.simulation.draws.noise import Places, threshold
from geejax.simulation.draws.target import Prepared, Target
from geejax.tensors import linalg

SLACK = 1e-9  # by which rounding may carry a probability or a correlation past its bound

Ends = Sequence[Array]  # the lowest and highest mean that a stand-in serves


@dataclass(frozen=True)
class Method:
    """A Gaussian copula: each outcome is a rising function of a normal draw."""

    assumes: str  # as a calibration tells its reader

    has_scale = True
    is_latent = False  # the target's correlation is that of the normal draws, so any means allow it
    scale_free = False  # the normal draws' correlation does not depend on the means
    by_cell = True  # large clusters can be drawn by their cells

    def distribution(self, target: Target) -> distributions.Counts | distributions.Gamma:
        raise NotImplementedError

    def quantiles(self, shape: float | np.ndarray) -> np.ndarray | None:
        """A target's table, where `shape` is the squared mean over the variance."""
        return None

    def nearest(self, target: Target, precision: np.ndarray | None) -> Target:
        """The target that comes nearest to a fit's, whose variance this may not be able to give."""
        return target._replace(quantiles=self.quantiles(target.mean**2 / target.variance))

    def outcomes(self, target: Target, z: Float[Array, "n K"]) -> Float[Array, "n K"]:
        return self.distribution(target).quantile(jnp.nan_to_num(z))

    def pair_bounds(self, target: Target) -> tuple[Array, Array]:
        """The lowest and highest correlation that each pair j < k can have."""
        series, n = self.distribution(target).hermite(), len(target.mean)
        one = jnp.ones((n * (n - 1) // 2, series.shape[2]))
        return mehler(series, -one)[0], mehler(series, one)[0]

    def _matched(self, target: Target, goal: Float[Array, "pairs K"]) -> Float[Array, "pairs K"]:
        return invert(partial(mehler, self.distribution(target).hermite()), goal, goal)

    def latent(self, target: Target) -> Float[Array, "n n #K"]:
        """The correlation of the normal draws; NaN for a pair that cannot have its target."""
        n, corr = len(target.mean), jnp.asarray(target.corr)
        if n == 1 or self.is_latent:
            return corr
        j, k = np.triu_indices(n, 1)
        goal, low, high = jnp.broadcast_arrays(corr[j, k], *self.pair_bounds(target))
        possible = (goal > low - SLACK) & (goal < high + SLACK)
        rho = jnp.where(possible, self._matched(target, jnp.where(possible, goal, 0)), jnp.nan)
        pair = np.full((n, n), len(j))
        pair[j, k] = pair[k, j] = np.arange(len(j))
        return jnp.concatenate([rho, jnp.ones_like(rho[:1])])[pair]

    def prepare(self, target: Target) -> Prepared:
        low = cholesky(self.latent(target))
        return Prepared(low, jnp.isfinite(low).all((0, 1)))

    def draw(
        self, key: Array, target: Target, prepared: Prepared, places: Places
    ) -> Float[Array, "n K"]:
        z, weights = places.normal(key), prepared.weights
        z = weights[..., 0] @ z if weights.shape[-1] == 1 else jnp.einsum("ijk,jk->ik", weights, z)
        return self.outcomes(target, z)

    def independent(self, key: Array, target: Target, places: Places) -> Float[Array, "n K"]:
        """A data set whose rows have no correlation."""
        return self.outcomes(target, places.normal(key))

    def stand_in(self, low: Array, high: Array) -> tuple[Array, Array, Array]:
        """A stand-in's mean, variance, and correlation with outcomes thinned to this range."""
        raise NotImplementedError

    def thinned(
        self, key: Array, places: Places, mean: Array, ends: Ends, stand_in: Array
    ) -> Array:
        raise NotImplementedError


def cholesky(matrix: Float[Array, "n n #K"]) -> Float[Array, "n n #K"]:
    return linalg.cholesky(matrix, 1e-10)


class Normal(Method):
    scale_free = True

    def outcomes(self, target: Target, z: Array) -> Array:
        return target.mean + jnp.sqrt(target.variance) * z

    def pair_bounds(self, target: Target) -> tuple[Array, Array]:
        return -jnp.ones((1, 1)), jnp.ones((1, 1))

    def latent(self, target: Target) -> Array:
        return jnp.asarray(target.corr)


class GammaCopula(Method):
    scale_free = True

    def distribution(self, target: Target) -> distributions.Gamma:
        return distributions.Gamma(target.mean, jnp.asarray(target.quantiles))

    def quantiles(self, shape: float | np.ndarray) -> np.ndarray:
        return distributions.gamma_table(shape)


class CountsCopula(Method):
    def distribution(self, target: Target) -> distributions.Counts:
        trials = 1 if target.trials is None else target.trials
        mean, variance = jnp.broadcast_arrays(target.mean * trials, target.variance * trials**2)
        return distributions.Counts(mean, variance, target.trials)

    def nearest(self, target: Target, precision: np.ndarray | None) -> Target:
        return target._replace(variance=np.maximum(target.variance, target.mean))

    def stand_in(self, low: Array, high: Array) -> tuple[Array, Array, Array]:
        mean = jnp.sqrt(low * high)
        return mean, mean, (low / high) ** 0.25

    def thinned(
        self, key: Array, places: Places, mean: Array, ends: Ends, stand_in: Array
    ) -> Array:
        """Some of the stand-in's events are kept, and independent ones are added."""
        kept, (thinning, adding) = jnp.sqrt(mean / ends[1]), jax.random.split(key)
        rest = jnp.maximum(mean - kept * self.stand_in(*ends)[0], 1e-12)
        added = distributions.Counts(rest, rest).quantile(places.normal(adding))
        return distributions.binomial(places.normal(thinning), stand_in, kept) + added


class Successes(CountsCopula):
    def nearest(self, target: Target, precision: np.ndarray | None) -> Target:
        assert precision is not None
        least = target.mean * (1 - target.mean) / precision
        variance = np.clip(target.variance, least, np.maximum(0.99 * precision, 1) * least)
        return target._replace(variance=variance, trials=precision)


class Thresholded(Method):
    """Binary outcomes by Emrich and Piedmonte (1991)."""

    has_scale = False

    def outcomes(self, target: Target, z: Array) -> Array:
        return (z < threshold(target.mean)).astype(float)

    def pair_bounds(self, target: Target) -> tuple[Array, Array]:
        j, k = np.triu_indices(len(target.mean), 1)
        odds = jnp.sqrt(target.mean / (1 - target.mean))
        ratio, product = odds[j] / odds[k], odds[j] * odds[k]
        return -jnp.minimum(product, 1 / product), jnp.minimum(ratio, 1 / ratio)

    def _matched(self, target: Target, goal: Array) -> Array:
        j, k = np.triu_indices(len(target.mean), 1)
        z, spread = threshold(target.mean), jnp.sqrt(target.mean * (1 - target.mean))
        pairs = linalg.stored(jnp.broadcast_arrays(z[j], z[k], goal * spread[j] * spread[k]))
        return tetrachoric(*map(jnp.ravel, pairs)).reshape(goal.shape)

    def stand_in(self, low: Array, high: Array) -> tuple[Array, Array, Array]:
        below, above = jnp.sqrt(low / (1 - low)), jnp.sqrt((1 - high) / high)
        mean = below / (below + above)
        return mean, mean * (1 - mean), jnp.sqrt(below * above)

    @staticmethod
    def chance(mean: Array, low: Array, high: Array, stand_in: Array) -> Array:
        """The chance of a success: linear in the stand-in, and `mean` on average."""
        below, above = jnp.sqrt(low / (1 - low)), jnp.sqrt((1 - high) / high)
        return mean + jnp.sqrt(mean * (1 - mean)) * (stand_in * (below + above) - below)

    def thinned(
        self, key: Array, places: Places, mean: Array, ends: Ends, stand_in: Array
    ) -> Array:
        return (places.uniform(key) < self.chance(mean, ends[0], ends[1], stand_in)).astype(float)


class ConditionalLinear(Thresholded):
    """Binary outcomes by Qaqish (2003): each one's chance is linear in the earlier outcomes."""

    by_cell = False

    def prepare(self, target: Target) -> Prepared:
        """Row j of the weights regresses a standardised outcome on the earlier ones."""
        mean, root = target.mean, linalg.inverse_root(jnp.asarray(target.corr), 1e-10)
        weights = linalg.identity_like(root) - root / linalg.diagonal(root)[:, None]
        spread = jnp.sqrt(mean * (1 - mean))
        ends = (weights * (-mean / spread)[None], weights * ((1 - mean) / spread)[None])
        lowest = mean + spread * jnp.minimum(*ends).sum(1)
        highest = mean + spread * jnp.maximum(*ends).sum(1)
        return Prepared(weights, ((lowest > -SLACK) & (highest < 1 + SLACK)).all(0))

    def draw(self, key: Array, target: Target, prepared: Prepared, places: Places) -> Array:
        def advance(expected: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
            j, u, mean, spread, column = row
            y = (u < mean + spread * expected[j]).astype(float)
            return expected + column * ((y - mean) / spread)[None], y

        n, spread = len(target.mean), jnp.sqrt(target.mean * (1 - target.mean))
        u = places.uniform(key)
        rows = (jnp.arange(n), u, target.mean, spread, jnp.swapaxes(prepared.weights, 0, 1))
        return lax.scan(advance, jnp.zeros_like(u), rows)[1]


@dataclass(frozen=True)
class Levels(Method):
    """The position of each row's level, with exact marginal probabilities.

    An ordinal row cuts one normal draw at its own quantiles. A nominal row has a draw for each
    level, turns those into Gumbel noise on its log probabilities, and takes the largest.
    """

    ordered: bool
    has_scale = by_cell = False
    is_latent = True

    def _normal(self, key: Array, target: Target, places: Places) -> Float[Array, "#J n K"]:
        count = 1 if self.ordered else target.mean.shape[1]
        return places.stacked(count).normal(key).reshape(count, len(target.mean), -1)

    def independent(self, key: Array, target: Target, places: Places) -> Array:
        return self.outcomes(target, self._normal(key, target, places))

    def draw(self, key: Array, target: Target, prepared: Prepared, places: Places) -> Array:
        z, weights = self._normal(key, target, places), prepared.weights
        if weights.shape[-1] == 1:
            z = jnp.einsum("ij,ajk->aik", weights[..., 0], z)
        else:
            z = jnp.einsum("ijk,ajk->aik", weights, z)
        return self.outcomes(target, z)

    def outcomes(self, target: Target, z: Array) -> Array:
        shares = jnp.swapaxes(target.mean, 0, 1)
        if self.ordered:
            positions = (ndtr(-z) < tail_sums(shares)[1:]).sum(0)
        else:
            positions = jnp.argmax(jnp.log(shares) - jnp.log(-log_ndtr(z)), 0)
        return jnp.where(jnp.isfinite(shares).all(0), positions, jnp.nan)


_COPULA = "joined by a Gaussian copula"
THRESHOLDED = Thresholded("binary, from thresholded normal draws (Emrich and Piedmonte)")
METHODS: dict[str, Method] = {
    "normal": Normal("multivariate normal"),
    "emrich-piedmonte": THRESHOLDED,
    "qaqish": ConditionalLinear("binary, each linear in the earlier ones (Qaqish)"),
    "successes": Successes(f"binomial, or beta-binomial where the variance is larger, {_COPULA}"),
    "counts": CountsCopula(
        f"Poisson, or negative binomial where the variance exceeds the mean, {_COPULA}"
    ),
    "gamma": GammaCopula(f"gamma, {_COPULA}"),
    "ordinal": Levels("ordinal, from normal draws cut at each row's own quantiles", ordered=True),
    "nominal": Levels("nominal, from the largest of the levels' utilities", ordered=False),
}
