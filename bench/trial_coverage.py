"""Coverage of the 95% intervals that no peer can vouch for: python bench/trial_coverage.py."""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy import special

import geejax

PERIODS, PEOPLE, VISITS = 4, 20, 4
PERIOD, PERSON = np.indices((PERIODS, PEOPLE)).reshape(2, -1)
LAG, SAME = np.abs(PERIOD[:, None] - PERIOD), PERSON[:, None] == PERSON
COHORT, DECAY = geejax.block_exchangeable("period", "person"), geejax.decay("period")


def covered(table, truth):
    """For each term, the mean estimate and the share of intervals that hold the truth."""
    truth = np.resize(truth, len(table))
    table = table.assign(covers=(table["conf_low"] < truth) & (truth < table["conf_high"]))
    by_term = table.assign(truth=truth).dropna(subset="conf_low").groupby("term", sort=False)
    return pd.DataFrame(
        {
            "truth": by_term["truth"].first(),
            "mean": by_term["estimate"].mean(),
            "coverage": by_term["covers"].mean(),
            "used": by_term.size(),
        }
    )


def report(title, truth, tables):
    found = {name: covered(table, truth) for name, table in tables.items()}
    first = next(iter(found.values()))
    shown = first[["truth", "mean", "used"]].assign(**{n: t["coverage"] for n, t in found.items()})
    print(f"\n{title}\n{shown.to_string(float_format='{:.3f}'.format)}", flush=True)


def correlations(title, truth, batch):
    tables = {
        "icc md k-p": batch.icc("md", "k-p"),
        "tidy md k-p": batch.tidy("md", "k-p", part="corr"),
        "icc robust": batch.icc("robust", "normal"),
        "tidy robust": batch.tidy("robust", "normal", part="corr"),
    }
    report(title, truth, tables)


def wedge_design(clusters, period):
    treated = period > (np.arange(clusters) % (PERIODS - 1))[:, None]
    return np.dstack([np.tile(np.eye(PERIODS)[period], (clusters, 1, 1)), treated])


def cohort(reps, rng):
    truth = [0.05, 0.025, 0.4]
    matrix = np.where(SAME, np.where(LAG, truth[2], 1), np.where(LAG, truth[1], truth[0]))
    for clusters in (12, 24):
        y = rng.normal(size=(reps, clusters, len(PERIOD))) @ np.linalg.cholesky(matrix).T
        x, columns = wedge_design(clusters, PERIOD), {"period": PERIOD, "person": PERSON}
        for moments in ("yan-fine", "maee")[clusters == 24 :]:
            batch = geejax.fit_batch(y, x, corr=COHORT, moments=moments, columns=columns)
            correlations(f"Gaussian cohort, {clusters} clusters, {moments}", truth, batch)


def totals(reps, rng):
    """A cell's risk is 0.3 times a gamma variable, which is a sum of parts that cells share."""
    truth, risk, people, period = [0.05, 0.7], 0.3, 50, np.arange(PERIODS)
    shape = risk / (truth[0] * (1 - risk))
    for clusters in (12, 24):
        level = [rng.gamma(shape, size=(reps, clusters))]
        for _ in period[1:]:  # a gamma AR(1), by beta thinning
            kept = rng.beta(shape * truth[1], shape * (1 - truth[1]), size=(reps, clusters))
            level.append(level[-1] * kept + rng.gamma(shape * (1 - truth[1]), size=kept.shape))
        y = rng.binomial(people, np.minimum(risk * np.dstack(level) / shape, 1))
        options = {"family": "binomial", "trials": people, "aggregated": True, "moments": "maee"}
        x = wedge_design(clusters, period)
        batch = geejax.fit_batch(y, x, corr=DECAY, columns={"period": period}, **options)
        correlations(f"Counts of {people}, {clusters} clusters, maee", truth, batch)


def dropout(reps, rng):
    """People leave more often after a high outcome."""
    for subjects in (40, 200):
        arm, visit = np.meshgrid(np.arange(subjects) % 2, np.arange(VISITS), indexing="ij")
        x = np.dstack([np.ones_like(arm), arm, visit, arm * visit])
        y = (rng.normal(size=(reps, subjects, 1)) + rng.normal(size=(reps, *arm.shape))) / 2**0.5
        y += x @ [0, 0, 0, 0.2]
        leaves = rng.random(y.shape) < special.expit(-2.5 + 0.7 * np.roll(y, 1, 2)) * (visit > 0)
        y[np.cumsum(leaves, 2) > 0] = np.nan
        for kind in ("observation", "cluster"):
            options = {"corr": "exchangeable", "dropout": "~ lag(y)", "dropout_weights": kind}
            batch = geejax.fit_batch(y, x, names=["one", "arm", "visit", "arm:visit"], **options)
            tables = {"robust": batch.tidy(), "md k-p": batch.tidy("md", "k-p")}
            report(f"{subjects} subjects, {kind} weights", [0, 0, 0, 0.2], tables)


def main():
    known = {function.__name__: function for function in (cohort, totals, dropout)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="STUDY", help=", ".join(known))
    parser.add_argument("--reps", type=int, default=1000)
    args = parser.parse_args()
    warnings.simplefilter("ignore", geejax.GeeWarning)
    for name in args.names or known:
        known[name](args.reps, np.random.default_rng(0))


if __name__ == "__main__":
    main()
