"""Inequalities as null hypotheses, and K less a number as degrees of freedom, at every door."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import BINARY, close, fit, linear, stack
from scipy import stats

import geejax
from geejax import Analysis, Design, GeeError, Study


@pytest.mark.parametrize("value", [-0.5, 0.2, 2.0])
def test_a_one_sided_p_value_is_a_tail_of_t(visits, value):
    found = fit(visits, cov="md", df="k-2")
    t = (found.coef["arm"] - value) / found.se()["arm"]
    for text in (f"arm >= {value}", f"{value} ≤ arm", f"-2*arm<={-2 * value}"):
        close(found.wald(text).p_value, stats.t.cdf(t, 48))
        close(found.combination(text)["p_value"], stats.t.cdf(t, 48))
    above = found.wald(f"arm <= {value}", df="normal")
    close([above.p_value, above.statistic, above.sign], [stats.norm.sf(t), t * t, np.sign(t)])
    assert repr(above).startswith(f"chi2(1) = {t * t:.4g}, one-sided p = ")
    both = found.score_test(f"arm = {value}").p_value
    close(found.score_test(f"arm <= {value}").p_value, both / 2 if t > 0 else 1 - both / 2)


def test_a_batch_has_each_replicates_side():
    batch = geejax.fit_batch(*stack(30), **BINARY, df="k-1")
    t = (batch.coef[:, 1] - 0.1) / batch.se()[:, 1]
    assert t.min() < 0 < t.max()
    close(batch.wald("x1 >= 0.1").p_value, stats.t.cdf(t, 19))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("arm > 0", "null hypothesis"),
        ("arm != 0", "null hypothesis"),
        ("arm >= 0, x = 0", "states 2 conditions"),
        ("-1 <= arm <= 1", "equivalence"),
        ("C(t) >= 0", "one inequality"),
    ],
)
def test_only_one_weak_inequality_is_a_hypothesis(visits, text, cause):
    with pytest.raises(GeeError, match=cause):
        linear(visits, "score ~ arm + x + C(t)").wald(text)


def test_k_less_a_number_must_be_positive(visits):
    found = fit(visits)
    assert list(found.tidy(df="k-49")["df"]) == [1] * 4
    for df, cause in {"k-50": "more clusters than 50", "k-1.5": "Unknown df"}.items():
        with pytest.raises(GeeError, match=cause):
            found.tidy(df=df)


@pytest.mark.parametrize("alpha", [0.05, 0.7])
def test_a_study_rejects_on_the_alternatives_side(alpha):
    design = Design(clusters=10, size=4, rho=0.2, coef={"Intercept": 0, "arm": 0.5})
    tests = ["arm <= 0.2", "arm >= 0.2", "arm = 0.2"]
    analysis = Analysis(cov="md", df=["k-2", "satterthwaite"], hypotheses=tests, alpha=alpha)
    study = Study(design, analysis, reps=200)
    items, table = study.replicates(), study.run()
    estimate, error = (
        items.query(f"target == 'arm' and metric == '{name}'")["value"].to_numpy()
        for name in ("estimate", "std_error")
    )
    above = stats.t.sf((estimate - 0.2) / error, 8)  # equal arms have Satterthwaite's 8 too
    wanted = [above, 1 - above, 2 * np.minimum(above, 1 - above)]
    for test, p, metric in zip(tests, wanted, ["power", "size", "power"], strict=True):
        close(items[items["target"] == test]["value"].to_numpy().reshape(2, -1), [p, p], 1e-6)
        rows = table[table["target"] == test]
        close(rows["value"], [(p < alpha).mean()] * 2)
        assert set(rows["metric"]) == {metric}


def test_the_power_of_a_non_inferiority_trial():
    design = Design(clusters=20, size=20, rho=0.05, coef={"Intercept": 0, "arm": 0})
    analysis = Analysis(df=["normal", "k-2"], hypotheses=["arm >= 0.3", "arm <= 0.3"], alpha=0.025)
    error = np.sqrt(4 * (1 + 19 * 0.05) / 400)
    wanted = [
        t.cdf(side * 0.3 / error - t.ppf(0.975))
        for side in (1, -1)
        for t in (stats.norm(), stats.t(18))
    ]
    close(Study(design, analysis).analytic_power()["power"], wanted)
    needed = Study(design, replace(analysis, df="normal")).clusters_needed(method="analytic")
    exact = 20 * (error * stats.norm.ppf([0.975, 0.8]).sum() / 0.3) ** 2
    assert needed.clusters == 2 * np.ceil(exact / 2)


def test_the_two_sides_of_a_calibration_add_up(visits):
    found, options = fit(visits), {"reps": 300, "cov": "md", "df": "k-2"}
    below, above = (found.calibrate(f"arm {side} 0", **options) for side in (">=", "<="))
    close(below["size"] + above["size"], found.calibrate("arm", alpha=0.1, **options)["size"])
    assert 0.01 < below["size"].item() < 0.1
