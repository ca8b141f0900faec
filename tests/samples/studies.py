"""The stored study of two Gaussian arms, and a way to read a study's table."""

import pandas as pd
from helpers import REFERENCE

from geejax import Study

STUDY_FILE = REFERENCE / "study-v1.toml"
STUDY = Study.from_toml(STUDY_FILE)


def cell(table, **keys):
    rows = table[(table[list(keys)] == pd.Series(keys)).all(axis=1)]
    assert len(rows) == 1
    return rows.iloc[0]
