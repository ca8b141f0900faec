"""Reading a CSV file as the command does, beside pandas."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.testing import assert_array_equal
from workloads import Row, frame, timed

from geejax.data import files


def _visits(rng, rows):
    """A table in which all but one column is text."""
    row = np.arange(rows)
    return pd.DataFrame(
        {
            "id": [f"P{cluster:06d}" for cluster in row // 4],
            "visit": np.array(["Week 0", "Week 4", "Week 8", "Week 12"])[row % 4],
            "arm": rng.choice(["placebo", "active drug"], rows),
            "y": rng.choice(["yes", "no"], rows),
            "age": rng.integers(20, 80, rows),
        }
    )


def reading():
    formula, numbers = frame(np.full(50_000, 4), 7)
    rng = np.random.default_rng(1)
    numbers["x2"] = numbers["x2"].mask(rng.random(len(numbers)) < 0.05)
    site = rng.choice(["north", "south", "east, coast"], len(numbers))
    styles = {
        "commas": (formula, numbers, {}),
        "decimal commas": (formula, numbers, {"sep": ";", "decimal": ","}),
        "mostly text": ("y ~ arm + visit + age", _visits(rng, len(site)), {}),
    }
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data.csv")
        for style, (model, data, options) in styles.items():
            hints = files.Hints.for_model(f"{model} + site", ["id"], {})
            data.assign(site=site).to_csv(path, index=False, float_format="%.6g", **options)
            found, _, ours = timed(partial(files.read, str(path), hints), 3)
            wanted, _, theirs = timed(partial(pd.read_csv, path, **options), 3)
            for name in wanted:
                assert_array_equal(found[name].astype(wanted[name].dtype), wanted[name])
            detail = f"{ours:.2f} and {theirs:.2f} s for {len(data):,} rows"
            yield Row("reading", f"time over pandas', {style}", ours / theirs, 3, detail)
