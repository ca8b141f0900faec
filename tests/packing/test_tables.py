"""The order, labels, containers and units of a table do not change its fit."""

import dense
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import REFERENCE, TERMS, close, fit, same
from hypothesis import given
from hypothesis import strategies as st

import geejax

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
    same(found, base)
    close(found.fitted, base.fitted[mixed.index])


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
    assert f"{len(visits) - len(clean)} of 159 rows were dropped" in text
    assert "1 whole cluster" in text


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
