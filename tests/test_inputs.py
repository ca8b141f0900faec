"""What users bring: the same answer as clean input, a clear error, or a warning."""

import dense
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from conftest import REFERENCE
from helpers import TERMS, close, fit, linear, same
from hypothesis import given
from hypothesis import strategies as st

import geejax
from geejax import GeeError, GeeWarning

VISITS = pd.read_csv(REFERENCE / "visits.csv")
DAY = pd.Timestamp("2020-01-01")
LABELS = [
    lambda i: "p" + i.astype(str),
    lambda i: i / 7,
    lambda i: DAY + pd.to_timedelta(i, "D"),
    pd.Categorical,
]


@given(
    seed=st.integers(0, 10**6),
    label=st.sampled_from(LABELS),
    corr=st.sampled_from(["exchangeable", "ar1"]),
)
def test_row_order_and_cluster_labels_change_nothing(seed, label, corr):
    base, mixed = fit(VISITS, corr=corr), VISITS.sample(frac=1, random_state=seed)
    found = fit(mixed.assign(id=label(100 - mixed["id"])).set_axis([0] * len(mixed)), corr=corr)
    same(found, base), close(found.fitted, base.fitted[mixed.index])


SAME = {
    "polars": pl.from_pandas,
    "arrow": pa.Table.from_pandas,
    "dict": lambda d: {name: d[name].to_list() for name in d},
    "nullable": lambda d: d.convert_dtypes(),
    "arrow-backed": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "booleans": lambda d: d.assign(y=(d["y"] == 1).astype("boolean").mask(d["y"].isna())),
    "text": lambda d: d.assign(y=d["y"].map({0: "no", 1: "yes"})),
    "factor": lambda d: d.assign(
        y=pd.Categorical(d["y"].map({0: "well", 1: "ill"}), ["well", "ill", "lost"])
    ),
    "unused levels": lambda d: d.assign(arm=pd.Categorical(d["arm"], [-1, 0, 1, 2])),
}


@pytest.mark.parametrize("name", SAME)
def test_containers_types_and_missing_values(visits, name):
    for column, rows in {"y": visits["id"] == 3, "x": 0, "id": 20, "t": 30, "cost": 40}.items():
        visits[column] = visits[column].astype(float)
        visits.loc[rows, column] = np.nan
    clean, found = visits.dropna(subset=["y", "x", "id", "t"]), fit(SAME[name](visits))
    same(found, fit(clean))
    assert list(np.flatnonzero(found.fitted.notna())) == list(clean.index)
    text = " ".join(str(found.summary()).split())
    assert (
        f"{len(visits) - len(clean)} of 159 rows were dropped" in text and "1 whole cluster" in text
    )


def test_names_groups_and_options_as_arrays(visits):
    base = fit(visits)
    same(fit(visits.rename(columns={"x": "âge moyen"}), "y ~ arm + `âge moyen` + t"), base)
    same(fit(visits.assign(a=visits["id"] // 9, b=visits["id"] % 9), groups=["a", "b"]), base)
    same(fit(visits, groups=visits["id"].to_numpy(), time=visits["t"].to_list()), base)
    with pytest.warns(geejax.GeeWarning, match="exposure.*logit link"):
        same(fit(visits, "y ~ arm + x + t + offset(np.log(w))"), fit(visits, exposure="w"))
    text = str(
        fit(visits.assign(y=visits["y"].map({0: "no", 1: "yes"})), "y ~ C(arm) + x + t").summary()
    )
    assert "y = yes" in text and "C(arm) = 0" in text


def test_time_units(visits):
    base = fit(visits, corr="ar1")
    for time, unit in (
        (3 * visits["t"], "3"),
        (DAY + pd.to_timedelta(7 * visits["t"], "D"), "7 days"),
        (visits["t"] / 10, "0.1"),
    ):
        found = fit(visits, corr="ar1", time=time)
        same(found, base)
        assert f"unit of the correlation is {unit}." in str(found.summary())
    uneven = visits.assign(t=visits["t"] + np.random.default_rng(0).uniform(0, 0.5, len(visits)))
    found = fit(uneven, corr="ar1")
    model = dense.Model(dense.clusters(uneven, "y", TERMS), "binomial", "logit", "ar1")
    assert model.residual(dense.parameters(found)).max() < 1e-8


@pytest.mark.parametrize(
    "family, link", [("gaussian", "identity"), ("gamma", "inverse"), ("poisson", "log")]
)
def test_units_change_neither_convergence_nor_tests(visits, family, link):
    changed = visits.assign(cost=visits["cost"] * 1e7, x=visits["x"] * 1e-6, t=visits["t"] + 2015)
    base, found = (
        fit(d, "cost ~ arm + x + t", family=family, link=link) for d in (visits, changed)
    )
    assert found.converged and abs(found.n_iter - base.n_iter) <= 1
    close(found.tidy("md")["statistic"][1:], base.tidy("md")["statistic"][1:], 1e-6)


def test_one_huge_cluster_among_pairs_takes_memory_by_the_row():
    rng, cluster = (
        np.random.default_rng(0),
        np.r_[np.zeros(100_000, int), np.repeat(np.arange(1, 50_001), 2)],
    )
    y = rng.normal(size=200_000) + rng.normal(size=50_001)[cluster] * 0.7
    y[:100_000] += 0.6 - y[:100_000].mean()
    found = geejax.gee("y ~ 1", {"id": cluster, "y": y}, groups="id", corr="exchangeable", cov="md")
    assert sum(block.y.size for block in found._solved.problem.data.blocks) < 300_000
    weight = 1 / (1 + (np.bincount(cluster)[cluster] - 1) * found.corr_coef.iloc[0])
    close(found.coef, [np.average(y, weights=weight)], 1e-6)


def _set(column, row, value):
    return lambda d: d.assign(**{column: d[column].astype(float).mask(d.index == row, value)})


@pytest.mark.parametrize(
    "change, options, words",
    [
        (None, {"formula": "y ~ arms"}, "'arms'.*mean 'arm'"),
        (None, {"groups": "ID"}, "'ID'.*mean 'id'"),
        (None, {"groups": None}, "groups is required"),
        (None, {"famly": "poisson"}, "'famly'.*mean 'family'"),
        (None, {"corr": "exchangable"}, "mean 'exchangeable'"),
        (None, {"cov": "robst"}, "mean 'robust'"),
        (None, {"df": -1}, "df must be"),
        (None, {"formula": "y ~ arm +"}, "formula"),
        (None, {"formula": "events ~ arm"}, "'events'.*holds 5.*trials="),
        (_set("x", 7, np.inf), {}, "'x'.*row 7"),
        (_set("w", 7, -1), {"weights": "w"}, "'w'.*row 7"),
        (_set("weeks", 7, 0), {"exposure": "weeks", "link": "log"}, "'weeks'.*row 7"),
        (None, {"formula": "y ~ arm + x + I(2 * x - arm)"}, "collinear.*arm, x"),
        (_set("t", 1, 1), {"corr": "ar1"}, "Cluster 1 has two rows at time 1"),
        (
            lambda d: d[d["id"] < 8],
            {"cov": "fij", "corr": "unstructured", "formula": "x ~ t", "family": "gaussian"},
            "7 clusters and 9 parameters",
        ),
        (
            lambda d: d.assign(t=range(len(d))),
            {"corr": "unstructured"},
            "12,561 correlation parameters",
        ),
        (None, {"sampling_weights": "w"}, "constant within a cluster"),
        (None, {"moments": "liang-zeger", "corr": geejax.pairs("1 + same(side)")}, "yan-fine"),
        (lambda d: d.assign(x=np.nan), {}, "No rows are left.*x"),
    ],
)
def test_errors_name_the_cause(visits, change, options, words):
    with pytest.raises(GeeError, match=words):
        fit(change(visits) if change else visits, **options)


def test_liang_zeger_has_no_joint_covariance(visits):
    with pytest.raises(GeeError, match="yan-fine"):
        fit(visits, moments="liang-zeger").se(part="corr")


def test_separation_is_named_and_firth_cures_it(visits):
    visits.loc[visits["arm"] == 1, "y"] = 1
    with pytest.warns(GeeWarning, match='separation: arm can.*penalty="firth"'):
        found = fit(visits)
    assert (found.converged, found.status) == (False, "separated") and "separation" in str(
        found.summary()
    )
    cured = fit(visits, "y ~ arm", penalty="firth", corr="independence", fixed_scale=1)
    counts = visits.groupby("arm")["y"].agg(["sum", "size"])
    close(
        cured.coef.cumsum(), np.log((counts["sum"] + 0.5) / (counts["size"] - counts["sum"] + 0.5))
    )
    assert fit(visits, penalty="firth").converged


def test_few_clusters_and_full_leverage_are_flagged(trial):
    assert 'cov="md", df="k-p"' in str(linear(trial).summary())
    assert "few clusters" not in str(linear(trial, cov="md").summary())
    with pytest.warns(GeeWarning, match="4 clusters and 4 coefficients"):
        linear(trial[trial["id"].isin([1, 2, 17, 18])], corr="independence")
    with pytest.warns(GeeWarning, match="Cluster 5 has leverage 1"):
        found = linear(trial.assign(arm=trial["id"] == 5), cov="md")
    with pytest.warns(GeeWarning, match="md covariance is undefined: cluster 5"):
        assert found.se().isna().all()


def test_no_convergence_says_what_moved(visits):
    with pytest.warns(GeeWarning, match="2 iterations.*kept moving.*max_iter"):
        assert fit(visits, max_iter=2).status == "max-iter"
    with pytest.warns(GeeWarning, match="exactly"):
        assert not linear(visits.assign(score=1 + visits["x"])).converged


def test_an_indefinite_correlation_is_shrunk(indefinite):
    with pytest.warns(GeeWarning, match="correlation was not positive definite"):
        found = fit(
            indefinite, "cost ~ arm + x + t", family="gamma", link="log", corr="unstructured"
        )
    assert found.converged and found.status == "correlation-shrunk"
    close(np.linalg.eigvalsh(found.working_correlation())[0], 0.05)
    model = dense.Model(dense.clusters(indefinite, "cost", TERMS), "gamma", "log", "unstructured")
    assert model.residual(dense.parameters(found))[:5].max() < 1e-8


def test_exchangeable_correlations_near_and_past_their_bounds(visits):
    noise = np.random.default_rng(0).normal(size=len(visits))
    pairs = visits.assign(score=noise - pd.Series(noise).groupby(visits["id"]).transform("mean"))
    with pytest.warns(GeeWarning, match="correlation"):
        close(linear(pairs).corr_coef, [-0.95 / 3])
    full = visits[visits.groupby("id")["t"].transform("size") == 4]
    tight = linear(full.assign(score=np.sin(full["id"]) + 0.03 * noise[: len(full)]))
    assert tight.status == "converged" and tight.corr_coef.iloc[0] > 0.99
