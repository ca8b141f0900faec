"""The moment estimators of Liang and Zeger (1986), which subtract p from their divisors."""

import jax.numpy as jnp
from jaxtyping import Array

from geejax.equations.correlation import PairCorrelation
from geejax.equations.equation import Sweep, Update
from geejax.equations.scale import Scale, mean_square
from geejax.equations.working import Point


class MomentScale(Scale):
    def update(self, point: Point, sweep: Sweep) -> Update:
        return Update(self.step(point))

    def step(self, point: Point) -> Point:
        phi = mean_square(point, point.data.n_coefficients)
        return point.keeping_rows(scale=point.model.scale_link.forward(phi)[None])


class MomentCorrelation(PairCorrelation):
    """α by moments. Residuals are divided by their mean square, even if the scale is fixed."""

    without_errors = (
        'moments="liang-zeger" has no joint covariance of the scale and correlation. '
        'Use moments="yan-fine".'
    )

    def estimate(self, point: Point, warming_up: Array) -> tuple[Array, float]:
        p = point.data.n_coefficients
        return self._by_moments(point, mean_square(point, p), p), 0.0

    def step(self, point: Point) -> Point:
        return self.update(point, Sweep(jnp.zeros((), bool))).point
