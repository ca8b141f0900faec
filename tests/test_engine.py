"""Fits against the dense NumPy version, and against statsmodels' GLM."""

import dense
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import TERMS, close, fit, linear, same
from hypothesis import given
from hypothesis import strategies as st

import geejax
from geejax.model.fast_structures import Autoregressive, Exchangeable
from geejax.model.pair_sums import Residuals
from geejax.model.structure import Layout, Structure
from geejax.packing import buckets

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
    close(found.coef, glm.params, 1e-6), close(found.se("model"), glm.bse, 1e-6)
    close(found.residuals("deviance"), glm.resid_deviance, 1e-5, 1e-6)
    close(found.fitted, glm.fittedvalues, 1e-6)


def test_trials_equal_the_rows_that_they_stand_for(visits):
    visits["n"] = visits["events"] + 2
    grouped = fit(visits, "events ~ arm + x", trials="n", corr="independence")
    rows = visits.loc[visits.index.repeat(visits["n"])]
    rows = rows.assign(y=(rows.groupby(level=0).cumcount().to_numpy() < rows["events"].to_numpy()))
    same(grouped, fit(rows, "y ~ arm + x", corr="independence", time=None))


def test_structures_that_are_special_cases_of_each_other(visits):
    base = linear(visits)
    rho = base.corr_coef.iloc[0]
    close(linear(visits, corr=geejax.fixed(np.where(np.eye(4), 1, rho))).se(), base.se())
    same(linear(visits, corr=geejax.pairs(lambda a, b: np.ones(len(a)))), base)
    nested, pairs = (
        linear(visits, corr=c) for c in (geejax.nested("side"), geejax.pairs("1 + same(side)"))
    )
    close(nested.corr_coef, pairs.corr_coef.cumsum()), close(nested.se(), pairs.se())
    lag_one = linear(visits, corr=geejax.pairs(np.array([[1.0, 0, 0, 1, 0, 1]]).T))
    same(linear(visits, corr=geejax.m_dependent(1)), lag_one)


def test_a_users_link_variance_and_correlation_equal_the_built_in_ones(visits):
    family = geejax.Family(lambda mean: mean, link=geejax.Link(jnp.exp), lower=0)
    decay = geejax.Correlation(lambda a, t: jnp.exp(-a[0] * abs(t[:, None] - t[None])), start=[1.0])
    own = fit(visits, "events ~ arm + x + t", family=family, corr=decay)
    known = fit(visits, "events ~ arm + x + t", family="poisson", corr="ar1")
    close(own.coef, known.coef), close(np.exp(-own.corr_coef), known.corr_coef)
    close(own.criteria(), known.criteria(), 1e-6)
    close(own.se(part="corr") * known.corr_coef.iloc[0], known.se(part="corr"))


def test_tiles_and_buckets_change_nothing(visits, monkeypatch):
    covs = ["robust", "md", "pan"]
    whole = linear(visits, corr="unstructured", cov=covs)
    for name, value in {"SMALL_ROWS": 1, "TILE_NUMBERS": 200, "BUCKET_COST": 30}.items():
        monkeypatch.setattr(buckets, name, value)
    split = linear(visits, corr="unstructured", cov=covs)
    shapes = [block.y.shape for block in split._solved.problem.data.blocks]
    assert len(shapes) > 1 and max(shape[1] for shape in shapes) > 1
    for cov in covs:
        close(split.vcov(cov), whole.vcov(cov))
    close(split.fitted, whole.fitted), close(split.diagnostics(), whole.diagnostics())
    close(split.refits("j1s"), whole.refits("j1s"))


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
    close(found.vcov("md"), wanted["md"]), close(found.vcov("kc"), wanted["kc"])


def _forms(structure, alpha, e, layout):
    """What a structure computes in O(n), and what the dense default gives."""
    results = []
    for kind in (type(structure), Structure):
        factor = kind.factor(structure, alpha, jnp.ones(()), layout, 6)
        equation = kind.equation(structure, alpha, alpha, Residuals(e, jnp.ones((1, 3))), layout)
        results.append(
            (factor.solve(e[None]), (factor.whiten(e[None]) ** 2).sum(), factor.log_det, *equation)
        )
    return results


FORMS = jax.jit(_forms, static_argnums=0)


@pytest.mark.parametrize("structure", [Exchangeable(), Autoregressive()])
@given(seed=st.integers(0, 10**6), alpha=st.floats(-0.18, 0.97).filter(lambda a: abs(a) > 1e-6))
def test_each_linear_form_equals_the_dense_one(structure, seed, alpha):
    rng = np.random.default_rng(seed)
    mask = np.arange(6)[:, None] < rng.integers(1, 7, 3)
    layout = Layout(mask, rng.integers(1, 4, (6, 3)).cumsum(0) * 1.0)
    with jax.enable_x64():
        fast, slow = FORMS(structure, np.array([alpha]), rng.normal(size=(6, 3)) * mask, layout)
    for found, wanted in zip(fast, slow, strict=True):
        close(found, wanted)


def test_refitting_on_other_data_compiles_nothing(visits, compilations):
    fit(visits).summary()
    compilations.clear()
    fit(visits.sample(frac=0.9, random_state=0).assign(x=lambda d: d["x"] ** 2), tol=1e-7).summary()
    assert not compilations
