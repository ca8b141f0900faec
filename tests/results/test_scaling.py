"""A cubic in calendar years has the errors and tests of the centred cubic."""

import numpy as np
import pandas as pd
import pytest
from helpers import close

import geejax

CUBIC = "y ~ year + I(year**2) + I(year**3)"
row = np.arange(120)
NOISE = np.random.default_rng(0).normal(size=120)
RAW, CENTRED = (
    pd.DataFrame({"id": row // 4, "year": row % 21 + first, "y": NOISE + row % 21 / 9})
    for first in (2000, -10)
)


def both(formula=CUBIC):
    return [geejax.gee(formula, data, groups="id") for data in (RAW, CENTRED)]


@pytest.mark.parametrize("cov", ["robust", "md", "mbn", "jackknife"])
def test_predictions_and_joint_tests(cov):
    close(*(fit.predict(interval=True, cov=cov) for fit in both()), 1e-5, 1e-6)
    close(*(fit.wald(np.eye(4)[1:], cov).statistic for fit in both()), 1e-5)


def test_score_tests_margins_and_nested_models():
    fits = both()
    close(*(fit.score_test(np.eye(4)[2:]).statistic for fit in fits), 1e-5)
    close(*(fit.marginal_effects().iloc[:, 2:4] for fit in fits), 1e-4)
    nested = [
        fit.anova(line)["statistic"] for fit, line in zip(fits, both("y ~ year"), strict=True)
    ]
    close(*nested, 1e-5)


def test_a_batch_with_one_badly_scaled_design():
    years = np.stack([data["year"].to_numpy(float).reshape(30, 4) for data in (RAW, CENTRED)])
    y = np.tile(RAW["y"].to_numpy().reshape(30, 4), (2, 1, 1))
    batch = geejax.fit_batch(y, years[..., None] ** np.arange(4))
    close(batch.coef[0], both()[0].coef, 1e-5)
    close(*batch.wald(np.eye(4)[1:]).statistic, 1e-5)
