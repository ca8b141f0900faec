"""What a user's covariance estimator is given."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, quick_jit
from samples.panels import panel

import geejax

DATA = panel(12).eval("x = x / 3 + 2000")
X = np.stack([np.ones(48), DATA.arm, DATA.x], 1).reshape(12, 4, 3)
Y, MASK = DATA.y.to_numpy().reshape(12, 4), np.arange(48).reshape(12, 4) % 5 > 0


def inexact(pieces):
    """Its errors are 1 plus the number of the design's entries that are no entry of X."""
    known = np.concatenate([[0], X.ravel(), -X.ravel()])
    misses = (pieces.design[..., None] != known[None, None, None]).all(-1).sum()
    return jnp.eye(pieces.p) * (1.0 + misses) ** 2


@pytest.mark.parametrize(("outcome", "family"), [("y", "gaussian"), ("band", "ordinal")])
def test_a_fit_gives_exactly_its_design(outcome, family):
    close(geejax.gee(f"{outcome} ~ arm + x", DATA[1:], groups="id", family=family).se(inexact), 1)


def test_arrays_give_exactly_their_design():
    close(geejax.fit_batch(np.stack([Y, -Y]), X, MASK).se(inexact), 1)
    close(geejax.fit_batch(np.stack([Y, -Y]), np.stack([X, X[::-1]])).se(inexact), 1)
    with jax.enable_x64():
        close(quick_jit(lambda: geejax.fit_arrays(Y, X, MASK, cov=inexact).vcov)(), np.eye(3))


def test_a_later_change_of_the_array_does_not_reach_the_design():
    def squares(pieces):
        return jnp.diag((pieces.design**2).sum((0, 1)))

    design = X.copy()
    batch = geejax.fit_batch(np.stack([Y, -Y]), design)
    design += 1
    close(batch.se(squares)[0] ** 2, (X**2).sum((0, 1)))


def test_a_study_gives_exactly_its_design():
    coef = {"Intercept": 0, "arm": 0}
    design = geejax.Design(clusters=12, size=20, size_cv=0.6, rho=0.05, coef=coef)
    table = geejax.Study(design, geejax.Analysis(cov=inexact), reps=20).run()
    close(table.query("metric == 'mean_se'").value, 1)


def test_estimated_degrees_of_freedom_say_that_they_are_the_plain_ones():
    def copy_of_md(pieces):
        return pieces.deletion.T @ pieces.deletion

    fit = geejax.gee("y ~ arm + x", DATA[1:], groups="id")
    with pytest.warns(geejax.GeeWarning, match="copy_of_md are those of the plain sandwich"):
        close(*(fit.tidy(cov, "satterthwaite").df for cov in (copy_of_md, "robust")))
    analysis = geejax.Analysis(cov=copy_of_md, df="pan-wall")
    with pytest.warns(geejax.GeeWarning, match="pan-wall degrees of freedom"):
        geejax.Study(geejax.Design(clusters=10, size=4, coef={"arm": 0}), analysis, reps=2).run()
