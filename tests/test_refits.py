"""Jackknives, the bootstrap, and the tools for research on estimators."""

import dense
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import BINARY, TERMS, as_frame, close, fit, linear, stack

import geejax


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


def test_a_bootstrap_draw_equals_a_fit_to_the_resampled_clusters(trial):
    cov, found = geejax.bootstrap(reps=40, seed=3), linear(trial, "score ~ arm + x")
    clusters = [own for _, own in trial.groupby("id")]
    chosen = np.random.default_rng([3, 0]).integers(18, size=18)
    resampled = pd.concat([clusters[j].assign(id=new) for new, j in enumerate(chosen)])
    close(found.refits(cov).iloc[0], linear(resampled, "score ~ arm + x").coef)
    close(found.vcov(cov), found.refits(cov).cov())


def by_lapack(pieces):
    rest = pieces.information.sum(0)[None] - pieces.information
    shifts = jnp.linalg.solve(rest, pieces.scores[..., None])[..., 0]
    return shifts.T @ shifts


def test_a_users_estimator_goes_wherever_a_name_does():
    y, x = stack(40)
    batch = geejax.fit_batch(y, x, **BINARY, cov=[by_lapack, "md"])
    close(batch.vcov("by_lapack"), batch.vcov("md"))
    single = fit(as_frame(y[0], x), "y ~ arm + x")
    close(single.se(by_lapack, "all"), single.se("md", "all"))
    spread = geejax.Covariance(
        lambda p: jnp.cov(p.refits.T, aweights=p.refit_ok * 1.0, bias=True) * 19, refits="delete"
    )
    close(single.vcov(spread), single.vcov("jackknife"))
    with pytest.raises(geejax.GeeError, match="returned shape"):
        single.se(lambda pieces: pieces.scores)


def test_the_checker_finds_a_slip(trial):
    def block_d(c, swap):
        e, slope = (c.y - c.mean) / np.sqrt(c.scale), -c.x / np.sqrt(c.scale)[:, None]
        j, k = np.triu_indices(len(e), 1)
        return e[j if swap else k] @ slope[j] + e[k if swap else j] @ slope[k]

    found = linear(trial, "score ~ arm + x")
    assert geejax.check_jacobian(found, "D", lambda c: block_d(c, False))
    wrong = geejax.check_jacobian(found, "D", lambda c: block_d(c, True))
    assert not wrong and list(wrong.table["agrees"]) == [True, True, False] and "x" in str(wrong)


def test_derivatives_of_the_array_fit():
    y, x = stack(2)
    single = fit(as_frame(y[0], x), "y ~ arm + x")

    def coef(y, weights):
        return geejax.fit_arrays(y, x, cluster_weights=weights, **BINARY, tol=1e-11).coef

    with pytest.raises(geejax.GeeError, match="enable_x64"):
        coef(y[0], None)
    with jax.enable_x64():
        by_y, by_weight = map(np.asarray, jax.jit(jax.jacrev(coef, (0, 1)))(y[0], np.ones(20)))
        close(jax.vmap(coef, (0, None))(y, None)[0], single.coef)
    close(by_weight @ by_weight.T, single.vcov("robust-observed"))
    y[0, 3, 2] = abs(y[0, 3, 2] - 1e-6)
    moved = fit(as_frame(y[0], x), "y ~ arm + x").coef - single.coef
    close(moved * (1e6 if y[0, 3, 2] < 0.5 else -1e6), by_y[:, 3, 2], 1e-3)
