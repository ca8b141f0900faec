"""Starting values, and equations that have two roots."""

import numpy as np
import pandas as pd
import pytest
from helpers import close, fit, same
from scipy.optimize import brentq

import geejax
from geejax import GeeError, GeeWarning


@pytest.fixture
def wedge():
    """The effect fades with the time on treatment, which the model leaves out."""
    cluster, period = np.indices((8, 4)).reshape(2, -1)
    since = np.maximum(period - cluster % 4 + 1, 0)
    y = np.array([0, 3, 2, 0, -2])[since] + np.random.default_rng(282).normal(size=32)
    return pd.DataFrame({"id": cluster, "period": period, "trt": 1 * (since > 0), "y": y.round(1)})


def dense_root(data, low, high):
    """The correlation and the effect at which generalised least squares returns its own input."""
    x, y = np.c_[np.eye(4)[data.period], data.trt].reshape(8, 4, 5), data.y.to_numpy().reshape(8, 4)

    def update(rho):
        gain = x.swapaxes(1, 2) @ np.linalg.inv(np.where(np.eye(4), 1, rho))
        beta = np.linalg.solve((gain @ x).sum(0), np.einsum("kpn,kn->p", gain, y))
        e = y - x @ beta
        return ((e.sum(1) ** 2).sum() / (e**2).sum() - 1) / 3, beta[-1]

    rho = brentq(lambda rho: update(rho)[0] - rho, low, high)
    return rho, update(rho)[1]


def of_wedge(data, **options):
    return geejax.gee("y ~ C(period) + trt", data, groups="id", corr="exchangeable", **options)


def test_a_second_root_is_reported_and_can_be_chosen(wedge):
    negative, positive = dense_root(wedge, -0.3, -0.25), dense_root(wedge, 0.05, 0.3)
    with pytest.warns(GeeWarning, match=f"second root.*trt is {positive[1]:.3g}, not"):
        first = of_wedge(wedge)
    assert "second root" in str(first.summary())
    second = of_wedge(wedge, start={"corr": [0.1188]})  # as the warning advises
    assert "start={'corr': [0.1188]}" in " ".join(first.summary().notes)
    for found, wanted in ((first, negative), (second, positive)):
        close([found.corr_coef.iloc[0], found.coef["trt"]], wanted, 1e-5)
        close(of_wedge(wedge, start=found).coef, found.coef, 1e-5)
    with pytest.warns(GeeWarning, match="second root"):
        of_wedge(wedge, corr_link="fisherz")


@pytest.mark.parametrize("corr", ["exchangeable", "ar1", "unstructured"])
def test_where_there_is_one_root_the_start_does_not_matter(visits, corr):
    usual, plain = fit(visits, corr=corr), fit(visits, corr="independence")
    starts = [
        plain,
        usual,
        {"mean": 0},
        {"corr": 0.3, "scale": [2]},
        {"mean": dict(plain.coef[::-1])},
    ]
    for start in starts:
        same(fit(visits, corr=corr, start=start), usual)


@pytest.mark.parametrize(
    ("start", "cause"),
    [
        ([0, 0], "a dict of values by part"),
        ({"alpha": 0.1}, "Unknown part"),
        ({"mean": [0, 0]}, "for each of: Intercept, arm, x, t"),
        ({"mean": {"arm": 1}}, "but the model has"),
        ({"corr": np.nan}, "finite"),
        ({"corr": -0.9}, "positive definite"),
    ],
)
def test_a_bad_start_is_refused(visits, start, cause):
    with pytest.raises(GeeError, match=cause):
        fit(visits, start=start)


def test_resampling_tests_keep_to_the_chosen_root(wedge):
    chosen = of_wedge(wedge, start={"corr": [0.1188]})
    result = chosen.permutation_test("trt", period="period", statistic="estimate", reps=20)
    close(result.statistic, dense_root(wedge, 0.05, 0.3)[1], 1e-6)
    close(chosen.wild_test(f"trt = {result.statistic}").statistic, 0, atol=1e-5)


def test_a_wild_test_warns_if_its_null_fit_points_the_other_way(wedge):
    with pytest.warns(GeeWarning, match="second root"):
        first = of_wedge(wedge)
    with pytest.warns(GeeWarning, match="opposite sides"):
        assert first.wild_test("trt = 2.5").statistic > 0  # though the estimate is 0.08


def test_a_fit_that_fails_from_its_start_says_so(visits):
    with pytest.warns(geejax.GeeWarning) as caught:
        fit(visits, start={"mean": [0, 0, 0, 40]})
    assert any("values in start" in str(warning.message) for warning in caught)
