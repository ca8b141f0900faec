"""A study fits what `gee` would fit to its draws, and knows the true values by their meaning."""

import numpy as np
import pandas as pd
import pytest
from helpers import close, drawn

import geejax
from geejax import Analysis, Design, GeeError, Study
from geejax.simulation.analysis.bound import BoundAnalysis
from geejax.simulation.analysis.regressors import evaluate
from geejax.simulation.design.grid import settings
from geejax.simulation.design.padded import PaddedSetting
from geejax.simulation.study import labels

RANDOM = Design(
    clusters=16,
    size=4,
    rho=0.3,
    dropout=0.15,
    coef={"Intercept": 0.5, "arm": 0, "time": 0.2, "x": 0.3},
    covariates={"x": "uniform(1, 3)", "z": "bernoulli(0.5)", "days": "uniform(1, 2)"},
)


def frame(design, replicate):
    draws = drawn(design, replicate + 1)
    cluster, time = np.divmod(np.arange(draws.y.shape[1]), 4)
    columns = {name: values[replicate] for name, values in draws.covariates.items()}
    data = pd.DataFrame({"id": cluster, "time": time, "arm": cluster % 2, **columns})
    return data.assign(y=draws.y[replicate]).astype({"z": int})[draws.mask[replicate]]


def test_a_formula_of_drawn_covariates_has_the_columns_and_names_of_gee():
    terms = "~ arm * C(z) + C(time) + center(x) + np.log(x):arm + I(x > 2) + offset(days / 2)"
    options = {"corr": "ar1", "scale": "~ x", "scale_link": "log", "weights": "days", "cov": "md"}
    rows = Study(RANDOM, Analysis(formula=terms, **options), reps=2).replicates()
    fit = geejax.gee(f"y {terms}", frame(RANDOM, 1), groups="id", time="time", **options)
    found = rows[rows["replicate"] == 1].set_index(["metric", "target"])["value"].sort_index()
    close(found["estimate"][fit.coef.index], fit.coef, 1e-6)
    close(found["std_error"][fit.coef.index], fit.se(), 1e-6)
    close(found["p_value"]["C(time) = 0"], fit.wald("C(time)").p_value, 1e-6)


def truths(design, **analysis):
    """Each coefficient's true value, and what each test's rejection rate is called."""
    (setting,) = settings(design)
    (working,) = BoundAnalysis(Analysis(**analysis), PaddedSetting(setting, 0)).estimands
    coef = dict(zip(working.parameters, working.truth, strict=True))
    return coef, {test.label: test.metric for test in working.tests}


def test_terms_are_matched_by_meaning():
    design = Design(clusters=10, size=3, coef={"arm": 0, "time": 0.2, "arm:time": 0.3})
    coef, tests = truths(
        design, terms=["arm", "time", "time : arm"], hypotheses=["arm", "arm:time"]
    )
    assert coef["time : arm"] == 0.3 and tests == {"arm": "size", "arm:time": "power"}
    coef, tests = truths(design, formula="~ C(time) * arm")
    close(list(coef.values()), [0, 0.2, 0.4, 0, 0.3, 0.6])
    assert tests == {"C(time) = 0": "power", "arm = 0": "size", "C(time):arm = 0": "power"}


def test_what_the_design_does_not_state_has_no_true_value():
    design = Design(clusters=10, size=3, coef={"arm": 0, "arm:time": 0.3})
    assert truths(design, terms=["Intercept", "arm"])[1] == {"arm = 0": "rejection"}
    coef, _ = truths(RANDOM, formula="~ arm + time + center(x)")
    close([coef[name] for name in ("arm", "time", "center(x)")], [0, 0.2, 0.3])
    assert np.isnan(coef["Intercept"])
    assert truths(RANDOM, formula="~ arm + time + I(x > 2)")[1]["I(x > 2) = 0"] == "rejection"


@pytest.mark.parametrize(
    "analysis, words",
    [
        ({"formula": "~ bs(x, df=4)"}, "drawn in each replicate.*generate"),
        ({"formula": "np.log(y) ~ arm"}, "as it is drawn.*generate"),
        ({"time": "x"}, "drawn anew"),
        ({"corr": geejax.nested("z")}, "drawn anew"),
        ({"exposure": "dayz", "link": "log"}, "mean 'days'"),
        ({"formula": "~ arm", "terms": ["arm"]}, "not both"),
    ],
)
def test_refusals_name_the_cause(analysis, words):
    with pytest.raises(GeeError, match=words):
        Study(RANDOM, Analysis(**analysis), reps=2).run()


def test_sample_draws_from_the_key_inside_generate():
    def generate(key, clusters, size, seed=None):
        mean, corr = np.zeros((clusters, size)), 0.5 + 0.5 * np.eye(size)
        return {"y": geejax.sample("gaussian", mean, corr, seed=key if seed is None else seed)[0]}

    y = drawn(Design(clusters=4, size=2, coef={"arm": 0}, generate=generate), 4000).y
    close(np.cov(y.T), np.kron(np.eye(4), 0.5 + 0.5 * np.eye(2)), 0, 0.08)
    with pytest.raises(GeeError, match="generate.*seed=key"):
        drawn(Design(clusters=4, size=2, coef={"arm": 0}, generate=lambda *a: generate(*a, 1)), 1)


def test_settings_can_be_told_apart():
    def labels_of(*designs):
        return labels.of(designs, [s for own in designs for s in settings(own)])

    common = {"clusters": 20, "coef": {"arm": 0}}
    matrices = [r + (1 - r) * np.eye(6) for r in (0.1, 0.7)]
    shares = Design(size=[{2: 0.9, 6: 0.1}, {2: 0.5, 6: 0.5}], **common)
    assert list(labels_of(shares)["size"]) == ["2 (90%)/6 (10%)", "2 (50%)/6 (50%)"]
    assert list(labels_of(Design(size=6, corr=matrices, **common))["true_corr"]) == [
        "matrix 1",
        "matrix 2",
    ]
    spreads = [Design(size=6, covariates={"x": f"normal(0, {sd})"}, **common) for sd in (1, 2)]
    assert list(labels_of(*spreads)["setting"]) == [1, 2]
    assert list(labels_of(Design(size={2: 0.9, 6: 0.1}, **common))["size"]) == ["2/6"]


def test_a_base_and_joined_conditions_of_drawn_covariates():
    x, live = np.array([[0.5, 2, 8]]), np.ones((1, 3), bool)
    close(evaluate("log(x, 2)", {"x": x}, live), [[-1, 1, 3]])
    close(evaluate("I((x > 1) & (x < 3) | (x < 1))", {"x": x}, live), [[1, 1, 0]])


def test_an_analysiss_offset_is_taken_from_the_true_values():
    design = Design(clusters=10, size=3, family="poisson", coef={"Intercept": 1, "time": 0.5})
    coef, tests = truths(design, formula="~ time + offset(time / 2)", exposure=2.0)
    close(list(coef.values()), [1 - np.log(2), 0])
    assert tests == {"time = 0": "size"}


def test_a_factor_of_two_drawn_covariates_has_all_its_levels():
    covariates = dict.fromkeys("ab", "bernoulli(0.5)")
    design = Design(clusters=16, size=4, coef={"a": 1, "b": 1}, covariates=covariates)
    assert len(truths(design, formula="~ C(a + b)")[0]) == 3
