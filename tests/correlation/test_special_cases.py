"""Models that are written in two ways give one fit."""

import jax.numpy as jnp
import numpy as np
from helpers import close, fit, linear, same
from samples.trials import fit_trial

import geejax


def test_trials_equal_the_rows_that_they_stand_for(visits):
    visits["n"] = visits["events"] + 2
    grouped = fit(visits, "events ~ arm + x", trials="n", corr="independence")
    rows = visits.loc[visits.index.repeat(visits["n"])]
    rows = rows.assign(y=(rows.groupby(level=0).cumcount().to_numpy() < rows["events"].to_numpy()))
    same(grouped, fit(rows, "y ~ arm + x", corr="independence", time=None))


def test_structures_that_are_special_cases_of_each_other(visits):
    base = linear(visits)
    rho = base.corr_coef.iloc[0]
    close(linear(visits, corr=geejax.fixed(np.where(np.eye(4), 1, rho))).se(), base.se())
    same(linear(visits, corr=geejax.pairs(lambda a, b: np.ones(len(a)))), base)
    nested, pairs = (
        linear(visits, corr=c) for c in (geejax.nested("side"), geejax.pairs("1 + same(side)"))
    )
    close(nested.corr_coef, pairs.corr_coef.cumsum())
    close(nested.se(), pairs.se())
    lag_one = linear(visits, corr=geejax.pairs(np.array([[1.0, 0, 0, 1, 0, 1]]).T))
    same(linear(visits, corr=geejax.m_dependent(1)), lag_one)


def test_a_users_link_variance_and_correlation_equal_the_built_in_ones(visits):
    family = geejax.Family(lambda mean: mean, link=geejax.Link(jnp.exp), lower=0)
    decay = geejax.Correlation(lambda a, t: jnp.exp(-a[0] * abs(t[:, None] - t[None])), start=[1.0])
    own = fit(visits, "events ~ arm + x + t", family=family, corr=decay)
    known = fit(visits, "events ~ arm + x + t", family="poisson", corr="ar1")
    close(own.coef, known.coef)
    close(np.exp(-own.corr_coef), known.corr_coef)
    close(own.criteria(), known.criteria(), 1e-6)
    close(own.se(part="corr") * known.corr_coef.iloc[0], known.se(part="corr"))


def test_nested_is_a_pair_regression_in_every_result():
    nested, pairs = fit_trial("nested"), fit_trial(geejax.pairs("1 + same(period)"))
    close(nested.corr_coef, pairs.corr_coef.cumsum())
    close(nested.criteria(), pairs.criteria())
    close(nested.diagnostics("row"), pairs.diagnostics("row"), atol=1e-8)
    close(nested.vcov("cr2"), pairs.vcov("cr2"))
