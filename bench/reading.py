"""Reading a CSV file as the command does, beside pandas."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.testing import assert_array_equal
from workloads import Row, frame, timed

from geejax.data import files


def reading():
    formula, data = frame(np.full(50_000, 4), 7)
    rng = np.random.default_rng(1)
    data["x2"] = data["x2"].mask(rng.random(len(data)) < 0.05)
    data["site"] = rng.choice(["north", "south", "east, coast"], len(data))
    hints = files.Hints.for_model(f"{formula} + site", ["id"], {})
    styles = {"commas": {}, "decimal commas": {"sep": ";", "decimal": ","}}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data.csv")
        for style, options in styles.items():
            data.to_csv(path, index=False, float_format="%.6g", **options)
            found, _, ours = timed(partial(files.read, str(path), hints), 3)
            wanted, _, theirs = timed(partial(pd.read_csv, path, **options), 3)
            for name in wanted:
                assert_array_equal(found[name].astype(wanted[name].dtype), wanted[name])
            detail = f"{ours:.2f} and {theirs:.2f} s for {len(data):,} rows"
            yield Row("reading", f"time over pandas', {style}", ours / theirs, 3, detail)
