"""`compare` ranks models on equal terms."""

import numpy as np
import pytest
from helpers import close, linear

import geejax


def test_comparison_uses_one_scale_the_same_rows_and_reports_ties(trial):
    options = {"groups": "id", "time": "t", "corr": ["independence", "exchangeable"]}
    table = geejax.compare("score ~ arm", trial, **options)
    assert all("qic (tie)" in best for best in table["best"])
    trial.loc[0, "x"] = np.nan
    table = geejax.compare(["score ~ arm", "score ~ arm + x"], trial, **options)
    scale = linear(trial, "score ~ arm + x", corr="independence").scale_coef.iloc[0]
    close(table.loc[1, "qic"], linear(trial.dropna(), "score ~ arm").criteria(scale)["qic"])


@pytest.mark.parametrize("corr", [["ar1", "ar1"], {1: "ar1", "1": "exchangeable"}, []])
def test_no_candidate_is_lost_to_a_shared_name(corr, trial):
    with pytest.raises(geejax.GeeError, match="distinct names"):
        geejax.compare("score ~ arm", trial, groups="id", corr=corr)
