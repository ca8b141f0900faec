"""Tests' sizes and effects' coverage with few clusters: python bench/few_clusters.py."""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy import special

import geejax

SMALL, LARGE = 20, 100  # people in a cluster, under informative sizes
EFFECTS = {SMALL: 0.2, LARGE: 0.8}
TRUTH = {"person": np.average([*EFFECTS.values()], weights=[*EFFECTS]), "cluster": 0.5}


def trial(sizes, rng):
    """Half of the clusters are treated."""
    cluster = np.repeat(np.arange(len(sizes)), sizes)
    arm = rng.permutation(len(sizes)) % 2
    return pd.DataFrame({"cluster": cluster, "arm": arm[cluster], "size": np.repeat(sizes, sizes)})


def rejections(clusters, rng):
    """A binary outcome with no effect, in clusters of 10 to 100 people."""
    data = trial(np.geomspace(10, 100, clusters).round().astype(int), rng)
    risk = special.expit(-0.8 + 0.5 * rng.normal(size=clusters))[data["cluster"]]
    data["y"] = rng.random(len(data)) < risk
    fit = geejax.gee("y ~ arm", data, groups="cluster", family="binomial")
    draws = {"reps": 999, "seed": int(rng.integers(2**31))}
    tests = {
        "robust, normal": fit.wald("arm"),
        "md, k-2": fit.wald("arm", cov="md", df="k-2"),
        "wild": fit.wild_test("arm", weights="webb", **draws),
        "wild, md": fit.wild_test("arm", cov="md", weights="webb", **draws),
        "permutation": fit.permutation_test("arm", **draws),
    }
    return {name: test.p_value <= 0.05 for name, test in tests.items()}


def coverages(clusters, rng):
    """A normal outcome, on which treatment acts more in large clusters. The model omits that."""
    data = trial(rng.choice([*EFFECTS], clusters), rng)
    data["x"] = rng.normal(size=len(data))
    noise = 0.23 * rng.normal(size=clusters)[data["cluster"]] + rng.normal(size=len(data))
    data["y"] = data["arm"] * data["size"].map(EFFECTS) + 0.5 * data["x"] + noise
    fit = geejax.gee("y ~ arm + x", data, groups="cluster", corr="exchangeable", cov="md", df="k-2")
    effects, coefficient = fit.effect("arm", average=[*TRUTH]), fit.tidy().iloc[1]
    rows = {("effect", name): effects.iloc[j] for j, name in enumerate(TRUTH)}
    rows |= {("coefficient", name): coefficient for name in TRUTH}
    return {key: row["conf_low"] < TRUTH[key[1]] < row["conf_high"] for key, row in rows.items()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reps", type=int, default=2000)
    reps = parser.parse_args().reps
    warnings.simplefilter("ignore", geejax.GeeWarning)
    for replicate, counts in ((rejections, (6, 10, 20)), (coverages, (10, 20, 40))):
        rates = {}
        for clusters in counts:
            rng = np.random.default_rng(clusters)
            rates[clusters] = pd.DataFrame([replicate(clusters, rng) for _ in range(reps)]).mean()
        table = (100 * pd.DataFrame(rates).T).round(1).to_string()
        print(f"\n{replicate.__name__}, in %\n{table}", flush=True)
