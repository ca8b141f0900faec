"""`fit_batch` gives each replicate its single fit, whatever becomes of the others."""

import jax
import numpy as np
import pandas as pd
import pytest
from dense.trials import STRUCTURES, Trial
from helpers import BINARY, as_frame, close, fit, quick_jit, stack
from hypothesis import given
from hypothesis import strategies as st
from samples.categories import graded
from samples.dropout import DROPOUT_TERMS, dropout_arrays, fit_dropout
from samples.trials import WEDGE_TERMS

import geejax
from geejax import GeeWarning

OPTIONS = {**BINARY, "tol": 1e-10}


@pytest.mark.parametrize(
    "corr", ["exchangeable", "ar1", "unstructured", geejax.pairs("1 + absdiff(t)")]
)
def test_a_large_batch_equals_its_single_fits(corr):
    """Large batches are compiled with other options than single fits, so this checks those too."""
    y, x = stack(300, 60, own_design=True)
    mask = np.random.default_rng(1).random(y.shape) < (1 if not isinstance(corr, str) else 0.85)
    covs = ["robust", "md", "gosho", *["westgate-burchett"] * (corr == "ar1")]
    options = {"family": "binomial", "corr": corr, "cov": covs, "tol": 1e-10}
    batch = geejax.fit_batch(
        np.where(mask, y, np.nan), np.where(mask[..., None], x, np.inf), mask, **options
    )
    for r in (0, 299):
        single = fit(as_frame(y[r], x[r], mask[r]), "y ~ arm + x", **options)
        close(batch.coef[r], single.coef)
        close(batch.corr_coef[r], single.corr_coef)
        for cov in options["cov"]:
            close(batch.vcov(cov)[r], single.vcov(cov))


@given(seed=st.integers(0, 1000), chunk=st.sampled_from([2, 16]))
def test_padding_and_chunk_size_change_nothing(seed, chunk):
    y, x = stack(5, seed=seed)
    base = geejax.fit_batch(y, x, **OPTIONS)
    y = np.pad(y, [(0, 0), (1, 2), (0, 1)], constant_values=np.nan)
    x = np.pad(x, [(1, 2), (0, 1), (0, 0)])
    padded = geejax.fit_batch(y, x, ~np.isnan(y[0]), **OPTIONS, chunk_size=chunk)
    close(padded.coef, base.coef)
    close(padded.se(), base.se())


def test_hopeless_replicates_among_100_000_harm_no_other():
    y, x = stack(100_000)
    clean = geejax.fit_batch(y[:8], x, **OPTIONS)
    y[1], y[2], y[3, 0, 0], y[4, 0, 0] = x[..., 1], 0, np.nan, 7
    with pytest.warns(geejax.GeeWarning, match="did not converge"):
        batch = geejax.fit_batch(y, x, **OPTIONS)
    assert list(batch.status[1:5]) == ["separated", "separated", "invalid-data", "invalid-data"]
    assert np.isnan(batch.coef[1:5]).all() and batch.converged.sum() > 99_990
    close(batch.se()[[0, 5, 6, 7]], clean.se()[[0, 5, 6, 7]])


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_collinear_or_infinite_design_fails_alone():
    y, x = stack(4, own_design=True)
    x[1, ..., 2], x[2, 0, 0, 2] = x[1, ..., 1], np.inf
    with pytest.warns(geejax.GeeWarning):
        batch = geejax.fit_batch(y, x, **OPTIONS)
    assert list(batch.status) == ["converged", "singular", "invalid-data", "converged"]
    assert list(np.isfinite(batch.score_test("x1").statistic)) == [True, False, False, True]


@pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::geejax.GeeWarning")
def test_score_tests_of_failed_replicates_leak_no_warning():
    y, x = stack(4)
    y[1], y[2], y[3, 0, 0] = x[..., 1], 0, np.nan
    for hypothesis in ("x1", "x2", "x1, x2"):
        p = geejax.fit_batch(y, x, **OPTIONS).score_test(hypothesis).p_value
        assert np.isfinite(p[0]) and np.isnan(p[2:]).all()


def test_a_batch_flags_a_cluster_with_leverage_one():
    y, x = stack(4, own_design=True)
    x[1, np.arange(20) != 7, :, 2] = 0
    with pytest.warns(geejax.GeeWarning, match="Cluster 7 has leverage 1"):
        geejax.fit_batch(y + x[..., 2], x[1], corr="exchangeable")
    with pytest.warns(geejax.GeeWarning, match="1 of 4 replicates a cluster has leverage 1"):
        batch = geejax.fit_batch(y, x, corr="exchangeable")
    with pytest.warns(geejax.GeeWarning, match="md standard errors are undefined.* 1 of 4"):
        assert list(np.isnan(batch.se("md")).any(1)) == [False, True, False, False]


def test_options_tests_and_refits_equal_those_of_a_single_fit():
    y, x = stack(3, 30)
    rng = np.random.default_rng(0)
    arrays = {"offset": rng.normal(size=(30, 4)) / 5, "weights": rng.uniform(1, 2, (3, 30, 4))}
    arrays["sampling_weights"] = rng.uniform(1, 3, 30)
    batch = geejax.fit_batch(y, x, **OPTIONS, **arrays, names=["Intercept", "arm", "x"])
    rows = {"offset": arrays["offset"].ravel(), "weights": arrays["weights"][2].ravel()}
    single = fit(
        as_frame(y[2], x),
        "y ~ arm + x",
        **rows,
        sampling_weights=arrays["sampling_weights"].repeat(4),
    )
    close(batch.se("fij", "all")[2], single.se("fij", "all"))
    close(batch.refits()[2], single.refits())
    close(batch.criteria().iloc[2], single.criteria())
    close(batch.wald("arm, x", df="k-p").p_value[2], single.wald("arm, x", df="k-p").p_value)
    close(batch.score_test("arm").statistic[2], single.score_test("arm").statistic)
    close(batch.tidy("kc", "satterthwaite")["df"][6:], single.tidy("kc", "satterthwaite")["df"])


@pytest.mark.parametrize(
    "change, words",
    [
        (lambda y, x: (y[0], x), "reps, clusters, size"),
        (lambda y, x: (y, x[1:]), "X has shape"),
        (lambda y, x: (y, x, np.ones((3, 3))), "mask has shape"),
        (lambda y, x: (y * 3, x), "trials="),
        (lambda y, x: (y, x[..., [0, 1, 1]]), "collinear"),
        (lambda y, x: (y.astype(str), x), "numbers"),
    ],
)
def test_bad_arrays(change, words):
    with pytest.raises(geejax.GeeError, match=words):
        geejax.fit_batch(*change(*stack(5)), **OPTIONS)


def test_masks_may_differ_between_replicates():
    rng = np.random.default_rng(0)
    cluster, period, person = np.indices((10, 3, 4)).reshape(3, 10, 12)
    x = np.stack([np.ones((10, 12)), period, period > cluster % 2, rng.normal(size=(10, 12))], -1)
    y = rng.normal(size=(3, 10, 12)) + np.tile(rng.normal(size=(3, 10, 4)), 3)
    mask = rng.random(y.shape) < 0.8
    mask[1, 0, :4] = mask[2, 3] = False
    columns = {"period": period[0], "person": person[0]}
    batch = geejax.fit_batch(
        y, x, mask, corr=STRUCTURES["proportional_decay"], columns=columns, tol=1e-10
    )
    for r, own in enumerate(mask):
        data = pd.DataFrame(x[own][:, 1:], columns=WEDGE_TERMS)
        data = data.assign(cluster=cluster[own], person=person[own], y=y[r][own])
        theta = np.concatenate([batch.coef[r], batch.scale_coef[r], batch.corr_coef[r]])
        assert Trial(data, "y", WEDGE_TERMS, "proportional_decay").imbalance(theta).max() < 1e-7


def test_a_batch_takes_a_formula_or_a_design_and_marks_a_return():
    y, x, options = dropout_arrays()
    returning, wanted = y.copy(), fit_dropout()
    returning[0, 1] = np.nan
    with pytest.warns(geejax.GeeWarning, match="1 invalid-data"):
        batch = geejax.fit_batch([y, returning], x, names=["one", *DROPOUT_TERMS], **options)
    design = np.stack([x[..., 0], np.roll(y, 1, 1), x[..., 1]], -1)
    for found in (batch, geejax.fit_batch(y[None], x, **options | {"dropout": design})):
        close(found.coef[0], wanted.coef)
        close(found.se()[0], wanted.se())
    with pytest.raises(geejax.GeeError, match="nobody may return"):
        geejax.fit_batch([returning] * 2, x, names=["one", *DROPOUT_TERMS], **options)
    with pytest.raises(geejax.GeeError, match="only as itself"):
        geejax.fit_batch([y], x, dropout="~ I(lag(y) > 5)")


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
        value_and_grad, step = quick_jit(jax.value_and_grad(slope)), 1e-4 * np.eye(clusters)[5]
        value, gradient = value_and_grad(np.ones(clusters))
        above, below = (float(value_and_grad(1 + sign * step)[0]) for sign in (1, -1))
    close([value, gradient[5]], [one.coef["arm"], (above - below) / 2e-4], 1e-4)
