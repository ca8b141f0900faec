"""Deletion diagnostics and criteria, against refits and densities."""

import dense
import numpy as np
from helpers import TERMS, close, fit, linear
from scipy import stats

import geejax


def test_diagnostics_equal_refits_where_one_step_is_exact(visits):
    corr = geejax.fixed(0.5 ** abs(np.subtract.outer(range(4), range(4))))
    found, last = linear(visits, corr=corr), visits["id"].max()
    bread = found.vcov("model").to_numpy()
    for by, label, rest in (
        ("cluster", last, visits[visits["id"] != last]),
        ("row", 1, visits.drop(1)),
    ):
        table, shift = found.diagnostics(by), found.coef - linear(rest, corr=corr).coef
        close(table.filter(like="dfbeta").loc[label], shift)
        close(table["leverage"].sum(), 4)
        close(table.loc[label, "cooks_distance"], shift @ np.linalg.solve(bread, shift) / 4)


def test_pseudo_likelihood_is_a_normal_density(visits):
    found = fit(visits)
    model = dense.Model(dense.clusters(visits, "y", TERMS), "binomial", "logit", "exchangeable")
    parts = (model.working(own, dense.parameters(found)) for own in model.clusters)
    density = sum(stats.multivariate_normal(cov=v).logpdf(e) for _, v, e in parts)
    close(found.criteria()["gpl"], 2 * 5 - 2 * density)
