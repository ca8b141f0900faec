"""What the data cannot say is NaN or comes with a warning, and never rejects a hypothesis."""

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import close, quick_jit
from samples.panels import panel

import geejax
from geejax import GeeWarning

ARMS = np.stack([np.ones((10, 4)), np.indices((10, 4))[0] % 2], -1)


@pytest.mark.parametrize("cov", ["robust", "md", "kc", "jackknife"])
@pytest.mark.parametrize(
    ("family", "pattern"), [("binomial", [1, 0, 1, 0]), ("poisson", [1, 3, 0, 7])]
)
def test_clusters_that_agree_exactly_reject_nothing(family, pattern, cov):
    data = pd.DataFrame({"id": np.arange(40) // 4, "y": pattern * 10}).eval("arm = id % 2")
    with pytest.warns(GeeWarning, match="standard error of Intercept, arm is zero"):
        fit = geejax.gee("y ~ arm", data, groups="id", family=family, cov=cov, df="k-p")
        tests = fit.tidy().p_value[1], fit.wald("arm").p_value, fit.contrast("arm").p_value[0]
    assert min(tests) > 0.9
    batch = geejax.fit_batch(np.tile(pattern, (2, 10, 1)), ARMS, family=family, cov=cov)
    with pytest.warns(GeeWarning, match="In 2 of 2 fits"):
        assert (batch.wald("x1").p_value > 0.9).all()


def test_a_test_of_a_batch_doubts_only_the_coefficients_that_it_reads():
    y = np.random.default_rng(0).normal(size=(1, 10, 4))
    y[:, ::2] = [1, 3, 0, 7]
    batch = geejax.fit_batch(y, ARMS)
    assert np.isfinite(batch.wald("x1").p_value).all()
    with pytest.warns(GeeWarning, match="standard error of x0 is zero"):
        batch.wald("x0")


def test_a_study_of_clusters_that_agree_exactly_rejects_nothing():
    def generate(key, clusters, size):
        return {"y": jax.random.permutation(key, np.tile([1, 3, 0, 7], (10, 1)), 1, True)}

    coef = {"Intercept": 1, "arm": 0}
    design = geejax.Design(clusters=10, size=4, family="poisson", coef=coef, generate=generate)
    table = geejax.Study(design, geejax.Analysis(cov=["robust", "md"]), reps=20).run()
    assert table.query("metric == 'size'").value.tolist() == [0, 0]


def test_small_units_under_a_fixed_scale_are_not_taken_for_rounding():
    data = panel().eval("tiny = y * 1e-12")
    fits = [geejax.gee(f"{y} ~ arm", data, groups="id", fixed_scale=1) for y in ("y", "tiny")]
    close(fits[0].se(), 1e12 * fits[1].se(), 1e-10)


@pytest.mark.parametrize(
    ("corr", "lacking"),
    [
        (geejax.nested("period"), [0, 1]),
        ("unstructured", [1, 0, 1, 1, 1, 1]),
        ("toeplitz", [1, 0, 1]),
    ],
)
def test_a_correlation_without_pairs_is_nan(corr, lacking):
    y, mask = panel(20).y.to_numpy().reshape(2, 10, 4), np.ones((2, 10, 4), bool)
    mask[0, :, 1::2] = False
    options = {"corr": corr, "columns": {"period": [0, 0, 1, 1]}}
    with pytest.warns(GeeWarning) as caught:
        batch = geejax.fit_batch(y, ARMS, mask, **options)
        alpha, errors = batch.corr_coef, batch.se(part="corr")
    assert any("In 1 of 2 fits no pair of rows" in str(one.message) for one in caught)
    assert np.isnan(alpha).tolist() == np.isnan(errors).tolist() == [lacking, [0] * len(lacking)]
    last = np.eye(len(lacking))[[np.argmax(lacking)]]
    assert np.isnan(batch.wald(last, part="corr").p_value).tolist() == [True, False]
    close(batch.coef[0], geejax.fit_batch(y[:1, :, ::2], ARMS[:, ::2], corr="exchangeable").coef[0])
    with jax.enable_x64():
        traced = quick_jit(lambda: geejax.fit_arrays(y[0], ARMS, mask[0], **options).corr_coef)()
    assert np.isnan(traced).tolist() == lacking


def test_a_study_leaves_out_a_correlation_without_pairs():
    design = geejax.Design(clusters=30, size=3, rho=0.3, dropout=0.8, coef={"Intercept": 0})
    study = geejax.Study(design, geejax.Analysis(corr="toeplitz", part="corr"), reps=40)
    rows = study.replicates().query("metric == 'estimate' and status == 'converged'")
    farthest = rows.value[rows.target == rows.target.iloc[-1]]
    assert farthest.isna().any() and farthest.notna().any() and not (rows.value == 0).any()


def test_a_batch_counts_the_fits_in_which_leaving_is_certain():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(3, 10, 4))
    leaves = np.stack([y[0] > 0.8, *(rng.random((2, 10, 4)) < 0.2)])
    y[..., 1:][leaves[..., :-1].cumsum(-1) > 0] = np.nan
    with pytest.warns(GeeWarning, match="In 1 of 3 replicates the dropout model gives some visits"):
        geejax.fit_batch(y, ARMS, dropout="~ lag(y)")


def test_a_dropout_model_that_is_narrowly_separated_reaches_its_limit():
    """All above 1 leave, and no others. So whoever stays was certain to, and has weight 1."""
    y = np.random.default_rng(0).normal(size=(10, 4))
    y[:2, 0] = 1 - 1e-4, 1 + 1e-4
    y[:, 1:][(y > 1)[:, :-1].cumsum(1) > 0] = np.nan
    with pytest.warns(GeeWarning, match="no chance of being seen"):
        batch = geejax.fit_batch(y[None], ARMS, dropout="~ lag(y)")
    first, second = np.nanmean(y[::2]), np.nanmean(y[1::2])
    close(batch.coef[0], [first, second - first], 0, 1e-6)
