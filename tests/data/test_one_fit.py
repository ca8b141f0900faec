"""Every frame library and file type gives the fit of the same numbers."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
from helpers import BINARY, REFERENCE, close, fit, same
from hypothesis import given, settings
from hypothesis import strategies as st

import geejax
from geejax.data import files

VISITS = pd.read_csv(REFERENCE / "visits.csv")[["id", "t", "y", "arm", "x"]]
FORMULA = "y ~ arm + x + t"
LIBRARIES = [
    lambda d: d,
    pl.from_pandas,
    pa.Table.from_pandas,
    lambda d: d.convert_dtypes(),
    lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    lambda d: {name: d[name] if name == "id" else d[name][::-1] for name in d},
]
WRITERS = [
    lambda d, path: d.to_csv(path, index=False),
    lambda d, path: d.to_csv(path, index=False, sep=";", decimal=",", date_format="%d.%m.%Y"),
    lambda d, path: d.to_csv(path, index=False, sep="\t", na_rep="-99.0", encoding="utf-16"),
    lambda d, path: d.to_excel(path, index=False),
    lambda d, path: d.to_parquet(path),
    lambda d, path: pl.from_pandas(d).write_parquet(path),
    lambda d, path: pyreadstat.write_dta(d, str(path)),
    lambda d, path: pyreadstat.write_sav(d, str(path), compress=True),
    lambda d, path: pyreadstat.write_por(d, str(path)),
    lambda d, path: pyreadstat.write_xport(d, str(path)),
]
IDS = [lambda i: i, lambda i: i.map("{:04d}".format), lambda i: "p" + i.astype(str)]
BINARIES = [
    lambda b: b,
    lambda b: b.map({0: "no", 1: "yes"}),
    lambda b: b.map({0: "a, b", 1: "c; d"}),
]
TIMES = [
    lambda t: 3 * t,
    lambda t: (7 * t - 15).map("Day {}".format),
    lambda t: pd.date_range("2020-11-30", periods=5, freq="ME")[t],
    lambda t: pd.date_range("2021-02-08", periods=5, freq="7D")[t],
]


@settings(max_examples=8)
@given(
    seed=st.integers(0, 10**6),
    ids=st.sampled_from(IDS),
    arm=st.sampled_from(BINARIES),
    outcome=st.sampled_from(BINARIES),
    time=st.sampled_from(TIMES),
    lacking=st.sampled_from(["x", "arm", "y", "when"]),
)
def test_all_libraries_and_file_types_give_one_fit(seed, ids, arm, outcome, time, lacking):
    want = fit(VISITS, corr="ar1")
    data = pd.concat([VISITS, VISITS[:3]], ignore_index=True).sample(frac=1, random_state=seed)
    data = data.assign(
        id=ids(data["id"]), arm=arm(data["arm"]), y=outcome(data["y"]), when=time(data["t"])
    )
    data[lacking] = data[lacking].mask(np.asarray(data.index >= len(VISITS)))
    for convert in LIBRARIES:
        same(fit(convert(data), corr="ar1", time="when"), want)
    options = {"family": "binomial", "time": "when"}
    hints = files.Hints.for_model(FORMULA, ["id"], options, na=["-99"])
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.xlsx")  # the content decides
        for write in WRITERS:
            write(data.reset_index(drop=True), path)
            same(fit(files.read(str(path), hints), corr="ar1", time="when"), want)


def test_outcomes_in_another_order_are_matched_by_label():
    for outcomes in (VISITS[["y"]][::-1], {"y": VISITS["y"][::-1]}):
        table = geejax.gee_outcomes(outcomes, "~ arm + x + t", VISITS, groups="id", **BINARY)
        close(table["estimate"], fit(VISITS).coef, 1e-6)
