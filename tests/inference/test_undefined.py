"""What the data cannot say is NaN or comes with a warning, and never rejects a hypothesis."""

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import close
from samples.panels import panel

import geejax
from geejax import GeeWarning

ARMS = np.stack([np.ones((10, 4)), np.indices((10, 4))[0] % 2], -1)


@pytest.mark.parametrize("cov", ["robust", "md", "kc", "jackknife"])
@pytest.mark.parametrize(
    ("family", "pattern"), [("binomial", [1, 0, 1, 0]), ("poisson", [1, 3, 0, 7])]
)
def test_clusters_that_agree_exactly_reject_nothing(family, pattern, cov):
    data = pd.DataFrame({"id": np.arange(40) // 4, "y": pattern * 10}).eval("arm = id % 2")
    with pytest.warns(GeeWarning, match="standard error of Intercept, arm is zero"):
        fit = geejax.gee("y ~ arm", data, groups="id", family=family, cov=cov, df="k-p")
        tests = fit.tidy().p_value[1], fit.wald("arm").p_value, fit.contrast("arm").p_value[0]
    assert min(tests) > 0.9
    batch = geejax.fit_batch(np.tile(pattern, (2, 10, 1)), ARMS, family=family, cov=cov)
    with pytest.warns(GeeWarning, match="In 2 of 2 fits"):
        assert (batch.wald("x1").p_value > 0.9).all()


def test_a_study_of_clusters_that_agree_exactly_rejects_nothing():
    def generate(key, clusters, size):
        return {"y": jax.random.permutation(key, np.tile([1, 3, 0, 7], (10, 1)), 1, True)}

    coef = {"Intercept": 1, "arm": 0}
    design = geejax.Design(clusters=10, size=4, family="poisson", coef=coef, generate=generate)
    table = geejax.Study(design, geejax.Analysis(cov=["robust", "md"]), reps=20).run()
    assert table.query("metric == 'size'").value.tolist() == [0, 0]


def test_small_units_under_a_fixed_scale_are_not_taken_for_rounding():
    data = panel().eval("tiny = y * 1e-12")
    fits = [geejax.gee(f"{y} ~ arm", data, groups="id", fixed_scale=1) for y in ("y", "tiny")]
    close(fits[0].se(), 1e12 * fits[1].se(), 1e-10)
