import functools
import gc

import jax
import numpy as np
import pytest
from helpers import BINARY, as_frame, close, fit, python, stack
from hypothesis import given
from hypothesis import strategies as st

import geejax
from geejax.runtime import runner

OPTIONS = {**BINARY, "tol": 1e-10}


@pytest.mark.parametrize(
    "corr", ["exchangeable", "ar1", "unstructured", geejax.pairs("1 + absdiff(t)")]
)
def test_a_large_batch_equals_its_single_fits(corr):
    """Large batches are compiled with other options than single fits, so this checks those too."""
    y, x = stack(300, 60, own_design=True)
    mask = np.random.default_rng(1).random(y.shape) < (1 if not isinstance(corr, str) else 0.85)
    options = {"family": "binomial", "corr": corr, "cov": ["robust", "md", "gosho"], "tol": 1e-10}
    batch = geejax.fit_batch(
        np.where(mask, y, np.nan), np.where(mask[..., None], x, np.inf), mask, **options
    )
    for r in (0, 299):
        single = fit(as_frame(y[r], x[r], mask[r]), "y ~ arm + x", **options)
        close(batch.coef[r], single.coef), close(batch.corr_coef[r], single.corr_coef)
        for cov in options["cov"]:
            close(batch.vcov(cov)[r], single.vcov(cov))


@given(seed=st.integers(0, 1000), chunk=st.sampled_from([2, 16]))
def test_padding_and_chunk_size_change_nothing(seed, chunk):
    y, x = stack(5, seed=seed)
    base = geejax.fit_batch(y, x, **OPTIONS)
    y, x = (
        np.pad(y, [(0, 0), (1, 2), (0, 1)], constant_values=np.nan),
        np.pad(x, [(1, 2), (0, 1), (0, 0)]),
    )
    padded = geejax.fit_batch(y, x, ~np.isnan(y[0]), **OPTIONS, chunk_size=chunk)
    close(padded.coef, base.coef), close(padded.se(), base.se())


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


def test_many_outcomes_flag_what_one_would(indefinite):
    options = {"groups": "id", "time": "t", "family": "gamma", "link": "log"}
    with pytest.warns(geejax.GeeWarning, match="1 of 1 outcomes the estimated correlation"):
        geejax.gee_outcomes("cost", "~ arm + x + t", indefinite, corr="unstructured", **options)
    last = indefinite["id"].max()
    data = indefinite.assign(arm=1.0 * (indefinite["id"] == last))
    with pytest.warns(geejax.GeeWarning, match=f"Cluster {last} has leverage 1"):
        geejax.gee_outcomes("cost", "~ arm + x + t", data, **options)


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
    close(batch.refits()[2], single.refits()), close(batch.criteria().iloc[2], single.criteria())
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


def test_dropped_kernels_free_their_machine_code(monkeypatch):
    monkeypatch.setattr(runner, "_jitted", functools.lru_cache(2)(runner._jitted.__wrapped__))
    live = []
    for clusters in (21, 22, 23):
        geejax.fit_batch(*stack(1, clusters))
        gc.collect()
        live.append(len(jax.devices()[0].client.live_executables()))
    assert live[2] <= live[0]


def test_import_leaves_jax_alone_and_the_cache_is_opt_in(tmp_path):
    code = f"""
import geejax, helpers, jax, sys
from jax._src import xla_bridge
assert not xla_bridge.backends_are_initialized() and not jax.config.jax_compilation_cache_dir
assert not {{"optax", "matplotlib", "distributed", "scipy.stats"}} & set(sys.modules)
path = geejax.enable_compilation_cache({str(tmp_path)!r})
geejax.fit_batch(*helpers.stack(1))
assert not jax.config.jax_enable_x64 and path.stat().st_mode & 0o077 == 0
print(len(list(path.iterdir())))
"""
    assert int(python(code)) >= 2
