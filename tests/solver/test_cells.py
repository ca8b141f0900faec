"""Rows that differ only in their outcomes are fitted as cells, with the answers of the rows."""

import numpy as np
import pandas as pd
import pytest
from dense import trials as dense
from helpers import close
from hypothesis import given
from hypothesis import strategies as st

import geejax
from geejax import Analysis, Design, Study
from geejax.solver import cells

NESTED, DECAY = geejax.nested("period"), geejax.decay("period")
COVS = ["model", "robust", "md", "kc", "fg", "mbn", "j1s", "jackknife"]


def trial(seed=0, people=20):
    """Eight clusters with unequal cells, of which one is empty, in no order."""
    rng = np.random.default_rng(seed)
    cluster, period = np.indices((8, 3)).reshape(2, -1)
    cell = np.repeat(
        np.arange(24), rng.integers(people // 2, people + 1, 24) * (np.arange(24) != 4)
    )
    arm = 1.0 * (period > cluster % 3)
    level = (0.4 * rng.normal(size=8)[cluster] + 0.3 * rng.normal(size=24) + 0.3 * arm)[cell]
    columns = {"cluster": cluster, "period": period, "arm": arm, "w": 1.0 + cluster % 3}
    data = pd.DataFrame({name: values[cell] for name, values in columns.items()})
    data["score"] = 1e4 + level + rng.normal(size=len(cell))
    data["event"] = 1.0 * (data["score"] > 1e4)
    data["visits"] = rng.poisson(np.exp(level) * rng.gamma(2, 1, len(cell)))
    return data.sample(frac=1, random_state=seed)


def fit(outcome, data, **options):
    return geejax.gee(f"{outcome} ~ period + arm", data, groups="cluster", tol=1e-11, **options)


def places(fitted):
    return fitted._solved.problem.by_cell.data.blocks[0].y.shape[2]


def answers(fitted, covs):
    df = fitted.tidy(cov="kc", df="satterthwaite")["df"]
    errors = [fitted.se(cov) for cov in covs]
    return np.hstack([fitted.coef, fitted.corr_coef, fitted.se("md", "all"), df, *errors])


@pytest.mark.parametrize(
    "outcome, options, covs",
    [
        ("event", {"family": "binomial", "corr": NESTED, "moments": "maee"}, COVS),
        ("event", {"family": "binomial", "corr": "exchangeable", "corr_variance": "prentice"}, []),
        ("event", {"family": "binomial", "corr": "exchangeable", "penalty": "firth"}, []),
        ("score", {"corr": DECAY, "sampling_weights": "w", "weights": "w"}, ["model"]),
        ("visits", {"family": "negative-binomial", "corr": "exchangeable", "exposure": "w"}, []),
    ],
)
def test_a_fit_to_cells_is_the_fit_to_rows(outcome, options, covs, monkeypatch):
    options = options | {"cov": ["kc", *covs]}
    reduced = fit(outcome, trial(), **options)
    assert places(reduced) == 3
    found = answers(reduced, covs)
    monkeypatch.setattr(cells, "find", lambda *_: None)
    by_row = fit(outcome, trial(), **options)
    assert places(by_row) > 40
    close(found, answers(by_row, covs))


@given(st.integers(0, 10**6))
def test_cells_solve_the_dense_equations(seed):
    data = trial(seed).assign(score=lambda rows: rows["score"] - 1e4)
    fitted = fit("score", data, corr=NESTED)
    assert places(fitted) == 3
    score = 0
    for _, rows in data.groupby("cluster"):
        x = np.c_[np.ones(len(rows)), rows[["period", "arm"]]]
        matrix = dense.matrix("nested", fitted.corr_coef.to_numpy(), rows)
        score += x.T @ np.linalg.solve(matrix, rows["score"] - x @ fitted.coef)
    close(score, 0, atol=1e-6)


def test_maee_keeps_the_rows_where_cells_are_not_neighbours():
    """Under an exchangeable correlation its pairs are in the order of the rows."""
    options = {"corr": "exchangeable", "moments": "maee"}
    assert places(fit("score", trial(), **options)) > 40
    assert places(fit("score", trial().sort_values("period"), **options)) == 3


def test_a_batch_has_each_replicate_s_own_counts_and_finds_an_invalid_row(monkeypatch):
    rng = np.random.default_rng(0)
    x = np.stack(np.broadcast_arrays(1.0, np.arange(12)[:, None] % 2, np.arange(32) % 2), -1)
    y = 1.0 * (rng.normal(size=(6, 12, 1)) + 2 * rng.normal(size=(6, 12, 32)) > 0)
    mask = rng.random(y.shape) < 0.8
    y[~mask], y[3, 0, mask[3, 0].argmax()] = np.nan, 2

    def batch():
        with pytest.warns(geejax.GeeWarning):
            return geejax.fit_batch(y, x, mask, family="binomial", corr="exchangeable", cov="md")

    reduced = batch()
    assert places(reduced) == 2 and reduced.status[3] == "invalid-data"
    monkeypatch.setattr(cells, "find", lambda *_: None)
    close(*(np.delete(np.c_[one.coef, one.se()], 3, 0) for one in (reduced, batch())))


@pytest.mark.parametrize("cov", [["md", "fij"], ["md", "pan"]])
def test_a_calibration_draws_rows_and_fits_cells(cov, monkeypatch):
    def sizes():
        fitted = fit("event", trial(), family="binomial", corr=NESTED)
        return fitted.calibrate("arm", reps=60, cov=cov, df="k-p", alpha=0.5)["size"]

    found = sizes()
    monkeypatch.setattr(cells, "find", lambda *_: None)
    close(found, sizes())


OF_CLUSTER, PERIODS = {"covariates": {"x": "normal per cluster"}}, {"periods": 4, "size": 5}


@pytest.mark.parametrize(
    "design, analysis",
    [
        ({**PERIODS, "cohort": True, "dropout": 0.2}, {"corr": NESTED, "moments": "maee"}),
        ({**OF_CLUSTER, "size_cv": 0.5}, {"formula": "~ center(x)"}),
        ({**OF_CLUSTER, **PERIODS}, {"formula": "~ I(x * (period + 1))"}),
        (
            {**PERIODS, "cohort": True, "dropout": 0.3},
            {"corr": "independence", "sampling_weights": np.linspace(1, 2, 8)[:, None]},
        ),
        (PERIODS, {"corr": NESTED, "weights": np.repeat([0.0, 1, 1, 1], 5)}),
        (
            {**PERIODS, "schedule": "stepped-wedge", "family": "binomial"},
            {"formula": "~ period + arm", "cov": ["robust", "cr2"], "df": "satterthwaite"},
        ),
    ],
)
def test_a_study_of_cells_is_that_of_rows(design, analysis, monkeypatch):
    design = Design(clusters=8, rho=0.1, coef={"Intercept": 0, "arm": 0}, **{"size": 16, **design})
    study = Study(design, Analysis(**{"corr": "exchangeable", "cov": "md", **analysis}), reps=6)
    find, found = cells.find, []
    monkeypatch.setattr(cells, "find", lambda *a: found.append(find(*a)) or found[-1])
    table = study.replicates()
    assert any(found)
    monkeypatch.setattr(cells, "find", lambda *_: None)
    close(table["value"], study.replicates()["value"], 1e-6)


@pytest.mark.filterwarnings("ignore::geejax.GeeWarning")
def test_odds_ratios_and_a_fit_that_stops_early_keep_their_rows():
    by_odds = fit("event", trial(), family="binomial", association="odds-ratio")
    close(by_odds.coef, fit("event", trial(), family="binomial").coef)
    assert places(fit("visits", trial(), family="poisson", max_iter=1)) > 40


def test_large_clusters_in_several_tiles_keep_their_order(monkeypatch):
    data = trial(people=9000).sort_values(["cluster", "period"])
    reduced = fit("score", data, corr=NESTED, cov=["md", "j1s"])
    tiles = [
        problem.data.blocks[0].y.shape[1]
        for problem in (reduced._solved.problem, reduced._solved.problem.by_cell)
    ]
    assert tiles[0] > tiles[1] == 1
    found = np.r_[reduced.se("md"), reduced.se("j1s")]
    monkeypatch.setattr(cells, "find", lambda *_: None)
    by_row = fit("score", data, corr=NESTED, cov=["md", "j1s"])
    close(found, np.r_[by_row.se("md"), by_row.se("j1s")])


def test_an_ordinal_outcome_keeps_its_rows():
    data = trial().assign(grade=lambda rows: rows["visits"].clip(upper=2))
    assert places(fit("grade", data, family="ordinal")) > 40
