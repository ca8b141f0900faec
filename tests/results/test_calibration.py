"""`calibrate` finds the sizes of tests, for each kind of outcome and design."""

import numpy as np
import pytest
from dense.trials import matrix
from helpers import close, fit
from samples.dropout import DROPOUT, fit_dropout
from samples.trials import GAPPY, fit_trial, of_totals
from scipy import stats
from statsmodels.discrete.discrete_model import Logit

import geejax
from geejax.results.calibration import fit_generator, real_size


@pytest.mark.parametrize("corr", ["exchangeable", "independence"])
def test_calibrate_finds_the_closed_form_sizes(corr):
    rng, cluster = np.random.default_rng(0), np.repeat(np.arange(10), 4)
    data = {
        "id": cluster,
        "arm": cluster % 2,
        "y": rng.normal(size=40) + rng.normal(size=10)[cluster],
    }
    found = geejax.gee("y ~ arm", data, groups="id", corr=corr)
    table = found.calibrate("arm", reps=12_000, cov=["robust", "df"])
    sizes = table.set_index(["cov", "df"])
    exact = {("robust", "normal"): 2 * stats.t.sf(1.959964 * 0.8**0.5, 8), ("df", "k-p"): 0.05}
    for key, wanted in exact.items():
        assert abs(sizes.loc[key, "size"] - wanted) < 3.5 * sizes.loc[key, "mc_se"]
    assert "normal" in table.assumptions and table.assumptions in repr(table)
    assert len(table.plot().axes[0].containers) == 2


@pytest.mark.parametrize(
    "formula, options, word",
    [
        ("y ~ arm + x + t", {}, "binary"),
        ("events ~ arm", {"family": "poisson", "exposure": "weeks"}, "negative binomial"),
        ("events ~ arm", {"trials": 60}, "beta-binomial"),
        ("cost ~ arm", {"family": "gamma", "weights": "w"}, "gamma"),
    ],
)
def test_calibrate_finds_a_good_test_near_its_level(visits, formula, options, word):
    table = fit(visits, formula, **options).calibrate("arm", reps=400, cov="md", df="k-p")
    assert abs(table["size"].iloc[0] - 0.05) < 0.035 and table["failed"].iloc[0] < 8
    assert word in table.assumptions


def test_calibrate_draws_totals():
    table = of_totals("exchangeable").calibrate("treat", reps=400, cov=["model", "md"], df="k-p")
    assert (abs(table["size"] - 0.045) < 0.035).all()


@pytest.mark.parametrize("name", ["nested", "block_exchangeable"])
def test_cells_hold_the_fitted_correlation(name):
    found, own = fit_trial(name), GAPPY.query("cluster == 2")
    (cells,), size = fit_generator._cell_correlations(found._solved, thinned=False), len(own)
    close(cells.dense()[:size, :size, 1], matrix(name, found.corr_coef.to_numpy(), own))


def test_calibrate_draws_by_cells_past_its_limit_on_pairs(monkeypatch):
    monkeypatch.setattr(real_size, "PAIRS", 10)
    found = fit_trial("nested", formula="y ~ period + treat + x", family="binomial")
    table = found.calibrate("treat", reps=300, cov="md", df="k-p")
    assert abs(table["size"].iloc[0] - 0.045) < 0.04 and table["failed"].iloc[0] < 6


def test_calibrate_draws_the_dropout_too(monkeypatch):
    """The dropout model, fitted to the drawn data sets, has the coefficients of the fit's."""
    generators, make = [], fit_generator.generator
    monkeypatch.setattr(
        fit_generator, "generator", lambda *a: generators.append(make(*a)) or generators[0]
    )
    fitted = fit_dropout()
    table = fitted.calibrate("period", reps=400, cov="md", df="k-p")
    assert abs(table["size"].iloc[0] - 0.05) < 0.035 and not table["failed"].any()
    assert "as the fitted dropout model says" in table.assumptions

    draws = generators[0][0].draws(range(200))
    y, seen = (values.reshape(200, 150, 4) for values in (draws.y, draws.mask))
    assert seen[..., 0].all() and (seen[..., 1:] <= seen[..., :-1]).all()
    at_risk, arm = (
        seen[..., :-1],
        np.broadcast_to(DROPOUT["arm"].to_numpy().reshape(150, 4), y.shape),
    )
    x = np.c_[np.ones(at_risk.sum()), y[..., :-1][at_risk], arm[..., 1:][at_risk]]
    staying = Logit(seen[..., 1:][at_risk], x).fit(disp=False)
    assert (abs(staying.params - fitted.dropout_fit.coef) < 4 * staying.bse).all()
