"""Bell and McCaffrey's estimator with sampling weights, and with a dummy for each cluster."""

import numpy as np
import pandas as pd
import pytest
from helpers import close, exchangeable
from scipy.linalg import block_diag

import geejax

row = np.arange(48)
ROWS = pd.DataFrame({"id": row // 4, "arm": row // 4 % 2, "x": np.sin(row**2)})
ROWS = ROWS.assign(y=ROWS["x"] + np.cos(3 * row**2) + ROWS["id"] % 3, w=1 + ROWS["id"] % 5)


def test_sampling_weights_as_in_clubsandwich():
    """clubSandwich 0.5.8: coef_test(lm(y ~ arm + x, weights = w), "CR2", cluster = id)."""
    fit = geejax.gee("y ~ arm + x", ROWS, groups="id", sampling_weights="w")
    table = fit.tidy("cr2", "satterthwaite")
    close(table["std_error"], [0.4755835363, 0.6216945339, 0.1174289227])
    close(table["df"], [2.431596740, 4.951504848, 5.340523768])


def test_cluster_dummies_as_in_clubsandwich():
    """clubSandwich 0.5.8: coef_test(lm(y ~ x + factor(id)), "CR2", cluster = id)."""
    with pytest.warns(geejax.GeeWarning, match="cr2"):
        fit = geejax.gee("y ~ x + C(id)", ROWS, groups="id")
    close(
        fit.tidy("cr2", "satterthwaite").loc[1, ["std_error", "df"]], [0.17770738736, 9.199251948]
    )


@pytest.mark.parametrize(("corr", "weight"), [("exchangeable", "w"), ("independence", "by_row")])
def test_sampling_weights_against_dense_matrices(corr, weight):
    data = ROWS.assign(by_row=1 + row % 7, precision=1 + row % 3).drop([0, 9, 10])
    options = {"corr": corr, "sampling_weights": weight, "weights": "precision"}
    fit = geejax.gee("y ~ arm + x", data, groups="id", **options)
    parts = [np.flatnonzero(data["id"] == cluster) for cluster in range(12)]
    spread = data["precision"].to_numpy() ** -0.5
    v = block_diag(*(exchangeable(fit.corr_coef.sum(), len(own)) for own in parts))
    v, x = v * np.outer(spread, spread), np.c_[np.ones(len(data)), data[["arm", "x"]]]
    weighted = x.T @ np.linalg.inv(v) * data[weight].to_numpy()
    solver = np.linalg.solve(weighted @ x, weighted)
    residual = np.eye(len(x)) - x @ solver
    maps = []  # from the outcome to each cluster's adjusted influence on the last coefficient
    for own in parts:
        low = np.linalg.cholesky(v[np.ix_(own, own)])
        values, axes = np.linalg.eigh(low.T @ residual[own] @ v @ residual[own].T @ low)
        maps.append(solver[-1, own] @ low @ (axes * values**-0.5) @ axes.T @ low.T @ residual[own])
    p = np.array(maps) @ v @ np.array(maps).T
    wanted = [np.linalg.norm(np.array(maps) @ data["y"]), np.trace(p) ** 2 / (p * p).sum()]
    close(fit.tidy("cr2", "satterthwaite").loc[2, ["std_error", "df"]], wanted, 1e-6)


def test_a_batch_whose_clusters_share_their_design_equals_single_fits():
    x = np.ones((64, 4, 2))
    x[..., 1] = np.arange(64)[:, None] % 2
    y, weight = np.random.default_rng(0).normal(size=(2, 64, 4)), 1.0 + np.arange(256) // 4 % 5
    batch = geejax.fit_batch(y, x, sampling_weights=weight.reshape(64, 4))
    data = {"id": np.arange(256) // 4, "arm": x[..., 1].ravel(), "y": y[1].ravel()}
    single = geejax.gee("y ~ arm", data, groups="id", sampling_weights=weight)
    close(*(fit.tidy("cr2", "satterthwaite")[["std_error", "df"]][-2:] for fit in (batch, single)))
