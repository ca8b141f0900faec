"""Fits against the dense NumPy version, and against statsmodels' GLM."""

import dense
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import TERMS, close, fit, linear

import geejax

MODELS = {
    "gaussian-toeplitz-weights": ("score", "gaussian", "identity", "toeplitz", {"weights": "w"}),
    "binomial-ar1-fisherz": ("y", "binomial", "probit", "ar1", {"corr_link": "fisherz"}),
    "poisson-sqrt-fixed-scale": ("events", "poisson", "sqrt", "exchangeable", {"fixed_scale": 3.0}),
    "inverse-gaussian-scale-model": (
        "cost",
        "inverse-gaussian",
        "log",
        "exchangeable",
        {"scale": "arm"},
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_estimates_blocks_and_covariances_equal_the_dense_ones(visits, name):
    outcome, family, link, corr, extra = MODELS[name]
    covs = list(dense.Model(dense.clusters(visits, "score", [])).covariances([2.0, 1.0]))
    found = fit(
        visits, f"{outcome} ~ arm + x + t", family=family, link=link, corr=corr, cov=covs, **extra
    )
    scale = [extra["scale"]] if "scale" in extra else None
    clusters = dense.clusters(visits, outcome, TERMS, precision=extra.get("weights"), scale=scale)
    options = {key: extra[key] for key in extra.keys() & {"corr_link", "fixed_scale"}}
    model, theta = dense.Model(clusters, family, link, corr, **options), dense.parameters(found)
    assert model.residual(theta).max() < 1e-8
    for cov, wanted in model.covariances(theta).items():
        close(found.vcov(cov), wanted)
    close(found.jacobian(), model.slopes(theta).sum(0), atol=1e-8)
    close(found.vcov("md", "all"), model.joint(theta, leave_out=True))


def test_other_working_variances_and_sampling_weights(visits):
    def prentice(rho, a, b):
        return 1 + (1 - 2 * a) * (1 - 2 * b) * rho / np.sqrt(a * (1 - a) * b * (1 - b)) - rho**2

    visits["s"] = 1 + visits["id"] % 3
    options = {
        "scale": "x",
        "scale_link": "log",
        "scale_variance": "2phi^2",
        "corr_variance": "prentice",
    }
    found = fit(visits, sampling_weights="s", **options)
    clusters = dense.clusters(visits, "y", TERMS, scale=["x"], weight="s")
    variances = {"scale_variance": lambda phi: 2 * phi**2, "corr_variance": prentice}
    model = dense.Model(
        clusters, "binomial", "logit", "exchangeable", scale_link="log", **variances
    )
    assert model.residual(dense.parameters(found)).max() < 1e-8
    close(found.vcov(part="all"), model.joint(dense.parameters(found)))


def test_observed_jacobian_equals_finite_differences(visits):
    found = fit(visits)
    model = dense.Model(dense.clusters(visits, "y", TERMS), "binomial", "logit", "exchangeable")
    theta = dense.parameters(found)
    steps = [
        model.scores(theta - h).sum(0) - model.scores(theta + h).sum(0) for h in 1e-5 * np.eye(6)
    ]
    close(found.jacobian(observed=True), np.transpose(steps) / 2e-5, 1e-6, 1e-6)


@pytest.mark.parametrize(
    "ours, theirs",
    [
        (geejax.negative_binomial(2), sm.families.NegativeBinomial(alpha=0.5)),
        (geejax.tweedie(1.5), sm.families.Tweedie(var_power=1.5)),
    ],
)
def test_independence_equals_a_glm(visits, ours, theirs):
    found = fit(
        visits,
        "events ~ arm + x + t",
        family=ours,
        corr="independence",
        exposure="weeks",
        moments="liang-zeger",
    )
    glm = sm.GLM(visits["events"], sm.add_constant(visits[TERMS]), theirs, exposure=visits["weeks"])
    glm = glm.fit(tol=1e-13, scale="X2")
    close(found.coef, glm.params, 1e-6)
    close(found.se("model"), glm.bse, 1e-6)
    close(found.residuals("deviance"), glm.resid_deviance, 1e-5, 1e-6)
    close(found.fitted, glm.fittedvalues, 1e-6)


def test_wide_designs_and_long_clusters_take_the_lapack_path():
    rng = np.random.default_rng(0)
    data = {"id": np.repeat(np.arange(40), 14), "t": np.tile(np.arange(14), 40)}
    data |= {f"x{j}": rng.normal(size=560) for j in range(13)}
    data["y"] = rng.normal(size=560) + np.repeat(rng.normal(size=40), 14) / 2
    terms = [f"x{j}" for j in range(13)]
    found = linear(data, "y ~ " + "+".join(terms), corr="toeplitz", cov=["md", "kc"])
    model = dense.Model(dense.clusters(pd.DataFrame(data), "y", terms), corr="toeplitz")
    wanted = model.covariances(dense.parameters(found))
    assert model.residual(dense.parameters(found)).max() < 1e-8
    close(found.vcov("md"), wanted["md"])
    close(found.vcov("kc"), wanted["kc"])
