"""A study's other tests, effects and own degrees of freedom equal those of each single fit."""

import numpy as np
import pytest
from helpers import close

import geejax
from geejax import Analysis, Design, GeeError, Study

TRIAL = Design(
    clusters=[6, 8],
    size={2: 0.5, 4: 0.5},
    rho=0.2,
    coef={"Intercept": 0, "arm": 0, "x": 0.5},
    covariates={"x": "normal(0, 1)"},
)
WEDGE = Design(
    clusters=6,
    size=3,
    periods=4,
    schedule="stepped-wedge",
    random={"cluster": 0.5},
    coef={"Intercept": 0, "C(since)[T.2]": 0.5},
)


def single(study, formula, **options):
    return geejax.gee(formula, study.draw(0, 2), groups="cluster", **options)


def test_tests_of_a_parallel_trial():
    """With 6 clusters there are 20 allocations and 64 signs, so both tests are exact."""
    by_estimate = geejax.permutation("arm", statistic="estimate", name="by estimate")
    kinds = ["score", geejax.wild(), geejax.permutation("arm"), by_estimate]
    study = Study(TRIAL, Analysis(cov="md", df="k-p", test=kinds), reps=5)
    rows, fit = study.replicates(), single(study, "y ~ arm + x", cov="md", df="k-p")
    p = rows.query("metric == 'p_value' and clusters == 6 and replicate == 2")
    wanted = {
        ("score", "arm = 0"): fit.score_test("arm"),
        ("score", "x = 0"): fit.score_test("x"),
        ("wild", "arm = 0"): fit.wild_test("arm"),
        ("wild", "x = 0"): fit.wild_test("x"),
        ("permutation", "arm = 0"): fit.permutation_test("arm"),
        ("by estimate", "arm = 0"): fit.permutation_test("arm", statistic="estimate"),
    }
    assert list(zip(p["test"], p["target"], strict=True)) == list(wanted)
    close(p["value"], [test.p_value for test in wanted.values()], 1e-6)
    table, keys = study.run(), ["clusters", "test", "target"]
    rates = rows[rows["test"] != ""].groupby(keys)["value"].agg(lambda p: (p <= 0.05).mean())
    tests = table[table["test"] != ""].set_index(keys)
    close(tests["value"], rates[tests.index])
    assert set(tests.xs("arm = 0", level="target")["metric"]) == {"size"}


def test_a_wedge_permutes_whole_sequences_and_has_effects():
    effects = {
        name: geejax.effect("arm", average=name, period="period") for name in ("person", "cell")
    }
    analysis = Analysis(
        formula="~ C(period) + arm", estimands=effects, test=["wald", geejax.permutation()]
    )
    study = Study(WEDGE, analysis, reps=3)
    rows, fit = (
        study.replicates(intervals=True).query("replicate == 2"),
        single(study, "y ~ C(period) + arm"),
    )
    p = rows.query("metric == 'p_value' and target == 'arm = 0'")
    assert p["test"].tolist() == ["wald", "permutation"]
    close(
        p["value"], [fit.wald("arm").p_value, fit.permutation_test("arm", period="period").p_value]
    )
    for name in effects:
        found = rows[rows["target"].str.startswith(name)].set_index("metric")["value"]
        assert "truth" not in found  # the effect changes with the time on treatment
        close(found, fit.effect("arm", average=name, period="period").iloc[0][found.index])


def test_a_ratio_of_totals_with_dropout_and_a_stated_truth():
    coef, truth = {"Intercept": 0, "arm": 0.4}, {"rr": 1.2}
    design = Design(
        clusters=8, size=3, family="binomial", trials=9, dropout=0.2, coef=coef, truth=truth
    )
    study = Study(design, Analysis(estimands={"rr": geejax.effect(kind="ratio")}), reps=3)
    rows = study.replicates(intervals=True).query("replicate == 2 and target in ['rr', 'rr = 1']")
    wanted = (
        single(study, "y ~ arm", family="binomial", trials="trials")
        .effect("arm", kind="ratio")
        .iloc[0]
    )
    covered = wanted["conf_low"] < 1.2 < wanted["conf_high"]
    close(
        rows["value"],
        [{**wanted, "truth": 1.2, "covered": covered}[name] for name in rows["metric"]],
        1e-6,
    )


def own_variance(pieces):
    return pieces.influence.T @ pieces.influence


def own_degrees(pieces, contrast):
    return 2 + abs(contrast).sum() * (pieces.y**2).sum()


def test_an_estimators_own_degrees_of_freedom():
    cov = geejax.Covariance(own_variance, df=own_degrees)
    study = Study(TRIAL, Analysis(cov=cov, df="own", estimands={"twice": "2*x"}), reps=3)
    fit, squares = (
        single(study, "y ~ arm + x", cov=cov, df="own"),
        (study.draw(0, 2)["y"] ** 2).sum(),
    )
    close(fit.tidy(part="all")["df"], [2 + squares] * 4)
    rows = study.replicates(intervals=True).query("clusters == 6 and replicate == 2")
    close(rows.query("metric == 'df'")["value"], 2 + squares * np.array([1, 1, 1, 2]))
    close(rows.query("target == 'x = 0'")["value"], [fit.wald("x").p_value])
    with pytest.raises(GeeError, match="md has no degrees of freedom of its own"):
        fit.tidy("md")
    with pytest.raises(GeeError, match="The df of 'own_variance' failed"):
        fit.tidy(geejax.Covariance(own_variance, df=lambda pieces: 3))
    with pytest.warns(geejax.GeeWarning, match="not positive"):
        fit.tidy(geejax.Covariance(own_variance, df=lambda pieces, contrast: -1))


@pytest.mark.parametrize(
    ("message", "options"),
    [
        ("pass the object geejax.wild", {"test": "wild"}),
        ("a name= for each", {"test": [geejax.wild(), geejax.wild(reps=9)]}),
        ("must be one number", {"estimands": {"both": "arm, x"}}),
        ("name of a parameter", {"estimands": {"arm": "2*arm"}}),
        ("needs a hypothesis such as 'arm = 0'", {"hypotheses": "x", "test": geejax.permutation()}),
        ("compares 2 treatments", {"estimands": {"e": geejax.effect("x")}}),
    ],
)
def test_refusals(message, options):
    with pytest.raises(GeeError, match=message):
        Study(TRIAL, Analysis(**options), reps=3).run()


def test_an_effect_is_refused_if_time_on_treatment_would_take_a_share_of_it():
    effect = geejax.effect("arm", period="period")
    analysis = Analysis(formula="~ C(period) + C(since)", estimands={"e": effect})
    with pytest.raises(GeeError, match="since, which follows from arm"):
        Study(WEDGE, analysis, reps=2).run()
