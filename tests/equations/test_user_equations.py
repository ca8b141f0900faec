"""A user's own equations, alone and beside a GEE, against dense NumPy and reference values."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from dense.stacked import by_cluster, sandwich
from helpers import RESEARCH, as_frame, close, fit, linear, stack, together
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy.special import expit

import geejax
from geejax import Equation, GeeError, GeeWarning


def ratio_scores(theta, row):
    e = row["cost"] - theta["ratio"][0] * row["weeks"]
    return jnp.array([e, e**2 - theta["ratio"][1]])


def standardised(theta, row):
    beta = theta["mean"]
    return jax.nn.sigmoid(beta[0] + beta[1] * jnp.arange(2) + beta[2] * row["x"]) - theta["risk"]


RATIO = Equation(ratio_scores, {"rate": 1, "variance": 1}, name="ratio", columns=["cost", "weeks"])
RISK = Equation(standardised, {"control": 0.5, "treated": 0.5}, name="risk", columns=["x"])


def own(function, start=(1.0,), columns=("cost", "weeks"), **options):
    return Equation(function, start, name="own", columns=columns, **options)


def solved(equations, data, **options):
    return geejax.solve(equations, data, **{"groups": "id", "tol": 1e-10, **options})


def test_alone_against_the_reference(visits):
    found, wanted = solved(RATIO, visits), RESEARCH["own_equation"]
    assert list(found.coef.index) == ["rate", "variance"] and found.status == "converged"
    close(found.coef, wanted["estimate"])
    for cov in together(found, ("robust", "md", "fg", "jackknife")):
        close(found.se(cov), wanted[cov], 1e-6)
    count = found.n_clusters
    close(found.vcov("df"), found.vcov() * count / (count - 2))
    assert found.tidy(df="k-p")["df"].tolist() == [count - 2] * 2
    first = visits["id"].iloc[0]
    rest = visits[visits["id"] != first]
    close(found.refits().loc[first, "rate"], rest["cost"].sum() / rest["weeks"].sum())
    close(found.jacobian().iloc[:, 0].iloc[0], visits["weeks"].sum())
    with pytest.raises(GeeError, match="kc covers only the mean"):
        found.se("kc")


def test_tests_and_tables_of_a_solution(visits):
    found = pickle.loads(pickle.dumps(solved(RATIO, visits)))
    (rate, variance), matrix = found.coef, found.vcov().to_numpy()
    for name in ("rate", "ratio:rate"):
        close(found.wald(f"{name} = 1.5").statistic, (rate - 1.5) ** 2 / matrix[0, 0])
    close(found.combination("variance - rate")["std_error"] ** 2, [[-1, 1] @ matrix @ [-1, 1]])
    table = found.transform(lambda v: {"cv": jnp.sqrt(v[1]) / v[0]})
    slope = np.array([-(variance**0.5) / rate**2, 0.5 / rate / variance**0.5])
    assert table["term"].tolist() == ["cv"]
    close(
        table.loc[0, ["estimate", "std_error"]],
        [variance**0.5 / rate, (slope @ matrix @ slope) ** 0.5],
    )
    assert f"{rate:.4f}" in str(found.summary())


def test_each_row_is_a_cluster_and_incomplete_rows_are_dropped(visits):
    visits.loc[[3, 7], "cost"] = np.nan
    found = solved(own(lambda theta, row: row["cost"] - theta["own"]), visits, groups=None)
    close(
        [found.coef["own"], found.se("cr1")["own"]], [visits["cost"].mean(), visits["cost"].sem()]
    )
    assert "2 rows were dropped" in str(found.summary())


def test_equations_that_read_each_other_in_any_order(visits):
    """The slope has zeros on its diagonal, and is singular at the start."""
    columns = {"y": "cost", "x": "~ arm + weeks"}

    def poisson(theta, row):
        return row["x"] * (row["y"] - jnp.exp(row["x"] @ theta["fit"]))

    def swapped(theta, row):
        return [theta["own"][1] - theta["fit"][1], theta["own"][0] * theta["own"][1] - 1]

    found = solved(
        [own(swapped, [0, 0]), Equation(poisson, [0] * 3, name="fit", columns=columns)], visits
    )
    plain = fit(visits, "cost ~ arm + weeks", family="poisson", corr="independence")
    arm, error = plain.coef["arm"], plain.se()["arm"]
    close(found.coef, [1 / arm, arm, *plain.coef])
    close(found.se(), [error / arm**2, error, *plain.se()])


@settings(max_examples=60)
@example(0, 4.0)  # a full step lands where the squared scores overflow
@given(st.integers(-8, 8), st.floats(-20, 20))
def test_a_root_is_found_in_any_units_and_from_far(power, shift):
    data = pd.DataFrame({"cost": np.exp(shift) * np.arange(1.0, 13), "weeks": 10.0**power})
    found = solved(LOG_RATE, data, groups=None)
    close(found.coef, [np.log(data["cost"].mean())], 1e-9)


LOG_RATE = own(lambda theta, row: row["weeks"] * (row["cost"] - jnp.exp(theta["own"])), [0.0])


def test_after_a_gee_against_the_reference(visits):
    found, wanted = fit(visits, "y ~ arm + x", equations=[RISK]), RESEARCH["after_a_gee"]
    plain = fit(visits, "y ~ arm + x")
    close(found.tidy(part="risk")["estimate"], wanted["estimate"])
    for cov in together(found, ("robust", "md", "fg"), "all"):
        close(found.se(cov, "risk"), wanted[cov], 1e-6)
    margin = plain.contrast("arm", unconditional=True)
    close(found.combination("risk:treated - control")["std_error"], margin["std_error"])
    close(found.se("kc"), plain.se("kc"))
    close(found.score_test("arm").statistic, plain.score_test("arm").statistic)
    beta = found.refits().to_numpy()[0]
    x = visits.loc[visits["id"] != visits["id"].min(), "x"]
    close(
        found.refits(part="risk").iloc[0],
        [expit(beta @ [1, a, 0] + beta[2] * x).mean() for a in (0, 1)],
    )
    assert f"{wanted['robust'][1]:.4f}" in str(found.summary())


def test_resampling_leaves_a_later_equation_out(trial):
    data = trial[trial["id"] <= 10]
    found, plain = (fit(data, "y ~ arm + x", equations=each, time=None) for each in (RISK, ()))
    close(found.wild_test("arm").p_value, plain.wild_test("arm").p_value)
    close(found.permutation_test("arm").p_value, plain.permutation_test("arm").p_value)
    sizes = (each.calibrate("arm", reps=50, cov="robust")["size"] for each in (found, plain))
    close(*sizes)


def test_all_parts_are_as_the_fit_reports_them(visits):
    def copies(theta, row):
        return jnp.concatenate([theta["mean"], theta["scale"], theta["corr"]]) - theta["own"]

    visits["year"] = 2020 + visits["t"] / 4
    found = linear(visits, "score ~ arm + year", equations=own(copies, [0] * 5, ()))
    table = found.tidy(part="all")[["estimate", "std_error"]]
    close(table[5:], table[:5], 1e-6)
    close(found.wald("own[2]").statistic, found.wald("year").statistic, 1e-6)


def cluster_mean(theta, row):
    return jnp.where(row["mask"], row["cost"], 0).sum() / row["mask"].sum() - theta["own"]


def test_by_cluster(visits):
    found, means = (
        solved(own(cluster_mean, by="cluster"), visits),
        visits.groupby("id")["cost"].mean(),
    )
    close([found.coef["own"], found.se("jackknife")["own"]], [means.mean(), means.sem()])


def seen_scores(theta, row):
    return row["z"] * (row["seen"] - jax.nn.sigmoid(row["z"] @ theta["seen"]))


def test_a_weight_may_read_another_equation(visits):
    """Stabilised weights for missing outcomes, of which some clusters have none."""
    visits["seen"] = 1.0 * (np.random.default_rng(0).random(len(visits)) < expit(visits["x"]))
    visits.loc[visits["id"] == 2, "seen"] = 0
    columns = {"seen": "seen", "z": "~ x"}

    def weight(theta, row):
        return row["seen"] * theta["own"] / jax.nn.sigmoid(row["z"] @ theta["seen"])

    share = own(lambda theta, row: row["seen"] - theta["own"], columns="seen")
    seen = Equation(seen_scores, [0, 0], name="seen", columns=columns, weight=weight)
    found = linear(visits, "score ~ arm", corr="independence", equations=[share, seen])
    r, y = visits["seen"].to_numpy(), visits["score"].to_numpy()
    x, z = (np.array([np.ones(len(y)), visits[name]]) for name in ("arm", "x"))

    def scores(theta):
        chance = 1 / (1 + np.exp(-theta[3:] @ z))
        mean = x * r * theta[2] / chance * (y - theta[:2] @ x)
        return by_cluster(visits, [*mean, r - theta[2], *(z * (r - chance))])

    table = found.tidy(part="all").drop(index=2)
    close(scores(theta := table["estimate"].to_numpy()).sum(0), 0, atol=1e-7)
    close(table["std_error"] ** 2, np.diag(sandwich(scores, theta)))
    close(found.se(), table["std_error"][:2])
    assert found.tidy(df="k-p")["df"][0] == visits["id"].nunique() - 2


def test_a_batch_with_its_own_masks_and_columns():
    y, x = stack(3, own_design=True)
    mask = np.random.default_rng(1).random(y.shape) < 0.8
    values = np.where(mask, x[..., 2], np.nan)
    outcome = Equation(cluster_mean, [0], name="own", columns={"cost": "y"}, by="cluster")
    options = {"family": "binomial", "corr": "exchangeable", "equations": [RISK, outcome]}
    batch = geejax.fit_batch(y, x, mask, columns={"x": values}, tol=1e-10, **options)
    single = fit(as_frame(y[2], x[2], mask[2]), "y ~ arm + x", **options).tidy("md", part="all")
    found = batch.tidy("md", part="all").query("replicate == 2")
    close(found[["estimate", "std_error"]], single[["estimate", "std_error"]], 1e-6)


def test_a_replicate_with_no_root_fails_alone():
    y, x = stack(3)
    y[1] = -1
    equation = own(lambda theta, row: row["y"] - jnp.exp(theta["own"]), columns="y")
    with pytest.warns(GeeWarning) as caught:
        batch = geejax.fit_batch(y + 0.1 * x[..., 2] ** 2, x, equations=equation)
    assert batch.status.tolist() == ["converged", "no-root", "converged"]
    assert "The equation 'own'" in str(caught[-1].message)


def test_a_changed_function_meets_no_old_kernel(visits):
    shift = [0.0]
    equation = own(lambda theta, row: row["cost"] + shift[0] - theta["own"])
    before = solved(equation, visits)
    shift[0] = 2.0
    close(solved(equation, visits).coef, before.coef + 2)
    with pytest.raises(GeeError, match="has changed since the fit"):
        before.se("md")


def unmasked(theta, row):
    return row["cost"].mean() - theta["own"]


MISTAKES = {
    r"returned shape \(2,\), not \(1,\)": own(lambda t, row: [row["cost"], t["own"]]),
    "Unknown column 'week'.*List it": own(lambda t, row: row["week"] - t["own"]),
    "cannot read its columns. Unknown column 'costs'": own(cluster_mean, columns="costs"),
    "Unknown part 'mine'": own(lambda t, row: row["cost"] - t["mine"]),
    "jax.numpy": own(lambda t, row: np.log(row["cost"]) - t["own"]),
    "index 1 of a vector of 1": own(lambda t, row: row["cost"] - t["own"][1]),
    r"not finite \(NaN\) at its start": own(lambda t, row: jnp.log(t["own"] - 2)),
    "singular slope": own(lambda t, row: jnp.ones(2) * (row["cost"] - t["own"].sum()), [0, 0]),
    "no root": own(lambda t, row: t["own"] ** 2 + row["weeks"]),
    r"\(the function unmasked\) depends on the padding": own(unmasked, by="cluster"),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_names_the_equation_and_its_cause(message, visits):
    with pytest.raises(GeeError, match=f"^The equation 'own'.*{message}"):
        solved(MISTAKES[message], visits)


def test_what_a_weight_cannot_be(visits):
    def weighted(weight, **options):
        equation = own(lambda theta, row: row["cost"] - theta["own"], weight=weight)
        return linear(visits, "score ~ arm", equations=equation, **options)

    with pytest.raises(GeeError, match="in its weight. Unknown part 'mean'.*solved before"):
        weighted(lambda theta, row: theta["mean"][0])
    with pytest.raises(GeeError, match="negative or not finite"):
        weighted(lambda theta, row: row["cost"] - theta["own"], corr="independence")
    with pytest.raises(GeeError, match="vary within a cluster"):
        weighted(lambda theta, row: row["weeks"])


def test_too_few_iterations_are_a_doubt(visits):
    with pytest.warns(GeeWarning, match="'ratio'.* no root in 2 iterations"):
        found = solved(RATIO, visits, max_iter=2)
    assert (found.converged, found.status) == (False, "max-iter")


@pytest.mark.parametrize(
    ("message", "arguments"),
    [
        ("needs a number for each", {"start": []}),
        ("needs a number for each", {"start": {"a": np.nan}}),
        ("cannot be named 'corr'", {"name": "corr"}),
        ("one word", {"name": "a:b"}),
        ("Unknown by", {"by": "person"}),
        ("or a dict of names", {"columns": ["~ x"]}),
    ],
)
def test_a_bad_record(message, arguments):
    with pytest.raises(GeeError, match=message):
        Equation(**{"function": unmasked, "start": [0], "name": "own", **arguments})


def study(equation, reps=40, **options):
    design = geejax.Design(
        clusters=[16, 20],
        size=4,
        family="binomial",
        rho=0.2,
        coef={"Intercept": 0.1, "arm": 0.3, "x": 0.2},
        covariates={"x": "normal(0, 1)"},
    )
    return geejax.Study(design, geejax.Analysis(equations=equation, **options), reps=reps)


def test_a_study_agrees_with_closed_forms():
    def outcome(theta, row):
        return row["d"] * (row["y"] - row["d"] @ theta["own"])

    linear_model = own(outcome, [0] * 3, {"y": "y", "d": "~ arm + x"})
    options = {"family": "gaussian", "cov": ["md", "jackknife"], "hypotheses": ["own[1]", "arm"]}
    table = study(linear_model, part="all", **options).run().set_index("target")
    for mine, usual in (("own:own[1]", "arm"), ("own:own[2]", "x")):
        columns = (table.loc[name].query("metric in ['mean', 'mean_se']") for name in (mine, usual))
        close(*(each["value"] for each in columns), 1e-6)
    close(table.loc["own[1]", "value"], table.loc["arm"].query("metric == 'rejection'")["value"])


def test_a_study_explains_an_unsound_equation():
    with pytest.raises(GeeError, match="depends on the padding"):
        study(own(unmasked, columns={"cost": "x"}, by="cluster"), reps=2).run()
    with pytest.raises(GeeError, match="'own' has no root"):
        study(own(lambda theta, row: theta["own"] ** 2 + 1, columns=()), reps=2).replicates()


def test_an_earlier_fit_keeps_an_equation_at_its_root(visits):
    options = {"equations": own(lambda theta, row: theta["own"] ** 2 - row["cost"])}
    negative = linear(visits, start={"own": [-1]}, **options)
    again = linear(visits, start=negative, **options)
    close(again.tidy(part="own")["estimate"], [-(visits["cost"].mean() ** 0.5)])
