"""`sample` draws the means, variances and correlations asked of it, or says why it cannot."""

import jax
import numpy as np
import pytest
from helpers import close, exchangeable, quick_jit
from scipy import stats

import geejax
from geejax.families.standard import BINOMIAL
from geejax.simulation.draws import distributions, sampling
from geejax.simulation.draws.methods import THRESHOLDED

DRAWS = 100_000
CORR = np.array([[1, 0.4, -0.1], [0.4, 1, 0.2], [-0.1, 0.2, 1]])


@pytest.mark.parametrize(
    "family, mean, options, variance",
    [
        ("gaussian", [[-1, 0, 3], [0, 0, 0]], {"scale": 2}, lambda m: 2 + 0 * m),
        ("binomial", [[0.2, 0.3, 0.4], [0.6, 0.5, 0.5]], {}, lambda m: m * (1 - m)),
        (
            "binomial",
            [[0.3, 0.4, 0.4], [0.6, 0.5, 0.5]],
            {"method": "qaqish"},
            lambda m: m * (1 - m),
        ),
        ("poisson", [[0.3, 2, 900], [1, 1, 1]], {}, lambda m: m),
        ("poisson", [[0.3, 2, 30], [1, 1, 1]], {"scale": 3}, lambda m: 3 * m),
        (geejax.negative_binomial(2), [[0.3, 2, 30], [1, 1, 1]], {}, lambda m: m + m * m / 2),
        ("gamma", [[1, 2, 3], [9, 9, 9]], {"scale": 1.5}, lambda m: 1.5 * m * m),
    ],
)
def test_moments_match_their_targets(family, mean, options, variance):
    mean = np.array(mean, float)
    e = (geejax.sample(family, mean, CORR, size=DRAWS, **options) - mean) / np.sqrt(variance(mean))
    products, across = e[..., None] * e[..., None, :], e[:, 0, 0] * e[:, 1, 0]
    for values, wanted in ((e, 0), (products, CORR), (across, 0)):
        assert (abs(values.mean(0) - wanted) <= 4.5 * values.std(0) / DRAWS**0.5 + 1e-12).all()


@pytest.mark.parametrize(
    "means, rho", [([0.05, 0.06], 0.85), ([0.5, 0.5], -0.95), ([0.9, 0.3], 0.2)]
)
def test_the_latent_correlation_gives_the_joint_probability(means, rho):
    family, means = BINOMIAL, np.array(means)
    target = sampling.make_target(family, THRESHOLDED, means[:, None], exchangeable(rho, 2), 1.0)
    low = sampling.Sampler(THRESHOLDED, target).prepared.weights[..., 0]
    both = stats.multivariate_normal(cov=low @ low.T).cdf(stats.norm.ppf(means))
    close(both, means.prod() + rho * np.sqrt((means * (1 - means)).prod()), 1e-4)


def test_means_by_replicate_are_drawn_in_slabs(monkeypatch):
    monkeypatch.setattr(sampling, "SLAB_PAIRS", 9 * 5000)
    mean = np.random.default_rng(0).normal(size=(1000, 10, 3))
    e = (geejax.sample("gaussian", mean, CORR)[0] - mean).reshape(2, 5000, 3)
    close(np.corrcoef(np.hstack(e).T), np.kron(np.eye(2), CORR), 0, 0.05)


def test_a_draw_depends_only_on_the_seed_and_its_number():
    few, many, other = (
        geejax.sample("gaussian", [0, 0, 0], CORR, size=n, seed=s)
        for n, s in ((3, 1), (5000, 1), (3, 2))
    )
    close(many[:3], few, 1e-12)
    assert not np.isclose(few, other).any()


@pytest.mark.parametrize(
    "family, mean, rho, options, words",
    [
        ("binomial", [0.1, 0.9, 0.5], 0.5, {}, "feasible bounds are -1.0000 and 0.1111"),
        ("gamma", [1, 1], -0.7, {}, f"{1 - np.pi**2 / 6:.3f}"[:-1]),
        ("binomial", [0.1] * 3, -0.1, {"method": "qaqish"}, "feasible bound is -0.0526"),
        ("gaussian", [0] * 3, -0.6, {}, "feasible bound is -0.5"),
        ("binomial", [0.5, 1], 0.1, {}, "strictly between"),
        ("poisson", [1, 1], 0.1, {"scale": 0.5}, "at least 1"),
        ("inverse-gaussian", [1, 1], 0.1, {}, "no generator"),
    ],
)
def test_impossible_requests_are_refused(family, mean, rho, options, words):
    with pytest.raises(geejax.GeeError, match=words):
        geejax.sample(family, mean, exchangeable(rho, len(mean)), **options)


@quick_jit
def quantiles_and_series(fields, z):
    counts = distributions.Counts(*fields)
    return counts.quantile(z[None]), counts.hermite()


@pytest.mark.parametrize("chance", [0.01, 0.6, 0.99])
def test_successes_have_their_quantiles_in_both_tails(chance):
    law, z = stats.betabinom(100, 2 * chance, 2 * (1 - chance)), np.linspace(-5, 5, 20_001)
    with jax.enable_x64():
        shares, series = quantiles_and_series(
            [np.full((1, 1), v) for v in (*law.stats(), 100.0)], z
        )
    found, series = 100 * np.ravel(shares), np.ravel(series)
    close(found, np.searchsorted(law.cdf(np.arange(101)), stats.norm.cdf(z)))
    weight = (found - law.mean()) / law.std() * stats.norm.pdf(z) * (z[1] - z[0])
    assert series[:2] == pytest.approx([weight @ z, weight @ (z * z - 1) / 2**0.5], abs=1e-3)
