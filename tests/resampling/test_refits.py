"""Jackknives and the bootstrap equal fits to the clusters that they keep."""

import dense
import numpy as np
import pandas as pd
import pytest
from dense.trials import Trial, matrix
from helpers import TERMS, close, fit, linear
from hypothesis import given
from hypothesis import strategies as st
from samples.categories import GRADES, ID, graded
from samples.dropout import (
    DROPOUT,
    dense_dropout,
    fit_dropout,
)
from samples.trials import GAPPY, WEDGE_TERMS, fit_trial

import geejax
from geejax.resampling.schemes import TABLE_DRAWS, Bootstrap


def test_deletions_equal_refits_without_the_cluster(trial):
    found = fit(trial, "y ~ arm + x")
    rest = [fit(trial[trial["id"] != own], "y ~ arm + x") for own in sorted(set(trial["id"]))]
    deleted, k = np.array([own.coef for own in rest]), len(rest)
    close(found.refits(part="all"), [dense.parameters(own) for own in rest])
    shifts = deleted - found.coef.to_numpy()
    close(found.vcov("paik"), (k - 3) / k * shifts.T @ shifts)
    close(found.vcov("jackknife"), (k - 1) * np.cov(deleted.T, bias=True))
    close(found.jackknife_coef(), found.coef - (k - 1) / k * shifts.sum(0))
    own = found.blocks(by_cluster=True)["A"]
    weight = np.linalg.det(own.sum(0) - own)
    close(found.vcov("jackknife-weighted"), (k - 1) * np.cov(deleted.T, bias=True, aweights=weight))


def test_a_deletion_with_no_valid_root_is_shrunk_and_named(visits):
    found, ids = linear(visits, corr="unstructured"), sorted(set(visits["id"]))
    with pytest.warns(geejax.GeeWarning, match=rf"1 of 50 deletions \(cluster {ids[18]}\)"):
        errors = found.se("fij", "all")
    deleted, theta = found.refits(part="all"), dense.parameters(found)
    for own in ids[10:25]:
        model = dense.Model(
            dense.clusters(visits[visits["id"] != own], "score", TERMS), corr="unstructured"
        )
        assert (
            model.residual(deleted.loc[own].to_numpy())[: 5 if own == ids[18] else None].max()
            < 1e-7
        )
    close(errors, np.sqrt(39 / 50 * ((deleted - theta) ** 2).sum()))


def test_failed_refits_are_counted_and_named(trial):
    trial.loc[trial["arm"] == 1, "y"] = 0
    lone = trial.loc[trial["arm"] == 1, "id"].iloc[0]
    trial.loc[(trial["id"] == lone) & (trial["t"] == 1), "y"] = 1
    with pytest.warns(geejax.GeeWarning, match=rf"failed in 1 of 18 deletions \(cluster {lone}\)"):
        found = fit(trial, "y ~ arm + x", cov="jackknife")
    assert list(found.refits().dropna().index.symmetric_difference(trial["id"].unique())) == [lone]
    shifts = found.refits().dropna() - found.coef
    with pytest.warns(geejax.GeeWarning, match="uses the others"):
        close(found.vcov("paik"), 15 / 18 * 18 / 17 * shifts.T @ shifts)


def test_a_bootstrap_draw_equals_a_fit_to_the_resampled_clusters(trial):
    cov, found = geejax.bootstrap(reps=40, seed=3), linear(trial, "score ~ arm + x")
    clusters = [own for _, own in trial.groupby("id")]
    chosen = np.random.default_rng([3, 0]).integers(18, size=18)
    resampled = pd.concat([clusters[j].assign(id=new) for new, j in enumerate(chosen)])
    close(found.refits(cov).iloc[0], linear(resampled, "score ~ arm + x").coef)
    close(found.vcov(cov), found.refits(cov).cov())


def test_jackknife_refits_are_fits_without_the_cluster():
    whole = fit_trial("proportional_decay")
    without = Trial(GAPPY.query("cluster != 3"), "score", WEDGE_TERMS, "proportional_decay")
    assert without.imbalance(whole.refits("fij", "all").loc[3].to_numpy()).max() < 1e-7
    own = GAPPY.query("cluster == 2")
    wanted = matrix("proportional_decay", whole.corr_coef.to_numpy(), own)
    close(whole.working_correlation(2), wanted)


def test_a_jackknife_fits_the_dropout_model_again():
    theta = fit_dropout().refits("fij", "all").loc[3].to_numpy()
    assert dense_dropout(DROPOUT.query("cluster != 3")).imbalance(theta).max() < 1e-7


def test_a_jackknife_estimates_the_association_again():
    fit = graded()
    without = graded(GRADES[ID != 2])
    close(fit.refits(part="all").loc[2], [*without.coef, *without.corr_coef], 1e-6)


@given(seed=st.integers(0, 2**32), slots=st.sampled_from([3, 40, 3000]))
def test_bootstrap_frequencies_are_those_of_one_generator_for_each_draw(seed, slots):
    """Seeded results are a promise, so the tables must hold what this loop makes."""
    rng = np.random.default_rng(seed)
    exists = (rng.random((2, slots)) < 0.8)[rng.integers(2, size=12)] | (np.arange(slots) == 1)
    draws = rng.integers(500, 530, size=12)
    for own, draw, found in zip(
        exists, draws, Bootstrap(530, seed).resamples(exists, draws), strict=True
    ):
        chosen = np.random.default_rng([seed, draw]).integers(own.sum(), size=own.sum())
        assert list(found[own]) == list(np.bincount(chosen, minlength=own.sum()))
        assert not found[~own].any()


def test_replicates_share_their_bootstrap_generators(monkeypatch):
    made, make = [], np.random.default_rng
    monkeypatch.setattr(np.random, "default_rng", lambda seed: made.append(seed) or make(seed))
    Bootstrap(200, 987).resamples(np.ones((100 * 200, 7), bool), np.tile(np.arange(200), 100))
    assert 200 <= len(made) <= TABLE_DRAWS
