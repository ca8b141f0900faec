"""No result depends on an accident of the table, whatever the family, structure and weights."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import geejax

CLUSTERS, SIZE = 30, 6
LEAVING = {"dropout": "~ lag(y) + arm"}
PERIODS = geejax.nested("period")

# The outcome's column, and the options. Each family, structure and kind of weight comes up.
MODELS = {
    "normal": ("z", {"corr": "unstructured", "weights": "w"}),
    "scale model": ("z", {"corr": "ar1", "scale": "~ arm", "scale_link": "log"}),
    "cohort": (
        "z",
        {"corr": geejax.proportional_decay("period", "person"), "sampling_weights": "s"},
    ),
    "binary": ("event", {"family": "binomial", "corr": PERIODS, "sampling_weights": "s"}),
    "odds ratios": (
        "event",
        {"family": "binomial", "corr": "exchangeable", "association": "odds-ratio"},
    ),
    "totals": (
        "events",
        {"family": "binomial", "corr": "exchangeable", "trials": "n", "aggregated": True},
    ),
    "counts": ("events", {"family": "poisson", "corr": "toeplitz", "exposure": "w"}),
    "theta": ("count", {"family": "negative-binomial", "corr": geejax.decay("period")}),
    "gamma": ("cost", {"family": "gamma", "link": "log", "corr": geejax.pairs("1 + same(period)")}),
    "ordinal": (
        "band",
        {"family": "ordinal", "corr": geejax.local_odds(), "sampling_weights": "s"},
    ),
    "nominal": ("band", {"family": "nominal", "weights": "n"}),
    "dropout": ("left", {"corr": "exchangeable", **LEAVING}),
    "dropout by cluster": ("left", {"corr": "ar1", "dropout_weights": "cluster", **LEAVING}),
}
models = pytest.mark.parametrize("name", MODELS)
seeds = given(st.integers(0, 2**16))
few = settings(max_examples=3)


def table(name, seed):
    rng = np.random.default_rng(seed)
    cluster, t = np.indices((CLUSTERS, SIZE)).reshape(2, -1)
    rows, (period, person) = len(t), np.divmod(t, 2)
    z = rng.normal(size=CLUSTERS)[cluster] + rng.normal(size=rows)
    z += rng.normal(size=(CLUSTERS, 3))[cluster, period] / 2
    n, stays = rng.integers(2, 6, rows), rng.geometric(0.15, CLUSTERS)[cluster]
    outcomes = {
        "z": z,
        "event": 1.0 * (z > 0),
        "events": rng.binomial(n, 1 / (1 + np.exp(-z))),
        "count": rng.poisson(np.exp(1 + z / 2)),
        "cost": np.exp(z / 3),
        "band": np.digitize(z, [-0.6, 0.6]),
        "left": np.where(t < stays, z, np.nan),
    }
    columns = {
        "id": cluster,
        "t": t,
        "period": period,
        "person": person,
        "arm": cluster % 2,
        "n": n,
    }
    columns |= {"w": rng.uniform(0.5, 2, rows), "s": rng.uniform(1, 3, CLUSTERS)[cluster]}
    return pd.DataFrame({**columns, "x": rng.normal(size=rows), "y": outcomes[MODELS[name][0]]})


def results(name, data, **options):
    """All that a fit reports of its parameters. A number that is not finite needs a warning."""
    options = {"groups": "id", "time": "t", "tol": 1e-10, **MODELS[name][1], **options}
    with warnings.catch_warnings(record=True, action="always") as reasons:
        fit = geejax.gee("y ~ arm + x", data, cov=["robust", "md"], **options)
        numbers = {"coef": fit.coef, "corr": fit.corr_coef, "robust": fit.se(), "md": fit.se("md")}
        numbers["means"] = fit.marginal_means("arm").loc[:, "estimate":"std_error"]
    assert fit.converged
    assert reasons or all(np.isfinite(np.asarray(values)).all() for values in numbers.values())
    return numbers


def agree(found, wanted, keys=None):
    for key in keys or wanted:
        assert_allclose(found[key], wanted[key], 1e-6, 1e-8, err_msg=key)


@models
@few
@seeds
def test_the_order_of_rows_and_the_names_of_clusters_do_not_matter(name, seed):
    data, names = table(name, seed), np.random.default_rng(seed).permutation(CLUSTERS)
    other = data.assign(id=[f"clinic {names[k]}" for k in data.id], t=data.t.map("visit {}".format))
    agree(results(name, other.sample(frac=1, random_state=seed)), results(name, data))


@models
@few
@seeds
def test_what_a_dropped_row_holds_does_not_matter(name, seed):
    data = table(name, seed)
    dropped = data[data.id < 2].eval("id = id + 1000").assign(x=np.nan, arm=7, w=1e9, s=1e9, n=99)
    agree(results(name, pd.concat([dropped, data], ignore_index=True)), results(name, data))


@models
@few
@seeds
def test_what_lies_under_a_mask_does_not_matter(name, seed):
    data, options = table(name, seed), {**MODELS[name][1], "tol": 1e-10}
    used = (data.t == 0) | (np.random.default_rng(seed).random(len(data)) < 0.85)
    junk = np.resize([np.nan, np.inf, -1e30, 0], len(data))

    def grid(column):
        return np.where(used, data[column], junk).reshape(CLUSTERS, SIZE)

    design = np.stack([np.ones((CLUSTERS, SIZE)), grid("arm"), grid("x")], -1)
    roles = options.keys() & {"weights", "sampling_weights", "trials", "exposure"}
    options |= {role: grid(options[role]) for role in roles}
    options |= {"scale": design[..., :2]} if "scale" in options else {}
    options["columns"] = {column: grid(column) for column in ("period", "person", "arm")}
    with warnings.catch_warnings(action="ignore", category=geejax.GeeWarning):
        batch = geejax.fit_batch(
            grid("y")[None], design, used.to_numpy().reshape(-1, SIZE), **options
        )
        found = {"coef": batch.coef[0], "corr": batch.corr_coef[0], "robust": batch.se()[0]}
    agree(found, results(name, data[used]), found)


@models
@few
@seeds
def test_a_cluster_twice_is_a_cluster_of_twice_the_weight(name, seed):
    data = table(name, seed).assign(s=1.0)
    twice = pd.concat([data, data[data.id < 9].eval("id = id + 1000")], ignore_index=True)
    weighted = results(name, data.assign(s=1.0 + (data.id < 9)), sampling_weights="s")
    agree(weighted, results(name, twice, sampling_weights="s"), ["coef", "corr"])


@pytest.mark.parametrize("family", ["binomial", "poisson", "ordinal", "nominal"])
@few
@seeds
def test_rows_given_as_counts_give_the_same_fit(family, seed):
    data = table("binary" if family == "binomial" else "nominal", seed)
    options = {"family": family, "time": None, "weights": None}
    rows = results("nominal", data.loc[data.index.repeat(data.n)], **options)
    role = "sampling_weights" if family == "poisson" else "weights"
    agree(
        results("nominal", data, **options | {role: "n"}), rows, ["coef", "robust", "md", "means"]
    )
