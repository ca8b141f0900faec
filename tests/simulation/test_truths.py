"""What a study takes as true, and how it labels its settings."""

import json

import jax
import numpy as np
import pytest
from helpers import close

import geejax
from geejax import Analysis, Design, GeeError, GeeWarning, Study


def by_metric(design, analysis, reps=3, **options):
    table = Study(design, analysis, reps=reps).run(**options)
    return table.set_index(["metric", "target"]).value


def truths(values):
    return (values["mean"] - values["bias"]).dropna().round(9).to_dict()


@pytest.mark.parametrize("levels", [("car", "bus", "walk"), (5, 7, 6)])
def test_another_baseline_has_its_own_estimates_and_truths(levels):
    a, b, c = levels
    coef = {f"Intercept[{b}]": 0.3, f"arm[{c}]": 1}
    design = Design(clusters=60, size=2, family=geejax.nominal(*levels), coef=coef)
    usual = by_metric(design, Analysis())["mean"]
    moved = by_metric(design, Analysis(family=geejax.nominal(c, b, a)))
    close(moved["mean", f"arm[{a}]"], -usual[f"arm[{c}]"])
    close(moved["mean", f"arm[{b}]"], usual[f"arm[{b}]"] - usual[f"arm[{c}]"])
    wanted = {f"Intercept[{b}]": 0.3, f"arm[{b}]": -1, f"Intercept[{a}]": 0, f"arm[{a}]": -1}
    assert truths(moved) == wanted


def test_reordered_ordinal_levels_are_read_by_name_and_have_no_truth():
    family = geejax.ordinal("low", "mid", "high")
    design = Design(clusters=60, size=2, family=family, cuts=[-1, 0.5], coef={"arm": 1})
    backward = by_metric(design, Analysis(family=geejax.ordinal("high", "mid", "low")))
    close(backward["mean", "arm"], -by_metric(design, Analysis())["mean", "arm"])
    assert "bias" not in backward
    with pytest.raises(GeeError, match="the same levels"):
        by_metric(design, Analysis(family=geejax.ordinal("low", "middle", "high")))


def omitting_x(family):
    coef = {"Intercept": 0, "arm": 1, "time": 0, "x": 0.5}
    design = Design(clusters=40, size=3, family=family, covariates={"x": "normal"}, coef=coef)
    hypotheses = ["arm = 0", "arm = 1", "time = 0"]
    return design, Analysis(terms=["Intercept", "arm", "time"], hypotheses=hypotheses)


def test_without_a_covariate_only_a_link_that_collapses_keeps_its_truths():
    linear, logistic = (by_metric(*omitting_x(family)) for family in ("gaussian", "binomial"))
    assert truths(linear) == {"Intercept": 0, "arm": 1, "time": 0}
    assert truths(logistic) == {"time": 0}
    tests = {("power", "arm = 0"), ("rejection", "arm = 1"), ("size", "time = 0")}
    assert tests <= set(logistic.index)


def test_an_older_checkpoint_with_other_truths_is_run_again(tmp_path):
    study, path = omitting_x("binomial"), tmp_path / "run.json"
    wanted = by_metric(*study, checkpoint=path)
    stored = json.loads(path.read_text())
    moments = stored["settings"][0]["moments"]
    label = next(label for label in moments if label.endswith('"arm", "mean"]'))
    moments[label.replace("mean", "bias")] = [3, moments[label][1] - 1, moments[label][2]]
    del stored["geejax"]
    path.write_text(json.dumps(stored))
    with pytest.warns(GeeWarning, match="run again"):
        assert by_metric(*study, checkpoint=path).equals(wanted)


def test_a_checkpoint_of_other_draws_is_refused(tmp_path):
    design, path = Design(clusters=10, size=4, coef={"arm": 0}), tmp_path / "run.json"
    Study(design, reps=2).run(checkpoint=path)
    with jax.threefry_partitionable(False), pytest.raises(GeeError, match="has other draws"):
        Study(design, reps=4).run(checkpoint=path)


def test_people_as_groups_count_their_own_visits():
    corr = {"corr": geejax.block_exchangeable("period", "person"), "corr_coef": [0, 0, 0.5]}
    design = Design(clusters=6, size=5, periods=3, cohort=True, coef={"arm": 0}, **corr)
    options = {"groups": ["cluster", "person"], "corr": "unstructured", "part": "corr"}
    by_position, by_period = (
        by_metric(design, Analysis(time=t, **options)) for t in (None, "period")
    )
    assert len(by_position["mean"]) == 3
    close(by_position["mean"], by_period["mean"])


def test_rho_labels_no_outcome_that_generate_gives():
    def generate(key, clusters, size):
        return {"y": jax.random.normal(key, (clusters, size))}

    design = Design(clusters=10, size=4, coef={"arm": 0}, rho=[0.01, 0.2], generate=generate)
    with pytest.warns(GeeWarning, match="rho and corr_coef have no effect"):
        table = Study(design, reps=2).run()
    assert table.rho.isna().all() and set(table.true_corr) == {"generate"}
    assert set(table.setting) == {1, 2}


def test_a_stepped_wedge_without_period_effects_warns():
    shared = {
        "clusters": 12,
        "size": 10,
        "periods": 4,
        "rho": 0.1,
        "coef": {"Intercept": 0, "arm": 0.3},
    }
    wedge = Design(schedule="stepped-wedge", **shared)
    with pytest.warns(GeeWarning, match="no period effects"):
        naive = Study(wedge, Analysis(corr="exchangeable")).analytic_power()
    usual = Analysis(corr="exchangeable", formula="~ C(period) + arm", hypotheses="arm")
    assert naive.power[0] > Study(wedge, usual).analytic_power().power[0] + 0.2
    assert len(Study(Design(schedule="crossover", **shared)).analytic_power()) == 1


def test_the_only_analysis_keeps_its_name():
    design = Design(clusters=10, size=4, coef={"arm": 0})
    assert set(Study(design, Analysis(name="mine"), reps=2).run().analysis) == {"mine"}


def test_whole_floats_are_the_same_study():
    def table(kind):
        design = Design(clusters=kind(10), size=kind(2), periods=kind(2), coef={"arm": 0})
        analysis = Analysis(max_iter=kind(50), cov=geejax.bootstrap(reps=kind(5), seed=kind(1)))
        return Study(design, analysis, reps=kind(2), seed=kind(1)).run()

    assert table(np.float64).equals(table(int))
