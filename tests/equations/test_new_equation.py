"""An equation that is written in one class works at every door."""

import numpy as np
import pytest
from helpers import as_frame, close, drawn

import geejax
from geejax.equations.equation import Equation
from geejax.options.record import Options

K, N, REPS = 12, 4, 3
COVS = ["robust", "md", "jackknife"]
X = np.ones((K, N, 3))
X[..., 1], X[..., 2] = (np.arange(K) % 2)[:, None], np.random.default_rng(0).normal(size=(K, N))
DESIGN = geejax.Design(
    clusters=K,
    size=N,
    rho=0.3,
    coef={"Intercept": 1, "arm": 0.5, "x": 0.2},
    covariates={"x": X[..., 2]},
)


class Skew(Equation):
    """Σ(ε³ − θ³ − θ) = 0, which reads β through the residuals and is not linear in θ."""

    name = "skew"
    parameters = ("root",)

    def scores(self, tile):
        (root,), block = tile.theta["skew"], tile.block
        return block.weighted(block.keep(tile.rows.pearson**3 - root**3 - root)).sum()[None]


def dense_estimates(y, x):
    beta = np.linalg.lstsq(x.reshape(-1, 3), y.ravel())[0]
    e = y - x @ beta
    roots = np.roots([1, 0, 1, -(e**3).mean()])
    return np.r_[beta, (e**2).mean(), roots[np.abs(roots.imag).argmin()].real]


def dense(y):
    """Least squares, the scale and the skew, with their standard errors under each of `COVS`."""
    estimate = dense_estimates(y, X)
    e, (phi, root) = y - X @ estimate[:3], estimate[3:]
    terms = [X * e[..., None], (e**2 - phi)[..., None], (e**3 - root**3 - root)[..., None]]
    scores, slopes = np.concatenate(terms, 2).sum(1), np.zeros((K, 5, 5))
    slopes[:, :, :3] = np.einsum("kna,knb->kab", np.dstack([X, 2 * e, 3 * e**2]), X)
    slopes[:, 3, 3], slopes[:, 4, 4] = N, N * (3 * root**2 + 1)
    deleted = np.array([dense_estimates(np.delete(y, k, 0), np.delete(X, k, 0)) for k in range(K)])
    shifts = [
        np.linalg.solve(slopes.sum(0), scores.T).T,
        np.linalg.solve(slopes.sum(0) - slopes, scores[..., None])[..., 0],
        (deleted - deleted.mean(0)) * np.sqrt((K - 1) / K),
    ]
    return estimate, [np.sqrt((shift**2).sum(0)) for shift in shifts]


@pytest.fixture(autouse=True)
def _every_model_has_a_skew(monkeypatch):
    usual = Options.gee_equations
    monkeypatch.setattr(Options, "gee_equations", lambda *given: [*usual(*given), Skew()])


@pytest.fixture(scope="module")
def y():
    return drawn(DESIGN, REPS).y.reshape(REPS, K, N)


def test_in_a_single_fit(y):
    fit = geejax.gee("y ~ arm + x", as_frame(y[0], X), groups="id", tol=1e-10)
    estimate, errors = dense(y[0])
    for cov, error in zip(COVS, errors, strict=True):
        close(fit.tidy(cov, part="all")[["estimate", "std_error"]].T, [estimate, error])
    close(fit.se("md", "skew")["root"], errors[1][4])
    close(fit.wald("skew:root = 0").statistic, (estimate[4] / errors[0][4]) ** 2)
    assert list(fit.summary(part="all").tables) == ["mean", "scale", "skew"]


def test_in_a_batch(y):
    batch = geejax.fit_batch(y, X, tol=1e-10)
    estimates, errors = map(np.array, zip(*map(dense, y), strict=True))
    close(batch.tidy(part="all")["estimate"], estimates.ravel())
    close(np.stack([batch.se(cov, "all") for cov in COVS], 1), errors)


def test_in_a_study(y):
    table = geejax.Study(DESIGN, geejax.Analysis(cov=COVS, part="all", tol=1e-10), reps=REPS).run()
    estimates, errors = map(np.array, zip(*map(dense, y), strict=True))
    skew = table[table["target"] == "skew:root"].set_index(["metric", "cov"])["value"]
    close(skew["mean"], [estimates[:, 4].mean()])
    close(skew["mean_se"][COVS], errors[:, :, 4].mean(0))
