"""Ordinal and nominal fits: what a user does next, and what is refused or flagged."""

import dense_categories as dense
import jax
import numpy as np
import pandas as pd
import pytest
from conftest import REFERENCE
from helpers import close
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit, logit

import geejax
from geejax import GeeError, GeeWarning

DATA = pd.read_csv(REFERENCE / "categories.csv")
X, Y, ID = DATA[["arm", "x", "t"]].to_numpy(), DATA["grade"].to_numpy() - 1, DATA["id"].to_numpy()
WORDS = ["none", "mild", "bad", "awful"]


def graded(data=DATA, formula="grade ~ arm + x + t", **options):
    usual = {"family": "ordinal", "corr": geejax.local_odds("uniform"), "cov": ["robust", "model"]}
    return geejax.gee(
        formula, data, **{"groups": "id", "time": "t", "tol": 1e-10} | usual | options
    )


def chosen(data=DATA, formula="travel ~ arm + x", **options):
    return graded(
        data, formula, **{"family": "nominal", "corr": geejax.local_odds("time")} | options
    )


@pytest.fixture(scope="module")
def fit():
    return graded()


def pieces_of(fit, coef=None, strength=None):
    coef = fit.coef.to_numpy() if coef is None else coef
    log_odds = dense.uniform(fit.corr_coef.iloc[0] if strength is None else strength, 4)
    return dense.pieces(dense.cumulative_logit, coef, X, Y, ID, log_odds)


def test_association_and_names(fit):
    assert list(fit.coef.index) == ["cut[1|2]", "cut[2|3]", "cut[3|4]", "arm", "x", "t"]
    close(fit.corr_coef, [0.457103], 2e-6)
    close(fit.local_odds_ratios(), np.full((3, 3), np.exp(0.457103)), 2e-6)
    close(graded(corr=geejax.local_odds("time")).corr_coef, [2.121243, 1.118791, 0.638428], 2e-6)
    assert "1 < 2 < 3 < 4" in str(fit.summary())


def test_corrections_and_criteria_match_dense_ones(fit):
    wanted = dense.covariances(*pieces_of(fit), len(DATA))
    fit.side_by_side(list(wanted))
    for name, matrix in wanted.items():
        close(fit.vcov(name), matrix, 1e-6)
    cic = np.trace(pieces_of(fit, strength=0)[1].sum(0) @ wanted["robust"])
    shares = dense.cumulative_logit(fit.coef.to_numpy(), X, 4)[np.arange(len(Y)), Y]
    close(fit.criteria()[["cic", "qic"]], [cic, 2 * cic - 2 * np.log(shares).sum()])


def test_a_jackknife_estimates_the_association_again(fit):
    without = graded(DATA[ID != 2])
    close(fit.refits(part="all").loc[2], [*without.coef, *without.corr_coef], 1e-6)


def test_score_tests_match_dense_ones(fit):
    null = graded(formula="grade ~ x + t")
    held = np.insert(null.coef.to_numpy(), 3, 0)
    wanted = dense.score_statistic(*pieces_of(fit, held), np.eye(6)[3:4])
    close(fit.score_test("arm").statistic, wanted, 1e-6)
    close(fit.anova(null)["statistic"], [fit.wald("arm").statistic])
    assert list(fit.anova()["term"]) == ["arm", "x", "t"]

    free = np.r_[fit.coef[:3], fit.coef[3:].repeat(3)]
    steps = np.c_[np.zeros((6, 3)), np.kron(np.eye(3), np.diff(np.eye(3), axis=0))]
    test = fit.proportional_odds_test()
    close(test.statistic, dense.score_statistic(*pieces_of(fit, free), steps), 1e-6)
    assert test.df_num == 6


def test_predictions_and_margins_by_level(fit):
    coef, vcov = fit.coef.to_numpy(), fit.vcov().to_numpy()

    def with_errors(function):
        slopes = dense.derivative(function, coef)
        return function(coef), np.sqrt(((slopes @ vcov) * slopes).sum(-1))

    def at(b, arm, shift=0.0):
        rows = np.c_[np.full(len(X), arm) if arm is not None else X[:, 0], X[:, 1] + shift, X[:, 2]]
        return dense.cumulative_logit(b, rows, 4).mean(0)

    shares, errors = with_errors(lambda b: dense.cumulative_logit(b, X, 4))
    table = fit.predict(DATA, interval=True)
    assert list(fit.fitted.columns) == [1, 2, 3, 4]
    close(fit.fitted, shares)
    close(table["std_error"], errors)
    close(table["conf_low"], expit(logit(shares) - 1.959964 * errors / shares / (1 - shares)), 1e-6)
    close(fit.residuals(), np.eye(4)[Y] - shares)
    close(fit.marginal_means("arm")["estimate"], np.r_[at(coef, 0), at(coef, 1)])
    contrast = fit.contrast("arm")
    assert list(contrast["level"]) == [1, 2, 3, 4]
    close(contrast[["estimate", "std_error"]].T, with_errors(lambda b: at(b, 1) - at(b, 0)))
    slope = with_errors(lambda b: (at(b, None, 1e-5) - at(b, None, -1e-5)) / 2e-5)
    close(fit.marginal_effects("x")[["estimate", "std_error"]].T, slope, 1e-6)
    dots = fit.plot("probabilities", at="arm").axes[0].lines
    close([line.get_ydata() for line in dots], [at(coef, 0), at(coef, 1)])
    assert [t.get_text() for t in fit.plot().axes[0].get_yticklabels()] == ["arm", "x", "t"]
    close(geejax.pool([fit, fit])["std_error"], fit.se())


@given(st.permutations(["bus", "car", "walk"]))
def test_a_nominal_fit_does_not_depend_on_its_baseline(levels):
    one, other = chosen(), chosen(family=geejax.nominal(levels))
    close(other.fitted[one.fitted.columns], one.fitted, 1e-6)
    close(other.anova()["statistic"], one.anova()["statistic"], 1e-6)
    assert list(other.anova()["df_num"]) == [2, 2]
    assert other.coef.index[1] == f"arm[{levels[1]}]"


def test_text_needs_a_declared_order(fit):
    text = DATA.assign(grade=np.array(WORDS)[Y])
    with pytest.raises(GeeError, match="no declared order.*awful < bad < mild < none"):
        graded(text)
    declared = graded(text, family=geejax.ordinal(*WORDS))
    assert "none < mild < bad < awful" in str(declared.summary())
    close(declared.coef, fit.coef)
    close(graded(text.astype({"grade": pd.CategoricalDtype(WORDS, True)})).coef, fit.coef)
    close(graded(DATA.assign(grade=(Y + 8).astype(str))).coef, fit.coef)
    close(graded(formula="grade ~ 0 + arm + x + t").coef, fit.coef)
    reverse = graded(text, family=geejax.ordinal(WORDS[::-1]))
    close(reverse.coef, -np.r_[fit.coef[2::-1], fit.coef[3:]], 1e-6)


@pytest.mark.parametrize(
    "options, cause",
    [
        ({"corr": "exchangeable"}, "local_odds"),
        ({"family": "nominal"}, "needs ordered levels"),
        ({"family": "poisson"}, "ordinal"),
        ({"link": "log"}, "link"),
        ({"cov": "cr2"}, "how the levels are coded"),
        ({"cov": "pan"}, "how the levels are coded"),
        ({"moments": "maee"}, "cannot take moments"),
        ({"scale": "~ arm"}, "a scale model"),
        ({"dropout": "~ arm"}, "dropout"),
        ({"association": "odds-ratio"}, "binary"),
        ({"family": geejax.ordinal(1, 2, 3)}, "among the levels"),
        ({"family": geejax.ordinal(1, 2, 3, 4, 5)}, "at level 5"),
        ({"formula": "x ~ arm"}, "2 to 30 levels"),
        ({"time": "arm"}, "distinct times"),
        ({"family": "nominal", "corr": "independence", "offset": "x"}, "no offset"),
    ],
)
def test_refusals(options, cause):
    with pytest.raises(GeeError, match=cause):
        graded(**options)


def test_what_a_fit_refuses(fit):
    for call, cause in [
        (lambda: fit.se(part="corr"), "no standard errors"),
        (lambda: fit.diagnostics("row"), 'by="cluster"'),
        (fit.working_correlation, "local_odds_ratios"),
        (lambda: fit.residuals("deviance"), "no deviance"),
    ]:
        with pytest.raises(GeeError, match=cause):
            call()


def test_flawed_data_get_a_status():
    steady = DATA.assign(grade=ID % 4)
    with pytest.warns(GeeWarning, match="too sparse"):
        assert graded(steady).status == "sparse-table"
    assert graded(steady, corr=geejax.local_odds("time", add=0.5)).converged
    with pytest.warns(GeeWarning, match="separation.*x"):
        assert graded(DATA.assign(grade=pd.qcut(DATA["x"], 4, labels=False))).status == "separated"
    noise = np.random.default_rng(0).integers(0, 4, len(DATA))
    swings = np.where(noise[::-1] > 0, np.where(DATA["t"] <= 2, ID % 4, 3 - ID % 4), noise)
    pairs = DATA.assign(grade=swings)[DATA["t"].isin([2, 3])]
    with pytest.warns(GeeWarning, match="negative association"):
        assert graded(pairs, corr=geejax.local_odds("time")).status == "negative-association"
    assert graded(pairs).corr_coef.iloc[0] < -0.3


def test_each_of_many_outcomes_has_its_own_levels(fit):
    data = DATA.assign(tens=10 * Y, words=pd.Categorical.from_codes(Y, WORDS, True))
    options = {"family": "ordinal", "corr": geejax.local_odds(), "groups": "id", "time": "t"}
    table = geejax.gee_outcomes(["grade", "tens", "words"], "~ arm + x + t", data, **options)
    close(table["estimate"], np.tile(fit.coef, 3), 1e-6)
    assert list(table["term"][::6]) == ["cut[1|2]", "cut[0|10]", "cut[none|mild]"]


def test_batches_and_arrays_agree_with_single_fits():
    rng, clusters = np.random.default_rng(1), 60
    x = np.stack(np.broadcast_arrays(1.0, np.arange(clusters)[:, None] % 2, np.arange(4.0)), 2)
    latent = rng.normal(size=(3, clusters, 1)) + rng.logistic(size=(3, clusters, 4))
    y = np.digitize(latent + 0.5 * x[..., 1], [-1, 0, 1])
    y[2] = np.minimum(y[2], 2)
    options = {"family": "ordinal", "corr": geejax.local_odds("category"), "tol": 1e-10}
    with pytest.warns(GeeWarning, match="1 empty-level"):
        batch = geejax.fit_batch(y, x, cov="md", **options)
    log_odds = batch.corr_coef[1]
    table = pd.DataFrame(x.reshape(-1, 3), columns=["x", "arm", "t"])
    table = table.assign(grade=y[1].ravel(), id=np.arange(clusters).repeat(4))
    one = graded(table, "grade ~ arm + t", **options, cov="md")
    close([*batch.coef[1], *batch.se()[1], *log_odds], [*one.coef, *one.se(), *one.corr_coef], 1e-6)

    def slope(weights):
        own = options | {"family": geejax.ordinal(range(4)), "cov": "model"}
        return geejax.fit_arrays(y[1], x[..., 1:], cluster_weights=weights, **own).coef[3]

    with jax.enable_x64():
        value_and_grad, step = jax.jit(jax.value_and_grad(slope)), 1e-4 * np.eye(clusters)[5]
        value, gradient = value_and_grad(np.ones(clusters))
        above, below = (float(value_and_grad(1 + sign * step)[0]) for sign in (1, -1))
    close([value, gradient[5]], [one.coef["arm"], (above - below) / 2e-4], 1e-4)
