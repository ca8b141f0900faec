"""What a refusal advises works when it is followed."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import exchangeable
from scipy import stats

import geejax
from geejax import Analysis, Design, GeeError, Study
from geejax.errors import kept_warnings


def test_a_design_names_the_column_that_its_correlation_lacks():
    with pytest.raises(GeeError, match="'ward'.*covariates are arm, time"):
        Design(clusters=10, size=4, coef={"arm": 0}, corr=geejax.nested("ward"))


def test_a_search_over_clusters_with_three_arms_works_through_generate():
    def arms(key, clusters, size):
        arm = jnp.arange(clusters)[:, None] % 3
        return {"low": arm == 1, "high": arm == 2}

    def power(clusters):
        """Of the chi-square test at a known scale, for independent rows."""
        shift = 4 * clusters * np.var(np.arange(clusters) % 3 > 0)
        return stats.ncx2.sf(stats.chi2.ppf(0.95, 2), 2, shift)

    common = {"clusters": 6, "size": 4, "coef": {"Intercept": 0, "low": 1, "high": 1}}
    analysis = Analysis(hypotheses="low = 0, high = 0", cov="model", fixed_scale=1.0)
    by_hand = Design(covariates=arms(None, 6, 4), **common)
    with pytest.raises(GeeError, match="generate"):
        Study(by_hand, analysis, reps=2000).clusters_needed()
    search = Study(Design(generate=arms, **common), analysis, reps=2000)
    assert search.clusters_needed((power(4) + power(6)) / 2).clusters == 6


def refusal(mean, corr, method):
    try:
        geejax.sample("binomial", mean, corr, method=method)
    except GeeError as error:
        return str(error)
    return None


def test_the_other_binary_method_is_advised_only_if_it_can_draw_the_target():
    normal = np.random.default_rng(1).normal
    y = 1.3 * normal(size=(40, 1)) + normal(size=(40, 8)) > np.linspace(-0.3, 0.9, 8)
    targets = [(y.mean(0), np.corrcoef(y.T)), (np.full(8, 0.5), exchangeable(-0.08, 8))]
    advised = []
    for mean, corr in targets:
        said = {method: refusal(mean, corr, method) for method in ("qaqish", "emrich-piedmonte")}
        for method, other in zip(said, reversed(said), strict=True):
            if said[method]:
                advised.append(f'method="{other}"' in said[method])
                assert advised[-1] == (said[other] is None)
    assert set(advised) == {False, True}


def test_a_study_of_large_plain_clusters_names_the_quickest_method(monkeypatch, capsys):
    monkeypatch.delenv("GEEJAX_QUIET")
    for method in (None, "quickest"):
        design = Design(clusters=6, size=200, rho=0.1, coef={"Intercept": 0}, method=method)
        assert Study(design, reps=2).run()["used"].all()
        assert ('method="quickest"' in capsys.readouterr().err) == (method is None)


def test_trying_an_analysis_on_other_families_leaves_no_warning():
    with kept_warnings() as messages:  # as in a study's worker
        geejax.Analysis(exposure="weeks")
    assert not messages
