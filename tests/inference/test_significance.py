"""Wald and score tests, their degrees of freedom, and tests by term."""

import numpy as np
import pytest
from dense import multinomial
from helpers import close, fit
from samples.categories import graded, pieces_of
from samples.rows import ROWS, gee
from scipy import stats

import geejax


def test_tidy_and_wald_follow_their_distributions(visits):
    found = fit(visits, cov="md", df="k-p")
    table, t = found.tidy(level=0.9), found.coef / found.se()
    assert list(table) == [
        "term",
        "estimate",
        "std_error",
        "statistic",
        "df",
        "p_value",
        "conf_low",
        "conf_high",
    ]
    close(table["p_value"], 2 * stats.t.sf(abs(t), 46))
    close(table["conf_high"], found.coef + stats.t.ppf(0.95, 46) * found.se())
    close(found.tidy(exponentiate=True)["estimate"], np.exp(found.coef))
    rows = np.array([[0, 1, -2, 0], [0, 0, 0, 0.5]])
    gap = rows @ found.coef - [1, 0]
    wanted = gap @ np.linalg.solve(rows @ found.vcov().to_numpy() @ rows.T, gap)
    for hypothesis in ("arm - 1 = 2*x, t/2", (rows, [1, 0]), "arm = 2*(x + .5); t = 0; 3*t == 0"):
        test = found.wald(hypothesis)
        close([test.statistic, test.df_num, test.df_den], [wanted, 2, 46])
        close(test.p_value, stats.f.sf(wanted / 2, 2, 46))
    close(
        found.wald("arm, t", df="normal").p_value, stats.chi2.sf(found.wald("arm, t").statistic, 2)
    )
    close(found.wald("corr:alpha = 0").p_value, found.tidy(part="corr")["p_value"].iloc[0])
    close(
        found.combination("2*arm + 1").iloc[0, 1:3],
        [2 * found.coef["arm"] + 1, 2 * found.se()["arm"]],
    )
    assert 0 < found.wald("arm = 15", df="normal").p_value < 1e-100


def test_tests_by_term_and_of_nested_models(visits):
    large, small = fit(visits, "y ~ C(t)"), fit(visits, "y ~ t")
    close(large.anova()["statistic"], [large.wald("C(t)[T.2], C(t)[T.3], C(t)[T.4]").statistic])
    bends = "C(t)[T.3] = 2*C(t)[T.2], C(t)[T.4] = 3*C(t)[T.2]"
    close(small.anova(large)["statistic"], [large.wald(bends).statistic])
    close(large.anova(small, test="score")["p_value"], [large.score_test(bends).p_value])
    with pytest.raises(geejax.GeeError, match="not nested: x"):
        large.anova(fit(visits, "y ~ x"))


def test_pan_wall_degrees_of_freedom(visits):
    found = fit(visits)
    terms = found.diagnostics().filter(like="dfbeta") ** 2
    close(found.tidy("md", "pan-wall")["df"], 2 * terms.sum() ** 2 / (50 * terms.var()))


@pytest.mark.parametrize("formula", ["y ~ arm * C(t)", "y ~ arm * t * x"])
@pytest.mark.parametrize("test", ["wald", "score"])
def test_anova_does_not_depend_on_references_or_origins(formula, test):
    recoded = ROWS.assign(t=3 - ROWS["t"], arm=1 - ROWS["arm"], x=ROWS["x"] + 50)
    close(*(gee(formula, data).anova(test=test)["statistic"] for data in (ROWS, recoded)), 1e-6)


def test_a_main_effect_has_the_sum_of_squares_of_type_two():
    fit = gee("y ~ arm * x")
    squares = [(gee(formula).residuals() ** 2).sum() for formula in ("y ~ x", "y ~ arm + x")]
    found = fit.anova(cov="model").set_index("term")["statistic"]
    close(found["arm"], (squares[0] - squares[1]) / fit.scale_coef.iloc[0])
    assert "arm, x are also in an interaction" in " ".join(fit.summary().notes)


def test_score_tests_match_dense_ones():
    fit = graded()
    null = graded(formula="grade ~ x + t")
    held = np.insert(null.coef.to_numpy(), 3, 0)
    wanted = multinomial.score_statistic(*pieces_of(fit, held), np.eye(6)[3:4])
    close(fit.score_test("arm").statistic, wanted, 1e-6)
    close(fit.anova(null)["statistic"], [fit.wald("arm").statistic])
    assert list(fit.anova()["term"]) == ["arm", "x", "t"]

    free = np.r_[fit.coef[:3], fit.coef[3:].repeat(3)]
    steps = np.c_[np.zeros((6, 3)), np.kron(np.eye(3), np.diff(np.eye(3), axis=0))]
    test = fit.proportional_odds_test()
    close(test.statistic, multinomial.score_statistic(*pieces_of(fit, free), steps), 1e-6)
    assert test.df_num == 6


def test_a_joint_test_takes_the_smallest_df_of_its_rows(visits):
    fitted = fit(visits, cov="md", df="satterthwaite")
    each = fitted.tidy().set_index("term")["df"][["arm", "x"]]
    assert each.max() > each.min() + 1
    close(fitted.wald("arm = 0, x = 0").df_den, each.min())


def test_a_name_of_the_mean_wins_a_clash_with_one_of_the_scale(visits):
    fitted = fit(visits.assign(scale=visits["arm"]), "y ~ scale * x", scale="~ x")
    close(fitted.wald("scale:x = 0", part="all").statistic, fitted.tidy()["statistic"].iloc[3] ** 2)


def test_a_score_test_may_fix_every_coefficient(visits):
    scores = (np.c_[np.ones(len(visits)), visits["x"]] * (visits[["y"]].to_numpy() - 0.5)).T
    scores = np.array([np.bincount(visits["id"], column) for column in scores])
    total, fitted = scores.sum(1), fit(visits, "y ~ x", corr="independence")
    wanted = total @ np.linalg.solve(scores @ scores.T, total)
    close(fitted.score_test("Intercept = 0, x = 0").statistic, wanted)
