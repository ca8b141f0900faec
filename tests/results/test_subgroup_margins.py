"""Margins over subgroups and clusters, of two variables, of all pairs, and along a curve."""

import copy
import pickle

import numpy as np
import pandas as pd
import polars
import pytest
from dense.model import derivative
from helpers import RESEARCH, close, fit, linear
from hypothesis import given
from hypothesis import strategies as st
from samples.panels import panel
from scipy import special, stats
from statsmodels.stats.multitest import multipletests

import geejax
from geejax import GeeError, GeeWarning
from geejax.inference.multiplicity import LargestT
from geejax.results.margins import averages

CROSSED = "y ~ arm * side + x"


def test_the_reference_values(visits):
    found, wanted = fit(visits, CROSSED, corr="independence"), RESEARCH["margins"]
    for name, table in {
        "second_difference": found.contrast(["arm", "side"]),
        "over_side": found.contrast("arm", over="side"),
        "cluster_average": found.contrast("arm", average="cluster"),
    }.items():
        close(table[list(wanted[name])].T, list(wanted[name].values()), 1e-6)
    error = found.contrast("arm", unconditional=True)["std_error"]
    close(error, wanted["unconditional_std_error"], 1e-6)
    close(found.marginal_means("arm")[["conf_low", "conf_high"]], wanted["mean_limits"], 1e-6)


def influences(found, data, design, cov):
    """Each cluster's influence on the coefficients of a logistic independence fit."""
    mean = special.expit(design @ found.coef.to_numpy())
    groups = data.groupby("id").indices.values()
    scores = [design[rows].T @ (data["y"].to_numpy() - mean)[rows] for rows in groups]
    slopes = [design[rows].T * (mean * (1 - mean))[rows] @ design[rows] for rows in groups]
    pairs, factor = zip(scores, slopes, strict=True), 50 / 45 if cov == "df" else 1
    moves = [np.linalg.solve(sum(slopes) - own * (cov == "md"), u) for u, own in pairs]
    return np.array(moves) * factor**0.5


@pytest.mark.parametrize("cov", ["robust", "md", "df"])
@pytest.mark.parametrize("average", ["person", "cluster"])
def test_unconditional_ratios_in_subgroups_against_dense_sums(visits, cov, average):
    data = visits.assign(late=np.where(visits["t"] > 2, "late", "early")).sample(
        frac=1, random_state=0
    )
    found = fit(data, CROSSED, corr="independence")

    def design(arm):
        return np.c_[np.ones(len(data)), arm, data["side"], data["x"], arm * data["side"]]

    moves, estimates, rows = influences(found, data, design(data["arm"]), cov), [], []
    for group in ("early", "late"):
        weight = 1.0 * (data["late"] == group)
        if average == "cluster":
            weight = (weight / weight.groupby(data["id"]).transform("sum")).fillna(0)
        weight, logs, total = weight.to_numpy() / weight.sum(), [], 0
        for sign, arm in ((-1, np.zeros(len(data))), (1, np.ones(len(data)))):

            def each(beta, arm=arm):
                return 1 / (1 + np.exp(-design(arm) @ beta))

            beta = found.coef.to_numpy()
            mean, gradient = weight @ each(beta), weight @ derivative(each, beta)
            shares = pd.Series(weight * (each(beta) - mean)).groupby(data["id"].to_numpy()).sum()
            total = total + sign * (moves @ gradient + shares.to_numpy()) / mean
            logs.append(np.log(mean))
        estimates.append(np.exp(logs[1] - logs[0]))
        rows.append(total * estimates[-1])
    options = {"over": "late", "average": average, "unconditional": True, "cov": cov}
    table = found.contrast("arm", kind="ratio", **options)
    assert list(table["late"]) == ["early", "late"]
    close(table["estimate"], estimates)
    close(table.attrs["vcov"], np.array(rows) @ np.array(rows).T)
    close(table["std_error"] ** 2, np.diag(table.attrs["vcov"]))


def test_an_unconditional_mean_of_a_linear_fit_has_the_plain_means_error(visits):
    table = linear(visits, corr="independence").marginal_means(unconditional=True)
    totals = (visits["score"] - visits["score"].mean()).groupby(visits["id"]).sum()
    close(table["std_error"], np.linalg.norm(totals) / len(visits))


def test_two_variables_give_the_interaction(visits):
    counts = fit(visits, "y ~ arm * C(t) + x", family="poisson", corr="independence")
    table = counts.contrast(["arm", "t"], kind="ratio", values={"t": [1, 3]})
    wanted = counts.tidy(exponentiate=True).set_index("term").loc[["arm:C(t)[T.3]"]]
    assert table[["term", "contrast"]].to_numpy().tolist() == [["arm:t", "1 vs 0, 3 vs 1"]]
    for column in ("estimate", "p_value", "conf_low"):
        close(table[column], wanted[column])


@pytest.mark.parametrize("family", ["ordinal", "nominal"])
def test_levels_have_every_kind_of_margin(family):
    data = panel(60).eval("old = x > 0.3")
    found = geejax.gee("band ~ arm * t + x", data, groups="id", family=family)

    def shares(rows, **values):
        return found.predict(rows.assign(**values)).mean().to_numpy()

    table = found.contrast("arm", over="old", unconditional=True)
    wanted = [shares(rows, arm=1) - shares(rows, arm=0) for _, rows in data.groupby("old")]
    close(table["estimate"], np.ravel(wanted))
    close(table.attrs["vcov"] @ np.repeat([1, 0], 3), 0, atol=1e-12)  # the shares sum to 1
    signs = {(1, 3): 1, (0, 3): -1, (1, 0): -1, (0, 0): 1}
    wanted = sum(sign * shares(data, arm=arm, t=t) for (arm, t), sign in signs.items())
    close(found.contrast(["arm", "t"], values={"t": [0, 3]})["estimate"], wanted)
    curve = found.curve("x", values=[2], reference=0)
    close(curve["estimate"], 2 * found.coef.filter(regex="^x").to_numpy() * np.ones(2))
    assert list(curve["level"]) == list(found.predict(scale="link"))


@pytest.mark.parametrize("adjust", ["holm", "bonferroni", "fdr"])
def test_all_pairs_with_stepwise_p_values(visits, adjust):
    found = linear(visits, "score ~ arm + x + C(t)")
    table = found.contrast("t", pairs=True, adjust=adjust, values=[1, 2, 3, 4])
    assert list(table["contrast"]) == [f"{b} vs {a}" for a in (1, 2, 3) for b in range(a + 1, 5)]
    close(table["p_value"].iloc[-1], found.wald("C(t)[T.4] = C(t)[T.3]").p_value)
    method = {"fdr": "fdr_bh"}.get(adjust, adjust)
    close(table["p_adjusted"], multipletests(table["p_value"], method=method)[1])


@pytest.mark.parametrize("df", [6, 40, np.inf])
@pytest.mark.parametrize("groups", [2, 3, 6])
def test_the_largest_t_of_all_pairs_is_tukeys_range(groups, df):
    unit = np.eye(groups)
    pairs = np.array([unit[a] - unit[b] for a in range(groups) for b in range(a)])
    largest, t = LargestT(pairs @ pairs.T), np.array([0.5, 2, 3.5])
    tukey = stats.studentized_range(groups, df)
    close(largest.p_values(t, np.full(3, df)), tukey.sf(t * 2**0.5), 5e-3)
    close(tukey.sf(largest.critical(np.array([df]), 0.95) * 2**0.5), 0.05, 5e-3)


@given(st.integers(0, 999), st.integers(2, 4))
def test_the_largest_t_is_scipys_joint_normal(seed, size):
    root = np.random.default_rng(seed).normal(size=(size, size + 1))
    error = np.linalg.norm(root, axis=1)
    joint = stats.multivariate_normal(cov=root @ root.T, seed=0)
    wanted = 1 - joint.cdf(2 * error, lower_limit=-2 * error)
    close(LargestT(root @ root.T).p_values(np.array([2.0]), np.array([np.inf])), wanted, 3e-3)


def test_simultaneous_intervals_agree_with_their_p_values(visits):
    found = linear(visits, "score ~ arm + x + C(t)", df="k-p")
    p = found.contrast("t", pairs=True, adjust="max-t")["p_adjusted"]
    table = found.contrast("t", pairs=True, adjust="max-t", level=1 - p.min())
    close(table.loc[p.idxmin(), ["conf_low", "conf_high"]].abs().min(), 0, atol=1e-7)


def test_a_curve_is_a_combination_of_coefficients(visits):
    found = fit(visits, "y ~ arm + x + I(x**2)", cov="md", df="satterthwaite")
    table = found.curve("x", reference=0.5, exponentiate=True)
    x = np.linspace(visits["x"].min(), visits["x"].max(), 51)
    wanted = found.combination(np.c_[0 * x, 0 * x, x - 0.5, x**2 - 0.25])
    close(table["x"], x)
    for column in ("estimate", "conf_low", "conf_high"):
        close(np.log(table[column]), wanted[column])
    at_reference = found.curve("x", reference=0.5, values=[0.5, 1], adjust="max-t").iloc[0]
    close(at_reference[["estimate", "std_error", "conf_low", "conf_high"]], 0)
    whole = found.curve("x", values=[1], at="arm")
    close(whole["estimate"], found.predict({"arm": [0, 1], "x": [1, 1]}, scale="link"))
    band = found.curve("x", reference=0.5, adjust="max-t", df="normal")
    width = (band["conf_high"] - band["estimate"]) / band["std_error"]
    assert 2.1 < width.min() <= width.max() < stats.chi2.ppf(0.95, 2) ** 0.5  # Scheffé's


def test_tables_with_a_covariance_still_join_print_and_save(visits, tmp_path):
    found = fit(visits)
    tables = [found.marginal_means({"x": np.arange(70) / k}) for k in (50, 60)]
    assert len(pd.concat(tables)) == 140
    assert "70 rows" in repr(tables[0])
    tables[0].to_parquet(tmp_path / "means.parquet")
    vcov = pickle.loads(pickle.dumps(tables[0])).attrs["vcov"]
    close(pd.read_parquet(tmp_path / "means.parquet").attrs["vcov"], vcov)
    assert vcov.shape == (70, 70)
    close(
        [vcov[3, 3], (2 * vcov.copy())[3][3] / 2, (2 * vcov)[3, 3] / 2],
        tables[0]["std_error"][3] ** 2,
    )


def test_a_long_table_has_errors_but_no_covariance(visits, monkeypatch):
    found, at = fit(visits), {"x": np.arange(120) / 100}
    wanted = found.marginal_means(at, unconditional=True)
    monkeypatch.setattr(averages, "MOST_COVERED", 100)
    table = found.marginal_means(at, unconditional=True)
    close(table, wanted)
    assert "vcov" not in table.attrs
    with pytest.raises(GeeError, match="too many for max-t"):
        found.curve("x", values=at["x"], adjust="max-t")


def test_subgroups_may_be_given_as_values_of_any_kind(visits):
    found, late = fit(visits), visits["t"] > 2
    for values in (late, late.to_numpy(), late.tolist(), polars.Series(late.tolist()), [late]):
        close(found.marginal_means(over=values)["estimate"], found.fitted.groupby(late).mean())
    wanted = found.fitted.groupby([visits["arm"], late]).mean()
    close(found.marginal_means(over=["arm", late])["estimate"], wanted)
    with pytest.raises(GeeError, match="names columns"):
        found.marginal_means(over=[0, 1])


def test_a_subgroup_may_be_any_column_as_it_was_at_the_fit(visits):
    data = visits.assign(site=visits["id"] % 3, name="confidential")
    found, site = fit(data), data["site"].copy()
    wanted = found.fitted.groupby(site).mean()
    data["site"] = 0
    close(copy.deepcopy(found).marginal_means(over="site")["estimate"], wanted)
    close(found.marginal_means(over={"site": [2]})["estimate"], wanted[2])
    assert b"confidential" not in (stored := pickle.dumps(found))
    close(pickle.loads(stored).marginal_means(over=site)["estimate"], wanted)
    with pytest.raises(GeeError, match="Pass the values"):
        pickle.loads(stored).marginal_means(over="site")
    with pytest.warns(GeeWarning, match="in no subgroup"):
        close(found.marginal_means(over=site.where(site > 0))["estimate"], wanted[1:])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"over": {"t": [9]}}, "t = 9 is empty"),
        ({"over": ["arm", "treated"]}, "arm = 0 and treated = True is empty"),
        ({"over": "lost"}, "lost = True is empty"),
        ({"over": "x"}, "many values"),
        ({"over": "sex"}, "Unknown column"),
        ({"over": "t", "at": "t"}, "Choose one"),
        ({"average": "cell"}, "Unknown average"),
        ({"adjust": "tukey"}, "Unknown adjust"),
        ({"variable": ["arm", "arm"]}, "distinct"),
        ({"variable": ["arm", "t"], "values": [0, 1]}, "dict by variable"),
        ({"variable": ["arm", "x"]}, "many values"),
    ],
)
def test_requests_that_have_no_answer_say_why(visits, options, cause):
    data = visits.assign(treated=visits["arm"] == 1, lost=visits.index == 3)
    found = fit(data.assign(y=data["y"].mask(data["lost"])))
    with pytest.raises(GeeError, match=cause):
        found.contrast(**{"variable": "arm", **options})
