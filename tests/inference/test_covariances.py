"""Covariance estimators side by side, for categories, and of a user's own."""

import jax.numpy as jnp
import numpy as np
import pytest
from dense import multinomial
from helpers import BINARY, as_frame, close, fit, linear, stack
from samples.categories import GRADES, X, Y, graded, pieces_of

import geejax


def test_side_by_side_holds_each_estimator(trial):
    found = linear(trial, "score ~ arm + x")
    table = found.side_by_side(df="k-p")
    assert len(table) == 22
    close(table.loc["kc", "arm"], found.tidy("kc", "k-p").loc[1, ["std_error", "p_value"]])


def test_corrections_and_criteria_match_dense_ones():
    fit = graded()
    wanted = multinomial.covariances(*pieces_of(fit), len(GRADES))
    fit.side_by_side(list(wanted))
    for name, matrix in wanted.items():
        close(fit.vcov(name), matrix, 1e-6)
    cic = np.trace(pieces_of(fit, strength=0)[1].sum(0) @ wanted["robust"])
    shares = multinomial.cumulative_logit(fit.coef.to_numpy(), X, 4)[np.arange(len(Y)), Y]
    close(fit.criteria()[["cic", "qic"]], [cic, 2 * cic - 2 * np.log(shares).sum()])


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
