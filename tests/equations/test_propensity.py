"""Propensity weights, against reference values, plain weights and a dense stacked sandwich."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.formula.api as smf
from dense.stacked import by_cluster, sandwich
from helpers import RESEARCH, close, fit, linear, quick_jit, stack

import geejax
from geejax import GeeError, GeeWarning

WEIGHTED = {"corr": "independence", "propensity": "side ~ x + arm"}


def weights(data, estimand, formula="side ~ x + arm"):
    model = smf.logit(formula, data).fit(disp=0, tol=1e-12)
    e, treated = model.predict(), model.model.endog == 1
    tilt = {"ate": 1, "att": e, "overlap": e * (1 - e)}[estimand]
    return tilt / np.where(treated, e, 1 - e)


def test_against_the_reference(visits):
    found, wanted = linear(visits, "score ~ side", **WEIGHTED), RESEARCH["propensity"]
    table = found.tidy(part="propensity")
    assert table["term"].tolist() == ["Intercept", "x", "arm"]
    close([*table["estimate"], *found.coef], wanted["estimate"])
    for cov in ("robust", "md", "fg", "jackknife"):
        close([*found.se(cov), *found.se(cov, "propensity")], np.roll(wanted[cov], 2), 1e-6)
    close(found.contrast("side")["std_error"], wanted["robust"][-1:])
    dotted = WEIGHTED | {"propensity": "side ~ . - id - t - score"}
    close(
        linear(visits[["id", "t", "score", "side", "x", "arm"]], "score ~ side", **dotted).se(),
        found.se(),
    )
    assert "propensity weights (ate)" in str(found.summary())


def test_a_covariate_far_from_zero_costs_the_correction_few_digits(visits):
    far = linear(visits.assign(x=visits["x"] + 3e5), "score ~ side", **WEIGHTED)
    close(far.se("md"), RESEARCH["propensity"]["md"][-2:], 1e-4)


@pytest.mark.parametrize("estimand", ["att", "overlap"])
def test_the_estimates_are_those_of_plain_weights(estimand, visits):
    plain = linear(visits, corr="independence", sampling_weights=weights(visits, estimand))
    visits["side"] = np.where(visits["side"], "surgery", "drug")
    found = linear(visits, estimand=estimand, **WEIGHTED)
    close([*found.coef, *found.scale_coef], [*plain.coef, *plain.scale_coef])
    assert "chance that side = surgery" in str(found.summary())


def test_overlap_weights_balance_the_covariates_exactly(visits):
    """So the difference in x has no variance, once the weights' estimation is allowed for."""
    with pytest.warns(GeeWarning, match="zero but for rounding"):
        table = linear(visits, "x ~ side", estimand="overlap", **WEIGHTED).tidy()
    close(table.loc[1, ["estimate", "std_error"]], 0, atol=1e-7)


def test_clusters_weights_under_a_correlation(visits):
    visits["level"] = visits.groupby("id")["x"].transform("mean")
    found = linear(visits, "score ~ arm", propensity="arm ~ level")
    plain = linear(visits, "score ~ arm", sampling_weights=weights(visits, "ate", "arm ~ level"))
    close([*found.coef, *found.corr_coef], [*plain.coef, *plain.corr_coef])
    arm, y, size = (
        visits["arm"].to_numpy(),
        visits["score"].to_numpy(),
        visits.groupby("id")["t"].transform("size").to_numpy(),
    )
    x, z = (np.array([np.ones(len(y)), visits[name]]) for name in ("arm", "level"))

    def scores(theta):
        e = 1 / (1 + np.exp(-theta[2:] @ z))
        weight = np.where(arm, 1 / e, 1 / (1 - e)) / (1 + (size - 1) * found.corr_coef.item())
        return by_cluster(visits, [*(x * weight * (y - theta[:2] @ x)), *(z * (arm - e))])

    theta = np.r_[found.coef, found.tidy(part="propensity")["estimate"]]
    close(found.vcov(), sandwich(scores, theta)[:2, :2])


def test_a_nominal_outcome_compares_weighted_shares(visits):
    visits["rank"] = visits["y"] + (visits["score"] > 3)

    def scores(theta, row):
        e, shares = jax.nn.sigmoid(row["z"] @ theta["all_of"][:3]), theta["all_of"][3:]
        weight = row["side"] / e - (1 - row["side"]) / (1 - e)
        levels = (row["rank"] == jnp.arange(3)) - jnp.where(row["side"], shares[3:], shares[:3])
        by_side = [weight * levels * (row["side"] == side) for side in (0, 1)]
        return [row["z"] * (row["side"] - e), *by_side]

    columns = {"z": "~ x + arm", "side": "side", "rank": "rank"}
    by_hand = geejax.solve(
        geejax.Equation(scores, [0] * 9, name="all_of", columns=columns), visits, groups="id"
    )
    wanted = by_hand.transform(lambda v: jnp.log(v[7:] / v[6] / v[4:6] * v[3]))
    table = fit(visits, "rank ~ side", family="nominal", **WEIGHTED).tidy()
    found = table[table["term"].str.contains("side")]
    close(found[["estimate", "std_error"]], wanted[["estimate", "std_error"]], 1e-6)


def test_derivatives_follow_the_weights():
    y, x = stack(1)
    options = {"propensity": "arm ~ z", "columns": {"arm": x[..., 1], "z": x[..., 2]}, "tol": 1e-10}

    def effect(weights):
        found = geejax.fit_arrays(y[0], x[..., :2], cluster_weights=weights, **options)
        return found.coef[1], found.vcov[1, 1]

    with jax.enable_x64():
        influence, variance = quick_jit(jax.grad(effect, has_aux=True))(np.ones(20))
        close(influence @ influence, variance, 1e-6)


def test_a_batch_with_each_replicates_own_treatment(visits):
    data = visits[visits.groupby("id")["t"].transform("size") == 4]
    rng, shape = np.random.default_rng(0), (2, -1, 4)
    frames = [data.assign(side=rng.permutation(data["side"])) for _ in range(2)]
    y, side = (np.reshape([f[name] for f in frames], shape) for name in ("score", "side"))
    columns = {name: data[name].to_numpy().reshape(-1, 4) for name in ("x", "arm")}
    design, names = np.stack([1 + 0 * side, side], -1), ["Intercept", "side"]
    batch = geejax.fit_batch(y, design, names=names, columns=columns, **WEIGHTED)
    close(batch.se(), [linear(frame, "score ~ side", **WEIGHTED).se() for frame in frames], 1e-6)
    with pytest.raises(GeeError, match=r"center\(z\), which rests on all the rows"):
        geejax.fit_batch(
            y, design, names=names, columns={"z": y * side}, propensity="side ~ center(z)"
        )


def test_extreme_weights_warn_and_separation_is_refused(visits):
    visits["x"] = np.where(visits["side"], 2, -2) + 0.3 * visits["x"]
    with pytest.raises(GeeError, match="The propensity model .*no root.*infinity"):
        linear(visits, "score ~ side", **WEIGHTED)
    visits.loc[0, "x"] *= -1
    with pytest.warns(GeeWarning, match="propensity weights are extreme"):
        linear(visits, "score ~ side", **WEIGHTED)


@pytest.mark.parametrize(
    ("message", "options"),
    [
        ("rests on the working model, which propensity weights", {"cov": "kc"}),
        ("not defined under propensity weights", {"df": "satterthwaite"}),
        ("vary within a cluster", {"corr": "exchangeable"}),
        ("must be 0 or 1", {"propensity": "t ~ x"}),
        ("its left side on the right", {"propensity": "side ~ x + side"}),
        ("a formula such as", {"propensity": "~ x"}),
        ("propensity design", {"propensity": "side ~ x + I(2 * x)"}),
        ("estimand needs a propensity", {"propensity": None, "estimand": "att"}),
        ("dropout= cannot go with propensity", {"dropout": "~ 1"}),
    ],
)
def test_refusals(message, options, visits):
    with pytest.raises(GeeError, match=message):
        linear(visits, "score ~ side", **WEIGHTED | options)


def test_methods_that_cannot_allow_for_the_weights_say_so(visits):
    found = linear(visits, "score ~ side", **WEIGHTED)
    for method in (found.calibrate, found.permutation_test):
        with pytest.raises(GeeError, match="cannot allow for propensity weights"):
            method("side")
