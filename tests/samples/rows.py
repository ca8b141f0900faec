"""Thirty clusters of four rows, with a score and a count."""

import numpy as np
import pandas as pd

import geejax

rng, row = np.random.default_rng(0), np.arange(120)
ROWS = pd.DataFrame({"id": row // 4, "t": row % 4, "arm": row // 4 % 2, "x": rng.normal(size=120)})
ROWS["y"] = ROWS["x"] + ROWS["arm"] * ROWS["t"] / 2 + rng.normal(size=120)
ROWS["events"] = rng.poisson(3 * np.exp(0.3 * ROWS["x"]))


def gee(formula, data=ROWS, **options):
    return geejax.gee(formula, data, groups="id", **options)
