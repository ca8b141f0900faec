"""Cluster trials: one stepped wedge beside geepack, and how its cost grows with the people."""

import numpy as np
import pandas as pd
import peers
from numpy.testing import assert_allclose
from workloads import Row, timed

import geejax

CLUSTERS, PERIODS, PEOPLE = 24, 5, 50
PEER_PEOPLE = 20  # with 50, geepack takes 8 GB and many minutes
STRUCTURES = {
    "nested": geejax.nested("period"),
    "decay": geejax.decay("period"),
    "block_exchangeable": geejax.block_exchangeable("period", "person"),
    "proportional_decay": geejax.proportional_decay("period", "person"),
}


def wedge_frame(people):
    """A closed cohort with a binary outcome."""
    shape, rng = (CLUSTERS, PERIODS, people), np.random.default_rng(0)
    cluster, period, person = np.indices(shape)
    arm = period > cluster % (PERIODS - 1)
    noise = 0.2 * rng.normal(size=(CLUSTERS, 1, 1)) + 0.2 * rng.normal(size=(*shape[:2], 1))
    noise = noise + 0.4 * rng.normal(size=(CLUSTERS, 1, people)) + 0.87 * rng.normal(size=shape)
    y = noise - 0.3 * arm > 0.4
    columns = {"cluster": cluster, "period": period, "person": person, "arm": arm, "y": y}
    return pd.DataFrame({name: values.ravel().astype(int) for name, values in columns.items()})


def wedge_fit(data, corr, **options):
    """The fit, and the median time of a warm call from the frame to its table."""

    def run():
        fit = geejax.gee(
            "y ~ C(period) + arm",
            data,
            groups="cluster",
            family="binomial",
            corr=corr,
            cov="md",
            **options,
        )
        fit.tidy()
        return fit

    fit, _, warm = timed(run, 9)
    assert fit.status == "converged"
    return fit, warm


def wedge():
    data = wedge_frame(PEER_PEOPLE)
    fit, warm = wedge_fit(data, STRUCTURES["nested"])
    period = data["period"].to_numpy()
    left, right = np.triu_indices(PERIODS * PEER_PEOPLE, 1)
    problem = peers.Problem(
        cluster=data["cluster"].to_numpy(),
        wave=data.groupby("cluster").cumcount().to_numpy() + 1,
        y=data["y"].to_numpy(),
        x=np.c_[np.ones(len(data)), np.eye(PERIODS)[period, 1:], data["arm"]],
        family="binomial",
        link="logit",
        corr="pairs",
        pairs=np.eye(2)[(period[left] == period[right]) * 1],
    )
    answer = peers.geepack([problem])[0]
    assert_allclose(fit.coef, answer.coef, rtol=1e-5)
    assert_allclose(fit.se("robust"), answer.se, rtol=1e-5)
    assert_allclose(fit.corr_coef, answer.nuisance[1:], rtol=1e-5)
    detail = f"{1e3 * warm:.1f} ms and {answer.seconds:.1f} s"
    yield Row(
        f"stepped wedge, cells of {PEER_PEOPLE}", "vs geepack", answer.seconds / warm, 1000, detail
    )


def wedge_scaling():
    cases = {name: (corr, {}) for name, corr in STRUCTURES.items()}
    prentice = {"moments": "maee", "corr_variance": "prentice", "fixed_scale": 1}
    cases["nested, maee, prentice"] = (STRUCTURES["nested"], prentice)
    for name, (corr, options) in cases.items():
        sizes = (PEOPLE, 10 * PEOPLE, 100 * PEOPLE) if name == "nested" else (PEOPLE, 10 * PEOPLE)
        seconds = [wedge_fit(wedge_frame(size), corr, **options)[1] for size in sizes]
        for size, base, own in zip(sizes[1:], seconds, seconds[1:], strict=False):
            detail = f"{1e3 * own:.0f} ms and {1e3 * base:.0f} ms"
            workload = f"{name}, 10× the people, to {size:,}"
            yield Row(workload, "time over the base's", own / base, 13, detail)


def cells():
    """What follows the reading of a fit's rows, where those reduce to cells."""

    def jackknife(people):
        data, options = wedge_frame(people), {"family": "binomial", "corr": STRUCTURES["nested"]}
        fits = iter(
            [
                geejax.gee("y ~ C(period) + arm", data, groups="cluster", **options)
                for _ in range(16)
            ]
        )
        return timed(lambda: next(fits).se("jackknife"), 15)[2]

    few, many = jackknife(20), jackknife(2000)
    detail = f"{1e3 * many:.0f} ms and {1e3 * few:.0f} ms"
    yield Row("jackknife, 2,000 people a cell", "time over that of 20", many / few, 1.5, detail)


ALL = [wedge, wedge_scaling, cells]
