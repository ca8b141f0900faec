"""What an analyst does after the fit."""

import pickle

import dense
import matplotlib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import TERMS, close, fit, linear
from scipy import stats
from statsmodels.stats.multitest import multipletests

import geejax

matplotlib.use("Agg")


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


def test_side_by_side_holds_each_estimator(trial):
    found = linear(trial, "score ~ arm + x")
    table = found.side_by_side(df="k-p")
    assert len(table) == 22
    close(table.loc["kc", "arm"], found.tidy("kc", "k-p").loc[1, ["std_error", "p_value"]])


@pytest.mark.parametrize("corr", ["exchangeable", "independence"])
def test_calibrate_finds_the_closed_form_sizes(corr):
    rng, cluster = np.random.default_rng(0), np.repeat(np.arange(10), 4)
    data = {
        "id": cluster,
        "arm": cluster % 2,
        "y": rng.normal(size=40) + rng.normal(size=10)[cluster],
    }
    found = geejax.gee("y ~ arm", data, groups="id", corr=corr)
    table = found.calibrate("arm", reps=12_000, cov=["robust", "df"])
    sizes = table.set_index(["cov", "df"])
    exact = {("robust", "normal"): 2 * stats.t.sf(1.959964 * 0.8**0.5, 8), ("df", "k-p"): 0.05}
    for key, wanted in exact.items():
        assert abs(sizes.loc[key, "size"] - wanted) < 3.5 * sizes.loc[key, "mc_se"]
    assert "normal" in table.assumptions and table.assumptions in repr(table)
    assert len(table.plot().axes[0].containers) == 2


@pytest.mark.parametrize(
    "formula, options, word",
    [
        ("y ~ arm + x + t", {}, "binary"),
        ("events ~ arm", {"family": "poisson", "exposure": "weeks"}, "negative binomial"),
        ("events ~ arm", {"trials": 60}, "beta-binomial"),
        ("cost ~ arm", {"family": "gamma", "weights": "w"}, "gamma"),
    ],
)
def test_calibrate_finds_a_good_test_near_its_level(visits, formula, options, word):
    table = fit(visits, formula, **options).calibrate("arm", reps=400, cov="md", df="k-p")
    assert abs(table["size"].iloc[0] - 0.05) < 0.035 and table["failed"].iloc[0] < 8
    assert word in table.assumptions


def test_prediction_keeps_knots_levels_and_offsets(visits):
    visits["site"] = np.array(["a", "b", "c"])[visits["id"] % 3]
    found = fit(visits, "events ~ bs(x, df=4) + site", family="poisson", exposure="weeks")
    new = visits[visits["site"] == "b"].iloc[::-3].drop(columns="events")
    close(pickle.loads(pickle.dumps(found)).predict(new), found.fitted[new.index])
    close(found.predict(new, exposure=1) * new["weeks"], found.fitted[new.index])
    assert found.predict(new.assign(x=np.nan)).isna().all()
    with pytest.raises(geejax.GeeError, match="'zz'"):
        found.predict(new.assign(site="zz"))


def test_intervals_and_marginal_effects_equal_statsmodels(visits):
    formula = "y ~ arm + x + t"
    found = fit(visits, formula, moments="liang-zeger")
    peer = smf.gee(
        formula,
        "id",
        visits,
        family=sm.families.Binomial(),
        cov_struct=sm.cov_struct.Exchangeable(),
    )
    peer = peer.fit(ctol=1e-12)
    close(
        found.predict(visits[:5], interval=True),
        peer.get_prediction(visits[:5]).summary_frame(),
        1e-6,
    )
    effects, wanted = found.marginal_effects(), peer.get_margeff(dummy=True)
    (
        close(effects["estimate"], wanted.margeff, 1e-6),
        close(effects["std_error"], wanted.margeff_se, 1e-5),
    )


def test_standardised_risks_by_the_delta_method(visits):
    found, x = fit(visits), np.c_[np.ones(len(visits)), visits[TERMS]]

    def risks(beta):
        return np.array(
            [np.mean(1 / (1 + np.exp(-np.where(np.arange(4) == 1, a, x) @ beta))) for a in (0, 1)]
        )

    beta, matrix = found.coef.to_numpy(), found.vcov("md").to_numpy()
    slope = dense.derivative(risks, beta)
    means = found.marginal_means("arm", cov="md")
    (
        close(means["estimate"], risks(beta)),
        close(means["std_error"] ** 2, np.diag(slope @ matrix @ slope.T)),
    )
    ratio, gradient = (
        risks(beta)[1] / risks(beta)[0],
        np.diff(slope / risks(beta)[:, None], axis=0)[0],
    )
    row = found.contrast("arm", kind="ratio", cov="md", df="k-p").iloc[0]
    high = ratio * np.exp(stats.t.ppf(0.975, 46) * np.sqrt(gradient @ matrix @ gradient))
    close(row[["estimate", "df", "conf_high"]], [ratio, 46, high])


def test_diagnostics_equal_refits_where_one_step_is_exact(visits):
    corr = geejax.fixed(0.5 ** abs(np.subtract.outer(range(4), range(4))))
    found, last = linear(visits, corr=corr), visits["id"].max()
    bread = found.vcov("model").to_numpy()
    for by, label, rest in (
        ("cluster", last, visits[visits["id"] != last]),
        ("row", 1, visits.drop(1)),
    ):
        table, shift = found.diagnostics(by), found.coef - linear(rest, corr=corr).coef
        close(table.filter(like="dfbeta").loc[label], shift), close(table["leverage"].sum(), 4)
        close(table.loc[label, "cooks_distance"], shift @ np.linalg.solve(bread, shift) / 4)


def test_comparison_uses_one_scale_the_same_rows_and_reports_ties(trial):
    options = {"groups": "id", "time": "t", "corr": ["independence", "exchangeable"]}
    table = geejax.compare("score ~ arm", trial, **options)
    assert all("qic (tie)" in best for best in table["best"])
    trial.loc[0, "x"] = np.nan
    table = geejax.compare(["score ~ arm", "score ~ arm + x"], trial, **options)
    scale = linear(trial, "score ~ arm + x", corr="independence").scale_coef.iloc[0]
    close(table.loc[1, "qic"], linear(trial.dropna(), "score ~ arm").criteria(scale)["qic"])


def test_pseudo_likelihood_is_a_normal_density(visits):
    found = fit(visits)
    model = dense.Model(dense.clusters(visits, "y", TERMS), "binomial", "logit", "exchangeable")
    parts = (model.working(own, dense.parameters(found)) for own in model.clusters)
    density = sum(stats.multivariate_normal(cov=v).logpdf(e) for _, v, e in parts)
    close(found.criteria()["gpl"], 2 * 5 - 2 * density)


def test_rubins_rules(visits):
    rng = np.random.default_rng(0)
    fits = [fit(visits.assign(x=visits["x"] + rng.normal(size=len(visits)))) for _ in range(4)]
    estimates, within = np.array([f.coef for f in fits]), np.mean([f.se() ** 2 for f in fits], 0)
    total = within + 1.25 * estimates.var(0, ddof=1)
    share = 1 - within / total
    table = geejax.pool(fits)
    close(table["estimate"], estimates.mean(0)), close(table["std_error"] ** 2, total)
    close(table["df"], 3 / share**2)
    close(geejax.pool(fits, df="k-p")["df"], 1 / (share**2 / 3 + 49 / (47 * 46 * (1 - share))))


def test_many_outcomes_equal_their_single_fits(visits):
    visits["cost"], visits["flat"] = visits["cost"].mask(visits.index % 7 == 1), np.nan
    options = {"groups": "id", "time": "t", "corr": "ar1", "cov": "md", "df": "k-p"}
    with pytest.warns(geejax.GeeWarning, match="1 of 4 outcomes"):
        table = geejax.gee_outcomes(
            ["score", "cost", "events", "flat"], "~ arm + x", visits, **options
        )
    single = geejax.gee("cost ~ arm + x", visits, **options).tidy()
    close(table.loc[3:5, single.columns[1:]], single.iloc[:, 1:], 1e-6)
    arm = table[table["term"] == "arm"]
    close(arm["p_adjusted"][:3], multipletests(arm["p_value"][:3], method="fdr_bh")[1])
    assert list(arm["status"]) == ["converged"] * 3 + ["invalid-data"]


def test_plots_show_the_fits_numbers(visits):
    found = fit(visits)
    close(found.plot(cov="md").axes[0].lines[0].get_xdata(), found.coef[1:])
    close(found.plot("correlation").axes[1].images[0].get_array(), found.empirical_correlation())
    close(
        found.plot("influence").axes[0].collections[0].get_offsets()[:, 0],
        found.diagnostics()["leverage"],
    )
    assert len(found.plot("residuals").axes[0].collections[0].get_offsets()) == len(visits)
    wide = visits.assign(e=found.residuals("pearson")).pivot(index="id", columns="t", values="e")
    close(
        found.empirical_correlation().iloc[0, 1],
        (wide[1] * wide[2]).mean() / np.sqrt((wide[[1, 2]] ** 2).mean().prod()),
    )


def test_maketables(visits):
    import maketables

    found = fit(visits)
    assert f"{found.coef['arm']:.3f}" in maketables.ETable([found]).make("tex")


def test_names_stay_text(visits):
    visits["g"] = pd.Series(["<b>", "a_%\\input", "$x$"]).to_numpy()[visits["id"] % 3]
    summary = fit(visits, "y ~ g + x").summary()
    assert "g[T.&lt;b&gt;]" in summary.to_html()
    assert (
        r"a\_\%\textbackslash{}input" in summary.to_latex()
        and "$x" not in summary.to_latex().replace(r"\$", "")
    )
