"""Matrix-adjusted moments, against dense NumPy."""

import numpy as np
import pandas as pd
from dense.trials import STRUCTURES, Trial, check
from helpers import close
from samples.trials import GAPPY, WEDGE_TERMS, by_period, fit_trial

import geejax


def test_maee_adjusts_the_earlier_period_whatever_the_order_of_the_rows():
    found = fit_trial("proportional_decay", moments="maee", sampling_weights="w")
    check(
        found,
        Trial(by_period(GAPPY), "score", WEDGE_TERMS, "proportional_decay", maee=True, weight="w"),
    )


def test_maee_with_ar1():
    data = GAPPY.drop_duplicates(["cluster", "period"])
    found = fit_trial("ar1", data, time="period", moments="maee")
    check(found, Trial(by_period(data), "score", WEDGE_TERMS, "ar1", maee=True))


def test_maee_in_a_batch_with_two_kinds_of_cluster():
    rng = np.random.default_rng(0)
    cluster, period, _ = np.indices((11, 2, 3)).reshape(3, 11, 6)
    x = np.stack([np.ones((11, 6)), period, period * (cluster % 2)], -1)
    y = rng.normal(size=(2, 11, 6)) + rng.normal(size=(2, 11, 1))
    options = {"corr": STRUCTURES["nested"], "moments": "maee", "tol": 1e-10}
    batch = geejax.fit_batch(y, x, columns={"period": period}, **options)
    data = pd.DataFrame({"cluster": cluster.ravel(), "period": period.ravel(), "y": y[1].ravel()})
    trial = Trial(data.assign(on=x[..., 2].ravel()), "y", ["period", "on"], "nested", maee=True)
    theta = np.concatenate([batch.coef[1], batch.scale_coef[1], batch.corr_coef[1]])
    assert trial.imbalance(theta).max() < 1e-7
    close(batch.vcov("md", "all")[1], trial.covariances(theta)["md"], 1e-6)
