"""The wild bootstrap, against reference values, refits of drawn outcomes, and dense sums."""

import itertools

import numpy as np
import pandas as pd
import pytest
from dense import model as dense
from helpers import REFERENCE, RESEARCH, close
from samples.panels import panel

import geejax
from geejax import GeeError, GeeWarning

TEN = pd.read_csv(REFERENCE / "trial.csv").query("id <= 10")
SEVEN = panel(7, 5, seed=2).eval("w = 1 + id % 3").eval("count = band + (x > 0)")
SIGNS = np.array(list(itertools.product([1, -1], repeat=7)))


def gee(formula="y ~ arm + x", data=SEVEN, **options):
    return geejax.gee(formula, data, groups="id", tol=1e-10, **options)


@pytest.mark.parametrize(("outcome", "family"), [("score", "gaussian"), ("y", "binomial")])
def test_the_reference_values(outcome, family):
    fit = gee(f"{outcome} ~ x + arm", TEN, family=family)
    tests = [fit.wild_test("arm = 0", cov=cov) for cov in ("robust", "md")]
    close([test.p_value for test in tests], RESEARCH["wild"][outcome])
    assert (tests[0].exact, tests[0].reps, tests[0].failed) == (True, 1024, 0)


@pytest.mark.parametrize("cov", ["df", "kc", "cr2", "fg", "lipsitz", "jackknife"])
def test_a_linear_model_gets_the_statistics_of_refits(cov):
    weights = {"sampling_weights": "w"}
    null = gee("y ~ x", offset=0.3 * SEVEN["arm"], **weights).fitted.to_numpy().reshape(7, 5)
    outcomes = null + SIGNS[..., None] * (SEVEN["y"].to_numpy().reshape(7, 5) - null)
    x = np.c_[np.ones(35), SEVEN[["arm", "x"]]].reshape(7, 5, 3)
    batch = geejax.fit_batch(
        outcomes, x, sampling_weights=SEVEN[["w"]].to_numpy().reshape(7, 5), cov=cov
    )
    t, fit = (batch.coef[:, 1] - 0.3) / batch.se()[:, 1], gee(cov=cov, **weights)
    close(fit.wild_test("arm = 0.3")._kept, t, 1e-6)
    for relation, turned in {"=": abs(t), "<=": t, ">=": -t}.items():
        result = fit.wild_test(f"arm {relation} 0.3")
        close([result.statistic, result.p_value], [t[0], np.mean(turned > turned[0] - 1e-7)], 1e-6)


def dense_statistics(scores, slopes, weights, rows, md):
    step = weights @ scores @ np.linalg.inv(slopes.sum(0)).T
    redrawn = weights[..., None] * scores - np.einsum("kab,cb->cka", slopes, step)
    moves = np.einsum("kab,ckb->cka", np.linalg.inv(slopes.sum(0) - md * slopes), redrawn) @ rows.T
    distance = step @ rows.T
    return (
        distance * np.linalg.solve(moves.swapaxes(1, 2) @ moves, distance[..., None])[..., 0]
    ).sum(1)


def test_a_joint_test_of_correlated_counts_against_dense_sums():
    options, data = {"family": "poisson", "corr": "exchangeable"}, SEVEN.iloc[:-2]
    null = gee("count ~ 1", data, **options)
    theta = np.r_[null.coef, 0, 0, null.scale_coef, null.corr_coef]
    model = dense.Model(dense.clusters(data, "count", ["arm", "x"]), link="log", **options)
    parts = [model.working(cluster, theta) for cluster in model.clusters]
    scores = np.array([d.T @ np.linalg.solve(v, e) for d, v, e in parts])
    slopes = np.array([d.T @ np.linalg.solve(v, d) for d, v, _ in parts])
    wanted = dense_statistics(scores, slopes, SIGNS, np.eye(3)[1:], md=True)
    result = gee("count ~ arm + x", data, **options).wild_test("arm, x", cov="md")
    close(result._kept, wanted, 1e-6)
    close(result.p_value, np.mean(wanted > wanted[0] - 1e-7))


def test_dropout_weights_enter_by_the_corrected_scores():
    data, options = panel(), {"time": "t", "dropout": "~ lag(left)", "corr": "exchangeable"}
    fit = gee("left ~ arm + t", data, **options)
    result = fit.wild_test(f"arm = {fit.coef['arm'] + 0.01}", cov="md", reps=999)
    close(result.statistic, -0.01 / fit.se("md")["arm"], 1e-2)
    far = fit.wild_test("arm = -0.3", cov="md", reps=999)
    close(far.p_value, fit.wald("arm = -0.3", cov="md", df="k-p").p_value, atol=0.03)


def test_two_levels_have_the_test_of_a_binary_outcome():
    data = TEN.assign(year=2020 + TEN["x"] / 100)
    wanted = gee("y ~ x + arm", data, family="binomial").wild_test("arm")
    for formula, family in (("y ~ x + arm", "ordinal"), ("y ~ year + arm", "binomial")):
        close(gee(formula, data, family=family).wild_test("arm")._kept, wanted._kept, 1e-5, 1e-7)


def test_webbs_weights_serve_where_signs_are_too_few():
    fit = gee(data=SEVEN.query("id < 5"))
    with pytest.warns(GeeWarning, match='no p-value below 0.0625. Use weights="webb"'):
        fit.wild_test("x")
    null = gee("y ~ arm", SEVEN.query("id < 5")).residuals("response").to_numpy().reshape(5, 5)
    x = np.c_[np.ones(35), SEVEN[["arm", "x"]]].reshape(7, 5, 3)[:5]
    six = np.outer([1, -1], np.sqrt([1, 0.5, 1.5])).ravel()
    weights = np.array(list(itertools.product(six, repeat=5)))
    scores, slopes = np.einsum("knp,kn->kp", x, null), x.swapaxes(1, 2) @ x
    wanted = dense_statistics(scores, slopes, weights, np.eye(3)[2:], md=False)
    exact, drawn = (fit.wild_test("x", weights="webb", reps=reps) for reps in (6**5, 6**5 - 1))
    close(exact.p_value, np.mean(wanted > wanted[0] * (1 - 1e-8)))
    assert (exact.exact, drawn.exact) == (True, False)
    close(drawn.p_value, exact.p_value, atol=0.02)


def test_your_own_estimator_gets_the_redrawn_scores():
    fit = gee(cov=lambda pieces: pieces.deletion.T @ pieces.deletion)
    close(fit.wild_test("arm")._kept, fit.wild_test("arm", cov="md")._kept)


@pytest.mark.parametrize(
    ("hypothesis", "options", "cause"),
    [
        ("arm", {"cov": "pan"}, "from the clusters' scores"),
        ("arm", {"cov": "bootstrap"}, "from the clusters' scores"),
        ("arm", {"cov": "robust-observed"}, "other equations"),
        ("arm", {"cov": lambda pieces: pieces.bread * pieces.residuals.var()}, "residuals"),
        ("arm", {"weights": "mammen"}, "Unknown weights"),
        ("scale:Intercept = 1", {}, "about the mean"),
    ],
)
def test_what_cannot_be_redrawn_says_why(hypothesis, options, cause):
    with pytest.raises(GeeError, match=cause):
        gee().wild_test(hypothesis, **options)
