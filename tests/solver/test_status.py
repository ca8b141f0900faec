"""A fit that cannot converge as it is says why, and is rescued where it can be."""

import dense
import numpy as np
import pandas as pd
import pytest
from dense import parameters
from helpers import TERMS, close, fit, linear
from samples.trials import fit_trial

import geejax
from geejax import GeeWarning


def test_separation_is_named_and_firth_cures_it(visits):
    visits.loc[visits["arm"] == 1, "y"] = 1
    with pytest.warns(GeeWarning, match='separation: arm can.*penalty="firth"'):
        found = fit(visits)
    assert (found.converged, found.status) == (False, "separated")
    assert "separation" in str(found.summary())
    cured = fit(visits, "y ~ arm", penalty="firth", corr="independence", fixed_scale=1)
    counts = visits.groupby("arm")["y"].agg(["sum", "size"])
    close(
        cured.coef.cumsum(), np.log((counts["sum"] + 0.5) / (counts["size"] - counts["sum"] + 0.5))
    )
    assert fit(visits, penalty="firth").converged


def test_no_convergence_says_what_moved(visits):
    with pytest.warns(GeeWarning, match="2 iterations.*kept moving.*max_iter"):
        assert fit(visits, max_iter=2).status == "max-iter"
    with pytest.warns(GeeWarning, match="exactly"):
        assert not linear(visits.assign(score=1 + visits["x"])).converged


def test_an_indefinite_correlation_is_shrunk(indefinite):
    with pytest.warns(GeeWarning, match="correlation was not positive definite"):
        found = fit(
            indefinite, "cost ~ arm + x + t", family="gamma", link="log", corr="unstructured"
        )
    assert found.converged and found.status == "correlation-shrunk"
    close(np.linalg.eigvalsh(found.working_correlation())[0], 0.05)
    model = dense.Model(dense.clusters(indefinite, "cost", TERMS), "gamma", "log", "unstructured")
    assert model.residual(dense.parameters(found))[:5].max() < 1e-8


def test_exchangeable_correlations_near_and_past_their_bounds(visits):
    noise = np.random.default_rng(0).normal(size=len(visits))
    pairs = visits.assign(score=noise - pd.Series(noise).groupby(visits["id"]).transform("mean"))
    with pytest.warns(GeeWarning, match="correlation"):
        close(linear(pairs).corr_coef, [-0.95 / 3])
    full = visits[visits.groupby("id")["t"].transform("size") == 4]
    tight = linear(full.assign(score=np.sin(full["id"]) + 0.03 * noise[: len(full)]))
    assert tight.status == "converged" and tight.corr_coef.iloc[0] > 0.99


def test_an_indefinite_estimate_is_shrunk_as_the_dense_one_is():
    """Pairs in small cells disagree, which a large cell could not."""
    rng = np.random.default_rng(0)
    small = pd.DataFrame(
        np.indices((40, 2, 2)).reshape(3, -1).T, columns=["cluster", "period", "j"]
    )
    small["y"] = np.repeat(rng.normal(size=80), 2) * (2 * small["j"] - 1) + rng.normal(size=160) / 3
    large = pd.DataFrame({"cluster": 99, "period": [0] * 7 + [1], "y": rng.normal(size=8)})
    data = pd.concat([small, large], ignore_index=True)
    with pytest.warns(geejax.GeeWarning, match="not positive definite"):
        nested, pairs = (
            fit_trial(c, data, "y ~ 1") for c in ("nested", geejax.pairs("1 + same(period)"))
        )
    assert nested.status == "correlation-shrunk"
    close(np.linalg.eigvalsh(nested.working_correlation(99))[0], 0.05, 1e-5)
    close(parameters(nested)[:2], parameters(pairs)[:2], 1e-6)


@pytest.mark.filterwarnings("ignore:The (non-)?events are sparse")
def test_under_complete_separation_firths_penalty_takes_a_scale_of_a_tenth(visits):
    """Each arm then solves n(y − μ) + (½ − μ)/10 = 0."""
    cured = fit(visits.assign(y=visits["arm"]), "y ~ arm", penalty="firth", corr="independence")
    sizes = visits.groupby("arm").size().to_numpy()
    close(cured.coef.cumsum(), np.log(20 * sizes + 1) * [-1, 1])
