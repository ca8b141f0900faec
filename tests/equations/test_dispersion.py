"""The negative binomial with θ estimated."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import close, fit

import geejax

ESTIMATED = {"family": geejax.negative_binomial()}


@pytest.fixture
def counts(visits):
    rng = np.random.default_rng(0)
    frailty = rng.gamma(2, 0.5, len(visits))[visits["id"].factorize()[0]]
    return visits.assign(y=rng.poisson(frailty * np.exp(1 + 0.4 * visits["x"])))


@pytest.mark.parametrize("moments, spent", [("yan-fine", 0), ("liang-zeger", 4)])
def test_theta_sets_the_pearson_statistic(counts, moments, spent):
    found = fit(counts, moments=moments, **ESTIMATED)
    mean = found.fitted
    squares = ((counts["y"] - mean) ** 2 / (mean + mean**2 / found.theta)).sum()
    close(squares, len(counts) - spent)
    family = geejax.negative_binomial(found.theta)
    known = fit(counts, moments=moments, family=family, fixed_scale=1)
    close(
        [*found.coef, *found.se(), *found.corr_coef], [*known.coef, *known.se(), *known.corr_coef]
    )
    assert f"theta estimated at {found.theta:.4g}" in str(found.summary())


def test_the_joint_slope_is_that_of_the_pearson_statistic(counts):
    found = fit(counts, **ESTIMATED)
    mean, kappa = found.fitted, found.scale_coef["1/theta"]
    fall = ((counts["y"] - mean) ** 2 / (1 + kappa * mean) ** 2).sum()
    close(found.jacobian().loc["scale:1/theta", "scale:1/theta"], fall)


def test_counts_with_no_overdispersion_give_the_poisson_fit(visits):
    even = visits.assign(y=np.random.default_rng(0).binomial(6, 0.5, len(visits)))
    with pytest.warns(geejax.GeeWarning, match="no overdispersion.*Poisson"):
        found = fit(even, **ESTIMATED)
    poisson = fit(even, family="poisson", fixed_scale=1)
    assert found.converged and found.theta == np.inf
    close([*found.coef, *found.se()], [*poisson.coef, *poisson.se()])


def test_it_has_no_scale(counts):
    with pytest.raises(geejax.GeeError, match="estimated theta.*a scale model"):
        fit(counts, scale="~ arm", **ESTIMATED)


def test_a_renamed_copy_of_the_family_still_estimates_theta(counts):
    renamed = replace(geejax.negative_binomial(), name="overdispersed")
    close(fit(counts, family=renamed).theta, fit(counts, **ESTIMATED).theta)
